"""Zarr stores and netCDF files that MDIO, SEGY-SAK or xarray wrote, under pcdask's names."""

import warnings

import numpy as np
import xarray as xr

from pcdask._errors import PcdaskError, PcdaskWarning, flag, import_extra
from pcdask._files.identity import Source
from pcdask._files.location import Location
from pcdask._formats.crs import Crs
from pcdask._formats.options import ReadOptions
from pcdask._survey.arrays import as_survey_dataset
from pcdask._survey.dataset import DatasetSurvey, ZarrSurvey
from pcdask._survey.roles import is_evenly_spaced, roles_of, vertical_of, vertical_units
from pcdask._survey.survey import PER_TRACE, Survey
from pcdask._survey.units import canonical, in_usual_units

_ALIASES = {
    "iline": "inline",
    "xline": "crossline",
    "cdp": "trace",
    "twt": "time",
    "data": "amplitude",
    "seismic": "amplitude",
    "CDP_X": "cdp_x",
    "CDP_Y": "cdp_y",
}
_LAYOUTS = (("inline", "crossline"), ("trace",))


class ForeignSurvey(ZarrSurvey):
    """A Zarr store that another program wrote."""

    def __init__(self, location: Location, options: ReadOptions) -> None:
        options.allow_only("a Zarr store", "domain", "units", "start", "crs")
        dataset, self._stored_names = _renamed(_open(location), options)
        if (dims := _usual_dims(location, dataset)) is None:
            dataset, dims = as_survey_dataset(dataset)
            super().__init__(
                location,
                Crs.of(options.crs).on(dataset) if options.crs else dataset,
                dims,
                options.given(),
            )
            self.frame.attrs = {}
            return
        keep = [
            name
            for name, variable in dataset.variables.items()
            if name in (*dims, "spatial_ref")
            or (
                variable.dtype.kind in "fiub"
                and set(variable.dims) == set(dims[:-1] if name in PER_TRACE else dims)
            )
        ]
        dataset = dataset.drop_vars([name for name in dataset.variables if name not in keep])
        for dim in dims:
            dataset = evenly_spaced(location, dataset, dim, ascending=True)
        dataset = dataset.transpose(*dims).drop_attrs(deep=False)
        for name, variable in dataset.variables.items():
            units = variable.attrs.get("units") or next(
                iter(dict(variable.attrs.get("unitsV1") or {}).values()), None
            )
            if name == dims[-1]:
                variable.attrs = {"units": units}
                units = options.units or vertical_units(
                    xr.DataArray(variable.values, name=name, attrs=variable.attrs)
                )
            kept = {
                k: variable.attrs[k] for k in ("crs_wkt", "pcdask_attribute") if k in variable.attrs
            }
            variable.attrs = kept | ({"units": canonical(units)} if units else {})
        if dims[-1] in dataset.coords:
            units, factor = in_usual_units(dataset[dims[-1]].attrs["units"])
            values = (
                np.round(dataset[dims[-1]].values * factor, 4)
                if factor != 1
                else dataset[dims[-1]].values
            )
            dataset = dataset.assign_coords({dims[-1]: (dims[-1], values, {"units": units})})
            if dims[-1] == "time" and units in ("m", "ft") and not options.domain:
                dataset = dataset.rename(time="depth")
                dims = (*dims[:-1], "depth")
        dataset = Crs.of(options.crs).on(dataset) if options.crs else dataset
        if options.start is not None:
            axis = dataset[dims[-1]]
            shifted = axis.values - axis.values[0] + options.start
            dataset = dataset.assign_coords({dims[-1]: (dims[-1], shifted, axis.attrs)})
        super().__init__(location, dataset, dims, options.given())
        self.notes = [f"Read {old} as {new}." for new, old in self._stored_names.items()]
        if options.start is None and dataset[dims[-1]].values[0] == 0:
            self.notes.append(
                f"The store's {dims[-1]} starts at 0. MDIO leaves out the SEG-Y delay; if there "
                f"was one, pass {flag('start')}."
            )
        if self._stored_names.get("inline") == "iline" and "cdp_x" in dataset.variables:
            self.notes.append(
                "cdp_x and cdp_y are taken as stored. SEGY-SAK leaves out the coordinate scalar "
                "unless scale_coords was called, so check the bin size."
            )

    def folder(self, name: str) -> Location:
        return self.location / self._stored_names.get(name, name)


