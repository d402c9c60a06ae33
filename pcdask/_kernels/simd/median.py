"""The exact median of many non-negative numbers, in one pass over them."""

import numpy as np

from pcdask._kernels.jit import jit
from pcdask._kernels.simd.scratch import scratch

_SAMPLE = 2048  # values from which the median is first bracketed
_MARGIN = 96  # ranks in the sample: over four standard deviations of its median's rank


def select(values: np.ndarray, rank: int) -> float:
    """What `np.partition` would put at `rank`. `values` is flat float32, and may be reordered.

    A sample brackets the answer, so that only the few values in the bracket need sorting.
    """
    bits = values.view(np.uint32)  # non-negative floats sort as their bits do
    if bits.size > 8 * _SAMPLE:
        stride = bits.size // _SAMPLE | 1  # odd, so that it visits every lane
        sample, near = np.sort(bits[::stride]), rank // stride
        low, high = sample[np.clip([near - _MARGIN, near + _MARGIN], 0, sample.size - 1)]
        within = scratch("bracket", (bits.size + 1,), np.uint32)
        below, count = _gather(bits, low, high, within)
        if below <= rank < below + count:
            return _narrow(within[:count].view(np.float32), rank - below, bits.size)
    bits.partition(rank)
    return float(values[rank])


def _narrow(values: np.ndarray, rank: int, before: int) -> float:
    if values.size < before // 2:
        return select(values, rank)
    values.view(np.uint32).partition(rank)  # most are equal, and another bracket would not shrink
    return float(values[rank])


@jit
def _gather(
    bits: np.ndarray, low: np.uint32, high: np.uint32, within: np.ndarray
) -> tuple[int, int]:
    """Copy those from `low` to `high`. Returns the number below, and the number copied."""
    below, count, span = np.uint32(0), np.uint64(0), np.uint32(high - low)
    for i in range(bits.size):
        below = np.uint32(below + np.uint32(bits[i] < low))
    for i in range(bits.size):  # with no branch to mispredict
        value = bits[i]
        within[count] = value
        count += np.uint64(np.uint32(value - low) <= span)
    return int(below), int(count)
