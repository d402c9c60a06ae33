"""Horizons that pcdask tracks: their seeds, their growth, and their place in a store."""
