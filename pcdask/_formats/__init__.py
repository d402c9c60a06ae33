"""Other programs' files: SEG-Y, grids, horizons, NumPy and foreign Zarr."""
