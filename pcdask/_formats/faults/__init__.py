"""The files in which fault surfaces are handed to other programs."""
