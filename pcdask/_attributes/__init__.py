"""Attributes: xarray in, xarray out, with one registry entry each."""
