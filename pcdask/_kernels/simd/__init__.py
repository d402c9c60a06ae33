"""The machinery under the formulas: vectors, transforms and work arrays."""
