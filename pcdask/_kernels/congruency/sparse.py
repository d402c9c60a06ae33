"""The filters' responses to a slice that is constant but for a few samples.

Fusion's lowest band is usually such a slice. Congruency is 0 wherever the responses stay below the
noise threshold, so they are summed directly, and only near those samples.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.fft

from pcdask._kernels.congruency.filters import FrequencyGrid, Scales, log_gabor, raised_cosine
from pcdask._kernels.congruency.noise import FLOOR, Tuning
from pcdask._kernels.congruency.spectrum import Spectrum
from pcdask._kernels.jit import inline, jit
from pcdask._kernels.simd.fourier import LANES
from pcdask._kernels.simd.scalar import f32
from pcdask._kernels.simd.strips import WIDE

_MOST_SAMPLES = 64  # the sums grow with its square, and soon cost more than the transforms
_MOST_SUMS = 1 / 2  # of samples times places, for each sample of the slice; likewise
_REACH = 6  # longest wavelengths, beyond which a response changes no result by 0.001
_MOST_BYTES = 32 << 20  # of the responses to one sample
_FAINT_FILL = 0.1  # of the threshold: a fill of no-data that varies less counts as constant


class Responses(NamedTuple):
    """At the places where congruency may not be 0. Values are in the spectrum's units."""

    rows: np.ndarray
    cols: np.ndarray
    values: np.ndarray  # (orientation, scale, group of places, real or imaginary, lane)
    threshold: f32


def _window(grid: FrequencyGrid, scales: Scales) -> list[int]:
    reach = _REACH * scales.wavelengths[-1] * max(grid.spacing)
    sides = zip(grid.shape, grid.spacing, strict=True)
    return [min(size, 2 * math.ceil(reach / step) + 1) for size, step in sides]


@lru_cache(maxsize=1)
def _bank(grid: FrequencyGrid, scales: Scales, orientations: int) -> tuple[np.ndarray, np.ndarray]:
    """The responses around one sample, and the most that any orientation's can add up to."""
    window = _window(grid, scales)
    around = np.ix_(*(np.arange(side) - side // 2 for side in window))
    radius = np.hypot(*grid.axes())
    rings = [log_gabor(radius, length, scales.bandwidth) for length in scales.wavelengths]
    bank = np.empty((*window, orientations, scales.count), np.complex64)
    for index in range(orientations):
        wedge = raised_cosine(grid, index * math.pi / orientations, orientations)
        for scale, ring in enumerate(rings):
            bank[..., index, scale] = scipy.fft.ifft2(ring * wedge)[around]
    return bank.view(f32).reshape(*window, -1), np.abs(bank).sum(axis=3).max(axis=2)


def sparse_responses(spectrum: Spectrum, tuning: Tuning, orientations: int) -> Responses | None:
    """None unless the slice is so nearly constant that its threshold is the least allowed."""
    grid = spectrum.grid
    scales = tuning.scales
    size = 8 * orientations * scales.count * math.prod(_window(grid, scales))
    if tuning.noise != "median" or not tuning.least_threshold or size > _MOST_BYTES:
        return None
    dips = spectrum.dips(_MOST_SAMPLES, _FAINT_FILL * tuning.least_threshold)
    if dips is None:
        return None
    bank, largest = _bank(grid, scales, orientations)
    threshold = f32(max(FLOOR, tuning.least_threshold / spectrum.unit))
    samples = np.column_stack(_where(dips != 0))
    depths = dips[tuple(samples.T)]
    bound = np.zeros(spectrum.shape, f32)
    _add_bounds(largest, samples, np.abs(depths), grid.shape, bound)
    # The estimate of the noise is under twice the threshold for the median of this bound.
    if np.count_nonzero(bound > threshold / tuning.threshold(2)) > spectrum.live_count // 2:
        return None
    rows, cols = _where(bound > threshold)
    if len(rows) * len(samples) > _MOST_SUMS * bound.size:
        return None
    sums = np.zeros((max(-(-len(rows) // WIDE), 1) * WIDE, bank.shape[2]), f32)
    _add_responses(bank, samples, depths, grid.shape, rows, cols, sums)
    values = sums.reshape(-1, LANES, orientations, scales.count, 2).transpose(2, 3, 0, 4, 1)
    return Responses(rows, cols, np.ascontiguousarray(values), threshold)


def _where(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`np.nonzero`, which is ten times slower in two dimensions than in one."""
    return np.divmod(np.flatnonzero(mask), mask.shape[1])


@inline
def _place(at: int, sample: int, side: int, size: int) -> int:
    """In a window of `side` around a sample. The transform wraps round, and so does this."""
    return (at - sample + side // 2) % size


@jit
def _add_bounds(
    largest: np.ndarray,
    samples: np.ndarray,
    depths: np.ndarray,
    shape: tuple[int, int],
    bound: np.ndarray,
) -> None:
    height, width = largest.shape
    for n in range(len(depths)):
        left = (samples[n, 1] - width // 2) % shape[1]
        for y in range(len(bound)):
            row = _place(y, samples[n, 0], height, shape[0])
            if row >= height:
                continue
            for start in (left, left - shape[1]):
                target = bound[y, max(start, 0) : max(start + width, 0)]
                source = largest[row, max(-start, 0) :]
                for x in range(len(target)):
                    target[x] += depths[n] * source[x]


@jit
def _add_responses(
    bank: np.ndarray,
    samples: np.ndarray,
    depths: np.ndarray,
    shape: tuple[int, int],
    rows: np.ndarray,
    cols: np.ndarray,
    sums: np.ndarray,
) -> None:
    height, width, count = bank.shape
    for n in range(len(depths)):
        for place in range(len(rows)):
            row = _place(rows[place], samples[n, 0], height, shape[0])
            col = _place(cols[place], samples[n, 1], width, shape[1])
            if row < height and col < width:
                for k in range(count):
                    sums[place, k] += depths[n] * bank[row, col, k]
