"""The fault indicator: offsets between traces, stacked over planes and sharpened by congruency.

Cubes are (sample, inline, crossline).
"""

import math
from functools import lru_cache

import numpy as np

from pcdask._kernels.congruency.filters import Scales, log_gabor
from pcdask._kernels.congruency.noise import EPSILON
from pcdask._kernels.discontinuity.steering import cubic
from pcdask._kernels.discontinuity.structure import MAX_DIP, dip_reach, dips
from pcdask._kernels.faults import planes
from pcdask._kernels.gain import scaled
from pcdask._kernels.jit import jit
from pcdask._kernels.simd.vectors import HALF, ZERO, exp, f32, larger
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

_SCALES = Scales(3, 3.0, 2.1, 0.55)
_PROFILE = 7  # traces to each side of the fault
_STRIKE_SIGMA = 1.2
_HALF_VALUE = 0.1  # the sharpened stack that reads as 0.5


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


def halo(length: float, height: float) -> tuple[int, int]:
    """In traces and in samples."""
    lateral, vertical = planes.reach(length, height)
    return LATERAL_REACH + lateral + max(
        _PROFILE + 1, reach(_STRIKE_SIGMA)
    ), VERTICAL_REACH + vertical


def fault(
    cube: np.ndarray, keep: slice, length: float, height: float
) -> tuple[np.ndarray, np.ndarray]:
    """The indicator, 0 to 1, and strike in radians at samples `keep` of a slices-first cube."""
    vertical = planes.reach(length, height)[1]
    needed = slice(max(keep.start - vertical, 0), min(keep.stop + vertical, len(cube)))
    inner = slice(keep.start - needed.start, keep.stop - needed.start)
    stack, strike = planes.best_planes(offsets(cube, needed), inner, length, height)
    indicator = np.empty(stack.shape, f32)
    for z, image in enumerate(stack):
        # The trial strikes are coarse. Their mean, weighted towards the crest, is finer.
        doubled = np.radians(2 * strike[z])
        weight = np.square(np.square(image))
        sin, cos = (
            smooth(weight * part(doubled), (_STRIKE_SIGMA,) * 2) for part in (np.sin, np.cos)
        )
        strike[z] = np.arctan2(sin, cos) / 2
        _sharpen(
            np.pad(image, _PROFILE + 1, "symmetric"),
            -np.sin(strike[z]),
            np.cos(strike[z]),
            _quadrature_pairs(),
            indicator[z],
        )
    indicator *= indicator * indicator
    return indicator / (indicator + f32(_HALF_VALUE**3)), strike


@lru_cache(maxsize=1)
def _quadrature_pairs() -> np.ndarray:
    """1D log-Gabor filters, tapered to the profile: (scale, even or odd, tap)."""
    frequency = np.fft.fftfreq(256)
    taps = np.arange(-_PROFILE, _PROFILE + 1)
    taper = np.cos(math.pi / 2 * taps / (_PROFILE + 1))
    gains = (
        log_gabor(np.abs(frequency), w, _SCALES.bandwidth) * 2 * (frequency > 0)
        for w in _SCALES.wavelengths
    )
    pairs = np.array([np.fft.ifft(gain)[taps] * taper for gain in gains])
    pairs -= taper * pairs.sum(axis=1, keepdims=True) / taper.sum()
    return np.stack([pairs.real, pairs.imag], axis=1).astype(f32)


@jit
def _sharpen(
    padded: np.ndarray, down: np.ndarray, right: np.ndarray, pairs: np.ndarray, result: np.ndarray
) -> None:
    """Weight the stack by the congruency, across the strike, of a bright line's phase.

    That is the sum over scales of A (cos d - |sin d| / 2) over the sum of A, with d the phase's
    distance from a crest's. As in fusion, it enters as exp(congruency) - 1.
    """
    rows, cols = result.shape
    profile = np.empty((2 * _PROFILE + 1, cols), f32)
    even = np.empty(cols, f32)
    odd = np.empty(cols, f32)
    energy = np.empty(cols, f32)
    amplitude = np.empty(cols, f32)
    for y in range(rows):
        for tap in range(len(profile)):
            for x in range(cols):
                v = f32(tap - _PROFILE) * down[y, x]
                u = f32(tap - _PROFILE) * right[y, x]
                j = np.uint64(y + _PROFILE + 1 + np.int64(np.floor(v)))
                i = np.uint64(x + _PROFILE + 1 + np.int64(np.floor(u)))
                v = v - np.floor(v)
                u = u - np.floor(u)
                one = np.uint64(1)
                upper = padded[j, i] + u * (padded[j, i + one] - padded[j, i])
                lower = padded[j + one, i] + u * (padded[j + one, i + one] - padded[j + one, i])
                profile[tap, x] = upper + v * (lower - upper)
        energy.fill(0)
        amplitude.fill(0)
        for scale in range(len(pairs)):
            even.fill(0)
            odd.fill(0)
            for tap in range(len(profile)):
                e = pairs[scale, 0, tap]
                o = pairs[scale, 1, tap]
                for x in range(cols):
                    even[x] += e * profile[tap, x]
                    odd[x] += o * profile[tap, x]
            for x in range(cols):
                energy[x] += even[x] - HALF * abs(odd[x])
                amplitude[x] += np.sqrt(even[x] * even[x] + odd[x] * odd[x])
        for x in range(cols):
            congruency = larger(energy[x], ZERO) / (amplitude[x] + EPSILON)
            result[y, x] = profile[_PROFILE, x] * (exp(congruency) - f32(1))
