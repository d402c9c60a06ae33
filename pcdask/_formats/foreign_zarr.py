"""Zarr stores and netCDF files that MDIO, SEGY-SAK or xarray wrote, under pcdask's names."""

import json
import uuid
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from pcdask._errors import PcdaskError, flag, unknown
from pcdask._files.identity import Source
from pcdask._files.location import Location
from pcdask._formats.crs import located
from pcdask._formats.groups import Group, open_netcdf, open_zarr
from pcdask._formats.options import ReadOptions
from pcdask._formats.segy import traces
from pcdask._survey.arrays import main_variable
from pcdask._survey.dataset import DatasetSurvey, ZarrSurvey
from pcdask._survey.roles import is_evenly_spaced, roles_of, vertical_of
from pcdask._survey.samples import Meaning, mapped, probed_cells, probed_traces
from pcdask._survey.survey import PER_TRACE, Survey
from pcdask._survey.units import UNKNOWN, canonical, domain_of, in_usual_units

T = TypeVar("T")
_ALIASES = {
    "iline": "inline",
    "xline": "crossline",
    "cdp": "trace",
    "twt": "time",
    "data": "amplitude",
    "seismic": "amplitude",
    "__xarray_dataarray_variable__": "amplitude",  # an array that had no name
    "CDP_X": "cdp_x",
    "CDP_Y": "cdp_y",
}
_OPTIONS = (
    *("variable", "interval", "start", "domain", "units"),
    *("crs", "xy_units", "xy_scalar", "null_value", "zero_level"),
)
_KEPT_ATTRS = ("units", "crs_wkt", "pcdask_attribute", "counted")
_FARTHEST_X = 7e7  # with its zone's number before it
_FARTHEST_Y = 3.5e7  # in feet
_WIDEST_BIN = 300


