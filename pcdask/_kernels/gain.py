"""Scaling for the kernels whose results are ratios, so that units cannot overflow a square."""

import numpy as np

from pcdask._kernels.simd.vectors import ONE, f32

_PEAK = 40  # the power of two that the largest sample is scaled to
# A sample more than this many times the bright ones is wild. Scaling by it would leave the squares
# of all the others too small for float32, and at this size it still swamps all within its reach.
_WILD = 2.0**50
_BRIGHT = 0.998  # a quantile
_PROBED = 4096  # samples, for a first look


def _bright(values: np.ndarray) -> float:
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(np.quantile(sizes, _BRIGHT, method="lower")) if sizes.size else 0


def with_safe_gain(cube: np.ndarray, wild: float = _WILD) -> tuple[np.ndarray, f32]:
    """The cube with any wild sample clipped, and a gain that changes no bit of any ratio."""
    peak = float(max(abs(np.fmax.reduce(cube, None)), abs(np.fmin.reduce(cube, None))))
    if np.isinf(peak):
        peak = float(np.abs(cube[np.isfinite(cube)]).max(initial=0))
    if not peak > 0:
        return cube, ONE
    probed = cube.flat[:: cube.size // _PROBED | 1]
    if peak > wild * _bright(probed) and peak > (limit := wild * _bright(cube)):
        peak = limit
        cube = np.where(np.isfinite(cube), cube.clip(-peak, peak), cube)
    return cube, f32(2.0 ** min(_PEAK - int(np.frexp(peak)[1]), 126))


def scaled(cube: np.ndarray, wild: float = _WILD) -> np.ndarray:
    """A copy of the cube with that gain."""
    cube, gain = with_safe_gain(cube, wild)
    return cube * gain
