"""What is missing or damaged in a store."""
