"""How strongly patches belong together.

They attract each other if one continues the other, and repel if they cross or lie side by side. So
a fault runs on through a crossing or a small gap, and a branch stays a fault of its own.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np

from pcdask._faults.finding.patches import Patches
from pcdask._kernels.surfaces.crests import CELL
from pcdask._kernels.surfaces.planes import aside_and_facing

REACH = 2.1 * CELL  # between centres: the next cell but one, which bridges a gap of a cell
_TURN = np.radians(22)  # between normals, at which the attraction has fallen to 1 / e
_STEP_ASIDE = 1.3  # samples off the common plane, likewise
_CROSSING = np.cos(np.radians(40))  # between normals, beyond which close patches cross
_CLOSE = 1.25 * CELL
_SIDE_BY_SIDE = 2.8  # samples off the common plane, beyond which two patches are two faults
_ABREAST = 0.75 * CELL  # within that plane
_REPULSION = 0.5  # against an attraction of up to 1
_NEGLIGIBLE = 0.01
_BATCH = 5000  # patches whose neighbours are listed at a time, to bound the memory

WIDE_CELL = 2 * CELL  # the patches that bridge wide gaps are pooled over cubes of this side
_WIDEST_GAP = 40  # samples over which a large fault may fade and return
_GAP_SHARE = 0.7  # of the side of the smaller part: a small one may leave only a small gap
_BRIDGE_TURN = np.radians(18)
_BRIDGE_SPREAD = 0.07  # samples aside that are allowed for each of distance, as a fault bends


class Bonds(NamedTuple):
    """Pairs of patches or of their groups, and their attraction. A negative one repels."""

    first: np.ndarray
    second: np.ndarray
    strength: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        none = (np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0, np.float32))
        return cls(*map(np.concatenate, zip(none, *parts, strict=True)))

    def between(self, group: np.ndarray) -> Self:
        """Summed for each pair of groups, without the bonds inside one."""
        first = group[self.first]
        second = group[self.second]
        apart = first != second
        count = int(group.max(initial=0)) + 1
        keys = np.minimum(first, second)[apart].astype(np.int64) * count
        keys, pair = np.unique(keys + np.maximum(first, second)[apart], return_inverse=True)
        ends = (each.astype(np.int32) for each in np.divmod(keys, count))
        return type(self)(*ends, np.bincount(pair, self.strength[apart]).astype(np.float32))  # type: ignore[call-arg]


class _Pairs(NamedTuple):
    """How some pairs of patches lie to each other."""

    first: np.ndarray
    second: np.ndarray
    distance: np.ndarray
    aside: np.ndarray  # the part of the distance that is off their common plane
    facing: np.ndarray  # the cosine between their normals

    @property
    def turn(self) -> np.ndarray:
        return np.arccos(np.minimum(self.facing, 1))

    def are_side_by_side(self, abreast: float) -> np.ndarray:
        return (self.aside > _SIDE_BY_SIDE) & (self.distance**2 - self.aside**2 < abreast**2)


def _pairs(patches: Patches, kind: np.ndarray, reach: float, both_ways: bool) -> Iterator[_Pairs]:
    """Those within `reach` that are not of one `kind`."""
    from scipy.spatial import KDTree  # slow to import, and choosing faults does not need it

    centres = patches.centre
    tree = KDTree(centres)
    for start in range(0, len(patches), _BATCH):
        batch = KDTree(centres[start : start + _BATCH])
        near = batch.sparse_distance_matrix(tree, reach, output_type="ndarray")
        first = near["i"] + start
        second = near["j"]
        wanted = kind[first] != kind[second] if both_ways else kind[first] < kind[second]
        first = first[wanted]
        second = second[wanted]
        aside, facing = aside_and_facing(centres, patches.normal, first, second)
        yield _Pairs(first, second, near["v"][wanted], aside, facing)


def bonds_of(patches: Patches, kind: np.ndarray | None = None) -> Bonds:
    """Between neighbours; with a `kind` for each patch, only between those of different kinds."""
    weight = np.sqrt(np.minimum(patches.size / CELL**2, 1))
    kind = np.arange(len(patches)) if kind is None else kind
    found = []
    for pairs in _pairs(patches, kind, REACH, both_ways=False):
        misfit = (pairs.turn / _TURN) ** 2 + (pairs.aside / _STEP_ASIDE) ** 2
        pull = np.exp(-misfit - (pairs.distance / REACH) ** 2)
        crosses = (pairs.facing < _CROSSING) & (pairs.distance < _CLOSE)
        push = _REPULSION * (pairs.are_side_by_side(_ABREAST) | crosses)
        strength = (pull - push) * weight[pairs.first] * weight[pairs.second]
        kept = np.abs(strength) > _NEGLIGIBLE
        ends = (each[kept].astype(np.int32) for each in pairs[:2])
        found.append(Bonds(*ends, strength[kept].astype(np.float32)))  # type: ignore[call-arg]
    return Bonds.joined(found)


def bridges(wide: Patches, group: np.ndarray, sizes: np.ndarray) -> Bonds:
    """Between groups that lie in one plane across a gap. `wide` are their pooled patches.

    Each patch counts once for each other group, so a bond grows with the edge that faces the gap.
    """
    weight = np.sqrt(np.minimum(wide.size / WIDE_CELL**2, 1))
    found = []
    for pairs in _pairs(wide, group, WIDE_CELL + _WIDEST_GAP, both_ways=True):
        other = group[pairs.second]
        smaller = np.minimum(sizes[group[pairs.first]], sizes[other])
        is_near = pairs.distance < WIDE_CELL + _GAP_SHARE * np.sqrt(smaller)
        allowed = _STEP_ASIDE + _BRIDGE_SPREAD * pairs.distance
        pull = is_near * np.exp(-((pairs.turn / _BRIDGE_TURN) ** 2) - (pairs.aside / allowed) ** 2)
        is_abreast = pairs.are_side_by_side(0.75 * WIDE_CELL) & (pairs.aside < WIDE_CELL)
        keys, key = np.unique(pairs.first * len(sizes) + other, return_inverse=True)
        best = np.zeros((2, len(keys)))
        np.maximum.at(best[0], key, pull * weight[pairs.second])
        np.maximum.at(best[1], key, is_abreast * weight[pairs.second])
        patch, other = np.divmod(keys, len(sizes))
        strength = (best[0] - best[1]) * weight[patch] / 2  # each pair is seen from both sides
        found.append(Bonds(group[patch], other, strength).between(np.arange(len(sizes))))
    return Bonds.joined(found).between(np.arange(len(sizes)))
