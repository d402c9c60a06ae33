"""Faults as users hold them: found in an array or read from a file, chosen, edited and mapped."""
