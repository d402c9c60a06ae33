"""The loops that find fault surfaces in a fault cube, and measure their throw."""
