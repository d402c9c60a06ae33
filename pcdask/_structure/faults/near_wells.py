"""Where wells cross faults, and how near they pass."""

from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy  # which imports its parts as they are used

from pcdask._errors import PcdaskError
from pcdask._structure.faults.fault import Fault
from pcdask._structure.faults.in_depth import conversion_of, mesh_in_depth
from pcdask._structure.faults.mesh import touch
from pcdask._structure.wells.well import Well
from pcdask._survey.grid import Grid
from pcdask._survey.units import METRES

CROSSING = ("name", "md", "x", "y", "z", "angle", "throw", "confidence")
_SHAPES_KEPT = 256
_CANDIDATES = 12  # triangles that are tried first for each point
_EDGE = 1e-9  # a crossing on the edge between two triangles must not slip through
_SAME_PLACE = 1e-3  # metres along the hole


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i", a, b)


def _distances(points: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """From each point to its own triangle."""
    edges = np.roll(corners, -1, axis=1) - corners
    offsets = points[:, None] - corners
    along = _dot(offsets, edges) / np.maximum(_dot(edges, edges), 1e-30)
    to_edges = offsets - along.clip(0, 1)[..., None] * edges
    normals = np.cross(edges[:, 0], edges[:, 1])
    is_over = (_dot(np.cross(edges, offsets), normals[:, None]) > 0).all(axis=1)
    to_plane = _dot(offsets[:, 0], normals) ** 2 / np.maximum(_dot(normals, normals), 1e-30)
    return np.sqrt(np.where(is_over, to_plane, _dot(to_edges, to_edges).min(axis=1)))


class _Shape:
    """One fault's triangles, in metres."""

    def __init__(self, corners: np.ndarray, throws: np.ndarray) -> None:
        self.corners = corners
        self.throws = throws  # at each corner
        centres = corners.mean(axis=1)
        self._radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
        self._tree = scipy.spatial.KDTree(centres, balanced_tree=False)

    def distances(self, points: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Exact wherever they are less than the `known` ones."""
        found = known.copy()
        open_ = np.arange(len(points))
        tried = 0
        while len(open_) and tried < len(self.corners):
            count = min(max(4 * tried, _CANDIDATES), len(self.corners))
            apart, which = self._tree.query(points[open_], range(tried + 1, count + 1))
            rows, ranks = np.nonzero(apart - self._radii[which] < found[open_, None])
            exact = _distances(points[open_[rows]], self.corners[which[rows, ranks]])
            np.minimum.at(found, open_[rows], exact)
            open_ = open_[apart[:, -1] - self._radii.max() < found[open_]]
            tried = count
        return found

    def crossings(self, path: np.ndarray) -> np.ndarray:
        """Rows of the place along the path, as an index; the angle; and the throw."""
        steps = np.diff(path, axis=0)
        reach = self._radii.max() + np.linalg.norm(steps, axis=1) / 2
        near = self._tree.query_ball_point(path[:-1] + steps / 2, reach)
        pieces = np.repeat(np.arange(len(steps)), [len(each) for each in near])
        triangles = np.concatenate(near).astype(int)
        origin, *others = self.corners[triangles].swapaxes(0, 1)
        a, b = (corner - origin for corner in others)
        step, offset = steps[pieces], path[pieces] - origin
        normals = np.cross(a, b)
        facing = _dot(step, normals)
        with np.errstate(all="ignore"):  # a piece that runs along a triangle never crosses it
            share = -_dot(offset, normals) / facing
            u, v = (
                _dot(step, np.cross(offset, b)) / facing,
                _dot(step, np.cross(a, offset)) / facing,
            )
            weights = np.column_stack([1 - u - v, u, v])
            is_hit = (weights > -_EDGE).all(axis=1) & (share > -_EDGE) & (share < 1 + _EDGE)
            sine = np.abs(facing) / np.sqrt(_dot(step, step) * _dot(normals, normals))
            throws = self.throws[triangles]
            weights = np.where(np.isnan(throws), 0, weights.clip(_EDGE))
            throw = np.nansum(weights * throws, axis=1) / weights.sum(axis=1)
        return np.column_stack([pieces + share, np.degrees(np.arcsin(sine.clip(0, 1))), throw])[
            is_hit
        ]


class _Placed(NamedTuple):
    """A well on the faults' survey, and its path in metres."""

    well: Well
    points: np.ndarray


class FaultsNearWells:
    """Only the faults that a well comes near are held in memory."""

    def __init__(self, faults: Sequence[Fault], grid: Grid) -> None:
        if grid.geometry.absent is not None:
            raise PcdaskError("Wells are set against surfaces, and these faults are on a 2D line.")
        self._grid = grid
        self._conversion = conversion_of(grid) if grid.z.domain == "time" else None
        self._deep = self._conversion.deep if self._conversion else grid
        if lacking := self._deep.lacks():
            raise PcdaskError(f"Setting wells against faults needs {lacking}.")
        self._metres = np.array([METRES[grid.xy_units]] * 2 + [METRES[self._deep.z_units]])
        self._is_cut_short = False  # whether the velocity model leaves out some of a fault
        self._shape = lru_cache(_SHAPES_KEPT)(lambda n: _Shape(*self._triangles(self._faults[n])))
        corners = ((fault, self._triangles(fault)[0].reshape(-1, 3)) for fault in faults)
        boxes = {fault: (c.min(axis=0), c.max(axis=0)) for fault, c in corners if len(c)}
        self._faults = list(boxes)
        self._boxes = np.reshape(list(boxes.values()), (-1, 2, 3))
        self._top = self._boxes[:, 0, 2].min(initial=np.inf)
        self._placed = cache(self._place)

    def _triangles(self, fault: Fault) -> tuple[np.ndarray, np.ndarray]:
        """Their corners, and the throw at each."""
        mesh = fault.load_mesh()
        mesh = mesh_in_depth(mesh, self._conversion) if self._conversion else mesh
        corners = (self._deep.xyz(mesh.vertices) * self._metres)[mesh.triangles]
        throws = np.abs(mesh.throw * self._deep.geometry.interval * self._metres[2])[mesh.triangles]
        is_reached = np.isfinite(corners).all(axis=(1, 2))
        self._is_cut_short |= not is_reached.all()
        return corners[is_reached], throws[is_reached]

    def _times(self, points: np.ndarray) -> np.ndarray:
        assert self._conversion
        return self._conversion.times(points / self._metres)

    def _place(self, well: Well) -> _Placed:
        grid = self._grid
        well = well.on(grid)
        points = well.path[:, 1:] * (*self._metres[:2], 1)
        if grid.is_bounded:
            well.warn_of(~grid.holds(grid.from_xy(well.path[:, 1:3])), "is outside the survey")
            base = self._deep.axes[2][-1] * self._metres[2]
            well.warn_of(points[:, 2] > base, "is below the survey")
        if self._is_cut_short:
            is_beyond = np.isnan(self._times(points))
            well.warn_of(
                is_beyond & (points[:, 2] > self._top),
                "is beyond the velocity model",
            )
        return _Placed(well, points)

    def _to_boxes(self, points: np.ndarray) -> np.ndarray:
        """The least distance that each fault can have from each point."""
        squares = np.zeros((len(self._boxes), len(points)))
        for (low, high), along in zip(self._boxes.T[..., None], points.T, strict=True):
            squares += np.maximum(low - along, along - high).clip(0) ** 2
        return np.sqrt(squares)

    def crossings(self, given: Well) -> pd.DataFrame:
        well, points = self._placed(given)
        box = np.array([points.min(axis=0) - _SAME_PLACE, points.max(axis=0) + _SAME_PLACE])
        rows: list[tuple[Any, ...]] = []
        for number in np.flatnonzero(touch(self._boxes, box)).tolist():
            fault = self._faults[number]
            found = self._shape(number).crossings(points)
            found = found[np.argsort(found[:, 0])]
            md = np.interp(found[:, 0], np.arange(len(points)), well.path[:, 0])
            is_new = np.diff(md, prepend=-np.inf) > _SAME_PLACE
            measured = np.column_stack([md, well.at(md), found[:, 1:]])[is_new]
            rows += [(fault.name, *row, fault.confidence) for row in measured.tolist()]
        table = pd.DataFrame(rows, columns=list(CROSSING)).astype(
            dict.fromkeys(CROSSING[1:], float)
        )
        table = table.sort_values("md", ignore_index=True)
        if self._conversion:
            table.insert(5, "time", self._conversion.times(table[["x", "y", "z"]].to_numpy()))
        return table

    def distance(self, given: Well) -> pd.DataFrame:
        well, points = self._placed(given)
        least = self._to_boxes(points)
        distance = np.full(len(points), np.inf)
        nearest = np.full(len(points), None)
        for number in np.argsort(least.min(axis=1)).tolist():
            if len(rows := np.flatnonzero(least[number] < distance)):
                found = self._shape(number).distances(points[rows], distance[rows])
                nearest[rows[found < distance[rows]]] = self._faults[number].name
                distance[rows] = found
        is_unknown = np.isinf(distance)
        if self._is_cut_short and len(self._faults):  # what was left out may be nearer
            for towards in ((1, 0, 0), (-1, 0, 0), (0, 1, 0), (0, -1, 0), (0, 0, 1)):
                around = points + distance[:, None] * towards
                around[:, 2] = around[:, 2].clip(self._top)
                is_unknown |= np.isnan(self._times(around))
        distance[is_unknown] = np.nan
        nearest[is_unknown] = None
        table = pd.DataFrame({"md": well.path[:, 0], "distance": distance, "name": nearest})
        table[["x", "y", "z"]] = well.path[:, 1:]
        return table

    def within(self, wells: Sequence[Well], reach: float) -> list[Fault]:
        """Those that a well crosses, or passes within so many metres of."""
        near = set()
        for well in wells:
            points = self._placed(well).points
            least = self._to_boxes(points)
            names = set(self.crossings(well).name)
            near |= {n for n, fault in enumerate(self._faults) if fault.name in names}
            for number in set(np.flatnonzero((least <= reach).any(axis=1)).tolist()) - near:
                close = points[least[number] <= reach]
                if (
                    self._shape(number).distances(close, np.full(len(close), reach + 1)).min()
                    <= reach
                ):
                    near.add(number)
        return [self._faults[number] for number in sorted(near)]
