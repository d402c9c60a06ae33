"""A fault cube is searched in fixed tiles, and the crests of each are gathered into flat patches.

They are counted from line 0 and time 0, not from the cube's corner. So a part of a survey has the
same cells and tiles as the whole, and the faults inside it come out the same.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from pcdask._kernels.smoothing import reach, smooth
from pcdask._kernels.surfaces.crests import CELL, OFFSET, PATCH, SAMPLE, VALUE, find_patches
from pcdask._regions import Region, grown, relative, shape_of
from pcdask._store.scratch import Arrays
from pcdask._structure.faults.options import TILE, Levels

_SIGMA = 1.2  # the network's ridges are about three traces wide
_HALO = (reach(_SIGMA) + 1,) * 3
NODE = CELL // 2  # a surface's shape is kept as one node in each cube of this side
_OCTANTS = 8  # such cubes in a cell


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


@dataclass(frozen=True)
class Patches:
    """Small pieces of plane. Positions are indices of the survey, and a normal has no sign."""

    size: np.ndarray  # crest points
    centre: np.ndarray
    normal: np.ndarray

    def __len__(self) -> int:
        return len(self.size)

    def __getitem__(self, chosen: np.ndarray) -> Self:
        return type(self)(self.size[chosen], self.centre[chosen], self.normal[chosen])

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    @classmethod
    def in_arrays(cls, arrays: Arrays) -> Self:
        return cls(arrays["size"], arrays["centre"], arrays["normal"])

    @property
    def across(self) -> np.ndarray:
        """The level part of the normal, as inline + 1j crossline."""
        return self.normal[:, 0] + 1j * self.normal[:, 1].astype(float)

    @property
    def lean(self) -> np.ndarray:
        """Where the plane moves with each sample of depth, in traces and in the same form."""
        return -self.normal[:, 2] / self.across.conj()

    def pooled(self, group: np.ndarray) -> Self:
        """One for each group, which is numbered from 0."""
        size = np.bincount(group, self.size)
        first = np.unique(group, return_index=True)[1]
        facing = np.sign((self.normal * self.normal[first][group]).sum(axis=1) + 1e-9)
        normal = sums(group, self.normal * (facing * self.size)[:, None])
        normal /= np.linalg.norm(normal, axis=1, keepdims=True)
        centre = sums(group, self.centre * self.size[:, None]) / size[:, None]
        return type(self)(size.astype(np.int32), centre, normal.astype(np.float32))


@dataclass(frozen=True)
class Crests:
    """All that is found in one tile."""

    patches: Patches
    value: np.ndarray  # each patch's sum
    node: np.ndarray  # places on the crest, about `NODE` samples apart
    node_patch: np.ndarray


def sums(group: np.ndarray, table: np.ndarray) -> np.ndarray:
    return np.column_stack([np.bincount(group, column) for column in table.T]).astype(float)


def by_key(keys: np.ndarray) -> dict[int, np.ndarray]:
    """The indices at which each key stands."""
    order = np.argsort(keys, kind="stable")
    unique, starts = np.unique(keys[order], return_index=True)
    return dict(zip(unique.tolist(), np.split(order, starts[1:]), strict=False))


def region_read(tile: Region, shape: Sequence[int]) -> Region:
    return grown(tile, _HALO, shape)


def find_crests(
    values: np.ndarray, tile: Region, shape: Sequence[int], origin: Sequence[int], levels: Levels
) -> Crests:
    """`values` covers `region_read`. `origin` is that of the `Tiling`."""
    inner = zip(relative(tile, region_read(tile, shape)), _HALO, values.shape, strict=True)
    padding = [(halo - part.start, halo + part.stop - size) for part, halo, size in inner]
    values = np.pad(np.asarray(values, np.float32), padding, "edge")
    if levels.is_inverted:
        np.subtract(1, values, out=values)
    values[~np.isfinite(values)] = levels.background
    core = tuple(slice(halo, halo + n) for halo, n in zip(_HALO, shape_of(tile), strict=True))
    corner = np.array([part.start for part in tile])
    phase = (corner + origin) % CELL
    points, normal = find_patches(
        values, smooth(values, (_SIGMA,) * 3), core, phase, levels.threshold
    )

    patch = points[:, PATCH].astype(np.int32)
    samples = points[:, SAMPLE].astype(np.int64)
    places = samples.astype(float)
    places[:, :2] += points[:, OFFSET]
    octant = np.ravel_multi_index(tuple((samples + phase).T // NODE % 2), (2, 2, 2))
    nodes, node = np.unique(_OCTANTS * patch + octant, return_inverse=True)

    def middles(group: np.ndarray) -> np.ndarray:
        # Rounded before the corner is added, so that they are the same in any part of a survey.
        return (sums(group, places) / np.bincount(group)[:, None]).astype(np.float32) + corner

    return Crests(
        Patches(np.bincount(patch).astype(np.int32), middles(patch), normal.astype(np.float32)),
        np.bincount(patch, points[:, VALUE]),
        middles(node),
        (nodes // _OCTANTS).astype(np.int32),
    )
