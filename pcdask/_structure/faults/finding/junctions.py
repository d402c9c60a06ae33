"""End each branch on its parent, and make its mesh.

A fault's ridge is lost a few traces from another's, or runs on a little beyond it. So a branch is
carried on through its parent, and is then cut there.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from pcdask._store.scratch import Arrays
from pcdask._structure.faults.catalogue import MIDDLE, NO_JUNCTIONS, pack, unpack
from pcdask._structure.faults.finding.meshing import SPREAD, SQUARE, FaultGrid
from pcdask._structure.faults.finding.patches import NODE
from pcdask._structure.faults.finding.shaping import Sheet
from pcdask._structure.faults.measures import measure
from pcdask._structure.faults.mesh import FaultMesh, size_of
from pcdask._survey.grid import Grid

_WIDEST_GAP = 6  # traces between a branch's edge and its parent
_SAME_RIDGE = 2.5  # traces
_LONGEST_OVERSHOOT = 3  # grid steps; a fault that runs on further crosses the other
_LEAST_ANGLE = 0.15  # its tangent; two faults that are nearly parallel meet on no clear line
_SHORTEST = 3  # grid points along a junction
_ROOM = 3  # grid steps that a smaller fault must run on to both sides, to be a parent


class Other(NamedTuple):
    """A fault near the one that is being finished."""

    number: int
    grid: FaultGrid
    is_larger: bool


class Finished(NamedTuple):
    """A fault as the catalogue has it."""

    number: int
    mesh: FaultMesh
    size: int
    measures: list[float]
    junctions: np.ndarray


@dataclass(frozen=True)
class Finisher:
    """Makes the meshes of a survey of some `shape`."""

    shape: tuple[int, ...]
    world: Grid
    min_size: float
    is_matched: bool

    def fault(self, number: int, sheet: Sheet, others: Sequence[Other]) -> Finished | None:
        """None if larger faults cover most of it."""
        touching = [
            other for other in others if _is_close(sheet.grid, other.grid, _WIDEST_GAP).any()
        ]
        grid = _without_doubles(sheet.grid, [other.grid for other in touching if other.is_larger])
        if grid is not sheet.grid and NODE**2 * grid.has.sum() < self.min_size:
            return None
        endings = {other.number: _ending_on(grid, other) for other in touching}
        heights = {parent: ending.height for parent, ending in endings.items() if ending}
        if heights:
            added = [ending.added for ending in endings.values() if ending]
            grid = replace(grid.continued, has=np.any([grid.has, *added], axis=0))
        mesh = grid.mesh(sheet.throw, sheet.strength, self.is_matched)
        junctions = np.concatenate(
            [
                NO_JUNCTIONS,
                *(_junction(number, n, mesh.cut(h[grid.has])) for n, h in heights.items()),
            ]
        )
        if heights:
            mesh = mesh.below(np.max([*heights.values()], axis=0)[grid.has])
            if np.linalg.norm(mesh.normals(), axis=1).sum() < self.min_size / 2:
                return None
        if not len(mesh.triangles):
            return None
        if (axis := self.world.line_axis) is not None:
            mesh = _as_stick(mesh, axis)
            junctions[:, MIDDLE.start + axis] = 0
        mesh = unpack(pack([mesh]), 0)  # so that it is measured as it is stored
        measures = measure(mesh, sheet.mean, self.world)
        return Finished(number, mesh, size_of(mesh), measures, junctions)


def _is_close(grid: FaultGrid, other: FaultGrid, traces: float) -> np.ndarray:
    """At each point of a fault."""
    own = grid.places[grid.has]
    found = np.zeros(grid.has.shape, bool)
    is_close = _at(other.has, other.steps_to(own))
    if is_close.any():  # so far, only that they face each other
        is_close[is_close] = np.abs(other.distances(own[is_close])) < traces
    found[grid.has] = is_close
    return found


def _without_doubles(grid: FaultGrid, larger: Sequence[FaultGrid]) -> FaultGrid:
    """Where two faults lie on one ridge, it belongs to the larger."""
    if not larger:
        return grid
    is_close = np.any([_is_close(grid, other, _SAME_RIDGE) for other in larger], axis=0)
    is_double = ndimage.binary_opening(is_close, SQUARE)
    if not is_double.any():
        return grid
    return grid.only(ndimage.binary_opening(grid.has & ~is_double, np.ones((2, 2), bool)))


def _junction(branch: int, parent: int, lines: Sequence[np.ndarray]) -> np.ndarray:
    if not lines:
        return NO_JUNCTIONS
    line = np.concatenate(lines)[:, :3]
    middle = line[np.square(line - line.mean(axis=0)).sum(axis=1).argmin()]
    return np.array([[branch, parent, *middle, line[:, 2].min(), line[:, 2].max()]])


class _Ending(NamedTuple):
    added: np.ndarray  # the points that carry a branch through its parent
    height: np.ndarray  # at each point; it is above 0 where the branch is to be cut off


def _ending_on(grid: FaultGrid, other: Other) -> _Ending | None:
    """None if the fault stays clear of the other, or crosses it."""
    parent = other.grid
    # Two faults that meet tip to tip are close only at their rims.
    is_close = _is_close(grid, replace(parent, has=parent.is_inner), _WIDEST_GAP)
    if is_close.sum() < _SHORTEST:
        return None
    grid = grid.continued
    is_usable = grid.is_inside
    places = grid.places[is_usable]
    distance = np.full(grid.has.shape, np.nan)
    distance[is_usable] = parent.distances(places)
    is_facing = np.zeros(grid.has.shape, bool)
    is_facing[is_usable] = _at(parent.has, parent.steps_to(places))
    # The branch lies on the side that has the most of it near the junction.
    is_near = ndimage.binary_dilation(is_close, SQUARE, 2 * SPREAD)
    height = -distance * np.sign(np.nansum(distance[grid.has & is_near]))
    is_before = grid.has & ~(height > 0)
    to_branch = ndimage.distance_transform_cdt(~is_before)
    # A part that runs on far beyond the parent crosses it, and is left as it is.
    parts = ndimage.label(grid.has & (height > 0), SQUARE)[0]
    is_crossing = np.isin(parts, parts[(parts > 0) & (to_branch > _LONGEST_OVERSHOOT)])
    is_beyond = (height > 0) & ndimage.binary_dilation(is_facing, SQUARE) & is_near
    is_beyond &= ~ndimage.binary_dilation(is_crossing, SQUARE, SPREAD)
    if not (is_beyond.any() and is_before.any()):
        return None
    to_parent = ndimage.distance_transform_cdt(~is_beyond)
    is_on_way = is_usable & (to_branch + to_parent <= SPREAD + 1) & np.isfinite(height)
    is_on_way &= ndimage.binary_dilation(is_close, SQUARE, SPREAD)
    junction = is_on_way & is_beyond & is_facing & ndimage.binary_dilation(is_on_way & ~is_beyond)
    junction &= ~(np.hypot(*np.gradient(height)) < _LEAST_ANGLE * NODE)
    if junction.sum() < _SHORTEST:
        return None
    if not other.is_larger and not _is_inside(parent, grid.places[junction]):
        return None
    # Past the parent's ends there is nothing to cut it at.
    height = np.where(is_beyond | (height <= 0), height, -np.nan_to_num(np.abs(height), nan=1))
    return _Ending(is_on_way, height)


def _at(has: np.ndarray, steps: np.ndarray) -> np.ndarray:
    return np.asarray(
        has[tuple(np.rint(steps).astype(int).clip(0, np.subtract(has.shape, 1)[:, None]))]
    )


def _is_inside(parent: FaultGrid, junction: np.ndarray) -> bool:
    """Whether a fault runs on to both sides of most of a line, so that it does not end there."""
    steps = parent.steps_to(junction)
    across_line = np.linalg.svd(steps - steps.mean(axis=1, keepdims=True))[0][:, 1:]
    sides = [_at(parent.has, steps + side * _ROOM * across_line) for side in (-1, 1)]
    return bool(np.mean(sides[0] & sides[1]) > 0.5)


def _as_stick(ribbon: FaultMesh, axis: int) -> FaultMesh:
    """A repeated line gives a ribbon, whose every column is the fault on that line."""
    assert ribbon.strength is not None
    row = np.unique(ribbon.vertices[:, 2].round(3), return_index=True)[1]
    stick = ribbon.vertices[row] * (np.arange(3) != axis)
    sense = np.sign(ribbon.normals()[:, 1 - axis].sum())
    mesh = FaultMesh.of_sticks([stick], sense * ribbon.throw[row])
    return replace(mesh, strength=ribbon.strength[row], is_matched=ribbon.is_matched)


def box_of(grid: FaultGrid) -> np.ndarray:
    """Two faults can meet only if these overlap."""
    places = grid.places[grid.has]
    return np.array([places.min(axis=0) - _WIDEST_GAP / 2, places.max(axis=0) + _WIDEST_GAP / 2])


def packed(sheets: Sequence[Sheet]) -> Arrays:
    layers = [np.stack([s.grid.around, s.grid.has, s.throw, s.strength]) for s in sheets]
    return {
        "layers": np.concatenate([np.empty((4, 0)), *(each.reshape(4, -1) for each in layers)], 1),
        "starts": np.cumsum([0, *(each[0].size for each in layers)]),
        "columns": np.array([len(each[0]) for each in layers]),
        "axes": np.array([sheet.grid.axes for sheet in sheets]),
        "origin": np.array([sheet.grid.origin for sheet in sheets]),
        "mean": np.array([sheet.mean for sheet in sheets]),
    }


def unpacked(arrays: Arrays, place: int, shape: tuple[int, ...]) -> Sheet:
    layers = arrays["layers"][:, slice(*arrays["starts"][place : place + 2])]
    around, has, throw, strength = layers.reshape(4, arrays["columns"][place], -1)
    grid = FaultGrid(arrays["axes"][place], arrays["origin"][place], around, has > 0, shape)
    return Sheet(grid, throw, strength, float(arrays["mean"][place]))
