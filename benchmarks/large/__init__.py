"""Surveys far larger than F3."""