class _Cube:
    """Another program's Dataset, as it is made into a survey's."""

    def __init__(self, source: Location, group: Group, options: ReadOptions) -> None:
        options.allow_only(str(source), *_OPTIONS)
        self.source = source
        self.options = options
        self.dataset = group.dataset
        self.notes = list(group.notes)
        self._changes: list[Any] = list(group.notes)  # to the values, which the axes do not show
        if self.dataset.sizes.get("offset", 0) > 1:
            raise PcdaskError(
                f"{self.source} holds pre-stack gathers. pcdask needs post-stack data, so stack "
                "them first."
            )
        self._rename()
        scalar = options.xy_scalar or _left_out_scalar(self.dataset, source)
        if abs(scalar) != 1:
            self.notes.append(f"The coordinate scalar of {scalar:g} is applied to X and Y.")
            self._changes.append(scalar)
        self.dataset = with_scaled_xy(self.dataset, scalar)
        self._mend_interval()
        self.dataset, self.dims = located(self.source, self.dataset, self.options, self.notes)
        if vertical_of(self.dims):
            self._set_vertical()
        self._find_amplitude()
        self.dataset.attrs = {}

    @property
    def reading(self) -> dict[str, Any]:
        """A store that holds no copy of the input knows a new reading only by this."""
        return self.options.given() | ({"changes": self._changes} if self._changes else {})

    def _rename(self) -> None:
        dataset, options = self.dataset, self.options
        aliases = dict(_ALIASES)
        if options.variable:
            name = options.variable.rpartition("/")[2]
            if name not in dataset.data_vars:
                raise unknown("variable", name, map(str, dataset.data_vars))
            aliases = {old: new for old, new in aliases.items() if new != "amplitude"}
            if name != "amplitude":
                dataset = dataset.drop_vars("amplitude", errors="ignore")
                aliases[name] = "amplitude"
        present = {str(name) for name in (*dataset.variables, *dataset.dims)}
        vertical = vertical_of(list(dataset.dims))
        axis = dataset[vertical] if vertical in ("z", "sample", "samples") else None
        if axis is not None and "units" not in axis.attrs and not _counts(axis):
            aliases[str(vertical)] = "depth" if "positive" in axis.attrs else "time"
        stored = {new: old for old, new in aliases.items() if old in present and new not in present}
        if "trace" in stored and ("cdp" not in dataset.dims or present & {"iline", "inline"}):
            del stored["trace"]
        self.dataset = dataset.rename({old: new for new, old in stored.items()})
        self.stored_names = stored
        self.notes += [f"Read {old} as {new}." for new, old in stored.items()]

    def _mend_interval(self) -> None:
        dataset, interval = self.dataset, self.options.interval
        if not (dim := roles_of(main_variable(dataset)).vertical):
            return
        axis = dataset[dim]
        is_cut = axis.dtype.kind in "iu" and not is_evenly_spaced(axis.values)
        if is_cut and not interval:
            # MDIO cuts its axis to whole numbers, so that 0.5 ms is stored as 0, 0, 1, 1.
            interval = _cut_interval(axis.values) if "apiVersion" in dataset.attrs else None
            if not interval:
                raise PcdaskError(
                    f"{self.source}: {dim} is not evenly spaced. If it was cut to whole numbers, "
                    f"pass {flag('interval')}; if it has gaps, fill them with xarray's reindex."
                )
            self.notes.append(f"The whole numbers of {dim} were cut from steps of {interval:g}.")
        if interval:
            units, factor = in_usual_units(axis.attrs.get("units"))
            is_depth = domain_of(units) == "depth" or dim == "depth"
            way = -1 if axis[-1] < axis[0] else 1
            values = factor * float(axis[0]) + way * interval * np.arange(axis.size)
            # The flag's own small intervals are not to be taken for seconds.
            units, values = (units or UNKNOWN, values) if is_depth else ("us", 1000 * values)
            attrs = axis.attrs | {"units": units}
            self.dataset = dataset.assign_coords({dim: (dim, values, attrs)})

    def _set_vertical(self) -> None:
        options = self.options
        dim = self.dims[-1]
        values, units = self.dataset[dim].values, self.dataset[dim].attrs["units"]
        if options.start is not None or units == "us":
            values, units = _in_usual_units(values, units)
        domain = options.domain or dim
        if units == "samples":
            self.notes.append(f"The vertical axis counts samples; {flag('interval')} sets it.")
        elif options.units or domain != dim:
            units = "ms" if domain == "time" else options.units or UNKNOWN
        if units == UNKNOWN:
            self.notes.append(f"The units of depth are unknown; {flag('units')} sets them.")
        if options.start is not None:
            values = values - values[0] + options.start
        elif values[0] == 0 and "apiVersion" in self.dataset.attrs:
            self.notes.append(
                f"The store's {dim} starts at 0. MDIO leaves out the SEG-Y delay; if there was "
                f"one, pass {flag('start')}."
            )
        dataset = self.dataset.assign_coords({dim: (dim, values, {"units": units})})
        self.dataset = dataset if domain == dim else dataset.rename({dim: domain})
        self.dims = (*self.dims[:-1], domain)

    def _find_amplitude(self) -> None:
        """A cube's only variable is the amplitude too, unless it is an attribute of pcdask's."""
        dataset, options = self.dataset, self.options
        cubes = [str(name) for name, v in dataset.data_vars.items() if v.dims == self.dims]
        is_cube = bool(vertical_of(self.dims))
        name = cubes[0] if len(cubes) == 1 and is_cube else "amplitude"
        if name not in cubes or "pcdask_attribute" in dataset[name].attrs:
            return
        variable = dataset[name].variable
        if name != "amplitude":
            self.stored_names["amplitude"] = name
            self.notes.append(f"Read {name} as amplitude.")
        if is_cube:
            probe = probed_traces(variable)
            meaning = Meaning.of_traces(self.source, probe, options.null_value, options.zero_level)
        else:
            probe = probed_cells(variable)
            meaning = Meaning.of_map(probe, options.null_value)
        self.notes += meaning.notes(probe)
        if meaning.zero or np.isnan(meaning(probe)[np.isfinite(probe)]).any():
            self._changes.append([meaning.nulls, meaning.zero])
        dataset["amplitude"] = mapped(variable, meaning)


def _counts(axis: xr.DataArray) -> bool:
    return axis.dtype.kind in "iu" and bool((np.diff(axis) == 1).all())


def _in_usual_units(values: np.ndarray, stated: str) -> tuple[np.ndarray, str]:
    units, factor = in_usual_units(stated)
    if factor == 1:
        return values, units
    return np.round(values * factor, 4 if factor > 1 else 9), units


def _cut_interval(axis: np.ndarray) -> float | None:
    """The roundest step whose multiples are cut to this axis, if only one is that round."""
    places = np.arange(1, len(axis))
    low, high = (axis[1:] / places).max(), ((axis[1:] + 1) / places).min()
    for parts in (2, 4, 8, 10, 100, 1000):
        steps = np.arange(np.ceil(low * parts - 1e-9), high * parts - 1e-9) / parts
        if len(steps):
            return float(steps[0]) if len(steps) == 1 and axis[0] == 0 else None
    return None


