"""From a fault cube to named surfaces."""
