"""From a group of patches to the faults in it.

The group's surface is kept only where the cube shows it. It is cut at a kink, at a neck, and
wherever its dip or its throw reverses, and the patches that lie off it are linked again.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import ndimage

from pcdask._store.scratch import Arrays
from pcdask._structure.faults.finding import linking
from pcdask._structure.faults.finding.meshing import SQUARE, FaultGrid, Read
from pcdask._structure.faults.finding.patches import NODE, Patches, by_key
from pcdask._structure.faults.finding.throws import throw_over
from pcdask._structure.faults.options import Levels

_CLEAR_THROW = 1.0  # samples; a smaller one has no sure sense
_CLEAR_LEAN = 0.04  # traces a sample; likewise
_AGREEMENT = 0.7  # of the net sense over the clear points, on each side of a reversal
_FEWEST_CLEAR = 30  # grid points on each side
_CLEAR_SHARE = 0.25  # of all that side's points
_ON_RIDGE = 3.0  # traces across, within which a patch lies on a surface
_IN_ZONE = 6.0  # one that is nearer than this is no fault of its own
_GROWTH = 3  # grid steps by which it goes on beyond its crests, where the cube still shows it
_FADED = 0.7  # of the threshold; a fault that is known around it may fade to this
_SMALLEST_ISLAND = 0.5  # of the smallest fault
_UNLIKE_THROWS = 3.0  # times, by which two faults in one plane differ
_NECK = (0.5, 0.5)  # a column's mean strength, and its share with a clear throw, are below these
_KINK = 9.0  # traces by which a clear fault may bulge
_FAINT = 0.3  # a fainter one is allowed as much as one of this strength
_FEWEST_THROWS = 12  # grid points, to compare them by


@dataclass(frozen=True)
class Members:
    """Some patches, with their nodes."""

    patches: Patches
    value: np.ndarray
    node: np.ndarray
    node_patch: np.ndarray

    @classmethod
    def of_tile(cls, arrays: Arrays) -> Self:
        return cls(Patches.in_arrays(arrays), arrays["value"], arrays["node"], arrays["node_patch"])

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        starts = np.cumsum([0, *(len(part.patches) for part in parts)])
        return cls(
            Patches.joined([part.patches for part in parts]),
            np.concatenate([part.value for part in parts]),
            np.concatenate([part.node for part in parts]),
            np.concatenate([part.node_patch + n for part, n in zip(parts, starts, strict=False)]),
        )

    @property
    def size(self) -> int:
        return int(self.patches.size.sum())

    def where(self, is_kept: np.ndarray) -> Self:
        nodes = is_kept[self.node_patch]
        renumbered = (np.cumsum(is_kept) - 1)[self.node_patch[nodes]]
        return type(self)(self.patches[is_kept], self.value[is_kept], self.node[nodes], renumbered)

    def by_group(self, group: np.ndarray) -> Iterator[tuple[int, Self]]:
        """`group` has each patch's, or -1."""
        place = np.empty(len(group), int)
        nodes = by_key(group[self.node_patch])
        for number, own in by_key(group).items():
            if number >= 0:
                place[own] = np.arange(len(own))
                node = (self.node[nodes[number]], place[self.node_patch[nodes[number]]])
                yield number, type(self)(self.patches[own], self.value[own], *node)

    def linked(self, levels: Levels) -> np.ndarray:
        groups = linking.Groups.of(self.patches, self.value, levels)
        return linking.link(groups, linking.bonds_of(self.patches))

    def grid(self, shape: tuple[int, ...]) -> tuple[FaultGrid, bool]:
        normals = self.patches.normal[self.node_patch].astype(float)
        return FaultGrid.through(self.node, normals, shape)


class Sheet(NamedTuple):
    """One fault on its grid, before it is joined to its neighbours."""

    grid: FaultGrid
    throw: np.ndarray
    strength: np.ndarray
    mean: float  # of the cube on its crests


