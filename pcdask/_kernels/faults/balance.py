"""Amplitudes with their gain, units and offset taken out. Cubes are (inline, crossline, sample)."""

from collections.abc import Callable
from functools import partial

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


def balance(cube: np.ndarray, by_trace: bool = False) -> np.ndarray:
    """The cube less its running mean, over the RMS of the live samples around. No-data is 0.

    `by_trace` takes that RMS on each trace alone, which also takes out a step in gain.
    """
    sigma = 0 if by_trace else _LATERAL_SIGMA
    result = np.empty(cube.shape, f32)
    for first in range(0, len(cube), _SLAB):
        start = max(first - reach(sigma), 0)
        slab = _balanced(cube[start : first + _SLAB + reach(sigma)], sigma)
        result[first : first + _SLAB] = slab[first - start :][:_SLAB]
    return result


def _balanced(cube: np.ndarray, lateral_sigma: float) -> np.ndarray:
    values = np.array(cube, f32, order="C")
    live = mutes.is_live(values)
    np.copyto(values, 0, where=~live)
    values, gain = with_safe_gain(values)
    values *= gain
    weight = live.astype(f32)
    down = (0, 0, _OFFSET_SIGMA)
    counts = _of_each_trace(partial(smooth, sigmas=down), weight)
    _centre(values.ravel(), live.ravel(), smooth(values, down).ravel(), counts.ravel())
    sideways = (lateral_sigma, lateral_sigma, 0)
    power = smooth(values * values, sideways)
    weight = smooth(weight, sideways)
    near = gaussian(_VERTICAL_SIGMA)
    far = np.full(2 * _FLOOR_REACH + 1, 1 / (2 * _FLOOR_REACH + 1), f32)
    sums = []
    for window in (near, far):
        summed = partial(correlate, weights=window, axis=2)
        sums += [summed(power).ravel(), _of_each_trace(summed, weight).ravel()]
    _divide(values.ravel(), *sums)
    return values


def _of_each_trace(filtered: Callable[[np.ndarray], np.ndarray], cube: np.ndarray) -> np.ndarray:
    """Most traces have the weights of the one before, and need not be filtered again."""
    traces = cube.reshape(-1, cube.shape[2])
    is_new = np.r_[True, (traces[1:] != traces[:-1]).any(axis=1)]
    return filtered(traces[is_new][None])[0][np.cumsum(is_new) - 1]


@jit
def _centre(values: np.ndarray, live: np.ndarray, sums: np.ndarray, weights: np.ndarray) -> None:
    for i in range(len(values)):
        offset = sums[i] / weights[i]
        centred = values[i] - offset
        values[i] = centred if live[i] & (abs(centred) > _ROUNDING * abs(offset)) else ZERO


@jit
def _divide(
    values: np.ndarray,
    near_power: np.ndarray,
    near_weight: np.ndarray,
    far_power: np.ndarray,
    far_weight: np.ndarray,
) -> None:
    for i in range(len(values)):
        power = max(near_power[i] / near_weight[i], f32(_FLOOR) * far_power[i] / far_weight[i])
        values[i] = min(max(values[i] / np.sqrt(power), -_CLIP), _CLIP) if power > 0 else ZERO
