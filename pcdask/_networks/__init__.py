"""The fault networks in PyTorch, and their tuning to an interpreter's picks."""