@dataclass(frozen=True)
class Shaper:
    """Makes the faults of groups, in a survey of some `shape`."""

    shape: tuple[int, ...]
    levels: Levels
    min_size: float
    least_mean: float

    def faults(
        self, members: Members, cube: Read, amplitude: Read | None, is_part: bool = False
    ) -> Iterator[Sheet]:
        """A part of a group does not grow, since it would run into the rest."""
        grid, is_one_ridge = members.grid(self.shape)
        is_rough = not (is_one_ridge and grid.is_smooth)
        if is_rough:
            grid = grid.on_best_ridge(cube, self.levels.strength)
            away = np.abs(grid.distances(members.patches.centre))
            strays = members.where(~(away < _IN_ZONE))
            members = members.where(away < _ON_RIDGE)
            if members.size < self.min_size:
                return
            if strays.size >= self.min_size:
                for _, group in strays.by_group(strays.linked(self.levels)):
                    yield from self._faults_if_any(group, cube, amplitude)
            grid = _near(grid, members.node)
        strength = np.fmax.reduce(self.levels.strength(grid.values_across(cube, 1)), axis=2)
        grid = self._where_shown(grid, strength, grows=is_rough and not is_part)
        if not grid.has.any():
            return
        lean = np.diff(grid.across, axis=1, append=np.nan) / NODE
        is_first = _first_part(members, grid, _sign(lean, _CLEAR_LEAN), axes=(0, 1))
        if is_first is None:
            is_first = _before_kink(members, grid, strength)
        throw = np.full(grid.across.shape, np.nan)
        if is_first is None and amplitude:
            throw = throw_over(grid, amplitude)
            is_first = _first_part(members, grid, _sign(throw, _CLEAR_THROW), axes=(0,))
        if is_first is None:
            is_first = _before_neck(members, grid, strength, throw)
        if is_first is None:
            mean = float(members.value.sum()) / members.size
            for has in _alike_in_throw(grid.has, throw):
                yield Sheet(replace(grid, has=has), throw, strength, mean)
            return
        for side in (is_first, ~is_first):
            yield from self._faults_if_any(members.where(side), cube, amplitude)

    def _faults_if_any(self, part: Members, cube: Read, amplitude: Read | None) -> Iterator[Sheet]:
        sums = linking.Groups.of(part.patches, part.value, self.levels)
        if sums.pooled(np.zeros(len(sums), int)).are_faults(self.min_size, self.least_mean)[0]:
            yield from self.faults(part, cube, amplitude, is_part=True)

    def _where_shown(self, grid: FaultGrid, strength: np.ndarray, grows: bool) -> FaultGrid:
        """Between its crests, a fault is kept unless the cube there is faint."""
        faintest = self.levels.faintest
        has = (grid.has | _is_between(grid.has)) & (strength >= _FADED * faintest)
        if grows:  # a broad ridge has no one crest to show how far it goes
            has = ndimage.binary_dilation(has, SQUARE, _GROWTH, strength >= faintest)
        has = ndimage.binary_closing(has, SQUARE)
        grid = grid.only(has)
        islands, count = ndimage.label(grid.has)
        if count < 2:
            return grid
        sizes = np.bincount(islands.ravel())
        sizes[0] = 0
        is_kept = (NODE**2 * sizes >= _SMALLEST_ISLAND * self.min_size) | (sizes == sizes.max())
        return replace(grid, has=grid.has & is_kept[islands])


def _is_between(has: np.ndarray) -> np.ndarray:
    """Where a fault lies both before and after, along its strike or down it."""
    found = np.zeros(has.shape, bool)
    for axis in (0, 1):
        before = np.cumsum(has, axis)
        found |= (before > 0) & (before < before.take([-1], axis))
    return found


def _near(grid: FaultGrid, nodes: np.ndarray) -> FaultGrid:
    """With the fault only at the points nearest to some nodes."""
    has = np.zeros(grid.has.shape, bool)
    has[tuple(np.rint(grid.steps_to(nodes)).astype(int))] = True
    return replace(grid, has=grid.has & ndimage.binary_dilation(has, SQUARE))


def _alike_in_throw(has: np.ndarray, throw: np.ndarray) -> list[np.ndarray]:
    """Islands in one plane are one fault, unless their throws say otherwise."""
    islands, count = ndimage.label(has)
    if count == 1:
        return [has]
    faults: list[np.ndarray] = []
    for island in sorted((islands == n + 1 for n in range(count)), key=np.sum, reverse=True):
        for fault in faults:
            if not _are_unlike(throw[fault], throw[island]):
                fault |= island
                break
        else:
            faults.append(island)
    return faults


