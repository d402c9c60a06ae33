"""What workers do with a block: find its patches, and later write their faults' numbers."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from pcdask._kernels.smoothing import reach, smooth
from pcdask._kernels.surfaces.crests import CELL, OFFSET, PATCH, SAMPLE, VALUE, find_patches
from pcdask._kernels.surfaces.throw import REACH, throws
from pcdask._survey.regions import Region, grown, relative, shape_of

_SIGMA = 1.2  # the network's ridges are about three traces wide
HALO = (reach(_SIGMA) + 1,) * 3
NODE = CELL // 2  # a surface's shape is kept as one node in each cube of this side
_OCTANTS = 8  # such cubes in a cell


@dataclass(frozen=True)
class Levels:
    """The values that separate a fault from the rest of a fault cube."""

    background: float  # what no-data counts as
    threshold: float


@dataclass(frozen=True)
class Patches:
    """Positions are indices of the survey."""

    cell: np.ndarray  # its number in the survey, which with the order here names a patch
    size: np.ndarray  # crest points
    centre: np.ndarray
    normal: np.ndarray
    value: np.ndarray  # the mean
    throw: np.ndarray  # rows of samples and a correlation
    node_patch: np.ndarray
    node: np.ndarray

    def __len__(self) -> int:
        return len(self.size)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> tuple[Self, list[np.ndarray]]:
        """In an order that no block has a say in, and where each part's patches are in it."""
        starts = np.cumsum([0, *map(len, parts)])
        whole = {f.name: np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)}
        order = np.argsort(whole["cell"], kind="stable")
        place = np.argsort(order).astype(np.int32)
        owner = place[
            whole.pop("node_patch") + np.repeat(starts[:-1], [len(p.node) for p in parts])
        ]
        by_owner = np.argsort(owner, kind="stable")
        nodes = {"node_patch": owner[by_owner], "node": whole.pop("node")[by_owner]}
        ordered = {name: values[order] for name, values in whole.items()}
        return cls(**ordered, **nodes), np.split(place, starts[1:-1])


@dataclass(frozen=True)
class CrestBlock:
    """One block of a fault cube, in which a task finds the crests."""

    region: Region
    shape: tuple[int, ...]  # of the survey
    levels: Levels

    @property
    def read(self) -> Region:
        return grown(self.region, HALO, self.shape)

    @property
    def read_for_throw(self) -> Region:
        return grown(self.region, REACH, self.shape)

    def _crests(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        core = relative(self.region, self.read)
        padding = [
            (h - c.start, h + c.stop - n) for c, h, n in zip(core, HALO, values.shape, strict=True)
        ]
        values = np.pad(np.asarray(values, np.float32), padding, "edge")
        values[~np.isfinite(values)] = self.levels.background
        core = tuple(slice(h, h + n) for h, n in zip(HALO, shape_of(self.region), strict=True))
        return find_patches(values, smooth(values, (_SIGMA,) * 3), core, self.levels.threshold)

    def patches(self, values: np.ndarray, amplitude: np.ndarray | None) -> Patches:
        points, normal = self._crests(values)
        patch = points[:, PATCH].astype(np.int64)
        corner = [part.start for part in self.region]
        samples = points[:, SAMPLE].astype(np.int64) + corner
        places = samples.astype(float)
        places[:, :2] += points[:, OFFSET]
        size = np.bincount(patch)
        (centre, value) = _means(patch, (places, points[:, [VALUE]]))
        first = np.cumsum(size) - size
        cell = np.ravel_multi_index(
            tuple(samples[first].T // CELL), -(-np.array(self.shape) // CELL)
        )
        octant = np.ravel_multi_index(tuple(samples.T // NODE % 2), (2, 2, 2))
        groups, group = np.unique(_OCTANTS * patch + octant, return_inverse=True)
        throw = np.zeros((len(size), 2))
        if amplitude is not None and len(size):
            at = np.rint(centre).astype(np.int64)
            within = at - [part.start for part in self.read_for_throw]
            throw = throws(np.ascontiguousarray(amplitude, np.float32), within, centre - at, normal)
        compact = (each.astype(np.float32) for each in (centre, normal, value[:, 0], throw))
        (node,) = _means(group, [places])
        return Patches(
            cell, size.astype(np.int32), *compact, groups // _OCTANTS, node.astype(np.float32)
        )  # type: ignore[call-arg]

    def fault_ids(self, values: np.ndarray, of_patches: np.ndarray) -> np.ndarray:
        """The crests are found again, which is quicker than keeping them."""
        found = np.zeros(shape_of(self.region), np.int32)
        points = self._crests(values)[0].astype(np.int64)
        found[tuple(points[:, SAMPLE].T)] = of_patches[points[:, PATCH]]
        return found


def _means(group: np.ndarray, tables: Iterable[np.ndarray]) -> list[np.ndarray]:
    counts = np.bincount(group)
    return [np.column_stack([np.bincount(group, c) / counts for c in table.T]) for table in tables]
