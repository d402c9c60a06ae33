"""What a user's array means: its values, its axes in pcdask's order, and where it lies."""

import os
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import dask
import numpy as np
import xarray as xr

from pcdask._errors import PcdaskError, flag, unknown
from pcdask._survey.geometry import Geometry
from pcdask._survey.placement import fit_grid, fit_steps
from pcdask._survey.roles import (
    ABOVE_DATUM,
    Roles,
    descends,
    evened,
    roles_of,
    vertical_of,
    vertical_units,
)
from pcdask._survey.samples import probed_traces, zero_level
from pcdask._survey.survey import PER_TRACE
from pcdask._survey.units import UNKNOWN, canonical, crs_units, domain_of

T = TypeVar("T", xr.DataArray, xr.Dataset)
_GEOGRAPHIC = (("lon", "lat"), ("longitude", "latitude"))
_POSITIONS = (
    ("cdp_x", "cdp_y"),
    ("CDP_X", "CDP_Y"),
    ("x", "y"),
    ("easting", "northing"),
    *_GEOGRAPHIC,
)
_ENCODING = ("_FillValue", "missing_value", "nodata", "scale_factor", "add_offset")


@dataclass(frozen=True)
class TakenArray:
    """A user's array in pcdask's order of axes, and the way back to theirs."""

    data: xr.DataArray  # with its vertical axis last, and running down
    roles: Roles
    flipped: tuple[str, ...]  # the dimensions that ran the other way
    unplaced: Geometry  # all that is known without computing anything
    placement: Any  # delayed if the coordinates are lazy

    @cached_property
    def geometry(self) -> Geometry:
        lazy = dask.is_dask_collection(self.placement)
        placement = self.placement.compute() if lazy else self.placement
        return self.unplaced.placed(placement, self.unplaced.length_units)

    def as_given(self, values: Any) -> Any:
        """Values shaped as `data`, with each axis running as it was given."""
        if not self.flipped:
            return values
        steps = (-1 if dim in self.flipped else 1 for dim in self.data.dims)
        return values[tuple(slice(None, None, step) for step in steps)]


def refuse_unless_numbers(data: xr.DataArray) -> None:
    if not isinstance(data, xr.DataArray):
        fix = "Wrap it: xarray.DataArray(array)"
        if isinstance(data, xr.Dataset):
            fix = "Pick a variable, such as ds.amplitude"
        elif isinstance(data, str | os.PathLike):
            fix = "Open the file first: pcdask.open(path).amplitude"
        raise PcdaskError(f"Expected a DataArray, not {type(data).__name__}. {fix}.")
    if data.dtype.kind not in "fiub" or not data.size:
        raise _not_a_survey(data)


def _not_a_survey(data: xr.DataArray) -> PcdaskError:
    return PcdaskError(
        f"Expected 2D or 3D real numbers, not {data.dtype} of shape {data.shape}. Select a slice "
        "or a cube."
    )


def unmasked(values: np.ndarray) -> np.ndarray:
    """As float32, with NaN where they are masked."""
    return np.ma.filled(values.astype(np.float32, copy=False), np.nan)


def decoded(data: xr.DataArray) -> xr.DataArray:
    """With NaN for no-data. rioxarray leaves the fill value and the scale in the attributes."""
    if data.chunks and np.ma.isMaskedArray(data.data._meta):
        data = data.copy(deep=False, data=data.data.map_blocks(unmasked, meta=np.empty(0, "f4")))
    found = {key: data.attrs[key] for key in _ENCODING if data.attrs.get(key) is not None}
    values: Any = data.data if found else None
    for null in (each for key in _ENCODING[:3] for each in np.ravel(found.get(key, []))):
        if np.isreal(null) and np.isfinite(null):
            is_null = data.data == np.asarray(null).astype(data.dtype)
            values = np.where(is_null, np.float32("nan"), values)
    if (scaling := (found.get("scale_factor", 1), found.get("add_offset", 0))) != (1, 0):
        values = values * np.float32(scaling[0]) + np.float32(scaling[1])
    if values is None:
        return data
    result = data.copy(deep=False, data=values)
    result.attrs = {key: value for key, value in data.attrs.items() if key not in found}
    return result


def centred(data: xr.DataArray) -> xr.DataArray:
    """Amplitudes, with their samples last, less the offset that unsigned ones are stored with."""
    if data.dtype.kind != "u" or data.ndim < 2:
        return data
    fix = 'Subtract it, or keep it with .astype("float32")'
    zero = zero_level("The array", probed_traces(data.variable), fix)
    return data.copy(data=data.data.astype(np.float32) - np.float32(zero)) if zero else data


def _evenly_spaced(data: T, roles: Roles) -> T:
    for dim in (dim for dim in roles.own if dim in data.coords):
        stored = data[dim].values
        if (even := evened(stored)) is None:
            raise PcdaskError(
                f"{dim} is not evenly spaced. Put it on a regular axis with xarray's reindex."
            )
        if even is not stored:
            data = data.assign_coords({dim: (dim, even, data[dim].attrs)})
    return data


