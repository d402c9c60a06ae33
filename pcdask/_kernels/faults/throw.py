"""The fault indicator: offsets stacked over planes, then sharpened by phase congruency."""

import math
from functools import lru_cache

import numpy as np

from pcdask._kernels.congruency.filters import Scales, log_gabor
from pcdask._kernels.congruency.noise import EPSILON
from pcdask._kernels.faults import offsets, planes
from pcdask._kernels.jit import jit
from pcdask._kernels.simd.scalar import HALF, ZERO, exp, f32, larger
from pcdask._kernels.smoothing import reach, smooth

_SCALES = Scales(3, 3.0, 2.1, 0.55)
_PROFILE = 7  # traces to each side of the fault
_STRIKE_SIGMA = 1.2
_HALF_VALUE = 0.1  # the sharpened stack that reads as 0.5


def halo(length: float, height: float) -> tuple[int, int]:
    """In traces and in samples."""
    lateral, vertical = planes.reach(length, height)
    return offsets.LATERAL_REACH + lateral + max(
        _PROFILE + 1, reach(_STRIKE_SIGMA)
    ), offsets.VERTICAL_REACH + vertical


def fault(
    cube: np.ndarray, keep: slice, length: float, height: float
) -> tuple[np.ndarray, np.ndarray]:
    """The indicator, 0 to 1, and strike in radians at samples `keep` of a slices-first cube."""
    vertical = planes.reach(length, height)[1]
    needed = slice(max(keep.start - vertical, 0), min(keep.stop + vertical, len(cube)))
    inner = slice(keep.start - needed.start, keep.stop - needed.start)
    stack, strike = planes.best_planes(offsets.offsets(cube, needed), inner, length, height)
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
