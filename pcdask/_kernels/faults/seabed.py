"""Keeps the fault likelihood off the water and the seabed, where semblance is lost with no fault.

It works on the mismatch and the energy of balanced data, whose energy is about 1.
"""

import numpy as np

from pcdask._kernels.jit import jit
from pcdask._kernels.simd.scalar import f32
from pcdask._kernels.smoothing import reach, smooth

_SIGMA = 2.5
_WATER_HEIGHT = 12  # samples above a seabed at which its wavelet has ended
_SIDE_DISTANCE = 9  # cells from a plane at which layers are looked for
# What counts not at all, and in full: as energy above, and as coherent energy to each side.
_LOUD = (0.08, 0.25)
_LAYERED = (0.06, 0.18)
SMOOTHING_REACH = reach(_SIGMA)
HUSH_REACH = _WATER_HEIGHT + SMOOTHING_REACH
SIDE_REACH = _SIDE_DISTANCE + SMOOTHING_REACH


def _share(energy: np.ndarray, live: np.ndarray, limits: tuple[float, float]) -> np.ndarray:
    """From 0 to 1 as the energy around rises between `limits`. No-data is not taken for water."""
    energy = np.where(live, energy, f32(1))
    mean = smooth(energy, (_SIGMA,) * 3)
    for axis, size in enumerate(mean.shape):  # so that it does not fade at the faces
        shape = np.where(np.arange(3) == axis, size, 1)
        mean /= smooth(np.ones(shape, f32), (_SIGMA,) * 3)
    mean -= limits[0]
    mean /= limits[1] - limits[0]
    return mean.clip(0, 1, out=mean)


def hush(mismatch: np.ndarray, energy: np.ndarray, live: np.ndarray) -> None:
    """Clears the mismatch just under quiet water, where layers end against the seabed."""
    loud = _share(energy, live, _LOUD)
    mismatch[..., _WATER_HEIGHT:] *= loud[..., :-_WATER_HEIGHT]
    mismatch[..., :_WATER_HEIGHT] *= loud[..., :1]


def layering(mismatch: np.ndarray, energy: np.ndarray, live: np.ndarray) -> np.ndarray:
    """1 among layers, and 0 in noise and in quiet water."""
    return _share(energy - mismatch, live, _LAYERED)


def fade_one_sided(
    likelihood: np.ndarray,
    core: tuple[slice, ...],
    planes: np.ndarray,
    normals: np.ndarray,
    layered: np.ndarray,
) -> None:
    """A fault has layers on both sides. `planes` numbers the normal at each sample of `core`."""
    corner = np.array([part.start for part in core])
    _fade(likelihood, corner, planes, np.rint(_SIDE_DISTANCE * normals).astype(np.int64), layered)


@jit
def _fade(
    likelihood: np.ndarray,
    corner: np.ndarray,
    planes: np.ndarray,
    steps: np.ndarray,
    layered: np.ndarray,
) -> None:
    rows, cols, samples = layered.shape
    for y, x, z in np.ndindex(likelihood.shape):
        plane = int(planes[y, x, z])
        least = f32(1)
        for sign in (-1, 1):
            j = min(max(corner[0] + y + sign * steps[plane, 0], 0), rows - 1)
            i = min(max(corner[1] + x + sign * steps[plane, 1], 0), cols - 1)
            k = min(max(corner[2] + z + sign * steps[plane, 2], 0), samples - 1)
            least = min(least, layered[j, i, k])
        likelihood[y, x, z] *= least
