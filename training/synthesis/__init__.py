"""Synthetic seismic data with known faults. Axes are (inline, crossline, sample)."""