def _open(location: Location) -> xr.Dataset:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about other programs' header arrays, which are not read
        try:
            return xr.open_zarr(
                location.zarr_store(read_only=True),
                chunks=None,
                consolidated=False,
                decode_times=False,
                decode_timedelta=False,
                drop_variables=["headers", "segy_file_header"],
            )
        except PcdaskError:
            raise
        except (KeyError, TypeError, ValueError) as error:
            raise PcdaskError(
                f"{location} is not a Zarr group that xarray can open ({error}). Write it with "
                "xarray's to_zarr."
            ) from error


def _renamed(dataset: xr.Dataset, options: ReadOptions) -> tuple[xr.Dataset, dict[str, str]]:
    present = {str(name) for name in (*dataset.variables, *dataset.dims)}
    aliases = dict(_ALIASES)
    if (vertical := vertical_of(list(dataset.dims))) and (options.domain or vertical != "depth"):
        aliases[vertical] = options.domain or "time"
    stored = {new: old for old, new in aliases.items() if old in present and new not in present}
    if "trace" in stored and ("cdp" not in dataset.dims or present & {"iline", "inline"}):
        del stored["trace"]
    return dataset.rename({old: new for new, old in stored.items()}), stored


def _usual_dims(location: Location, dataset: xr.Dataset) -> tuple[str, ...] | None:
    vertical = vertical_of(list(dataset.dims))
    if "offset" in dataset.dims and dataset.sizes["offset"] > 1:
        raise PcdaskError(
            f"{location} holds pre-stack gathers. pcdask needs post-stack data, so stack them "
            "first."
        )
    for lateral in _LAYOUTS:
        dims = (*lateral, str(vertical))
        if any(set(variable.dims) == set(dims) for variable in dataset.data_vars.values()):
            return dims
    return None


def open_netcdf_survey(location: Location, options: ReadOptions) -> Survey | None:
    """None if the file holds grids of x and y, which are read as other grids are."""
    if not location.local or not location.read(0, 4).startswith((b"CDF", b"\x89HDF")):
        return None
    import_extra("netCDF4", "grids", "Reading netCDF")
    source = Source(location)
    try:
        dataset = xr.open_dataset(
            location.address, engine="netcdf4", decode_timedelta=False, cache=False
        )
    except (OSError, ValueError):
        return None
    with warnings.catch_warnings(action="ignore", category=PcdaskWarning):
        shapes = [
            roles_of(v.squeeze()) for v in dataset.data_vars.values() if v.squeeze().ndim in (2, 3)
        ]
    if not any(roles.vertical or {"inline", "iline"} & set(roles.lateral) for roles in shapes):
        dataset.close()
        return None
    options.allow_only("a netCDF survey", "crs")
    dataset, dims = as_survey_dataset(_renamed(dataset, options)[0])
    survey = DatasetSurvey(
        location, Crs.of(options.crs).on(dataset) if options.crs else dataset, dims, options.given()
    )
    survey.sources = {"": source}
    survey.frame.attrs = {}
    return survey


def evenly_spaced(location: Location, dataset: xr.Dataset, dim: str, ascending: bool) -> xr.Dataset:
    steps = np.diff(dataset[dim].values.astype(float))
    if not is_evenly_spaced(dataset[dim].values):
        raise PcdaskError(
            f"{location}: {dim} is not evenly spaced. Put it on a regular axis with xarray's "
            "reindex."
        )
    return (
        dataset.isel({dim: slice(None, None, -1)})
        if ascending and steps.size and steps[0] < 0
        else dataset
    )
