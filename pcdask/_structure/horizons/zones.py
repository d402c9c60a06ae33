"""The zone that a user names: between a top and a base, and inside a polygon."""

import numbers
import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from pcdask._errors import PcdaskError, PcdaskWarning, flag
from pcdask._files.location import Location
from pcdask._parameters import NUMBER, resolve
from pcdask._structure.horizons.cube_grid import CubeGrid
from pcdask._structure.horizons.horizon import horizon_in, picks_on
from pcdask._structure.horizons.options import FILE_PARAMETERS, LEVEL_PARAMETERS
from pcdask._structure.horizons.outlines import Outline
from pcdask._survey.grid import Grid
from pcdask._survey.origins import files_behind
from pcdask._survey.roles import step_of, vertical_of
from pcdask._survey.survey import Survey
from pcdask._survey.zone import Zone

Level = float | Location | xr.DataArray | None
Place = Callable[[str], Location]
INTERVAL_KEYS = ("top", "base", *(p.name for p in LEVEL_PARAMETERS))
_SLACK = 1e-4  # of a sample, so that one which lies on a horizon is inside


def level_of(label: str, given: Any, place: Place = Location.of) -> Level:
    """A number, or a horizon. A file whose name is a number comes first."""
    if isinstance(given, xr.Dataset):
        return horizon_in(given)
    if given is None or isinstance(given, Location | xr.DataArray):
        return given
    if not isinstance(given, str | os.PathLike):
        return float(NUMBER.read(label, given))
    file = place(os.fspath(given))
    try:
        return file if file.exists() else float(NUMBER.read(label, given))
    except PcdaskError:
        raise PcdaskError(
            f"The {label}, {given}, is neither a number nor a file that exists. Check the path."
        ) from None


@dataclass(frozen=True)
class Interval:
    """A top and a base, of which either may be missing, with their checked options."""

    top: Level
    base: Level
    options: Mapping[str, Any]

    @classmethod
    def of(cls, given: Mapping[str, Any], place: Place = Location.of) -> Self:
        given = {key: value for key, value in given.items() if value is not None}
        top, base = (level_of(key, given.pop(key, None), place) for key in ("top", "base"))
        options = resolve("horizon", (*LEVEL_PARAMETERS, *FILE_PARAMETERS), given)
        for key, level in (("top", top), ("base", base)):
            if level is None and options[f"{key}_shift"]:
                shift = flag(f"{key}_shift")
                raise PcdaskError(f"{shift} goes with {flag(key)}. Give both, or neither.")
        return cls(top, base, options)

    @property
    def files(self) -> list[Location]:
        return files_behind(self.top, self.base)

    @property
    def has_horizon(self) -> bool:
        return any(isinstance(each, Location | xr.DataArray) for each in (self.top, self.base))

    def on(self, grid: CubeGrid) -> tuple[np.ndarray, np.ndarray]:
        """Their z on each trace, which is NaN in a gap, and wherever the top is below the base."""
        options = self.options
        base_options = {**options, "name": options["base_name"] or options["name"]}
        top = _z_of(self.top, grid, options, -np.inf) + options["top_shift"]
        base = _z_of(self.base, grid, base_options, np.inf) + options["base_shift"]
        is_crossed = top > base
        if is_crossed.any() and not (top <= base).any():
            raise PcdaskError("The top lies below the base everywhere. Swap them.")
        if is_crossed.any():
            warnings.warn(
                f"The top lies below the base on {is_crossed.sum():,} traces, which are left out.",
                PcdaskWarning,
                stacklevel=2,
            )
            top = np.where(is_crossed, np.nan, top)
        return np.broadcast_to(top, grid.shape), np.broadcast_to(base, grid.shape)


def _z_of(level: Level, grid: CubeGrid, options: Mapping[str, Any], default: float) -> np.ndarray:
    if isinstance(level, Location | xr.DataArray):
        return picks_on(level, grid, options)
    return np.array(level if isinstance(level, numbers.Real) else default)


def samples_between(
    top: np.ndarray, base: np.ndarray, axis: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The first sample on each trace, and the one after its last. Both are 0 in a gap."""
    step = step_of(axis)
    upper, lower = ((z - axis[0]) / step for z in (top, base)[:: 1 if step > 0 else -1])
    is_known = ~np.isnan(upper) & ~np.isnan(lower)
    ends = (np.ceil(upper - _SLACK), np.floor(lower + _SLACK) + 1)
    first, stop = (np.where(is_known, end, 0).clip(0, len(axis)).astype(np.int32) for end in ends)
    return first, stop


@dataclass(frozen=True)
class ZoneRequest:
    """What was asked for, before it is put on a survey."""

    interval: Interval
    polygon: Any

    @classmethod
    def of(cls, given: Mapping[str, Any], place: Place = Location.of) -> Self | None:
        """None if nothing is given."""
        polygon = given.get("polygon")
        if isinstance(polygon, str | os.PathLike):
            polygon = place(os.fspath(polygon))
        interval = Interval.of({k: v for k, v in given.items() if k != "polygon"}, place)
        is_empty = all(each is None for each in (interval.top, interval.base, polygon))
        return None if is_empty else cls(interval, polygon)

    @property
    def files(self) -> list[Location]:
        return [*self.interval.files, *files_behind(self.polygon)]

    def on(self, survey: Survey) -> Zone:
        world = Grid.of(survey)
        grid = CubeGrid.of(world.axes, world.geometry)
        interval = self.interval
        if not vertical_of(survey.dims) and (interval.top is not None or interval.base is not None):
            raise PcdaskError(f"A map has no top and no base. Give it only a {flag('polygon')}.")
        is_line = "trace" in survey.dims
        if is_line and interval.has_horizon:
            raise PcdaskError("A 2D line has no grid for a horizon. Give numbers for its limits.")
        first, stop = samples_between(*interval.on(grid), grid.vertical)
        if self.polygon is not None:
            stop *= (
                _on_line(self.polygon, world) if is_line else _on_grid(self.polygon, world, grid)
            )
        if not (stop > first).any():
            axis = survey.frame[survey.dims[-1]]
            raise PcdaskError(
                f"No sample of {survey.location} lies in the zone. Its {axis.name} runs from "
                f"{axis.values[0]:g} to {axis.values[-1]:g}; check the zone's units and place."
            )
        return Zone(first, stop, survey)


def _on_grid(polygon: Any, world: Grid, grid: CubeGrid) -> np.ndarray:
    return Outline.of(polygon, grid, world.crs).on_grid(grid.shape)


def _on_line(polygon: Any, world: Grid) -> np.ndarray:
    if world.path is None:
        raise PcdaskError("This 2D line has no X and Y, so a polygon cannot be placed on it.")
    return Outline.in_xy(polygon, world.crs).holds(world.path)[:, None]
