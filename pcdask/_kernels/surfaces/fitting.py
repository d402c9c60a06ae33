"""Weighted least-squares planes through the values on a grid."""

import numpy as np

from pcdask._kernels.jit import jit

_STEADYING = 1e-3  # squared grid steps, so that points in one row give a plane too


@jit
def terms(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each point's share in the nine sums that a plane needs."""
    found = np.empty((9, *values.shape))
    for i, j in np.ndindex(values.shape):
        x, y = float(i), float(j)
        z = values[i, j] if weights[i, j] > 0 else 0.0
        for n, term in enumerate((1.0, x, y, z, x * x, x * y, y * y, x * z, y * z)):
            found[n, i, j] = weights[i, j] * term
    return found


@jit
def planes(sums: np.ndarray) -> np.ndarray:
    """The height of each point's plane there, from the `terms` summed around it."""
    found = np.empty(sums.shape[1:])
    for x, y in np.ndindex(found.shape):
        share = 1 / sums[0, x, y] if sums[0, x, y] > 0 else np.nan
        mean_x, mean_y, mean_z = sums[1, x, y] * share, sums[2, x, y] * share, sums[3, x, y] * share
        xx = sums[4, x, y] * share - mean_x * mean_x + _STEADYING
        xy = sums[5, x, y] * share - mean_x * mean_y
        yy = sums[6, x, y] * share - mean_y * mean_y + _STEADYING
        xz = sums[7, x, y] * share - mean_x * mean_z
        yz = sums[8, x, y] * share - mean_y * mean_z
        rise = (yy * xz - xy * yz) * (x - mean_x) + (xx * yz - xy * xz) * (y - mean_y)
        found[x, y] = mean_z + rise / (xx * yy - xy * xy)
    return found
