"""Filters that prepare data for the other attributes."""
