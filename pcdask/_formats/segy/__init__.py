"""Post-stack SEG-Y, in and out."""
