"""Coherence, dip and curvature."""
