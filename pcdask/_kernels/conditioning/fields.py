"""Filters of a magnetic or gravity grid, with its gaps filled and its borders padded."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from scipy import fft

from pcdask._kernels.congruency import nodata

f32 = np.float32
_PAD = 0.25  # of the grid, on each side
_LEAST_PAD = 16  # cells


class FieldSpectrum:
    """The spectrum of a grid less its regional plane. Its first axis counts as north."""

    def __init__(self, field: np.ndarray, spacing: tuple[float, float]) -> None:
        self.is_live = np.isfinite(field)
        self.regional = _regional(field, self.is_live)
        pads = [max(round(_PAD * size), _LEAST_PAD) for size in field.shape]
        self._shape = [
            fft.next_fast_len(size + 2 * pad, real=True)
            for size, pad in zip(field.shape, pads, strict=True)
        ]
        self._inside = tuple(slice(p, p + n) for n, p in zip(field.shape, pads, strict=True))
        padded = np.full(self._shape, np.nan, f32)
        padded[[0, -1]] = padded[:, [0, -1]] = 0  # so opposite borders meet
        padded[self._inside] = field - self.regional
        self._spectrum = fft.rfft2(nodata.filled(padded, ~np.isfinite(padded)), overwrite_x=True)
        self._frequencies = {
            "freq_northing": fft.fftfreq(self._shape[0], spacing[0]).astype(f32),
            "freq_easting": fft.rfftfreq(self._shape[1], spacing[1]).astype(f32),
        }

    def filtered(self, kernel: Callable[[xr.DataArray], xr.DataArray]) -> np.ndarray:
        """With one of Harmonica's kernels."""
        grid = xr.DataArray(self._spectrum, self._frequencies)
        with np.errstate(invalid="ignore", divide="ignore"):  # at a wavenumber of zero
            response = kernel(grid)
        absent = [dim for dim in grid.dims if dim not in response.dims]
        response = response.expand_dims(absent).transpose(*grid.dims)
        spectrum = np.multiply(self._spectrum, response.values, dtype=np.complex64)
        found = fft.irfft2(spectrum, self._shape, overwrite_x=True)[self._inside]
        return np.where(self.is_live, found, f32(np.nan))


def _regional(field: np.ndarray, is_live: np.ndarray) -> np.ndarray:
    """The plane that best fits the grid's outline."""
    if not is_live.any():
        return np.zeros_like(field)
    ends = []
    for axis, size in enumerate(field.shape):
        lines = np.flatnonzero(is_live.any(axis))
        for along in (is_live.argmax(axis), size - 1 - np.flip(is_live, axis).argmax(axis)):
            ends.append(np.roll([along[lines], lines], axis, axis=0))
    cells = np.hstack(ends)
    values = field[tuple(cells)].astype(float)
    middle = cells.mean(axis=1)
    slopes = np.linalg.lstsq(cells.T - middle, values - values.mean())[0]
    rows, cols = (
        s * (np.arange(n) - m) for s, n, m in zip(slopes, field.shape, middle, strict=True)
    )
    return (values.mean() + rows[:, None] + cols).astype(f32)
