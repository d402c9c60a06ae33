"""A slice made ready for filtering: no-data filled, scaled, padded and transformed."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from rocket_fft import r2c
from scipy.fft import next_fast_len

from pcdask._jit import jit
from pcdask._kernels import nodata
from pcdask._kernels.filters import FrequencyGrid
from pcdask._kernels.scratch import allocate, scratch
from pcdask._kernels.strips import LANES


@dataclass(frozen=True)
class Frame:
    """How a slice is laid out for its transform.

    `boundary` is "reflect", "wrap" (no padding) or "periodic" (Moisan's periodic component).
    The last two use Kovesi's frequency grid. `pad` is in bins of the coarser axis.
    """

    boundary: str
    pad: float
    spacing: tuple[float, float] = (1.0, 1.0)

    def grid(self, shape: tuple[int, ...]) -> FrequencyGrid:
        """A fast FFT size with room for opposite borders to fade into each other."""
        if self.boundary != "reflect":
            return FrequencyGrid((shape[0], shape[1]), self.spacing, kovesi=True)
        rows, cols = (
            8 * next_fast_len(math.ceil((size + min(self.pad / step, 2 * size)) / 8))
            for size, step in zip(shape, self.spacing, strict=True)
        )
        return FrequencyGrid((rows, cols), self.spacing)


class Spectrum:
    """The transform of one slice, scaled so that its live values span -1 to 1.

    With `find_mutes`, zero-filled areas are no-data.
    """

    def __init__(self, image: np.ndarray, frame: Frame, find_mutes: bool = False) -> None:
        image = np.ascontiguousarray(image, np.float32)
        self.shape, self.grid, self._boundary = image.shape, frame.grid(image.shape), frame.boundary
        missing = ~np.isfinite(image)
        self.missing = missing if missing.any() else None
        self.mute = nodata.muted(image) if find_mutes else None
        self.dead = self.missing if self.mute is None else self.mute | missing
        self.live_count = image.size - (0 if self.dead is None else np.count_nonzero(self.dead))
        self._image = image if self.dead is None else nodata.filled(image, self.dead)
        self.low, self.high = float(self._image.min()), float(self._image.max())
        # Filling a constant slice leaves rounding errors, which are no features.
        self.flat = self.high - self.low <= 1e-6 * max(abs(self.low), abs(self.high), 1e-30)
        self.unit = 1.0 if self.flat else (self.high - self.low) / 2
        self._strips: dict[bool, np.ndarray] = {}

    @cached_property
    def _half(self) -> np.ndarray:
        rows, cols = self.grid.shape
        padded = scratch("padded", (rows, cols))
        gain = 0.0 if self.flat else 1 / self.unit
        _pad(self._image, np.float32((self.low + self.high) / 2), np.float32(gain), padded)
        half = allocate((rows, cols // 2 + 1), np.complex64)
        _forward(padded, half)
        if self._boundary == "periodic":
            half -= _smooth_component(padded)
        return half

    def strips(self, transposed: bool) -> np.ndarray:
        """The whole spectrum, or its transpose, as (strip, row, lane)."""
        if transposed not in self._strips:
            rows, cols = self.grid.shape[::-1] if transposed else self.grid.shape
            strips = allocate((-(-cols // LANES), rows, LANES), np.complex64)
            strips[-1] = 0
            (_unfold_transposed if transposed else _unfold)(self._half, self.grid.shape[1], strips)
            self._strips[transposed] = strips
        return self._strips[transposed]

    def masked(self, result: np.ndarray) -> np.ndarray:
        """`result` with 0 in mutes and NaN where the slice had no value."""
        for mask, value in ((self.mute, 0), (self.missing, np.nan)):
            if mask is not None:
                np.copyto(result, value, where=mask)
        return result

    def zeros(self) -> np.ndarray:
        return self.masked(np.zeros(self.shape, np.float32))


def _smooth_component(image: np.ndarray) -> np.ndarray:
    """The half spectrum of the surface that carries the jumps between opposite borders."""
    rows, cols = image.shape
    down = np.exp(2j * np.pi * np.fft.fftfreq(rows))[:, None]
    across = np.exp(2j * np.pi * np.fft.rfftfreq(cols))
    jumps = (1 - down) * np.fft.rfft(image[0] - image[-1])
    jumps += (1 - across) * np.fft.fft(image[:, 0] - image[:, -1])[:, None]
    laplacian = 4 - 2 * down.real - 2 * across.real
    laplacian[0, 0] = np.inf
    return jumps / laplacian / image.size


@jit
def _forward(image: np.ndarray, half: np.ndarray) -> None:
    r2c(image, half, np.arange(2), True, np.float32(1 / image.size), 1)


@jit
def _crossfade(size: int, padded_size: int, index: int) -> tuple[int, int, np.float32]:
    """For a position in the pad: its mirror images in the far and near border, and their mix."""
    past, before = (index - size) % (2 * size), (padded_size - 1 - index) % (2 * size)
    t = (index - size + 0.5) / (padded_size - size)
    far = size - 1 - min(past, 2 * size - 1 - past)
    return far, min(before, 2 * size - 1 - before), np.float32(t**3 * (10 - 15 * t + 6 * t * t))


@jit
def _pad(image: np.ndarray, centre: np.float32, gain: np.float32, padded: np.ndarray) -> None:
    """Reflect each border into the pad and fade it into the opposite one, so no seam is left."""
    rows, cols = image.shape
    for y in range(rows):
        for x in range(cols):
            padded[y, x] = (image[y, x] - centre) * gain
    for x in range(cols, padded.shape[1]):
        far, near, mix = _crossfade(cols, padded.shape[1], x)
        for y in range(rows):
            padded[y, x] = padded[y, far] + mix * (padded[y, near] - padded[y, far])
    for y in range(rows, padded.shape[0]):
        far, near, mix = _crossfade(rows, padded.shape[0], y)
        row, a, b = padded[y], padded[far], padded[near]
        for x in range(row.size):
            row[x] = a[x] + mix * (b[x] - a[x])


@jit
def _unfold(half: np.ndarray, cols: int, strips: np.ndarray) -> None:
    """Complete a real image's half spectrum by symmetry."""
    rows, kept = half.shape
    for y in range(rows):
        row, opposite = half[y], half[-y]
        for x in range(kept):
            strips[x // LANES, y, x % LANES] = row[x]
        for x in range(kept, cols):
            strips[x // LANES, y, x % LANES] = opposite[cols - x].conjugate()


@jit
def _unfold_transposed(half: np.ndarray, cols: int, strips: np.ndarray) -> None:
    rows, kept = half.shape
    for strip in range(len(strips)):
        first = strip * LANES
        lanes = min(LANES, rows - first)
        for x in range(kept):
            for lane in range(lanes):
                strips[strip, x, lane] = half[first + lane, x]
        for x in range(kept, cols):
            for lane in range(lanes):
                strips[strip, x, lane] = half[-first - lane, cols - x].conjugate()
