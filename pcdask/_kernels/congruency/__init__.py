"""Phase congruency and fusion."""
