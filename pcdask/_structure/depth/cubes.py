"""A survey's grid in depth, and its traces resampled onto that."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from pcdask._errors import PcdaskError, flag
from pcdask._files.identity import fingerprint
from pcdask._regions import Region, shape_of, whole
from pcdask._structure.horizons.sampling import takes_nearest
from pcdask._survey.boxes import Cores, even_chunks, origin_of, read_blocks
from pcdask._survey.grid import Grid
from pcdask._survey.roles import with_axis
from pcdask._survey.survey import Fetch, Survey
from pcdask._survey.units import Z_SIZES
from pcdask._survey.velocity import Velocity

DEPTH_ATTRS = {"units": "m", "positive": "down", "long_name": "depth below sea level"}
_STEPS = (1, 2, 2.5, 4, 5)  # round numbers in each decade
_PROBES = 36  # traces along each side, from which the depths that a survey spans are found
_MOST_SAMPLES = 1 << 16
_BLOCK = 1 << 22  # samples of a lazy block
_BATCH = 1 << 18  # samples that are resampled at a time
# These oscillate, and straight lines between their samples would weaken the high frequencies.
_WAVES = (None, "amplitude", "structure_smoothing", "destripe", "band_pass", "phase_rotation")


@dataclass(frozen=True, eq=False)
class Conversion:
    """Between the indices of a survey in time, and those of the same survey in depth."""

    grid: Grid
    model: Velocity
    step: float | None = None

    def __post_init__(self) -> None:
        grid = self.grid
        if grid.z.domain != "time":
            state = (
                "are in depth already" if grid.z.domain else "do not state that they are in time"
            )
            raise PcdaskError(f"These data {state}, so they cannot be taken to depth.")
        self.model.refuse_elsewhere(grid.xy_units, grid.crs)

    @cached_property
    def _milliseconds(self) -> float:
        """In a unit of the survey's axis. A radar's geometry is in ms, whatever its axis is in."""
        grid = self.grid
        return float(Z_SIZES[grid.z_units] * grid.geometry.interval / np.diff(grid.axes[2][:2])[0])

    def depths(self, indices: np.ndarray) -> np.ndarray:
        """In metres, of rows of the survey's indices."""
        xyz = self.grid.xyz(indices)
        return self.model.depth(xyz[:, 2] * self._milliseconds, xyz[:, :2])

    def times(self, xyz: np.ndarray) -> np.ndarray:
        """In the survey's units, of rows of x, y and depth."""
        return self.model.time(xyz[:, 2], xyz[:, :2]) / self._milliseconds

    def of_map(self, samples: np.ndarray) -> np.ndarray:
        """The depths of a map of the survey's sample indices."""
        samples = np.broadcast_to(samples, self.grid.shape)
        cells = np.argwhere(np.isfinite(samples))
        depths = np.full(samples.shape, np.nan)
        depths[*cells.T] = self.depths(np.column_stack([cells, samples[*cells.T]]))
        return depths

    def indices(self, indices: np.ndarray) -> np.ndarray:
        return np.column_stack([indices[:, :2], self.deep.index_of(2, self.depths(indices))])

    def _xy(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        cells = np.stack(np.meshgrid(rows, cols, 0, indexing="ij"), axis=-1).reshape(-1, 3)
        return self.grid.xyz(cells)[:, :2]

    @cached_property
    def deep(self) -> Grid:
        """Its step is a round number, and no coarser than the samples in nearly all of the rock."""
        grid = self.grid
        axis = np.arange(2.0)
        if grid.is_bounded:
            probes = (np.unique(np.linspace(0, n - 1, _PROBES).round()) for n in grid.shape)
            xy = self._xy(*probes)
            depths = self.model.depth(np.tile(grid.axes[2] * self._milliseconds, (len(xy), 1)), xy)
            if np.isnan(gaps := np.diff(depths)).all():
                raise PcdaskError(
                    f"The velocity {self.model.text} reaches no part of the survey. Check that it "
                    "belongs there."
                )
            step = self.step or _rounded_down(float(np.nanquantile(gaps, 0.01)))
            first = math.floor(np.nanmin(depths) / step + 1e-9)
            last = math.ceil(np.nanmax(depths) / step - 1e-9)
            if last - first >= _MOST_SAMPLES:
                raise PcdaskError(
                    f"A step of {step:g} m gives traces of over {_MOST_SAMPLES} samples. Give a "
                    f"larger {flag('interval')}."
                )
            axis = (step * np.arange(first, last + 1.0)).round(9)
        else:
            axis *= grid.geometry.interval * self._milliseconds
        shape = (*grid.geometry.shape[:2], len(axis))
        interval = float(axis[1] - axis[0])
        geometry = replace(grid.geometry, shape=shape, interval=interval, vertical_units="m")
        return replace(
            grid, axes=(*grid.axes[:2], axis), geometry=geometry, velocity=None, is_converted=True
        )

    def resampled(self, cube: np.ndarray, region: Region, attrs: Mapping[str, Any]) -> np.ndarray:
        """A region of the cube in depth, from the same traces in time. Both have three axes."""
        depths = self.deep.axes[2][region[2]]
        traces = cube.reshape(-1, cube.shape[2])
        xy = self._xy(*(np.arange(part.start, part.stop) for part in region[:2]))
        found = np.empty((len(traces), len(depths)), np.float32)
        count = max(_BATCH // len(depths), 1)
        for start in range(0, len(traces), count):
            rows = slice(start, start + count)
            times = self.model.time(np.broadcast_to(depths, found[rows].shape), xy[rows])
            at = self.grid.index_of(2, times / self._milliseconds).round(6)
            found[rows] = _interpolated(traces[rows], at, attrs)
        return found.reshape(shape_of(region))

    def lazily(self, cube: Any, attrs: Mapping[str, Any]) -> Any:
        """Of a Dask array. Where it is read from a file, each task reads its own traces."""
        shape = self.deep.geometry.shape
        side = 2 ** max(int(math.log2(_BLOCK / max(shape[2], cube.shape[2])) / 2), 0)
        lateral = even_chunks(shape[:2], (side, side if shape[1] > 1 else 1))
        chunks = (*lateral, cube.shape[2:])
        if (origin := origin_of(cube)) and origin.reader is not None:
            traces = read_blocks(origin, whole(cube.shape), chunks, cube.dtype)
        else:
            traces = cube.rechunk(chunks)
        chunks = (*lateral, shape[2:])
        task = partial(_block, self, Cores(whole(shape), chunks), dict(attrs))
        meta = np.empty((0, 0, 0), np.float32)
        return traces.map_blocks(task, chunks=chunks, meta=meta, token="to_depth")


def _block(
    conversion: Conversion, cores: Cores, attrs: Any, cube: np.ndarray, block_id: Any = None
) -> np.ndarray:
    return conversion.resampled(cube, cores[block_id], attrs)


def _rounded_down(step: float) -> float:
    power = 10.0 ** math.floor(math.log10(step) + 1e-9)
    return max(each * power for each in _STEPS if each * power <= step * (1 + 1e-6))


def _interpolated(traces: np.ndarray, at: np.ndarray, attrs: Mapping[str, Any]) -> np.ndarray:
    """At fractional samples of each trace, and NaN beyond its ends."""
    last = traces.shape[1] - 1
    is_inside = (at >= 0) & (at <= last)
    at = np.where(is_inside, np.rint(at) if takes_nearest(attrs) else at, 0)
    first = at.astype(np.intp)
    share = (at - first).astype(np.float32)

    def sample(shift: Any) -> np.ndarray:
        return np.take_along_axis(traces, (first + shift).clip(0, last), 1)

    above, below = sample(0), sample(share > 0)
    found = above + (below - above) * share
    if attrs.get("pcdask_attribute") in _WAVES:  # the cubic through four samples
        bend = (sample(-1) - 2 * above + below) * (2 - share)
        bend += (above - 2 * below + sample(2)) * (1 + share)
        is_whole = (first > 0) & (first < last - 1) & np.isfinite(bend)
        found -= np.where(is_whole, bend * share * (1 - share) / 6, 0)
    return np.where(is_inside, found, np.nan)


class DepthSurvey(Survey):
    """A survey in time, read as one in depth."""

    def __init__(self, survey: Survey, model: Velocity, step: float | None = None) -> None:
        self._survey = survey
        self._conversion = Conversion(Grid.of(survey), model, step)
        self.location = survey.location
        self.sources = survey.sources
        *lateral, time = survey.dims
        self.dims = (*lateral, "depth")
        axis = xr.Variable("depth", self._conversion.deep.axes[2], DEPTH_ATTRS)
        self.frame = survey.frame.drop_dims(time).assign_coords(depth=axis)
        self.reading = model.stored, step
        self.fields = dict(survey.fields)
        for name in survey.variables:
            changes: Any = {"dims": self.dims, "shape": self.shape, "dtype": "f4", "chunks": None}
            self.fields[name] = replace(survey.fields[name], **changes)

    @cached_property
    def identity(self) -> str:
        return fingerprint(self._survey.identity, self.reading)

    def fingerprint(self, name: str) -> str:
        return fingerprint(self._survey.fingerprint(name), self.reading)

    def fetch(self, names: Sequence[str], region: Region) -> Fetch:
        traces = (*region[:-1], slice(0, self._survey.shape[-1]))
        cubes = {n: self.fields[n].attrs for n in names if n in self.variables}
        return partial(_fetched, self._conversion, self._survey.fetch(names, traces), region, cubes)


def _fetched(
    conversion: Conversion, fetch: Fetch, region: Region, cubes: Mapping[str, Any]
) -> dict[str, np.ndarray]:
    geometry = conversion.grid.geometry
    box = with_axis(region, geometry.absent, slice(0, 1))
    found = fetch()
    for name, attrs in cubes.items():
        deep = conversion.resampled(geometry.as_cube(found[name]), box, attrs)
        found[name] = geometry.from_cube(deep)
    return found
