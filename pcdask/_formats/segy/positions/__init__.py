"""Where each trace lies: its line numbers, its X and Y, and the index of the grid."""
