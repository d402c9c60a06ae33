"""How strongly patches belong together, and their merging into pieces and then into faults.

They attract each other if one continues the other, and repel if they cross or lie side by side. So
a fault runs on through a crossing or a small gap, and a branch stays a fault of its own.

Groups merge while the attraction between them outweighs the repulsion, the surest first. Two that
dip opposite ways never do, and nor do two that would make a sharp bend.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from pcdask._kernels.surfaces.crests import CELL, aside_and_facing
from pcdask._store.scratch import Arrays
from pcdask._structure.faults.finding.patches import Patches
from pcdask._structure.faults.options import Levels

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

_WEAKEST = 0.25  # attraction that is needed, for each patch along the smaller group's side
_STRAIGHTNESS = 0.65  # of a fault's doubled strikes; an arc of about 90 degrees has this
# A group surely dips one way if its mean lean, in traces a sample, is above the sum of these.
_UPRIGHT = 0.03  # for any size: 80 degrees on bins of 25 m, with samples of 4 m
_LEAN_NOISE = 0.12  # for one patch; it falls with the root of their number
_LARGEST_LEAN = 0.5  # a few flat patches must not outweigh the rest
_MUCH_SMALLER = 8
_CLEAR_PART = 1.5  # times the smallest fault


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


@dataclass(frozen=True)
class Groups:
    """Sums over each group's crest points. Directions are inline + 1j crossline."""

    size: np.ndarray
    value: np.ndarray
    clear: np.ndarray  # the count of those in patches that are more likely fault than not
    strike: np.ndarray  # with its angle doubled, so that it has no sign
    lean: np.ndarray

    def __len__(self) -> int:
        return len(self.size)

    @classmethod
    def of(cls, patches: Patches, value: np.ndarray, levels: Levels) -> Self:
        size = patches.size.astype(float)
        lean = patches.lean / np.maximum(np.abs(patches.lean) / _LARGEST_LEAN, 1)
        clear = size * (value > size * (levels.background + levels.clear) / 2)
        return cls(size, value, clear, size * np.exp(2j * np.angle(patches.across)), size * lean)

    @classmethod
    def joined(cls, parts: Sequence[Arrays]) -> Self:
        return cls(*(np.concatenate([part[name] for part in parts]) for name in cls.__match_args__))

    def pooled(self, group: np.ndarray) -> Self:
        def total(values: np.ndarray) -> np.ndarray:
            real = np.bincount(group, values.real)
            return real + 1j * np.bincount(group, values.imag) if np.iscomplexobj(values) else real

        return type(self)(*map(total, vars(self).values()))

    def are_faults(self, min_size: float, least_mean: float) -> np.ndarray:
        """A large fault's faint fringe must not outweigh its clear part."""
        is_sure = (self.value >= least_mean * self.size) | (self.clear >= _CLEAR_PART * min_size)
        return np.asarray(is_sure & (self.size >= min_size))

    def may_join(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        together = self.size[first] + self.size[second]
        is_straight = np.abs(self.strike[first] + self.strike[second]) >= _STRAIGHTNESS * together
        dips = np.abs(self.lean) / self.size > _UPRIGHT + _LEAN_NOISE * CELL / np.sqrt(self.size)
        is_opposite = (self.lean[first] * self.lean[second].conj()).real < 0
        return is_straight & ~(dips[first] & dips[second] & is_opposite)


def _best_partners(groups: Groups, bonds: Bonds, caution: float, largest: float) -> np.ndarray:
    """For each group, the one that it would most like to join; itself if there is none."""
    first, second, strength = (each[bonds.strength > 0] for each in bonds)
    smaller = np.minimum(groups.size[first], groups.size[second]) / CELL**2
    # Large groups must touch along an edge, not at a corner.
    enough = caution * _WEAKEST * np.where(smaller < 1, smaller**0.5 / 2, smaller**0.5)
    usable = (strength > enough) & (groups.size[first] + groups.size[second] <= largest)
    usable &= groups.may_join(first, second)
    rank = np.argsort((strength / (1 + smaller) ** 0.5)[usable], kind="stable")
    ends = np.column_stack([first[usable][rank], second[usable][rank]])
    partners = np.arange(len(groups))
    partners[ends.ravel()] = ends[:, ::-1].ravel()  # later entries overwrite, so each has its best
    return partners


def link(groups: Groups, bonds: Bonds, caution: float = 1, largest: float = np.inf) -> np.ndarray:
    """The number of the larger group that each one ends in.

    A bond must be `caution` times as strong as usual, and no group grows beyond `largest`.
    """
    result = np.arange(len(groups))
    while True:
        partners = _best_partners(groups, bonds, caution, largest)
        own = np.arange(len(groups))
        is_mutual = partners[partners] == own
        target = np.where(is_mutual, np.minimum(own, partners), own)
        # A much smaller group need not wait for its turn with a large one.
        follows = ~is_mutual & (_MUCH_SMALLER * groups.size <= groups.size[partners])
        follows &= ~follows[partners]
        target[follows] = target[partners[follows]]
        if (target == own).all():
            return result
        target = np.unique(target, return_inverse=True)[1]
        result = target[result]
        groups = groups.pooled(target)
        bonds = bonds.between(target)
