"""Detectors that work on the cube as a whole."""
