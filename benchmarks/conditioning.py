"""Conditioning and the filters of potential fields on one core, beside their plain SciPy forms."""

from functools import partial

import numpy as np
import xarray as xr
from scipy import fft, ndimage, signal

import pcdask
from benchmarks.common import DIMS, Bench, cube, one_core, race, table

_RATE = 250  # Hz
_CELL = 50.0  # m


def _on_layers(values: np.ndarray, slope: np.ndarray, axis: int, radius: int) -> list[np.ndarray]:
    """The neighbours along one axis. Linear interpolation is SciPy's quickest."""
    found = []
    for away in range(-radius, radius + 1):
        places = np.indices(values.shape, np.float32)
        places[axis] += away
        places[2] += away * slope
        found.append(ndimage.map_coordinates(values, places, order=1) if away else values)
    return found


def _slopes(values: np.ndarray) -> list[np.ndarray]:
    *lateral, down = (ndimage.sobel(values, axis) for axis in range(3))
    smooth = partial(ndimage.gaussian_filter, sigma=(6, 6, 2), truncate=2.5)
    power = smooth(down * down) + 1e-20
    return [(-smooth(down * each) / power).clip(-3, 3) for each in lateral]


def _smoothing(values: np.ndarray) -> np.ndarray:
    for axis, slope in enumerate(_slopes(values)):
        others = _on_layers(values, slope, axis, 2)
        del others[2]
        mismatch = ndimage.uniform_filter1d((np.array(others) - values) ** 2, 13)
        best = mismatch.min(axis=0) + 0.01 * ndimage.uniform_filter1d(values**2, 13) + 1e-20
        weights = ((4 - mismatch / best) / 2).clip(0, 1)
        values = (values + (weights * others).sum(axis=0)) / (1 + weights.sum(axis=0))
    return values


def _destriped(values: np.ndarray) -> np.ndarray:
    """Of a period of six crosslines, as a gain and as something added."""
    smooth = partial(ndimage.gaussian_filter, sigma=(14, 14, 0), truncate=2.5)
    wave = np.exp(2j * np.pi * np.arange(values.shape[1]) / 6).astype(np.complex64)[:, None]

    def stripes(part: np.ndarray) -> np.ndarray:
        return 2 * (smooth((part - smooth(part)) / wave) * wave).real

    level = np.log(ndimage.gaussian_filter1d(values**2, 4, truncate=2.5) + 1e-20) / 2
    values = values / np.exp(stripes(level))
    return values - stripes(values)


def _magnitude(values: np.ndarray) -> np.ndarray:
    periods = np.arange(-24, 25, dtype=np.float32) * 30 / _RATE
    wavelet = np.exp(2j * np.pi * periods - (np.pi * periods / 3) ** 2 / 2).astype(np.complex64)
    return np.abs(signal.fftconvolve(values, wavelet[None, None], "same", axes=2))


def _field(name: str, field: np.ndarray) -> np.ndarray:
    nearest = ndimage.distance_transform_edt(np.isnan(field), None, False, True)
    pad = len(field) // 4
    padded = np.pad(field[tuple(nearest)], pad, "linear_ramp", end_values=np.nanmean(field))
    north, east = (2 * np.pi * f(len(padded), _CELL) for f in (fft.fftfreq, fft.rfftfreq))
    k = np.hypot(north[:, None], east)
    response = k
    if name == "reduced_to_pole":
        response = k**2 / (0.82 * k + 0.54j * north[:, None] + 0.2j * east + 1e-20) ** 2
    elif name == "upward_continuation":
        response = np.exp(-k * 2 * _CELL)
    found = fft.irfft2(fft.rfft2(padded) * response, padded.shape)[pad:-pad, pad:-pad]
    if name in ("tilt", "analytic_signal"):
        combine = np.arctan2 if name == "tilt" else np.hypot
        found = combine(found, np.hypot(*np.gradient(field, _CELL)))
    return np.where(np.isnan(field), np.nan, found)


def measure(bench: Bench) -> None:
    values = cube()[:192, :256, 100:228].copy()
    data = xr.DataArray(values, {"time": 1000 / _RATE * np.arange(128)}, DIMS)
    band = signal.butter(4, (10, 60), "bandpass", fs=_RATE, output="sos")
    contests = {
        "structure_smoothing": (data, {}, partial(_smoothing, values)),
        "destripe": (data, {"stripes": "6@90"}, partial(_destriped, values)),
        "band_pass": (data, {}, partial(signal.sosfiltfilt, band, values)),
        "spectral_magnitude": (data, {}, partial(_magnitude, values)),
    }
    field = ndimage.gaussian_filter(np.random.default_rng(0).random((2048, 2048), np.float32), 8)
    field[:700, :900] = np.nan
    grid = xr.DataArray(field, dict.fromkeys("yx", _CELL * np.arange(2048)))
    contests["reduced_to_pole"] = (grid, {"inclination": 55, "declination": 20}, None)
    for name in ("vertical_derivative", "upward_continuation", "tilt", "analytic_signal"):
        contests[name] = (grid, {}, None)
    rows = []
    with one_core():
        for name, (given, options, plain) in contests.items():
            ours = partial(getattr(pcdask, name), given, **options)
            found = race({"plain": plain or partial(_field, name, field), "ours": ours}, 3)
            times = (f"{1e9 * each / given.size:.0f}" for each in found.values())
            rows.append([f"`{name}`", *times, f"{found['plain'] / found['ours']:.1f}x"])
    table(["ns a sample", "SciPy", "pcdask", "Ratio"], rows)
