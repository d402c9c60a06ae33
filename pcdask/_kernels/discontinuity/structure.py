"""Dip from the gradient structure tensor, and curvature. Cubes are (sample, inline, crossline)."""

import numpy as np

from pcdask._kernels.gain import scaled
from pcdask._kernels.simd.scalar import f32
from pcdask._kernels.smoothing import correlate, ratio, reach, slope, smooth

MAX_DIP = 3.0  # samples per trace; steeper layers are aliased at seismic frequencies
# Scharr's pair keeps the ratio of two derivatives right to 2% up to 0.6 of Nyquist.
_DERIVATIVE, _SMOOTHER = np.array([-0.5, 0, 0.5], f32), np.array([3, 10, 3], f32) / 16


def dip_reach(sigma: float) -> int:
    return reach(sigma) + 1


def gradients(cube: np.ndarray) -> list[np.ndarray]:
    """The derivative along each axis, and 0 wherever it would touch no-data or a border."""
    cube = scaled(cube)
    axes = [axis for axis in range(3) if cube.shape[axis] >= 3]
    found = []
    for along in range(3):
        gradient = cube if along in axes else np.zeros_like(cube)
        for axis in axes:
            gradient = correlate(gradient, _DERIVATIVE if axis == along else _SMOOTHER, axis)
            np.moveaxis(gradient, axis, 0)[[0, -1]] = 0
        gradient[~np.isfinite(gradient)] = 0
        found.append(gradient)
    return found


def dips(cube: np.ndarray, lateral: float, vertical: float) -> tuple[np.ndarray, np.ndarray]:
    """Samples per inline and per crossline: the slopes that best flatten the layers.

    They are -J_zy / J_zz and -J_zx / J_zz of the tensor J, the smoothed products of gradients.
    """
    down, *across = gradients(cube)
    sigmas = (vertical, lateral, lateral)
    power = smooth(down * down, sigmas)
    first, second = (
        ratio(-smooth(down * g, sigmas), power).clip(-MAX_DIP, MAX_DIP) for g in across
    )
    return first, second


def curvatures(
    first: np.ndarray, second: np.ndarray, aspect: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray]:
    """Most positive and most negative curvature (Roberts 2001). A crest is positive."""
    a, b = slope(first, 1) / (2 * aspect[0] ** 2), slope(second, 2) / (2 * aspect[1] ** 2)
    c = (slope(first, 2) + slope(second, 1)) / (2 * aspect[0] * aspect[1])
    spread = np.sqrt((a - b) ** 2 + c * c)
    return a + b + spread, a + b - spread
