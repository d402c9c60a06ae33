"""The Zarr store: its layout, chunks, drafts and locks."""
