"""Merge patches into pieces, and pieces into faults.

Groups merge while the attraction between them outweighs the repulsion, the surest first. Two that
dip opposite ways never do, and nor do two that would make a sharp bend.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from pcdask._faults.finding.bonds import Bonds
from pcdask._faults.finding.patches import Arrays, Patches
from pcdask._kernels.surfaces.crests import CELL

_WEAKEST = 0.25  # attraction that is needed, for each patch along the smaller group's side
_STRAIGHTNESS = 0.65  # of a fault's doubled strikes; an arc of about 90 degrees has this
# A group surely dips one way if its mean lean, in traces a sample, is above the sum of these.
_UPRIGHT = 0.03  # for any size: 80 degrees on bins of 25 m, with samples of 4 m
_LEAN_NOISE = 0.12  # for one patch; it falls with the root of their number
_LARGEST_LEAN = 0.5  # a few flat patches must not outweigh the rest
_MUCH_SMALLER = 8


@dataclass(frozen=True)
class Groups:
    """Sums over each group's crest points. Directions are inline + 1j crossline."""

    size: np.ndarray
    value: np.ndarray
    strike: np.ndarray  # with its angle doubled, so that it has no sign
    lean: np.ndarray

    def __len__(self) -> int:
        return len(self.size)

    @classmethod
    def of(cls, patches: Patches, value: np.ndarray) -> Self:
        size = patches.size.astype(float)
        lean = patches.lean / np.maximum(np.abs(patches.lean) / _LARGEST_LEAN, 1)
        return cls(size, value, size * np.exp(2j * np.angle(patches.across)), size * lean)

    @classmethod
    def joined(cls, parts: Sequence[Arrays]) -> Self:
        return cls(*(np.concatenate([part[name] for part in parts]) for name in cls.__match_args__))

    def pooled(self, group: np.ndarray) -> Self:
        def total(values: np.ndarray) -> np.ndarray:
            real = np.bincount(group, values.real)
            return real + 1j * np.bincount(group, values.imag) if np.iscomplexobj(values) else real

        return type(self)(*map(total, vars(self).values()))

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
