"""Faults on a horizon: the cutoffs on their walls, the polygons between those, and maps."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import scipy  # which imports its parts as they are used
import xarray as xr

from pcdask._errors import PcdaskError, counted
from pcdask._files.location import Location, PathLike
from pcdask._files.outputs import CommandFiles
from pcdask._parameters import resolve
from pcdask._structure.depth.cubes import Conversion
from pcdask._structure.faults.cuts import WIDEST_GAP
from pcdask._structure.faults.fault import Fault
from pcdask._structure.faults.files import polygons as polygon_files
from pcdask._structure.faults.mesh import FaultMesh, at_depths
from pcdask._structure.faults.sticks import across_strike
from pcdask._structure.horizons.horizon import picks_on
from pcdask._structure.horizons.options import FILE_PARAMETERS
from pcdask._structure.maps import gis
from pcdask._structure.maps.density import density_maps
from pcdask._survey.grid import Grid

_COLUMNS = ("name", "id", *polygon_files.MEASURES)
_SPACING = 2.0  # traces between the places at which the cutoffs are found
_NEAREST = 2  # traces from the fault; nearer picks are smeared across it
_USED = 5  # picks on each side, from which the horizon is carried up to the fault
_SLOPE_STEP = 2  # traces between the picks that give its slope
_STEEPEST = 1.5  # samples a trace
_MOST_MISSED = 2  # places in a row with no cutoffs, which a polygon passes over
_BEYOND = 4  # samples by which a fault is lengthened up and down, since its mesh ends inside it
_STEP = 0.5  # samples, down a stick
_NARROWEST = 0.25  # traces; the polygon of a vertical fault must still have an inside
_FEWEST = 3  # places in a polygon


class FaultPolygons:
    """The gaps that faults leave in a horizon, between its cutoffs on their two walls."""

    def __init__(
        self,
        gaps: Sequence[tuple[Fault, list["Gap"]]],
        world: Grid,
        horizon: np.ndarray,
        reads: Sequence[Location],
    ) -> None:
        self._gaps = [each for each in gaps if each[1]]
        self.grid = world
        self.horizon = horizon
        self.reads = reads

    @classmethod
    def of(
        cls,
        faults: Sequence[Fault],
        world: Grid,
        horizon: Any,
        file_options: Mapping[str, Any],
        reads: Sequence[Location],
    ) -> Self:
        z = picks_on(horizon, world, resolve("horizon", FILE_PARAMETERS, file_options))
        samples = world.index_of(2, z)
        return cls([(f, gaps_on(samples, f.load_mesh(), world)) for f in faults], world, z, reads)

    def in_depth(self, conversion: Conversion) -> Self:
        def converted(fault: Fault, gap: Gap) -> Gap:
            walls = [conversion.indices(wall) for wall in gap[:2]]
            if np.isnan(walls).any():
                raise PcdaskError(
                    f"The velocity {conversion.model.text} does not reach where {fault.name} cuts "
                    "the horizon. Extend it, or leave that fault out."
                )
            return gap._replace(first=walls[0], second=walls[1])

        gaps = [(fault, [converted(fault, gap) for gap in own]) for fault, own in self._gaps]
        depths = conversion.of_map(self.grid.index_of(2, self.horizon))
        return type(self)(gaps, conversion.deep, depths, self.reads)

    def __len__(self) -> int:
        return len(self._gaps)

    def __repr__(self) -> str:
        return f"The polygons of {counted(len(self), 'fault')}."

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each fault that cuts the horizon. `throw` and `heave` are medians along it."""
        steps = self.grid.steps
        rows = []
        for fault, gaps in self._gaps:
            apart = np.concatenate([gap.second - gap.first for gap in gaps])
            throw = np.abs(apart[:, 2] * self.grid.geometry.interval)
            heave = np.hypot(*(apart @ steps)[:, :2].T)
            pieces = np.concatenate([np.diff(gap.middle, axis=0) for gap in gaps])
            length = np.hypot(*(pieces @ steps)[:, :2].T).sum()
            measures = (np.median(throw), throw.max(), np.median(heave), heave.max(), length)
            rows.append((fault.name, fault.id, *measures))
        table = pd.DataFrame(rows, columns=list(_COLUMNS))
        table.attrs = {"length_units": self.grid.length_units, "z_units": self.grid.z_units}
        return table

    @property
    def rings(self) -> dict[str, list[np.ndarray]]:
        """For each fault's name, its closed outlines as rows of x, y and z."""
        xyz = self.grid.xyz
        return {fault.name: [xyz(gap.ring) for gap in gaps] for fault, gaps in self._gaps}

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write GeoPackage (.gpkg), Shapefile (.shp), GeoJSON, ZMAP lines (.zmap) or XYZ (.xyz)."""
        polygon_files.check_format(location := Location.of(path))
        command = CommandFiles(self.reads, overwrite)
        files = [command.output(each) for each in (location, *gis.beside(location))]
        polygon_files.write(files, self.table, self.rings, self.grid)

    def maps(self, radius: float | None = None) -> xr.Dataset:
        """The ``horizon``, with ``fault_density`` and ``fault_distance`` on it.

        The density is the length of fault in each unit of area, within `radius` of a trace.
        """
        world = self.grid
        lines = [gap.middle for _, gaps in self._gaps for gap in gaps]
        maps = density_maps(lines, np.isfinite(self.horizon), world, radius)
        variables = {"horizon": (self.horizon.astype("f4"), {"units": world.z_units})}
        variables |= {f"fault_{name}": each for name, each in maps.items()}
        dims = ("inline", "crossline")
        placed = {name: (dims, *each) for name, each in variables.items()}
        return xr.Dataset(placed, world.map_coords(dims))


class Gap(NamedTuple):
    """The two cutoffs along one stretch of a fault, as rows of indices."""

    first: np.ndarray
    second: np.ndarray
    across: np.ndarray  # from the first one's wall to the second's

    @property
    def middle(self) -> np.ndarray:
        return (self.first + self.second) / 2

    @property
    def ring(self) -> np.ndarray:
        """Closed, and never crossing itself, even where the throw reverses."""
        width = (self.second - self.first) @ self.across / (self.across @ self.across)
        is_reversed = (width < 0)[:, None]
        left = np.where(is_reversed, self.second, self.first)
        right = np.where(is_reversed, self.first, self.second)
        widening = (_NARROWEST - np.abs(width)).clip(0)[:, None] * self.across / 2
        return np.concatenate([left - widening, (right + widening)[::-1], (left - widening)[:1]])


def gaps_on(horizon: np.ndarray, mesh: FaultMesh, world: Grid) -> list[Gap]:
    """`horizon` holds a sample's index for each trace, or NaN."""
    if not len(mesh.triangles) or not _may_meet(horizon, mesh):
        return []
    return [gap for sheet in mesh.sheets() for gap in _gaps_of_sheet(horizon, sheet, world)]


