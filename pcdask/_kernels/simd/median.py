"""The exact median of many numbers, in one pass over them."""

import numpy as np

from pcdask._kernels.jit import jit
from pcdask._kernels.simd.scratch import scratch
from pcdask._kernels.simd.vectors import bit_count, lanes_below, loader, lowest_bit

GROUP = 32  # values that are compared at once, and bits in a word of their mask
_SAMPLE = 4096  # values from which the median is first bracketed
_MARGIN = 2  # times the root of a sample's size: four standard deviations of its median's rank
_load_group = loader(GROUP)


def median(values: np.ndarray, mask: np.ndarray) -> float:
    """The middle one of the float32 `values` whose bit is set in `mask`, or the upper of two.

    A sample brackets the answer, so that only the few values in the bracket need sorting.
    """
    values = values.ravel()
    words = mask.ravel().view(np.uint32)
    sample = _sample(values, words, values.size // _SAMPLE | 1)  # odd, to visit every lane
    sample.sort()
    middle = sample.size // 2
    margin = int(_MARGIN * sample.size**0.5) + 1
    brackets = [(-np.inf, np.inf)]
    if margin < middle:
        brackets.insert(0, (sample[middle - margin], np.nextafter(sample[middle + margin], np.inf)))
    within = scratch("bracket", values.shape)
    for low, high in brackets:
        total, below, count = _gather(values, words, np.float32(low), np.float32(high), within)
        if 0 <= (rank := total // 2 - below) < count:
            within[:count].partition(rank)
            return float(within[rank])
    return float("nan")  # so are most of the values


@jit
def _sample(values: np.ndarray, words: np.ndarray, stride: int) -> np.ndarray:
    sample = np.empty(values.size // stride + 1, np.float32)
    count = 0
    for i in range(0, values.size, stride):
        sample[count] = values[i]
        count += words[i // GROUP] >> i % GROUP & 1
    return sample[:count]


@jit
def _gather(
    values: np.ndarray, words: np.ndarray, low: np.float32, high: np.float32, within: np.ndarray
) -> tuple[int, int, int]:
    """Copy those from `low` up to `high`. Returns how many there are in all, below and copied."""
    total = below = count = 0
    for group in range(words.size):
        live = np.int64(words[group])
        vector = _load_group(values, group)
        lower = live & lanes_below(vector, low)
        wanted = live & lanes_below(vector, high) & ~lower
        total += bit_count(live)
        below += bit_count(lower)
        while wanted:
            within[np.uint64(count)] = values[np.uint64(group * GROUP + lowest_bit(wanted))]
            count += 1
            wanted &= wanted - 1
    return total, below, count
