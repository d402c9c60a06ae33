"""Horizons as text files of picks."""
