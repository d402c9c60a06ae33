"""Monogenic phase congruency of a magnetic or gravity grid, whose features are long and smooth."""

import math
from collections.abc import Collection

import numpy as np
from scipy import fft, ndimage, special

from pcdask._kernels.congruency import nodata
from pcdask._kernels.congruency.filters import Scales, log_gabor
from pcdask._kernels.congruency.noise import FLOOR, Tuning
from pcdask._kernels.congruency.spectrum import Frame, padded
from pcdask._kernels.jit import inline, jit
from pcdask._kernels.simd.vectors import Vector, f32, loader, store
from pcdask._kernels.smoothing import local_mean, ratio, smooth

# Gaussian sigmas, in finest wavelengths.
_ENERGY = 0.4  # of the energy by which each cell's say in the strike is divided
_STRIKE = 1.2  # of the strike
_ALONG = 2.0  # of the signal, along that strike
_REGIONAL = 1.6  # of the curvature that is carried past an outline
_LEVEL = 6.0  # of the noise level
_STEP = 0.4  # finest wavelengths between the points of a mean along the strike
_FADE = 5.0  # cells over which the curvature fades into the regional one at an outline
_ROUNDING = 2.0**-22  # of the largest value; a total field has few digits to spare
_LANES = 16
_load = loader(_LANES)
Spacing = tuple[float, float]


def reach(scales: Scales) -> float:
    """How many bins further than its filters a cell sees. Its noise level hardly goes so far."""
    return 2 * _ALONG * scales.min_wavelength


def potential_congruency(
    field: np.ndarray,
    frame: Frame,
    tuning: Tuning,
    deviation_gain: float | None,
    outputs: Collection[str],
) -> dict[str, np.ndarray]:
    """As `monogenic_congruency`, of the field's vertical derivative averaged along its strike."""
    live = np.isfinite(field)
    size = float(np.abs(field[live]).max(initial=0))
    if not size:
        return {name: field.copy() for name in outputs}
    field = field / f32(size)
    wavelength = tuning.scales.min_wavelength / np.array(frame.spacing)  # in cells along each axis
    signals = _signals(_curvature(field, frame.spacing, wavelength), frame, tuning.scales)
    floor = f32(_ROUNDING + FLOOR * np.ptp(field[live]) / 2)
    if isinstance(tuning.noise, str):
        # The geometric mean is that of the background, however strong the few features are.
        logarithm = np.log(_length(_summed(signals)) + floor)
        level = np.exp(local_mean(logarithm, live, _LEVEL * wavelength))
        threshold = f32(tuning.noise_factor) * level + floor
    else:
        threshold = f32(tuning.noise / size) + floor
    strike, linearity = _strike(signals, wavelength)
    signals = _along_strike(signals, live, strike, wavelength)
    total = _summed(signals)
    found = {
        "congruency": np.sqrt(linearity) * _congruency(signals, threshold, tuning, deviation_gain),
        "amplitude": f32(size) * _length(total),
        "phase": np.arctan2(total[..., 0], _length(total[..., 1:])),
        "strike": np.degrees(strike),
    }
    return {name: np.where(live, found[name], f32(np.nan)) for name in outputs}


def _length(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("...i,...i", vectors, vectors))


def _summed(signals: np.ndarray) -> np.ndarray:
    """Over the scales."""
    return np.einsum("yxsp->yxp", signals)


def _curvature(field: np.ndarray, spacing: Spacing, wavelength: np.ndarray) -> np.ndarray:
    """The Laplacian, carried smoothly past the outline.

    It is filtered in the field's place. Filling or mirroring a sloping field would fold it, and
    a fold is a feature.
    """
    around = np.pad(field, 1, constant_values=np.nan)
    curvature = np.diff(around[:, 1:-1], 2, axis=0) / f32(spacing[0] ** 2)
    curvature += np.diff(around[1:-1], 2, axis=1) / f32(spacing[1] ** 2)
    is_known = np.isfinite(curvature)
    inland = np.minimum(ndimage.distance_transform_edt(is_known) / _FADE, 1).astype(f32)
    weight = inland * inland * (3 - 2 * inland)
    curvature[~is_known] = 0
    regional = nodata.filled(local_mean(curvature, weight, _REGIONAL * wavelength), ~is_known)
    return regional + weight * (curvature - regional)


def _signals(curvature: np.ndarray, frame: Frame, scales: Scales) -> np.ndarray:
    """The field's monogenic signal as (row, column, scale, part): even, odd down and odd across.

    Each scale is divided by its wavelength, as a vertical derivative does. Otherwise the longest
    would outweigh the others, since a buried source has lost its short wavelengths.
    """
    grid = frame.grid(curvature.shape)
    down, across = grid.axes()
    radius = np.hypot(down, across)
    height, width = frame.spacing
    laplacian = -((2 * np.sin(np.pi * down * height) / height) ** 2)
    laplacian = laplacian - (2 * np.sin(np.pi * across * width) / width) ** 2
    radius[0, 0] = laplacian[0, 0] = 1  # no filter passes this frequency
    spectrum = fft.fft2(padded(curvature, grid.shape)) / laplacian
    riesz = (1j * down - across) / radius  # it gives both odd parts, as real and imaginary
    inside = np.s_[: curvature.shape[0], : curvature.shape[1]]
    signals = np.empty((*curvature.shape, scales.count, 3), f32)
    for scale, wavelength in enumerate(scales.wavelengths):
        band = spectrum * log_gabor(radius, wavelength, scales.bandwidth)
        band *= f32(scales.min_wavelength / wavelength)
        odd = fft.ifft2(band * riesz, overwrite_x=True)[inside]
        signals[..., scale, 0] = fft.ifft2(band, overwrite_x=True)[inside].real
        signals[..., scale, 1] = odd.real
        signals[..., scale, 2] = odd.imag
    return signals


