"""A small SEG-Y cube and line, and how they must read."""

import warnings

import numpy as np
from support import noise, position, write_segy

import pcdask

CUBE = noise((7, 9, 16))
ROWS, COLS = np.indices(CUBE.shape[:2])


def cards(*lines):
    return "".join(f"C{n:2d} {line}".ljust(80) for n, line in enumerate(lines, 1))


def read(path, warning=None, **options):
    """The Dataset, which must come with that warning and no other."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pcdask.PcdaskWarning)
        found = pcdask.open(path, **options).compute(scheduler="sync")
    said = [str(each.message) for each in caught if each.category is pcdask.PcdaskWarning]
    assert all(warning and warning in each for each in said), said
    assert len(said) == bool(warning), said
    return found


def assert_is_the_cube(found, first=(1, 1), cube=CUBE, tolerance=0.1):
    np.testing.assert_array_equal(found.amplitude, cube)
    assert (found.inline[0], found.crossline[0]) == first
    np.testing.assert_allclose([found.cdp_x, found.cdp_y], position(ROWS, COLS), 0, tolerance)


def line(path, fields, count=120):
    return write_segy(path, noise((count, 8)), [fields(k) for k in range(count)])
