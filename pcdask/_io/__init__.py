"""Reading and writing: SEG-Y, stores, grids and horizons."""