def _are_unlike(*throws: np.ndarray) -> bool:
    known = [each[np.isfinite(each)] for each in throws]
    if min(map(len, known)) < _FEWEST_THROWS:
        return False
    smaller, larger = sorted(map(np.median, known), key=abs)
    return bool(
        abs(larger - smaller) > max(2 * _CLEAR_THROW, abs(larger) * (1 - 1 / _UNLIKE_THROWS))
    )


def _sign(values: np.ndarray, clear: float) -> np.ndarray:
    return np.where(np.abs(values) > clear, np.sign(values), 0)


def _first_part(
    members: Members, grid: FaultGrid, sense: np.ndarray, axes: Sequence[int]
) -> np.ndarray | None:
    """Two faults meet where `sense` reverses along one of `axes`. Marks the first's patches."""
    if min((sense > 0).sum(), (sense < 0).sum()) < _AGREEMENT * _FEWEST_CLEAR:
        return None
    for axis in axes:
        at = _reversal(sense.swapaxes(0, axis), grid.has.swapaxes(0, axis))
        if at is not None:
            return _before(members, grid, axis, at)
    return None


def _before(members: Members, grid: FaultGrid, axis: int, at: float) -> np.ndarray | None:
    is_first = members.patches.centre @ grid.axes[axis] < grid.origin[axis] + NODE * at
    return is_first if is_first.any() and not is_first.all() else None


def _before_neck(
    members: Members, grid: FaultGrid, strength: np.ndarray, throw: np.ndarray
) -> np.ndarray | None:
    """Two faults lie end to end if the ridge is faint between them, and the throw is lost there."""
    is_clear = np.abs(throw) > _CLEAR_THROW
    if is_clear.sum() < 2 * _FEWEST_THROWS:
        return None
    sums = np.sum([grid.has, np.where(grid.has, strength, 0), is_clear], axis=2)
    before = np.cumsum(sums[2])
    is_inner = np.minimum(before - sums[2], before[-1] - before) >= _FEWEST_THROWS
    points, shown, clear = ndimage.uniform_filter1d(sums, 2)
    is_neck = is_inner & (sums[0] > 0) & (shown < _NECK[0] * points) & (clear < _NECK[1] * points)
    if not is_neck.any():
        return None
    necks = np.flatnonzero(is_neck)
    return _before(members, grid, 0, necks[(shown[necks] / points[necks]).argmin()] - 0.5)


def _before_kink(members: Members, grid: FaultGrid, strength: np.ndarray) -> np.ndarray | None:
    """Two faults that touch make a kink. The clearer the ridge there, the sharper it must be."""
    has = grid.has
    if grid.is_smooth:
        return None
    bulge = np.where(has, grid.bulge, 0)
    allowed = _KINK * np.where(has, np.fmax(strength, _FAINT), 0)
    kinks = []
    for axis in (0, 1):
        points = has.sum(axis=1 - axis)
        before = np.cumsum(points)
        is_inner = np.minimum(before, before[-1] - before) >= _FEWEST_CLEAR
        excess = np.abs(bulge.sum(axis=1 - axis)) / (allowed.sum(axis=1 - axis) + 1e-9) * is_inner
        kinks.append((excess.max(), axis, excess.argmax()))
    excess, axis, at = max(kinks)
    return _before(members, grid, axis, at) if excess > 1 else None


def _reversal(sense: np.ndarray, on_fault: np.ndarray) -> float | None:
    """The place along the first axis at which `sense` changes, if it clearly does."""
    before = np.cumsum([sense.sum(axis=1), np.abs(sense).sum(axis=1), on_fault.sum(axis=1)], axis=1)
    net, clear, points = np.stack([before, before[:, -1:] - before], axis=1)
    is_clear = (clear >= np.maximum(_FEWEST_CLEAR, _CLEAR_SHARE * points)).all(axis=0)
    is_reversed = (
        is_clear & (np.abs(net) >= _AGREEMENT * clear).all(axis=0) & (net.prod(axis=0) < 0)
    )
    if not is_reversed.any():
        return None
    contrast = np.abs(net[0] - net[1]) * is_reversed
    return float(np.flatnonzero(contrast == contrast.max()).mean()) + 0.5
