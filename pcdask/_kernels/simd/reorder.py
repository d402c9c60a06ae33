"""Turn cubes between trace order and slice order."""

import numpy as np

from pcdask._kernels.jit import jit

_RUN = 64  # traces whose samples stay in the first-level cache while they are dealt out


def slices_first(cube: np.ndarray) -> np.ndarray:
    """(inline, crossline, sample) as contiguous (sample, inline, crossline)."""
    reordered = np.moveaxis(cube, 2, 0)
    if cube.strides[2] != cube.itemsize or 1 in cube.shape[1:]:
        return np.ascontiguousarray(reordered)
    result = np.empty(reordered.shape, cube.dtype)
    _deal(np.lib.stride_tricks.as_strided(cube, writeable=False), result)
    return result


@jit
def _deal(cube: np.ndarray, result: np.ndarray) -> None:
    rows, cols, samples = cube.shape
    for y in range(rows):
        for first in range(0, cols, _RUN):
            traces = cube[y, first : first + _RUN]
            for z in range(samples):
                row = result[z, y, first:]
                for x in range(len(traces)):
                    row[x] = traces[x, z]
