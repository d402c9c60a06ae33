"""Faults: their model, and how they are found, kept, chosen, edited and handed over."""
