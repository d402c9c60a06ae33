"""Faults on a horizon: their polygons, and maps of their density and distance."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy  # which imports its parts as they are used
import xarray as xr

from pcdask._errors import PcdaskError
from pcdask._files.location import Location, PathLike
from pcdask._files.outputs import CommandFiles
from pcdask._parameters import POSITIVE, Parameter, resolve
from pcdask._structure.faults.cutoffs import Gap, gaps_on
from pcdask._structure.faults.fault import Fault
from pcdask._structure.faults.files import polygons as polygon_files
from pcdask._structure.faults.mesh import densified
from pcdask._structure.horizons.cube_grid import CubeGrid
from pcdask._structure.horizons.horizon import picks_on
from pcdask._structure.horizons.options import FILE_PARAMETERS
from pcdask._survey.grid import Grid
from pcdask._survey.units import METRES

RADIUS = Parameter(
    "radius", None, POSITIVE, "over which the density is averaged, in map units; by default 20 bins"
)
_RADIUS_BINS = 20
_COLUMNS = ("name", "id", "throw", "max_throw", "heave", "max_heave", "length")


def grid_of(world: Grid) -> CubeGrid:
    if world.line_axis is not None or not world.has_lines or min(world.geometry.shape) < 3:
        raise PcdaskError(
            "Horizons and polygons need the grid of a cube. These faults are of a 2D line, or were "
            "read without `like`."
        )
    return CubeGrid.of(world.axes, world.geometry)


def horizon_on(world: Grid, horizon: Any, file_options: Mapping[str, Any]) -> np.ndarray:
    """Its z on each trace."""
    options = resolve("horizon", FILE_PARAMETERS, file_options)
    source = horizon if isinstance(horizon, xr.DataArray) else Location.of(horizon)
    z = picks_on(source, grid_of(world), options)
    if not np.isfinite(z).any():
        raise PcdaskError("The horizon has no picks on this survey. Check its line numbers.")
    return z


class FaultPolygons:
    """The gaps that faults leave in a horizon, between its cutoffs on their two walls."""

    def __init__(
        self,
        faults: Sequence[Fault],
        world: Grid,
        horizon: Any,
        file_options: Mapping[str, Any],
        reads: Sequence[Location],
    ) -> None:
        self.grid = world
        self.reads = reads
        self.horizon = horizon_on(world, horizon, file_options)
        samples = world.index_of(2, self.horizon)
        found = ((fault, gaps_on(samples, fault.load_mesh(), world)) for fault in faults)
        self._gaps: list[tuple[Fault, list[Gap]]] = [each for each in found if each[1]]

    def __len__(self) -> int:
        return len(self._gaps)

    def __repr__(self) -> str:
        return f"The polygons of {len(self)} faults."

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
        files = [command.output(each) for each in (location, *polygon_files.beside(location))]
        polygon_files.write(files, self.table, self.rings, self.grid)

    def maps(self, radius: float | None = None) -> xr.Dataset:
        """The ``horizon``, with ``fault_density`` and ``fault_distance`` on it.

        The density is the length of fault in each unit of area, within `radius` of a trace.
        """
        world = self.grid
        shape = self.horizon.shape
        sides = np.hypot(*world.steps[:2, :2].T)
        radius = _RADIUS_BINS * sides.max() if radius is None else POSITIVE.read("radius", radius)
        lengths = np.zeros(shape)
        for gap in (gap for _, gaps in self._gaps for gap in gaps):
            line = densified(gap.middle)
            cells = np.rint((line[1:, :2] + line[:-1, :2]) / 2).astype(int)
            pieces = np.hypot(*(np.diff(line, axis=0) @ world.steps)[:, :2].T)
            np.add.at(lengths, tuple(cells.clip(0, np.subtract(shape, 1)).T), pieces)
        distance = (
            scipy.ndimage.distance_transform_edt(lengths == 0, sides) if lengths.any() else np.nan
        )
        is_picked = np.isfinite(self.horizon)
        # A gap in the horizon where a fault cuts it is no edge of the map.
        area = _within(is_picked | (lengths > 0), radius, sides) * abs(
            np.linalg.det(world.steps[:2, :2])
        )
        metres = METRES.get(world.length_units)
        density = _within(lengths, radius, sides).clip(0) / np.maximum(area, 1e-30)
        variables = {
            "horizon": (self.horizon, world.z_units),
            "fault_density": (
                density * (1000 / metres if metres else 1),
                "km/km2" if metres else "1/bin",
            ),
            "fault_distance": (distance, world.length_units),
        }
        dims = ("inline", "crossline")
        return xr.Dataset(
            {
                name: (dims, np.where(is_picked, values, np.nan).astype("f4"), {"units": units})
                for name, (values, units) in variables.items()
            },
            self._coordinates(dims),
        )

    def _coordinates(self, dims: tuple[str, str]) -> dict[str, Any]:
        world = self.grid
        coords: dict[str, Any] = dict(zip(dims, world.axes, strict=False))
        if world.has_xy:
            cells = np.indices((*self.horizon.shape, 1)).reshape(3, -1).T
            x, y, _ = world.xyz(cells).T.reshape(3, *self.horizon.shape)
            units = {"units": world.xy_units}
            coords |= {"cdp_x": (dims, x, units), "cdp_y": (dims, y, units)}
        return coords | ({"spatial_ref": ((), 0, {"crs_wkt": world.crs})} if world.crs else {})


def _within(values: np.ndarray, radius: float, sides: np.ndarray) -> np.ndarray:
    """The sum over a disc around each cell."""
    reach = np.minimum(radius // sides, values.shape).astype(int)
    rows, cols = np.ogrid[-reach[0] : reach[0] + 1, -reach[1] : reach[1] + 1]
    disc = np.hypot(rows * sides[0], cols * sides[1]) <= radius
    return np.round(scipy.signal.oaconvolve(values.astype(float), disc, "same"), 6)