def _strike(signals: np.ndarray, wavelength: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In radians from the first axis towards the second; and how well it is defined, from 0 to 1.

    It is square to the odd parts of the two finest scales, which are averaged with their angle
    doubled. A weak feature has as much say as a strong one beside it.
    """
    fine = _summed(signals[:, :, :2])
    down, across = fine[..., 1], fine[..., 2]
    energy = smooth(_length(fine) ** 2, _ENERGY * wavelength)
    cos = smooth(ratio(across * across - down * down, energy), _STRIKE * wavelength)
    sin = smooth(ratio(-2 * down * across, energy), _STRIKE * wavelength)
    length = smooth(ratio(across * across + down * down, energy), _STRIKE * wavelength)
    return np.arctan2(sin, cos) / 2, np.minimum(ratio(np.hypot(cos, sin), length), 1)


def _along_strike(
    signals: np.ndarray, live: np.ndarray, strike: np.ndarray, wavelength: np.ndarray
) -> np.ndarray:
    """The mean along the strike, in which a contact or a dyke stays, and small sources cancel."""
    # The filters leave nothing that steps of under half a wavelength would miss.
    count = math.ceil(2 * _ALONG / _STEP)
    steps = f32(_STEP) * np.arange(-count, count + 1, dtype=f32)
    weights = np.exp(-0.5 * (steps / f32(_ALONG)) ** 2)
    down = f32(wavelength[0]) * np.cos(strike)
    across = f32(wavelength[1]) * np.sin(strike)
    # Each cell holds its parts and then its weight, in whole vectors. The border has no weight.
    rows, cols = live.shape
    parts = signals[0, 0].size
    values = np.zeros((rows + 2, cols + 2, (parts // _LANES + 1) * _LANES), f32)
    np.copyto(values[1:-1, 1:-1, :parts], signals.reshape(rows, cols, -1), where=live[..., None])
    values[1:-1, 1:-1, parts] = live
    averaged = np.zeros((rows, cols, parts), f32)
    _average(values, live, down, across, steps, weights, averaged)
    return averaged.reshape(signals.shape)


@jit
def _average(
    values: np.ndarray,
    live: np.ndarray,
    down: np.ndarray,
    across: np.ndarray,
    steps: np.ndarray,
    weights: np.ndarray,
    result: np.ndarray,
) -> None:
    """Interpolate `values` at each live cell's `steps` times (`down`, `across`)."""
    rows, cols, parts = result.shape
    cell = values.shape[2] // _LANES
    row = values.shape[1] * cell
    sums = np.empty(values.shape[2], f32)
    for y, x in np.ndindex(rows, cols):
        if not live[y, x]:
            continue
        for vector in range(cell):
            total = _load(values, 0)  # zeros
            for n in range(len(steps)):
                dy, dx = steps[n] * down[y, x], steps[n] * across[y, x]
                v, u = dy - np.floor(dy), dx - np.floor(dx)
                top, left = y + 1 + math.floor(dy), x + 1 + math.floor(dx)
                if 0 <= top <= rows and 0 <= left <= cols:
                    at = top * row + left * cell + vector
                    upper = _between(_load(values, at), _load(values, at + cell), u)
                    lower = _between(_load(values, at + row), _load(values, at + row + cell), u)
                    total += weights[n] * _between(upper, lower, v)
            store(sums, vector, total)
        for part in range(parts):
            result[y, x, part] = sums[part] / sums[parts]


@inline
def _between(a: Vector, b: Vector, share: f32) -> Vector:
    return a + share * (b - a)


def _congruency(
    signals: np.ndarray, threshold: np.ndarray, tuning: Tuning, deviation_gain: float | None
) -> np.ndarray:
    amplitudes = np.moveaxis(_length(signals), 2, 0).copy()
    amplitude = amplitudes.sum(axis=0)
    total = _summed(signals)
    energy = _length(total)
    spread = (ratio(amplitude, amplitudes.max(axis=0)) - 1) / (tuning.scales.count - 1)
    weight = special.expit(tuning.spread_gain * (spread - tuning.spread_cutoff))
    if deviation_gain is None:
        sines = ratio(_length(np.cross(signals, total[:, :, None])).sum(axis=2), energy)
        return weight * ratio(np.maximum(energy - sines - threshold, 0), amplitude)
    deviation = np.arccos(np.minimum(ratio(energy, amplitude), 1))
    agreement = np.maximum(1 - deviation_gain * deviation, 0)
    return weight * agreement * ratio(np.maximum(energy - threshold, 0), energy)
