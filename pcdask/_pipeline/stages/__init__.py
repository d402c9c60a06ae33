"""What each kind of stage does with its blocks."""
