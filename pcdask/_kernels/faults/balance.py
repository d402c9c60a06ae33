"""Amplitudes with their gain, units and offset taken out. Cubes are (inline, crossline, sample)."""

import numpy as np

from pcdask._kernels.discontinuity.coherence import safe_gain
from pcdask._kernels.simd.scalar import f32
from pcdask._kernels.smoothing import ratio, reach, smooth

_OFFSET_SIGMA, _VERTICAL_SIGMA = 4.8, 6.4  # samples
_LATERAL_SIGMA = 2.4  # wider than a fault, so that a dim fault stays dim
LATERAL_REACH = reach(_LATERAL_SIGMA)
VERTICAL_REACH = 2 + reach(_OFFSET_SIGMA) + reach(_VERTICAL_SIGMA)
_ROUNDING = f32(1e-4)  # of the offset: what varies less than this is not signal
_CLIP = 4.0
_SLAB = 48  # inlines at a time, to bound the work arrays


def is_live(cube: np.ndarray) -> np.ndarray:
    """False on no-data and in mutes, which are three or more zeros in a row."""
    zero = cube == 0
    middle = zero[..., :-2] & zero[..., 1:-1] & zero[..., 2:]
    live = np.isfinite(cube)
    for part in (np.s_[..., :-2], np.s_[..., 1:-1], np.s_[..., 2:]):
        live[part] &= ~middle
    return live


def balance(cube: np.ndarray) -> np.ndarray:
    """The cube less its running mean, over the RMS of the live samples around. No-data is 0."""
    result, gain = np.empty(cube.shape, f32), safe_gain(cube)
    for first in range(0, len(cube), _SLAB):
        start = max(first - LATERAL_REACH, 0)
        slab = _balanced(cube[start : first + _SLAB + LATERAL_REACH] * gain)
        result[first : first + _SLAB] = slab[first - start :][:_SLAB]
    return result


def _balanced(values: np.ndarray) -> np.ndarray:
    live = is_live(values)
    np.copyto(values, 0, where=~live)
    weight, down = live.astype(f32), (0, 0, _OFFSET_SIGMA)
    offset = ratio(smooth(values, down), smooth(weight, down)) * weight
    values -= offset
    offset *= _ROUNDING
    np.copyto(values, 0, where=np.abs(values) <= np.abs(offset))
    around = (_LATERAL_SIGMA, _LATERAL_SIGMA, _VERTICAL_SIGMA)
    rms = np.sqrt(ratio(smooth(values * values, around), smooth(weight, around)))
    return ratio(values, rms).clip(-_CLIP, _CLIP)
