"""What the quality benchmark scores and draws with."""
