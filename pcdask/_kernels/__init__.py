"""The mathematics: NumPy in, NumPy out, float32, one thread."""
