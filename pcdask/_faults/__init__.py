"""The fault model: finding, meshes, measures, edits and polygons. It knows no store or cluster."""
