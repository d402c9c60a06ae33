"""The files in which faults come from other programs and go to them."""
