"""The main attributes as plain PyTorch, formula by formula. It runs on a GPU, or anywhere."""
