"""Velocity models, and cubes that they take to depth."""