def _segysak_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Its newer releases keep them as JSON."""
    try:
        return {**attrs, **json.loads(attrs.get("seisnc", "{}"))}
    except (TypeError, ValueError):
        return dict(attrs)


def with_scaled_xy(data: T, scalar: float | None = None) -> T:
    """Apply a coordinate scalar, by default the one that SEGY-SAK left out, and give the units."""
    if not isinstance(data, xr.Dataset) or not {"cdp_x", "cdp_y"} <= set(data.variables):
        return data
    scalar = scalar or _left_out_scalar(data, "The Dataset")
    about = _segysak_attrs(main_variable(data).attrs) | _segysak_attrs(data.attrs)
    system = str(about.get("measurement_system")) if "coord_scalar" in about else ""
    scaled = data.copy()
    for name in ("cdp_x", "cdp_y"):
        if abs(scalar) != 1:
            values = traces.scaled(data[name].values.astype(float), scalar)
            scaled[name] = data[name].variable.copy(data=values)
        if system in ("m", "ft"):
            scaled[name].attrs.setdefault("units", system)
    return scaled


def _left_out_scalar(data: xr.Dataset, source: object) -> float:
    """SEGY-SAK's older loader applied the scalar and kept it, so there only the values can say."""
    about = _segysak_attrs(data.attrs)
    scalar = float(about.get("coord_scalar") or 1)
    if not abs(scalar) > 1 or not {"cdp_x", "cdp_y"} <= set(data.variables):
        return 1
    if "coord_scaled" in about:
        return 1 if about["coord_scaled"] else scalar
    x, y = (data[name].values.astype(float) for name in ("cdp_x", "cdp_y"))
    if scalar < 0 and ((np.abs(x) > _FARTHEST_X) | (np.abs(y) > _FARTHEST_Y)).any():
        return scalar
    steps = np.hypot(np.diff(x), np.diff(y))
    if scalar < 0 and np.count_nonzero(steps > _WIDEST_BIN) <= np.count_nonzero(steps > 0) / 2:
        return 1
    raise PcdaskError(
        f"{source} has a coordinate scalar of {scalar:g}, and does not say whether it was applied. "
        f"Open it with {flag('xy_scalar', scalar)} to apply it, or {flag('xy_scalar', 1)}."
    )


class ForeignSurvey(ZarrSurvey):
    """A Zarr store that another program wrote."""

    def __init__(self, location: Location, options: ReadOptions) -> None:
        store = location.zarr_store(read_only=True)
        group = open_zarr(location, store, "", options.variable)
        cube = _Cube(location, group, options)
        self._group = location / group.path if group.path else location
        self._stored_names = cube.stored_names
        dataset, dims = cube.dataset, cube.dims
        if vertical_of(dims) and dims[0] != "y":
            dataset = _bare(dataset, dims)
        super().__init__(location, dataset, dims, cube.reading)
        self.notes = cube.notes

    def folder(self, name: str) -> Location:
        return self._group / self._stored_names.get(name, name)


def _bare(dataset: xr.Dataset, dims: tuple[str, ...]) -> xr.Dataset:
    """Without other programs' headers and attributes, and with time in ms."""
    keep = [
        name
        for name, variable in dataset.variables.items()
        if name in (*dims, "spatial_ref")
        or (name in ("inline", "crossline") and not variable.ndim)  # the line of a section
        or (
            variable.dtype.kind in "fiub"
            and variable.dims == (dims[:-1] if name in PER_TRACE else dims)
        )
    ]
    dataset = dataset.drop_vars([name for name in dataset.variables if name not in keep])
    for variable in dataset.variables.values():
        variable.attrs = {key: variable.attrs[key] for key in _KEPT_ATTRS if key in variable.attrs}
        if "units" in variable.attrs:
            variable.attrs["units"] = canonical(variable.attrs["units"])
    axis = dataset[dims[-1]]
    values, units = _in_usual_units(axis.values, axis.attrs["units"])
    return dataset.assign_coords({dims[-1]: (dims[-1], values, {"units": units})})


def open_zarr_object(store: Any, group: str, options: ReadOptions) -> Survey:
    """One of Zarr's own stores, such as a ZipStore, which has no path for workers to open."""
    source = Location("the Zarr store")
    cube = _Cube(source, open_zarr(source, store, group, options.variable), options)
    return DatasetSurvey(source, cube.dataset, cube.dims, uuid.uuid4().hex)


def open_netcdf_survey(location: Location, options: ReadOptions) -> Survey | None:
    """None if the file holds grids of x and y, which are read as other grids are."""
    if not location.local:
        return None
    source = Source(location)
    try:
        group = open_netcdf(location, options.variable)
    except PcdaskError:
        raise
    except (OSError, ValueError):
        return None  # the reader of grids says what is wrong
    dataset = group.dataset
    name = (options.variable or "").rpartition("/")[2]
    arrays = [dataset[name]] if name in dataset else dataset.data_vars.values()
    shapes = [roles_of(v.squeeze()) for v in arrays if v.squeeze().ndim in (2, 3)]
    if not any(roles.vertical or {"inline", "iline"} & set(roles.lateral) for roles in shapes):
        return None
    cube = _Cube(location, group, options)
    for variable in cube.dataset.variables.values():  # a store cannot keep NumPy's values
        variable.attrs = {k: v for k, v in variable.attrs.items() if isinstance(v, str | float)}
    survey = DatasetSurvey(location, cube.dataset, cube.dims, cube.reading)
    survey.sources = {"": source}
    survey.notes = cube.notes
    return survey