def _gaps_of_sheet(horizon: np.ndarray, mesh: FaultMesh, world: Grid) -> list[Gap]:
    # Square to the strike on the ground, and one trace long.
    east, north, _ = mesh.along @ world.steps
    across = np.linalg.solve(world.steps.T, [north, -east, 0])
    across /= np.linalg.norm(across)
    stations = []
    pairs = []
    for station, sticks in enumerate(across_strike(mesh, world, _SPACING)):
        found = (_cutoffs(horizon, stick, across) for stick in sticks)
        if (pair := next((each for each in found if each is not None), None)) is not None:
            stations.append(station)
            pairs.append(pair)
    runs = np.split(np.array(pairs), np.flatnonzero(np.diff(stations) > _MOST_MISSED + 1) + 1)
    return [Gap(*_smoothed(run), across) for run in runs if len(run) >= _FEWEST]


def _smoothed(pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A pair that found the wrong wall's picks takes its neighbours' separation."""
    middle = pairs.mean(axis=1)
    half = scipy.ndimage.median_filter(pairs[:, 1] - middle, (5, 1), mode="nearest")
    return middle - half, middle + half


def _may_meet(horizon: np.ndarray, mesh: FaultMesh) -> bool:
    low = mesh.vertices.min(axis=0)
    high = mesh.vertices.max(axis=0)
    ends = zip((low[:2] - WIDEST_GAP).clip(0), (high[:2] + WIDEST_GAP + 1).clip(0), strict=True)
    near = horizon[tuple(slice(int(start), int(stop)) for start, stop in ends)]
    return bool((near < high[2] + _BEYOND).any() and (near > low[2] - _BEYOND).any())


def _cutoffs(horizon: np.ndarray, stick: np.ndarray, across: np.ndarray) -> np.ndarray | None:
    """On each wall. Of several crossings, those farthest apart have each used their own side."""
    lean = (stick[-1] - stick[0]) / (stick[-1, 2] - stick[0, 2])
    stick = np.vstack([stick[0] - _BEYOND * lean, stick, stick[-1] + _BEYOND * lean])
    points = at_depths(stick, np.arange(stick[0, 2], stick[-1, 2], _STEP))
    roots = []
    for side in (-1, 1):
        below = points[:, 2] - _beside(horizon, points, side * across)
        at = np.flatnonzero((below[:-1] < 0) & (below[1:] >= 0))
        roots.append(points[at, 2] + _STEP * below[at] / (below[at] - below[at + 1]))
    if not (len(roots[0]) and len(roots[1])):
        return None
    apart = np.abs(roots[0][:, None] - roots[1])
    first, second = np.unravel_index(apart.argmax(), apart.shape)
    return at_depths(stick, np.array([roots[0][first], roots[1][second]]))


def _beside(horizon: np.ndarray, points: np.ndarray, away: np.ndarray) -> np.ndarray:
    """The horizon on one side of each point, carried up to the point along its own slope.

    Both are medians, so that a mispick or another fault's step does not move them.
    """
    offsets = np.arange(_NEAREST, WIDEST_GAP + 1.0)
    places = points[:, None, :2] + offsets[:, None] * away[:2]
    picks = scipy.ndimage.map_coordinates(horizon, places.transpose(2, 0, 1), order=1, cval=np.nan)
    slopes = (picks[:, _SLOPE_STEP:] - picks[:, :-_SLOPE_STEP]) / _SLOPE_STEP
    slope = np.nan_to_num(_medians(slopes)).clip(-_STEEPEST, _STEEPEST)
    is_used = np.cumsum(np.isfinite(picks), axis=1) <= _USED
    return _medians(np.where(is_used, picks - slope[:, None] * offsets, np.nan))


def _medians(rows: np.ndarray) -> np.ndarray:
    """Of the values that are not NaN. NumPy's own is many times slower on short rows."""
    count = np.isfinite(rows).sum(axis=1, keepdims=True)
    middles = np.hstack([(count - 1) // 2, count // 2])
    return np.asarray(np.take_along_axis(np.sort(rows), middles, axis=1).mean(axis=1))
