"""What a user's array means: its values, its axes in pcdask's order, and where it lies."""

import os
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import dask
import numpy as np
import xarray as xr

from pcdask._errors import PcdaskError, unknown
from pcdask._survey.geometry import Geometry
from pcdask._survey.placement import fit_grid, fit_steps
from pcdask._survey.roles import (
    Roles,
    descends,
    is_evenly_spaced,
    roles_of,
    vertical_of,
    vertical_units,
)
from pcdask._survey.survey import PER_TRACE
from pcdask._survey.units import METRES, canonical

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


def _running_down(data: T, roles: Roles) -> tuple[T, bool]:
    for dim in roles.own:
        if dim in data.coords and not is_evenly_spaced(data[dim].values):
            raise PcdaskError(
                f"{dim} is not evenly spaced. Put it on a regular axis with xarray's reindex."
            )
    dim = roles.vertical or ""
    if dim not in data.coords or data.sizes[dim] < 2:
        return data, False
    axis = data[dim]
    if axis.dtype.kind == "m":
        axis = xr.DataArray(axis.values / np.timedelta64(1, "ms"), dims=dim, attrs={"units": "ms"})
    # Petrel's negative times and depths grow in size downwards, as elevations do.
    is_up = axis.attrs.get("positive") == "up" or bool(
        (axis <= 0).all() and axis.min() < axis.max() and axis[0] > axis[-1]
    )
    values = -axis.values if is_up else axis.values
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


def _refuse_extra(roles: Roles) -> None:
    if roles.extra:
        dim = roles.extra[0]
        raise PcdaskError(
            f"This takes one survey, and {dim} holds several. Select one: .isel({dim}=0)."
        )


def take_array(
    data: xr.DataArray, section: bool = False, roles: Roles | None = None, ascending: bool = False
) -> TakenArray:
    """With `section`, 2D data whose dimensions do not say are a section rather than a map.

    With `ascending`, its lines are put in the order that a store has them in.
    """
    refuse_unless_numbers(data)
    roles = roles or roles_of(data, section)
    data = data.squeeze([dim for dim in roles.extra if data.sizes.get(dim) == 1])
    if data.ndim > len(roles.own):
        _refuse_extra(roles)
    if data.ndim not in (2, 3) or not roles.lateral:
        raise _not_a_survey(data)
    data, is_flipped = _running_down(decoded(data).transpose(*roles.own), roles)
    data, flipped = _ascending(data, roles) if ascending else (data, [])
    if is_flipped:
        flipped.append(str(roles.vertical))
    axis = data[roles.vertical] if roles.vertical in data.coords else None
    dims = (*roles.names, *["time"] * bool(roles.vertical))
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


def _position_units(data: xr.DataArray | xr.Dataset, pair: tuple[str, str], usual: str) -> str:
    return canonical(data[pair[0]].attrs.get("units", "degrees" if pair in _GEOGRAPHIC else usual))


def _placement(data: xr.DataArray, roles: Roles) -> tuple[Any, str]:
    """The affine map from lateral indices to x and y (delayed if lazy), and their units."""
    lateral = roles.lateral
    shape = data.shape[:2]
    if len(lateral) < 2 or (pair := _position_names(data, roles)) is None:
        return None, ""
    sample, sizes = (dict(zip(lateral, each, strict=True)) for each in (fit_steps(shape), shape))
    x, y = (data.coords[name].variable.to_base_variable() for name in pair)
    xs, ys = (v.set_dims(sizes).transpose(*lateral).isel(sample).data for v in (x, y))
    lazy = dask.is_dask_collection(xs) or dask.is_dask_collection(ys)
    fit = dask.delayed(fit_grid, pure=True) if lazy else fit_grid
    return fit(xs, ys, shape), _position_units(data, pair, "m")


def as_survey_dataset(
    data: xr.Dataset | xr.DataArray, needed: tuple[str, ...] = ()
) -> tuple[xr.Dataset, tuple[str, ...]]:
    """Under pcdask's names for the axes and positions, and without what lies on other axes."""
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name=str(data.name or next(iter(needed), "data")))
    for name in needed:
        if name not in data:
            raise unknown("variable", name, map(str, data.data_vars))
    numeric = [
        v for name, v in data.data_vars.items() if v.dtype.kind in "fiub" and name not in PER_TRACE
    ]
    if not numeric:
        raise PcdaskError(
            "The Dataset has no variable of numbers. Give it a cube, a section or a map."
        )
    first = data[needed[0]] if needed else max(numeric, key=lambda v: (v.ndim, v.dtype.kind == "f"))
    roles = take_array(first).roles
    data = _running_down(data.squeeze(list(roles.extra)), roles)[0]
    data = _ascending(data, roles)[0]
    pair = _position_names(data, roles)
    names = dict(zip(roles.lateral, roles.names, strict=True))
    if pair:
        units = _position_units(data, pair, "")
        attrs = {"units": units} if units else {}
        if set(pair) == set(roles.lateral):
            data = data.assign_coords({n: (n, data[n].values, attrs) for n in pair})
        else:
            both = xr.broadcast(*(data[name].reset_coords(drop=True) for name in pair))
            placed = {
                new: (v.dims, v.data, attrs)
                for new, v in zip(("cdp_x", "cdp_y"), both, strict=True)
            }
            data = data.drop_vars([name for name in pair if name not in data.dims]).assign_coords(
                placed
            )
    if dim := roles.vertical:
        units = vertical_units(data[dim]) if dim in data.coords else "samples"
        names[dim] = "depth" if units in METRES or dim == "depth" else "time"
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
    return data.rename({old: new for old, new in names.items() if old != new}), tuple(
        names.values()
    )
