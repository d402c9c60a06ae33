"""Log-Gabor, angular and Riesz filters, and cached banks of them."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pcdask._kernels.simd.scratch import allocate
from pcdask._kernels.simd.strips import rows_of, to_strips

_NEGLIGIBLE = 1e-6  # zeroing the tails keeps denormals out and lets whole strips be skipped


@dataclass(frozen=True)
class Scales:
    """A family of radial filters. Wavelengths are in bins."""

    count: int = 4
    min_wavelength: float = 3.0
    multiplier: float = 2.1
    bandwidth: float = 0.55

    @property
    def wavelengths(self) -> list[float]:
        return [self.min_wavelength * self.multiplier**scale for scale in range(self.count)]


@dataclass(frozen=True)
class FrequencyGrid:
    """The frequencies of a transform, in cycles per bin of the more coarsely sampled axis."""

    shape: tuple[int, int]
    spacing: tuple[float, float] = (1.0, 1.0)
    kovesi: bool = False

    def axes(self) -> tuple[np.ndarray, np.ndarray]:
        """Frequency along the rows' axis (a column vector) and the columns' (a row vector)."""
        along = []
        for size, step in zip(self.shape, self.spacing, strict=True):
            stretch = size / (size - 1) if self.kovesi and size % 2 and size > 1 else 1.0
            along.append((np.fft.fftfreq(size) * stretch * max(self.spacing) / step).astype("f4"))
        return along[0][:, None], along[1][None, :]


def log_gabor(radius: np.ndarray, wavelength: float, bandwidth: float) -> np.ndarray:
    """exp(-ln(f / f0)^2 / (2 ln(bandwidth)^2)), under a Butterworth low-pass at 0.45, order 15."""
    radius = np.maximum(radius, np.float32(1e-12))
    gain = np.exp(-(np.log(radius * wavelength) ** 2) / (2 * math.log(bandwidth) ** 2))
    gain /= 1 + np.clip(radius / 0.45, 0.1, 4) ** 30
    gain.flat[0] = 0
    return _without_tails(gain)


def raised_cosine(grid: FrequencyGrid, angle: float, orientations: int) -> np.ndarray:
    """The angular filter about `angle`; it reaches two orientations to either side."""
    down, across = grid.axes()
    turn = np.abs((np.arctan2(-down, across) - angle + np.pi) % (2 * np.pi) - np.pi)
    return _without_tails((1 + np.cos(np.minimum(turn * orientations / 2, np.pi))) / 2)


def _without_tails(gain: np.ndarray) -> np.ndarray:
    gain[gain < _NEGLIGIBLE] = 0
    return gain


@dataclass(frozen=True)
class Wedge:
    """One orientation's angular filter: only the strips of the spectrum where it is not zero."""

    angle: float
    strips: np.ndarray
    gain: np.ndarray
    rows: np.ndarray


@lru_cache(maxsize=2)
def radial_bank(grid: FrequencyGrid, scales: Scales) -> np.ndarray:
    """Every scale's filter as (strip, scale, column, lane). Column -k equals k, and is left out."""
    radius = np.hypot(*grid.axes()).T[: grid.shape[1] // 2 + 1]
    rings = [to_strips(log_gabor(radius, w, scales.bandwidth)) for w in scales.wavelengths]
    return np.stack(rings, 1, out=allocate((len(rings[0]), len(rings), *rings[0].shape[1:])))


@lru_cache(maxsize=1)
def angular_bank(grid: FrequencyGrid, orientations: int) -> list[Wedge]:
    wedges = []
    for index in range(orientations):
        angle = index * math.pi / orientations
        gain = to_strips(raised_cosine(grid, angle, orientations).T)
        strips = np.flatnonzero(gain.any(axis=(1, 2)))
        kept = np.take(gain, strips, 0, out=allocate((len(strips), *gain.shape[1:])))
        wedges.append(Wedge(angle, strips, kept, rows_of(strips, grid.shape[0])))
    return wedges
