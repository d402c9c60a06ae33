"""Paths and URLs, and text as people save it."""
