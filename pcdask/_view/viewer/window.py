"""The part of a plane that is on the screen, thinned to the screen's pixels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import numpy as np
from scipy import ndimage

from pcdask._regions import Region, shape_of
from pcdask._survey.roles import step_of
from pcdask._view.planes import FaultLines, Plane

Limits = tuple[float, float]
_BLOCK_PIXELS = 2  # a cell that is no wider does not show as a block


def _visible(axis: np.ndarray, limits: Limits, pixels: int) -> range:
    spacing = abs(step_of(axis))
    low, high = sorted(limits)
    inside = np.flatnonzero((axis > low - spacing / 2) & (axis < high + spacing / 2))
    first, last = (int(inside[0]), int(inside[-1])) if inside.size else (0, axis.size - 1)
    return range(first, last + 1, math.ceil((last + 1 - first) / max(pixels, 1)))


@dataclass(frozen=True)
class Window:
    """The samples of a plane that a pane shows."""

    plane: Plane
    across: range  # of the plane's indices along the picture's axes
    up: range
    pixels: tuple[int, ...]

    @classmethod
    def of(cls, plane: Plane, limits: Sequence[Limits], pixels: Sequence[int]) -> Self:
        """Limits that are NaN, or that miss the plane, give all of it."""
        across, up = map(_visible, (axis.values for axis in plane.axes), limits, pixels)
        return cls(plane, across, up, tuple(pixels))

    @property
    def region(self) -> Region:
        plane = self.plane
        ranges = (self.across, self.up) if plane.is_section else (self.up, self.across)
        own = {d: slice(r.start, r.stop, r.step) for d, r in zip(plane.dims, ranges, strict=True)}
        return tuple(own.get(d, p) for d, p in zip(plane.survey.dims, plane.region, strict=True))

    @property
    def unthinned(self) -> Self:
        across, up = (range(each.start, each.stop) for each in (self.across, self.up))
        return replace(self, across=across, up=up)

    def _steps(self) -> list[float]:
        extent = self.plane.extent
        axes = self.plane.axes
        return [(extent[2 * n + 1] - extent[2 * n]) / axes[n].size for n in range(2)]

    def frame(self) -> dict[str, float]:
        """The image's lowest corner and its size. Each pixel is centred on the cell it shows."""
        found = {}
        for axis, indices, step, (corner, size) in zip(
            self.plane.axes,
            (self.across, self.up),
            self._steps(),
            (("x", "dw"), ("y", "dh")),
            strict=True,
        ):
            width = abs(step) * indices.step
            found[corner] = float(axis.values[[indices[0], indices[-1]]].min()) - width / 2
            found[size] = width * len(indices)
        return found

    def image(self, values: np.ndarray) -> np.ndarray:
        """What was read for `region`, with both axes ascending."""
        across, up = (1 if step > 0 else -1 for step in self._steps())
        return np.ascontiguousarray(self.plane.upright(self.plane.flat(values))[::up, ::across])

    @property
    def with_all_samples(self) -> Self:
        """Skipping samples would alias a section's layers. Skipping traces does not."""
        return replace(self, up=self.unthinned.up) if self.plane.is_section else self

    def thinned(self, values: np.ndarray) -> np.ndarray:
        """What `region` would have read, from the values of `unthinned`."""
        return values[tuple(slice(0, None, part.step) for part in self.region)]

    def averaged(self, values: np.ndarray) -> np.ndarray:
        """From the values of `with_all_samples`, the mean around each sample of `region`."""
        step = self.up.step
        if not self.plane.is_section or step == 1:
            return values
        weights = np.bartlett(2 * step + 1).astype(np.float32)
        is_live = np.isfinite(values)
        sums, counts = (
            ndimage.correlate1d(part, weights, mode="nearest")[..., ::step]
            for part in (np.where(is_live, values, 0), is_live.astype(np.float32))
        )
        return np.divide(sums, counts, out=sums * np.nan, where=is_live[..., ::step])

    def fault_lines(self, ids: np.ndarray) -> FaultLines:
        """From the ids of `region` or of `unthinned`. Each cell takes the greatest near it."""
        if ids.shape != self.thinned(np.broadcast_to(0, shape_of(self.region))).shape:
            for axis, part in enumerate(self.region):
                if (step := part.step or 1) > 1:
                    starts = np.arange(0, ids.shape[axis], step) - step // 2
                    ids = np.fmax.reduceat(ids, starts.clip(0), axis)
        across, up = self.plane.axes
        image = self.plane.upright(self.plane.flat(ids))
        return FaultLines.of(image, across.values[self.across], up.values[self.up])

    def smoothed(self, image: np.ndarray) -> np.ndarray:
        """An `image` whose cells would show as blocks, interpolated to more of them."""
        pixels = zip(self.pixels[::-1], image.shape, strict=True)
        factors = [max(count // (_BLOCK_PIXELS * size), 1) for count, size in pixels]
        if factors == [1, 1]:
            return image
        is_live = np.isfinite(image)
        rows, cols = map(_interpolation, image.shape, factors)
        found = rows @ np.where(is_live, image, 0) @ cols.T
        return np.where(is_live.repeat(factors[0], 0).repeat(factors[1], 1), found, np.nan)


@lru_cache(16)
def _interpolation(size: int, factor: int) -> np.ndarray:
    """The weights of cubic convolution (Keys 1981), for so many points in each cell."""
    places = (np.arange(size * factor) + 0.5) / factor - 0.5
    away = np.abs(places.clip(0, size - 1)[:, None] - np.arange(size))
    near = (1.5 * away - 2.5) * away**2 + 1
    far = ((-0.5 * away + 2.5) * away - 4) * away + 2
    weights = np.where(away < 1, near, np.where(away < 2, far, 0))
    return np.asarray(weights / weights.sum(axis=1, keepdims=True), np.float32)