def _is_elevation(axis: xr.DataArray) -> bool:
    """Petrel's times and depths are negative below the datum, as elevations are."""
    if positive := str(axis.attrs.get("positive", "")).lower():
        return positive == "up"
    if str(axis.name).lower().startswith("elevation"):
        return True
    low, high = float(axis.min()), float(axis.max())
    is_far_up = low < -ABOVE_DATUM and -low > high
    if descends(axis.values):
        return high <= 0 or is_far_up
    if is_far_up and domain_of(vertical_units(axis)) != "time":
        raise PcdaskError(
            f"{axis.name} runs from {low:g} to {high:g}, as elevations or as depths above the "
            'datum would. Set its attribute `positive` to "up" or "down".'
        )
    return is_far_up


def _running_down(data: T, roles: Roles) -> tuple[T, bool]:
    data = _evenly_spaced(data, roles)
    dim = roles.vertical or ""
    if dim not in data.coords or data.sizes[dim] < 2:
        return data, False
    axis = data[dim]
    if axis.dtype.kind == "m":
        axis = xr.DataArray(axis.values / np.timedelta64(1, "ms"), dims=dim, attrs={"units": "ms"})
    values = -axis.values if _is_elevation(axis) else axis.values
    attrs = {key: value for key, value in axis.attrs.items() if key != "positive"}
    data = data.assign_coords({dim: (dim, values, attrs)})
    is_flipped = bool(values[1] < values[0])
    return data.isel({dim: slice(None, None, -1)}) if is_flipped else data, is_flipped


def _ascending(data: T, roles: Roles) -> tuple[T, list[str]]:
    """A network tells left from right. A map's grid stays as it is, as it does in a store."""
    if roles.names == ("y", "x") and not roles.vertical:
        return data, []
    flipped = [dim for dim in roles.lateral if dim in data.coords and descends(data[dim].values)]
    return data.isel(dict.fromkeys(flipped, slice(None, None, -1))), flipped


def _one_survey(data: xr.DataArray, roles: Roles) -> xr.DataArray:
    data = data.squeeze([dim for dim in roles.extra if data.sizes.get(dim) == 1])
    if several := [dim for dim in roles.extra if dim in data.dims]:
        raise PcdaskError(
            f"This takes one survey, and {several[0]} holds several. Select one: "
            f".isel({several[0]}=0)."
        )
    if data.ndim not in (2, 3) or not roles.lateral:
        raise _not_a_survey(data)
    return data


def take_array(
    data: xr.DataArray, section: bool = False, roles: Roles | None = None, ascending: bool = False
) -> TakenArray:
    """With `section`, 2D data whose dimensions do not say are a section rather than a map.

    With `ascending`, its lines are put in the order that a store has them in.
    """
    refuse_unless_numbers(data)
    roles = roles or roles_of(data, section)
    data = _one_survey(data, roles)
    data, is_flipped = _running_down(decoded(data).transpose(*roles.own), roles)
    data, flipped = _ascending(data, roles) if ascending else (data, [])
    if is_flipped:
        flipped.append(str(roles.vertical))
    axis = data[roles.vertical] if roles.vertical in data.coords else None
    dims = (*roles.names, "time") if roles.vertical else roles.names
    placement, units = _placement(data, roles)
    geometry = Geometry.of(dims, data.shape, axis).placed(None, units)
    # A slice of a cube is no grid, whatever its axes are called.
    if vertical_of([name for name, coord in data.coords.items() if not coord.ndim]):
        geometry = replace(geometry, is_grid=False)
    return TakenArray(data, roles, tuple(flipped), geometry, placement)


def _position_names(data: xr.DataArray | xr.Dataset, roles: Roles) -> tuple[str, str] | None:
    names = data.coords if isinstance(data, xr.DataArray) else data.variables
    own = [roles.lateral[::-1]] if roles.names == ("y", "x") else []
    for pair in (*_POSITIONS, *own):
        if set(pair) <= set(names) and {d for n in pair for d in data[n].dims} == set(
            roles.lateral
        ):
            return pair[0], pair[1]
    return None


def _position_units(
    data: xr.DataArray | xr.Dataset, pair: tuple[str, str], given: str = ""
) -> tuple[str, float]:
    """The units of X and Y, or nothing if they are unknown; and the factor that gives them."""
    units = given or canonical(data[pair[0]].attrs.get("units"))
    if not units and tuple(map(str.lower, pair)) in _GEOGRAPHIC:
        units = "degrees"
    if units == "km" and crs_units(data) == "m":  # as CF allows
        return "m", 1000
    if not (units := units or crs_units(data)) and set(pair) <= set(data.dims):
        units = _unstated_degrees(*(data[name].values for name in pair))
    return units, 1


