"""The fixed tiles in which a fault cube is searched.

They are counted from line 0 and time 0, not from the cube's corner. So a part of a survey has the
same cells and tiles as the whole, and the faults inside it come out the same.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from pcdask._regions import Region

TILE = (256, 256, 128)  # whole cells; a task on one needs about 200 MB


@dataclass(frozen=True)
class Tiling:
    """A cube's tiles, numbered with the last axis running fastest."""

    shape: tuple[int, ...]
    origin: tuple[int, ...]  # how many steps the cube's corner lies from line 0 and time 0

    @classmethod
    def of(cls, axes: Sequence[np.ndarray]) -> Self:
        steps = (axis[1] - axis[0] if len(axis) > 1 else 1 for axis in axes)
        # The quarter keeps an axis that lies on half steps clear of rounding.
        origin = (int(np.floor(a[0] / step + 0.25)) for a, step in zip(axes, steps, strict=True))
        return cls(tuple(map(len, axes)), tuple(origin))

    @cached_property
    def _sides(self) -> list[list[slice]]:
        found = []
        for size, origin, side in zip(self.shape, self.origin, TILE, strict=True):
            starts = range(-(origin % side), size, side)
            found.append([slice(max(start, 0), min(start + side, size)) for start in starts])
        return found

    @cached_property
    def regions(self) -> list[Region]:
        return list(itertools.product(*self._sides))

    def touching(self, region: Region) -> Iterator[int]:
        """The tiles that overlap a region."""
        places = (
            [n for n, side in enumerate(sides) if side.start < part.stop and part.start < side.stop]
            for sides, part in zip(self._sides, region, strict=True)
        )
        counts = tuple(map(len, self._sides))
        return (int(np.ravel_multi_index(place, counts)) for place in itertools.product(*places))
