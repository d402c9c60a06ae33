"""From a fault cube to meshes: patches, their linking, and the throw."""
