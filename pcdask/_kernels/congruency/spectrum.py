"""A slice made ready for filtering: no-data filled, scaled, padded and transformed."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.fft import next_fast_len

from pcdask._kernels.congruency import nodata
from pcdask._kernels.congruency.filters import FrequencyGrid
from pcdask._kernels.jit import jit
from pcdask._kernels.simd.fourier import LANES
from pcdask._kernels.simd.scratch import scratch
from pcdask._kernels.simd.strips import (
    forward,
    from_strips,
    mask_as_strips,
    shape_as_strips,
    strip_count,
    to_strips,
)

_GRID = 8  # a padded side is a multiple of this on any processor, so that results agree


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
            _GRID * next_fast_len(math.ceil((size + min(self.pad / step, 2 * size)) / _GRID), True)
            for size, step in zip(shape, self.spacing, strict=True)
        )
        return FrequencyGrid((rows, cols), self.spacing)


class Spectrum:
    """The transform of one slice, scaled so that its live values span -1 to 1.

    With `find_mutes`, mutes are no-data.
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

    @property
    def strip_shape(self) -> tuple[int, int, int]:
        """That of a result, as strips."""
        return shape_as_strips(self.shape)

    @cached_property
    def strips(self) -> np.ndarray:
        """The transform, divided by its size."""
        rows, cols = self.grid.shape
        work = scratch("padded", (rows, strip_count(cols) * LANES))
        work[:, cols:] = 0
        self._lay_out(work, rows * cols)
        return forward(work, self.grid.shape)

    def laid_out(self) -> np.ndarray:
        """The image that is transformed."""
        work = np.empty(self.grid.shape, np.float32)
        self._lay_out(work, 1)
        return work

    def _lay_out(self, work: np.ndarray, divisor: int) -> None:
        cols = self.grid.shape[1]
        gain = 0.0 if self.flat else 1 / (self.unit * divisor)
        centre = np.float32((self.low + self.high) / 2)
        _pad(self._image, centre, np.float32(gain), cols, work)
        if self._boundary == "periodic":
            work[:, :cols] -= _smooth_component(work[:, :cols])

    @cached_property
    def live(self) -> np.ndarray:
        return np.ones(self.shape, bool) if self.dead is None else ~self.dead

    @cached_property
    def live_bits(self) -> np.ndarray:
        return mask_as_strips(self.live)

    @staticmethod
    def as_strips(image: np.ndarray) -> np.ndarray:
        spare_rows = shape_as_strips(image.shape)[1] - len(image)
        return to_strips(np.pad(image, ((0, spare_rows), (0, 0))))

    def image(self, strips: np.ndarray) -> np.ndarray:
        return from_strips(strips, self.shape)

    def masked(self, result: np.ndarray) -> np.ndarray:
        """`result` with 0 in mutes and NaN where the slice had no value."""
        for mask, value in ((self.mute, 0), (self.missing, np.nan)):
            if mask is not None:
                np.copyto(result, value, where=mask)
        return result

    def zeros(self) -> np.ndarray:
        return self.masked(np.zeros(self.shape, np.float32))


def padded(image: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """The image in the corner of a larger one that wraps round with no seam."""
    result = np.empty(shape, np.float32)
    _pad(image, np.float32(0), np.float32(1), shape[1], result)
    return result


def _smooth_component(image: np.ndarray) -> np.ndarray:
    """The surface that carries the jumps between opposite borders."""
    rows, cols = image.shape
    down = np.exp(2j * np.pi * np.fft.fftfreq(rows))[:, None]
    across = np.exp(2j * np.pi * np.fft.rfftfreq(cols))
    jumps = (1 - down) * np.fft.rfft(image[0] - image[-1])
    jumps += (1 - across) * np.fft.fft(image[:, 0] - image[:, -1])[:, None]
    laplacian = 4 - 2 * down.real - 2 * across.real
    laplacian[0, 0] = np.inf
    return np.fft.irfft2(jumps / laplacian, image.shape)


@jit
def _crossfade(size: int, padded_size: int, index: int) -> tuple[int, int, np.float32]:
    """For a position in the pad: its mirror images in the far and near border, and their mix."""
    past, before = (index - size) % (2 * size), (padded_size - 1 - index) % (2 * size)
    t = (index - size + 0.5) / (padded_size - size)
    far = size - 1 - min(past, 2 * size - 1 - past)
    return far, min(before, 2 * size - 1 - before), np.float32(t**3 * (10 - 15 * t + 6 * t * t))


@jit
def _pad(
    image: np.ndarray, centre: np.float32, gain: np.float32, width: int, padded: np.ndarray
) -> None:
    """Reflect each border into the pad and fade it into the opposite one, so no seam is left."""
    rows, cols = image.shape
    for y in range(rows):
        for x in range(cols):
            padded[y, x] = (image[y, x] - centre) * gain
    for x in range(cols, width):
        far, near, mix = _crossfade(cols, width, x)
        for y in range(rows):
            padded[y, x] = padded[y, far] + mix * (padded[y, near] - padded[y, far])
    for y in range(rows, padded.shape[0]):
        far, near, mix = _crossfade(rows, padded.shape[0], y)
        row, a, b = padded[y], padded[far], padded[near]
        for x in range(row.size):
            row[x] = a[x] + mix * (b[x] - a[x])
