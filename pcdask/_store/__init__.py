"""The Zarr store: its layout, shards, records, drafts and claims."""