def _unstated_degrees(x: np.ndarray, y: np.ndarray) -> str:
    """Away from the equator, cells in degrees are oblong on the ground, and turn every strike."""
    if x.dtype.kind != "f" or y.dtype.kind != "f" or min(x.size, y.size) < 2:
        return ""
    steps = np.array([np.ptp(axis) / (len(axis) - 1) for axis in (x, y)])
    is_local = abs(x.min()) <= steps[0] and abs(y.min()) <= steps[1]  # it starts at 0, 0
    if is_local or steps.max() >= 1 or np.abs(x).max() > 360.5 or np.abs(y).max() > 90.5:
        return ""
    thirds = 1 / (3 * steps)  # only minutes and seconds of arc divide a unit by three
    if np.allclose(thirds, np.rint(thirds), 2e-5, 0) and thirds.min() < 2e3:
        return "degrees"
    if abs(y.mean()) > 8:
        raise PcdaskError(
            f"X from {x.min():g} and Y from {y.min():g} look like degrees, but nothing states "
            f"their units. Open a file with {flag('xy_units', 'degrees')}, or with m, km or ft; "
            'give an array\'s x the attribute "units".'
        )
    return ""


def _placement(data: xr.DataArray, roles: Roles) -> tuple[Any, str]:
    """The affine map from lateral indices to x and y (delayed if lazy), and their units."""
    lateral = roles.lateral
    shape = data.shape[:2]
    if len(lateral) < 2 or (pair := _position_names(data, roles)) is None:
        return None, ""
    units, factor = _position_units(data, pair)
    sample, sizes = (dict(zip(lateral, each, strict=True)) for each in (fit_steps(shape), shape))
    x, y = (data.coords[name].variable.to_base_variable() for name in pair)
    xs, ys = (factor * v.set_dims(sizes).transpose(*lateral).isel(sample).data for v in (x, y))
    lazy = dask.is_dask_collection(xs) or dask.is_dask_collection(ys)
    fit = dask.delayed(fit_grid, pure=True) if lazy else fit_grid
    return fit(xs, ys, shape), units or UNKNOWN


def _with_positions(data: xr.Dataset, roles: Roles, given_units: str) -> xr.Dataset:
    """With X and Y as its axes, or else as cdp_x and cdp_y."""
    if (pair := _position_names(data, roles)) is None:
        return data
    units, factor = _position_units(data, pair, given_units)
    is_axes = set(pair) == set(roles.lateral)
    found = [data[name].variable.to_base_variable().copy(deep=False) for name in pair]
    if not is_axes and found[0].dims != found[1].dims:
        found = [each.set_dims({dim: data.sizes[dim] for dim in roles.lateral}) for each in found]
    if factor != 1:
        found = [each.astype(float) * factor for each in found]
    # Metres that only the coordinate system states are left to it, as stores have them.
    is_implied = units == "m" and factor == 1 and not (given_units or found[0].attrs.get("units"))
    for each in found:
        each.attrs = {"units": units} if units and not is_implied else {}
    data = data.drop_vars([name for name in pair if name not in data.dims])
    return data.assign_coords(
        dict(zip(pair if is_axes else ("cdp_x", "cdp_y"), found, strict=True))
    )


def main_variable(data: xr.Dataset) -> xr.DataArray:
    """The one whose axes are the survey's."""
    numeric = [
        v for name, v in data.data_vars.items() if v.dtype.kind in "fiub" and name not in PER_TRACE
    ]
    if not numeric:
        raise PcdaskError(
            "The Dataset has no variable of numbers. Give it a cube, a section or a map."
        )
    return max(numeric, key=lambda v: (v.ndim, v.dtype.kind == "f"))


def as_survey_dataset(
    data: xr.Dataset | xr.DataArray, needed: tuple[str, ...] = (), xy_units: str = ""
) -> tuple[xr.Dataset, tuple[str, ...]]:
    """Under pcdask's names for the axes and positions, and without what lies on other axes."""
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name=str(data.name or next(iter(needed), "data")))
    for name in needed:
        if name not in data:
            raise unknown("variable", name, map(str, data.data_vars))
    first = data[needed[0]] if needed else main_variable(data)
    refuse_unless_numbers(first)
    roles = roles_of(first)
    _one_survey(first, roles)
    data = _running_down(data.squeeze(list(roles.extra)), roles)[0]
    data = _with_positions(_ascending(data, roles)[0], roles, xy_units)
    names = dict(zip(roles.lateral, roles.names, strict=True))
    if dim := roles.vertical:
        units = vertical_units(data[dim]) if dim in data.coords else "samples"
        names[dim] = "depth" if domain_of(units) == "depth" or dim == "depth" else "time"
        data = data.assign_coords({dim: (dim, data[dim].values, {"units": units})})
    per_trace = {*roles.lateral, "header_byte"}
    unfit = [
        name
        for name, v in data.variables.items()
        if (
            v.ndim > 1
            and set(v.dims) != set(roles.own)
            and not (name in PER_TRACE and set(v.dims) <= per_trace)
        )
        or (name in names.values() and name not in names)
    ]
    data = data.drop_vars(unfit).transpose(*roles.own, ..., missing_dims="ignore")
    data = data.assign(
        {name: decoded(v) for name, v in data.data_vars.items() if v.dtype.kind in "fiu"}
    )
    renamed = {old: new for old, new in names.items() if old != new}
    return data.rename(renamed), tuple(names.values())
