"""The zone that a user names: between a top and a base, and inside a polygon."""

import contextlib
import os
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from pcdask._errors import PcdaskError, PcdaskWarning, flag
from pcdask._files.location import Location
from pcdask._parameters import NUMBER, resolve
from pcdask._structure.horizons.horizon import Place, horizon_of, picks_on, stated_by
from pcdask._structure.horizons.options import FILE_PARAMETERS, LEVEL_PARAMETERS
from pcdask._structure.horizons.outlines import Outline
from pcdask._survey.grid import Grid
from pcdask._survey.origins import files_behind
from pcdask._survey.roles import step_of, vertical_of
from pcdask._survey.survey import Survey
from pcdask._survey.units import Z_SIZES, canonical
from pcdask._survey.zone import Zone

Level = Location | xr.DataArray | None  # a number is an array with no dimensions
INTERVAL_KEYS = ("top", "base", *(p.name for p in LEVEL_PARAMETERS))
_SLACK = 1e-4  # of a sample, so that one which lies on a horizon is inside


def level_of(label: str, given: Any, place: Place = Location.of) -> Level:
    """Take a horizon, or a number with or without units. A file of that name comes first."""
    if given is None:
        return None
    if isinstance(given, Location | xr.DataArray | xr.Dataset):
        return horizon_of(given)
    if not isinstance(given, str | os.PathLike):
        return xr.DataArray(float(NUMBER.read(label, given)))
    if (file := place(text := os.fspath(given))).exists() or text.isidentifier():
        return horizon_of(text, place) if text.isidentifier() else file
    number = re.sub(r"[^\W\d]+$", "", text)
    units = canonical(text.removeprefix(number))
    with contextlib.suppress(PcdaskError):
        if units in ("", *Z_SIZES):
            return xr.DataArray(float(NUMBER.read(label, number.strip())), attrs={"units": units})
    raise PcdaskError(
        f"The {label}, {given}, is neither a number nor a file that exists. Check the path."
    )


def z_of(label: str, level: Level, grid: Grid, options: Mapping[str, Any]) -> np.ndarray:
    """Give the z of the "top" or the "base": a map, or one number for all traces."""
    if level is None:
        return np.array(-np.inf if label == "top" else np.inf)
    if isinstance(level, Location) or level.ndim:
        return picks_on(level, grid, options)
    z = level.values.astype(float)
    return z * grid.z_factor(z, stated_by(level), f"The {label}")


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
    def is_empty(self) -> bool:
        return self.top is None and self.base is None

    def on(self, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
        """Their z on each trace, which is NaN in a gap, and wherever the top is below the base."""
        options = self.options
        base_options = {**options, "name": options["base_name"] or options["name"]}
        top = z_of("top", self.top, grid, options) + options["top_shift"]
        base = z_of("base", self.base, grid, base_options) + options["base_shift"]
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


def samples_between(
    top: np.ndarray, base: np.ndarray, axis: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The first sample on each trace, and the one after its last. Both are 0 in a gap."""
    step = step_of(axis)
    upper, lower = ((z - axis[0]) / step for z in ((top, base) if step > 0 else (base, top)))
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
        return None if interval.is_empty and polygon is None else cls(interval, polygon)

    @property
    def files(self) -> list[Location]:
        return [*self.interval.files, *files_behind(self.polygon)]

    def on(self, survey: Survey) -> Zone:
        grid = Grid.of(survey)
        interval = self.interval
        if not vertical_of(survey.dims) and not interval.is_empty:
            raise PcdaskError(f"A map has no top and no base. Give it only a {flag('polygon')}.")
        is_line = "trace" in survey.dims
        first, stop = samples_between(*interval.on(grid), grid.axes[2])
        if self.polygon is not None and is_line:
            if grid.path is None:
                raise PcdaskError(
                    "This 2D line has no X and Y, so a polygon cannot be placed on it."
                )
            stop *= Outline.in_xy(self.polygon, grid.crs).holds(grid.path)[:, None]
        elif self.polygon is not None:
            stop *= Outline.of(self.polygon, grid).on_grid(grid.shape)
        if not (stop > first).any():
            axis = survey.frame[survey.dims[-1]]
            raise PcdaskError(
                f"No sample of {survey.location} lies in the zone. Its {axis.name} runs from "
                f"{axis.values[0]:g} to {axis.values[-1]:g}; check the zone's units and place."
            )
        return Zone(first, stop, survey)
