"""The fault model: patches, their linking, and meshes. It knows no store and no cluster."""
