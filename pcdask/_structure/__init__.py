"""What an interpreter works with: faults, horizons, lineaments and the residual phase."""
