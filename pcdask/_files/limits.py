"""The largest inputs that are taken. The manual's page on loading states them."""

TEXT_BYTES = 2 << 30  # of a horizon, a text grid or sticks, which are read whole
LINE_LENGTH = 4000  # characters in a row of a table
YAML_BYTES = 1 << 20
YAML_DEPTH = 40
YAML_VALUES = 100_000  # with every alias written out
GRID_SIDE = 1_000_000  # cells
HELD_CELLS = 200_000_000  # of a grid that is read whole
COORDINATE = 1e10  # the size of an x, a y, a time or a depth
FACTOR = 1e6  # the size of a scalar, or of its inverse
