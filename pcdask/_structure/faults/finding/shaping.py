"""From a group of patches to its meshes, with a cut wherever the dip or the throw reverses."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from pcdask._store.scratch import Arrays
from pcdask._structure.faults.finding.meshing import FaultGrid, Read, throw_over
from pcdask._structure.faults.finding.patches import NODE, Patches
from pcdask._structure.faults.measures import measure
from pcdask._structure.faults.mesh import FaultMesh
from pcdask._survey.grid import Grid

_CLEAR_THROW = 1.0  # samples; a smaller one has no sure sense
_CLEAR_LEAN = 0.04  # traces a sample; likewise
_AGREEMENT = 0.7  # of the net sense over the clear points, on each side of a reversal
_FEWEST_CLEAR = 30  # grid points on each side
_CLEAR_SHARE = 0.25  # of all that side's points


@dataclass(frozen=True)
class Members:
    """Some patches, with their nodes."""

    names: np.ndarray  # rows of a tile's number, and the patch's in that tile
    patches: Patches
    value: np.ndarray
    node: np.ndarray
    node_patch: np.ndarray

    @classmethod
    def of_tile(cls, number: int, arrays: Arrays) -> Self:
        patches = Patches.in_arrays(arrays)
        names = np.column_stack([np.full(len(patches), number), np.arange(len(patches))])
        return cls(names, patches, arrays["value"], arrays["node"], arrays["node_patch"])

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        starts = np.cumsum([0, *(len(part.patches) for part in parts)])
        return cls(
            np.concatenate([part.names for part in parts]),
            Patches.joined([part.patches for part in parts]),
            np.concatenate([part.value for part in parts]),
            np.concatenate([part.node for part in parts]),
            np.concatenate([part.node_patch + n for part, n in zip(parts, starts, strict=False)]),
        )

    def where(self, is_kept: np.ndarray) -> Self:
        nodes = is_kept[self.node_patch]
        renumbered = (np.cumsum(is_kept) - 1)[self.node_patch[nodes]]
        kept = (self.names[is_kept], self.patches[is_kept], self.value[is_kept])
        return type(self)(*kept, self.node[nodes], renumbered)


class Shaped(NamedTuple):
    """One fault of a group."""

    mesh: FaultMesh
    size: int
    measures: list[float]
    moved: np.ndarray  # the names of its patches, if the group was cut


@dataclass(frozen=True)
class Shaper:
    """Makes the faults of groups, in a survey of some `shape`."""

    shape: tuple[int, ...]
    world: Grid
    min_size: float
    line_axis: int | None  # the axis along which a 2D line has been repeated

    def faults(self, members: Members, read: Read | None, is_cut: bool = False) -> Iterator[Shaped]:
        size = int(members.patches.size.sum())
        if size < self.min_size:
            return
        normals = members.patches.normal[members.node_patch].astype(float)
        grid = FaultGrid.through(members.node, normals, self.shape)
        if np.isnan(grid.across).all():
            return
        lean = np.diff(grid.across, axis=1, append=np.nan) / NODE
        is_first = _first_part(members, grid, _sign(lean, _CLEAR_LEAN), axes=(0, 1))
        throw = np.full(grid.across.shape, np.nan)
        if is_first is None and read:
            throw = throw_over(grid, read)
            is_first = _first_part(members, grid, _sign(throw, _CLEAR_THROW), axes=(0,))
        if is_first is not None:
            for side in (is_first, ~is_first):
                yield from self.faults(members.where(side), read, is_cut=True)
            return
        mesh = grid.mesh(throw)
        mean = float(members.value.sum()) / size
        if self.line_axis is not None:
            mesh = _as_stick(mesh, self.line_axis)
            size //= self.shape[self.line_axis]
        moved = members.names if is_cut else np.empty((0, 2), int)
        yield Shaped(mesh, size, measure(mesh, mean, self.world), moved)


def _sign(values: np.ndarray, clear: float) -> np.ndarray:
    return np.where(np.abs(values) > clear, np.sign(values), 0)


def _first_part(
    members: Members, grid: FaultGrid, sense: np.ndarray, axes: Sequence[int]
) -> np.ndarray | None:
    """Two faults meet where `sense` reverses along one of `axes`. Marks the first's patches."""
    for axis in axes:
        at = _reversal(sense.swapaxes(0, axis), np.isfinite(grid.across).swapaxes(0, axis))
        if at is not None:
            is_first = members.patches.centre @ grid.axes[axis] < grid.origin[axis] + NODE * at
            if is_first.any() and not is_first.all():
                return is_first
    return None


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


def _as_stick(ribbon: FaultMesh, axis: int) -> FaultMesh:
    """A repeated line gives a ribbon, whose every column is the fault on that line."""
    row = np.unique(ribbon.vertices[:, 2], return_index=True)[1]
    stick = ribbon.vertices[row] * (np.arange(3) != axis)
    sense = np.sign(ribbon.normals()[:, 1 - axis].sum())
    return FaultMesh.of_sticks([stick], sense * ribbon.throw[row])
