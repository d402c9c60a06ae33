"""What an interpreter takes from a cube: horizon maps, lines and lineaments."""
