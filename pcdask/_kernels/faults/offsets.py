"""How each trace differs from its neighbour, once the regional dip is taken out.

Cubes are (sample, inline, crossline).
"""

import math

import numpy as np

from pcdask._kernels.discontinuity.steering import cubic
from pcdask._kernels.discontinuity.structure import MAX_DIP, dip_reach, dips
from pcdask._kernels.gain import scaled
from pcdask._kernels.jit import jit
from pcdask._kernels.simd.scalar import HALF, f32
from pcdask._kernels.smoothing import correlate, ratio, reach, smooth

# Gaussian sigmas, in samples, inlines and crosslines:
_GAIN = (2.0, 0.8, 0.8)  # of the gain control; about half a period down the trace
_DIP = 2.8  # of the regional dip; wider than a fault, so that it keeps none of the throw
_WINDOW = (0.8, 0, 0)  # of the least-squares fit of a shift; none sideways, to stay sharp
_DAMPING = (2.0, 1.2, 1.2)  # of the energy that steadies that fit at peaks and troughs
_BACKGROUND = (0, 2.8, 2.8)  # of the mismatch that noise alone gives
_UNLIKE = (1.2, 0, 0)  # of the energy of two traces' difference
_DAMPING_SHARE = f32(0.3)
_MISMATCH_FLOOR = f32(0.005)  # traces more alike than this are simply alike
# Each of these halves the evidence.
_DOUBTFUL_MISMATCH = f32(0.05)
_DOUBTFUL_DIP = f32(1.3)
_CENTRE = np.array([0.5, 0.5, 0], f32)  # from between two traces to a trace

VERTICAL_REACH = (
    reach(_GAIN[0]) + max(dip_reach(_DIP), math.ceil(MAX_DIP / 2) + 2) + 1 + reach(_DAMPING[0])
)
LATERAL_REACH = (
    reach(_GAIN[1]) + dip_reach(_DIP) + max(reach(_DAMPING[1]), reach(_BACKGROUND[1])) + 1
)


def offsets(cube: np.ndarray, keep: slice) -> np.ndarray:
    """For the samples `keep`: the throw towards the next inline and crossline, then the mismatch.

    Throw is the signed shift, in samples, that best aligns two traces. It sees offsets far below
    one sample, but wraps round on large ones. Mismatch is the logarithm of their difference's
    energy, less its local mean; it sees those. Both are 0 where a trace is missing.
    """
    balanced = _balanced(cube)
    found = np.zeros((4, *cube[keep].shape), f32)
    slopes = dips(balanced, _DIP, _DIP)
    steep = 1 + (np.square(slopes[0][keep]) + np.square(slopes[1][keep])) / _DOUBTFUL_DIP**2
    for index, dip in enumerate(slopes):
        if cube.shape[index + 1] == 1:
            continue
        along, steepness, difference, energy = products = np.empty((4, *cube.shape), f32)
        _compare(balanced, dip, 1 - index, index, products)
        damped = (
            smooth(steepness, _WINDOW)[keep] + _DAMPING_SHARE * smooth(steepness, _DAMPING)[keep]
        )
        throw = ratio(smooth(along, _WINDOW)[keep], damped)
        known = (energy[keep] > 0).astype(f32)
        unlike = ratio(*(smooth(part, _UNLIKE)[keep] for part in (difference, energy)))
        mismatch = np.log(unlike + _MISMATCH_FLOOR) * known
        background = ratio(smooth(mismatch, _BACKGROUND), smooth(known, _BACKGROUND))
        # An offset means little where no trace resembles its neighbour, or the layers are steep.
        trust = known / ((1 + np.exp(background) / _DOUBTFUL_MISMATCH) * steep)
        found[index] = correlate(throw * trust, _CENTRE, index + 1)
        found[index + 2] = correlate((mismatch - background) * trust, _CENTRE, index + 1)
    return found


def _balanced(cube: np.ndarray) -> np.ndarray:
    """Amplitude over its local RMS, so that weak layers count as much as bright ones."""
    live = np.isfinite(cube)
    values = np.where(live, scaled(cube), f32(0))
    level = np.sqrt(ratio(smooth(values * values, _GAIN), smooth(live.astype(f32), _GAIN)))
    return np.where(live & (level > 0), ratio(values, level), f32(np.nan))


@jit
def _compare(
    cube: np.ndarray, dip: np.ndarray, down: int, right: int, products: np.ndarray
) -> None:
    """With a and b the two traces read along the dip, and g the time derivative of their mean:
    (b - a) g, g^2, (b - a)^2 and a^2 + b^2."""
    depth, rows, cols = cube.shape
    products.fill(0)
    pair = np.empty((2, depth, cols), f32)
    for y in range(rows - down):
        for side in range(2):
            traces = cube[:, y + side * down, side * right :]
            sign = f32(side) - HALF
            for z in range(depth):
                for x in range(cols - right):
                    shift = sign * dip[z, y, x]
                    floor = np.floor(shift)
                    k = z + np.int64(floor)
                    if 1 <= k < depth - 2:
                        a = traces[k - 1, x]
                        b = traces[k, x]
                        c = traces[k + 1, x]
                        d = traces[k + 2, x]
                        pair[side, z, x] = cubic(a, b, c, d, shift - floor)
                    else:
                        pair[side, z, x] = np.nan
        for z in range(1, depth - 1):
            for x in range(cols - right):
                a = pair[0, z, x]
                b = pair[1, z, x]
                g = (
                    pair[0, z + 1, x] + pair[1, z + 1, x] - pair[0, z - 1, x] - pair[1, z - 1, x]
                ) / f32(4)
                if np.isfinite(g + a + b):
                    products[0, z, y, x] = (b - a) * g
                    products[1, z, y, x] = g * g
                    products[2, z, y, x] = (b - a) * (b - a)
                    products[3, z, y, x] = a * a + b * b
