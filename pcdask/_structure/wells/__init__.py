"""Wells: their paths, and the files that hold them."""
