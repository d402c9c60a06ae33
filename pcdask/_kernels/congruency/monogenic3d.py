"""Monogenic phase congruency in three dimensions.

The filters are cut to a finite size and the noise is estimated locally, so that overlapping
bricks give what the whole cube would.
"""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from scipy import fft, ndimage

from pcdask._kernels.congruency.filters import Scales, log_gabor
from pcdask._kernels.congruency.formulas import Spread, spread_of, spread_penalty
from pcdask._kernels.congruency.noise import Tuning
from pcdask._kernels.gain import scaled
from pcdask._kernels.jit import jit
from pcdask._kernels.simd.vectors import ONE, ZERO, arccos, f32, larger
from pcdask._kernels.smoothing import ratio, reach, smooth

_WILD = 2.0**14  # times the bright samples; a transform spreads its rounding over the block
_NOISE_SIGMA = 6.0  # samples over which the noise level is averaged
_FILL_SIGMA = 4.0  # samples over which no-data is filled from its neighbours
_ROUNDING = 1e-4  # of the local mean magnitude: responses below it are float32 noise


def _radius(scales: Scales) -> int:
    return math.ceil(1.25 * scales.wavelengths[-1])


def halo(scales: Scales) -> int:
    return _radius(scales) + reach(_NOISE_SIGMA) + reach(_FILL_SIGMA)


@lru_cache(maxsize=1)
def _stencils(scales: Scales, spacing: tuple[float, ...]) -> list[list[np.ndarray]]:
    """For each scale, the even filter and the three Riesz filters in space, tapered to a ball."""
    radius = _radius(scales)
    axes = np.meshgrid(
        *(fft.fftfreq(2 * radius + 1, step) for step in spacing), indexing="ij", sparse=True
    )
    frequency = np.sqrt(sum(axis**2 for axis in axes))
    distance = np.sqrt(sum(axis**2 for axis in np.ogrid[(slice(-radius, radius + 1),) * 3]))
    taper = np.cos(np.pi / 2 * np.clip(2 * distance / (radius + 1) - 1, 0, 1)) ** 2
    stencils = []
    for wavelength in scales.wavelengths:
        band = log_gabor(frequency, wavelength, scales.bandwidth)
        responses = [band, *(1j * axis * band / np.maximum(frequency, 1e-12) for axis in axes)]
        filters = [fft.fftshift(fft.ifftn(response).real) * taper for response in responses]
        filters[0] -= taper * filters[0].sum() / taper.sum()  # tapering let zero frequency in
        stencils.append([stencil.astype(f32) for stencil in filters])
    return stencils


def _responses(
    cube: np.ndarray, scales: Scales, spacing: tuple[float, ...]
) -> Iterator[list[np.ndarray]]:
    radius = _radius(scales)
    padded = np.pad(cube, radius, "symmetric")
    size = [fft.next_fast_len(n, real=True) for n in padded.shape]
    spectrum = fft.rfftn(padded, size)
    del padded
    valid = tuple(slice(2 * radius, 2 * radius + n) for n in cube.shape)

    def convolve(stencil: np.ndarray) -> np.ndarray:
        # Axis by axis, the stencil's zero padding is never transformed.
        response = fft.fft(fft.fft(fft.rfft(stencil, size[2]), size[1], axis=1), size[0], axis=0)
        response *= spectrum
        response = fft.ifft(response, axis=0, overwrite_x=True)[valid[0]]
        response = fft.ifft(response, axis=1, overwrite_x=True)[:, valid[1]]
        return np.ascontiguousarray(fft.irfft(response, size[2])[..., valid[2]])

    for stencils in _stencils(scales, spacing):
        yield [convolve(stencil) for stencil in stencils]


def _filled(cube: np.ndarray, live: np.ndarray) -> np.ndarray:
    """No-data takes the mean of the live samples near it: in its own slice, if there are any."""
    for sigmas in ((1, 1, 0), (_FILL_SIGMA, _FILL_SIGMA, 0), (0, 0, _FILL_SIGMA)):
        weight = smooth(live.astype(f32), sigmas)
        reached = ~live & (weight > 0)
        cube = np.where(reached, ratio(smooth(np.where(live, cube, f32(0)), sigmas), weight), cube)
        live = live | reached
    if live.all():
        return cube
    nearest = ndimage.distance_transform_cdt(~live, return_distances=False, return_indices=True)
    return cube[tuple(nearest)]


def monogenic_congruency_3d(
    cube: np.ndarray, tuning: Tuning, deviation_gain: float, spacing: tuple[float, ...]
) -> np.ndarray:
    """`cube` is (inline, crossline, sample) and `spacing` is in bins."""
    live = np.isfinite(cube)
    if not live.any():
        return np.full(cube.shape, np.nan, f32)
    cube = scaled(cube, _WILD)
    cube *= f32(2.0**-20)
    cube = cube if live.all() else _filled(cube, live)
    sums = np.zeros((6, *cube.shape), f32)  # even, three odd, amplitude, strongest amplitude
    around = (_NOISE_SIGMA,) * 3
    for scale, parts in enumerate(_responses(cube, tuning.scales, spacing)):
        _accumulate(*(part.ravel() for part in parts), sums.reshape(6, -1))
        if scale == 0:
            weight = smooth(live.astype(f32), around)
            mean = ratio(smooth(sums[4] * live, around), weight)
            threshold = mean * f32(tuning.threshold(math.sqrt(2 / math.pi)))
            threshold += f32(_ROUNDING) * ratio(smooth(np.abs(cube) * live, around), weight)
    # A floor for silent zones, where the rounding of the brick's loud parts is all there is.
    np.maximum(threshold, f32(1e-6) * np.abs(cube).max(), out=threshold)
    result = np.empty(cube.shape, f32)
    _congruency(
        sums.reshape(6, -1),
        threshold.ravel(),
        spread_of(tuning),
        f32(deviation_gain),
        result.ravel(),
    )
    result[~live] = np.nan
    return result


@jit
def _accumulate(
    even: np.ndarray, a: np.ndarray, b: np.ndarray, c: np.ndarray, sums: np.ndarray
) -> None:
    for i in range(even.size):
        amplitude = np.sqrt(even[i] * even[i] + a[i] * a[i] + b[i] * b[i] + c[i] * c[i])
        sums[0, i] += even[i]
        sums[1, i] += a[i]
        sums[2, i] += b[i]
        sums[3, i] += c[i]
        sums[4, i] += amplitude
        sums[5, i] = larger(sums[5, i], amplitude)


@jit
def _congruency(
    sums: np.ndarray,
    threshold: np.ndarray,
    spread: Spread,
    deviation_gain: f32,
    result: np.ndarray,
) -> None:
    """W max(1 - gain acos(energy / amplitude), 0) max(energy - T, 0) / energy."""
    for i in range(result.size):
        energy = np.sqrt(sums[0, i] ** 2 + sums[1, i] ** 2 + sums[2, i] ** 2 + sums[3, i] ** 2)
        agreement = larger(ONE - deviation_gain * arccos(energy / sums[4, i]), ZERO)
        penalty = spread_penalty(sums[4, i], sums[5, i], spread)
        result[i] = (
            agreement * (energy - threshold[i]) / (energy * penalty)
            if energy > threshold[i]
            else ZERO
        )
