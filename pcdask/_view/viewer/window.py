"""The part of a plane that is on the screen, thinned to the screen's pixels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pcdask._regions import Region
from pcdask._view.planes import Plane

Limits = tuple[float, float]


def _visible(axis: np.ndarray, limits: Limits, pixels: int) -> range:
    spacing = abs(float(axis[1] - axis[0])) if axis.size > 1 else 1.0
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

    @classmethod
    def of(cls, plane: Plane, limits: Sequence[Limits], pixels: Sequence[int]) -> Self:
        """Limits that are NaN, or that miss the plane, give all of it."""
        return cls(plane, *map(_visible, (axis.values for axis in plane.axes), limits, pixels))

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

    def thinned(self, values: np.ndarray) -> np.ndarray:
        """What `region` would have read, from the values of `unthinned`."""
        return values[tuple(slice(0, None, part.step) for part in self.region)]

    def pooled(self, values: np.ndarray) -> np.ndarray:
        """The same, but the greatest value near each cell, so that thin lines stay whole."""
        for axis, part in enumerate(self.region):
            if (step := part.step or 1) > 1:
                starts = np.arange(0, values.shape[axis], step) - step // 2
                values = np.fmax.reduceat(values, starts.clip(0), axis)
        return values
