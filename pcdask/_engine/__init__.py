"""Blocks, halos, evaluation and the lazy graph. It knows no attribute by name."""
