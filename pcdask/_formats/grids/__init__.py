"""Magnetic and other map grids."""
