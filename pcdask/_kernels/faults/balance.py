"""Amplitudes with their gain, units and offset taken out. Cubes are (inline, crossline, sample)."""

from collections.abc import Iterator

import numpy as np

from pcdask._kernels import mutes
from pcdask._kernels.gain import with_safe_gain
from pcdask._kernels.jit import jit
from pcdask._kernels.simd.vectors import ZERO, f32
from pcdask._kernels.smoothing import correlate, gaussian, reach, smooth

_OFFSET_SIGMA = 4.8  # samples
_VERTICAL_SIGMA = 6.4
_LATERAL_SIGMA = 2.4  # wider than a fault, so that a dim fault stays dim
# The gain has a floor, so that the water over a seabed stays quiet: the power that it divides by
# is at least this share of the mean power within so many samples.
_FLOOR = 0.03
_FLOOR_REACH = 22
LATERAL_REACH = reach(_LATERAL_SIGMA)
VERTICAL_REACH = mutes.REACH + reach(_OFFSET_SIGMA) + max(reach(_VERTICAL_SIGMA), _FLOOR_REACH)
_ROUNDING = f32(1e-4)  # of the offset: what varies less than this is not signal
_CLIP = f32(4)
_SLAB = 32  # inlines at a time, to bound the work arrays
_CACHED_SAMPLES = 1 << 15


def balance(cube: np.ndarray, by_trace: bool = False) -> np.ndarray:
    """The cube less its running mean, over the RMS of the live samples around. No-data is 0.

    `by_trace` takes that RMS on each trace alone, which also takes out a step in gain.
    """
    sigma = 0 if by_trace else _LATERAL_SIGMA
    margin = reach(sigma)
    result = np.empty(cube.shape, f32)
    for part in _cached_parts(cube):
        result[part] = _centred(cube[part])
    behind = result[:0]
    for first in range(0, len(cube), _SLAB):
        own = slice(len(behind), len(behind) + min(_SLAB, len(cube) - first))
        slab = np.concatenate([behind, result[first : first + _SLAB + margin]])
        behind = slab[own.stop - margin : own.stop]
        _divide_by_rms(slab, own, sigma, result[first : first + _SLAB])
    return result


def _cached_parts(cube: np.ndarray) -> Iterator[slice]:
    """Runs of inlines that are small enough to stay in the cache from step to step."""
    count = max(1, _CACHED_SAMPLES // cube[0].size)
    return (slice(first, first + count) for first in range(0, len(cube), count))


def _centred(cube: np.ndarray) -> np.ndarray:
    """With NaN where it is not live."""
    live = mutes.is_live(cube)
    values = np.where(live, cube, 0).astype(f32, order="C")
    sums = smooth(values, (0, 0, _OFFSET_SIGMA))
    counts = smooth(live.astype(f32), (0, 0, _OFFSET_SIGMA))
    _centre(values.ravel(), live.ravel(), sums.ravel(), counts.ravel())
    return values


def _divide_by_rms(slab: np.ndarray, own: slice, sigma: float, result: np.ndarray) -> None:
    """Writes the `own` inlines of a centred slab. The others only add to the RMS."""
    slab, gain = with_safe_gain(slab)
    terms = np.empty((2, *slab.shape), f32)
    _power_and_weight(slab.ravel(), gain, terms[0].ravel(), terms[1].ravel())
    terms = smooth(terms, (0, sigma))[:, own]
    near = gaussian(_VERTICAL_SIGMA)
    far = np.full(2 * _FLOOR_REACH + 1, 1 / (2 * _FLOOR_REACH + 1), f32)
    for part in _cached_parts(result):
        sideways = smooth(terms[:, part], (0, 0, sigma))
        sums = (correlate(sideways, window, 3).reshape(2, -1) for window in (near, far))
        _divide(slab[own][part].ravel(), gain, *sums, result[part].ravel())


@jit
def _centre(values: np.ndarray, live: np.ndarray, sums: np.ndarray, weights: np.ndarray) -> None:
    for i in range(len(values)):
        offset = sums[i] / weights[i]
        centred = values[i] - offset
        signal = centred if abs(centred) > _ROUNDING * abs(offset) else ZERO
        values[i] = signal if live[i] else f32(np.nan)


@jit
def _power_and_weight(values: np.ndarray, gain: f32, power: np.ndarray, weight: np.ndarray) -> None:
    for i in range(len(values)):
        value = values[i] * gain
        power[i] = value * value if np.isfinite(value) else ZERO
        weight[i] = np.isfinite(value)


@jit
def _divide(
    values: np.ndarray, gain: f32, near: np.ndarray, far: np.ndarray, result: np.ndarray
) -> None:
    """`near` and `far` each have the sums of the power and of the weight."""
    for i in range(len(values)):
        power = max(near[0, i] / near[1, i], f32(_FLOOR) * far[0, i] / far[1, i])
        balanced = min(max(values[i] * gain / np.sqrt(power), -_CLIP), _CLIP)
        result[i] = balanced if (power > 0) & np.isfinite(values[i]) else ZERO
