"""Planar faults whose places are known, and sticks on them."""

import numpy as np
from support import position

SHAPE = (48, 160, 80)
# Each one's crossline in the middle of the cube, and its lean in traces a sample.
FAULTS = {"A": (30, 0.25), "B": (130, -0.25), "a": (68, 0.15), "b": (95, -0.15), "none": (50, 0)}
TURN = 0.2  # crosslines for each inline


def crossline_of(name, inline, sample):
    middle, lean = FAULTS[name]
    return middle + TURN * (inline - 24) + lean * (sample - 40)


def across(name):
    y, x, z = np.indices(SHAPE)
    return x - crossline_of(name, y, z)


def on_inline(name, inline, miss=0):
    return [(inline, crossline_of(name, inline, z) + miss, z) for z in (4, 40, 75)]


def write_sticks(path, sticks):
    """As Charisma rows, from pairs of a name and points in indices."""
    with open(path, "w") as file:
        for count, (name, points) in enumerate(sticks, 1):
            for i, j, k in points:
                x, y = position(i, j)
                lines = f"{100 + round(i)} {300 + round(j)}"
                file.write(f"INLINE- {lines} {x:.2f} {y:.2f} {1000 + 4 * k:.2f} {name} {count}\n")
    return path
