"""A 2D inverse FFT in two cache-sized halves.

The spectrum is kept as strips of `LANES` columns. Strips are transformed down their columns,
leaving out those that a filter zeroes. Rows are then finished a few at a time, so the pointwise
work on them runs in cache, and rows of padding are never finished at all.
"""

import numpy as np
from rocket_fft import c2c

from pcdask._jit import jit

LANES = 32
ROWS = 8


def to_strips(plane: np.ndarray) -> np.ndarray:
    """(row, column) as (strip, row, lane), with zeros past the last column."""
    padded = np.pad(plane, ((0, 0), (0, -plane.shape[1] % LANES)))
    return np.ascontiguousarray(padded.reshape(len(plane), -1, LANES).swapaxes(0, 1))


@jit
def invert(source: np.ndarray, target: np.ndarray, axis: int) -> None:
    """Unnormalised inverse transform along one axis of a 3D array."""
    c2c(source, target, np.full(1, axis), False, np.float32(1), 1)


@jit
def finish_columns(filtered: np.ndarray, columns: np.ndarray) -> None:
    """Transform a strip, (band, row, lane), in cache, then stream it out to `columns`."""
    invert(filtered, filtered, 1)
    source, target = filtered.ravel().view(np.uint64), columns.ravel().view(np.uint64)
    for i in range(source.size):
        target[i] = source[i]


@jit
def finish_rows(
    columns: np.ndarray, strips: np.ndarray, first: int, gathered: np.ndarray, rows: np.ndarray
) -> None:
    """Complete the transform of `ROWS` rows from `first`.

    `columns` is (strip, band, row, lane) and `rows` is (band, row, column). `gathered` is work
    space like `rows` but a whole number of strips wide; it must be zero outside `strips`.
    """
    bands, height = columns.shape[1:3]
    source, target = columns.view(np.uint64), gathered.view(np.uint64)
    for k in range(strips.size):
        start = np.uint64(strips[k] * LANES)
        for band in range(bands):
            for row in range(min(ROWS, height - first)):
                y = np.uint64(first + row)
                for lane in range(LANES):
                    target[band, row, start + np.uint64(lane)] = source[k, band, y, lane]
    invert(gathered[:, :, : rows.shape[2]], rows, 2)
