"""Horizons, lines and outlines: how they are read, put on a survey and cut from a cube."""
