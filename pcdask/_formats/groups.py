"""The group of a netCDF file, an HDF5 file or a Zarr store that has the data, decoded."""

import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
import zarr

from pcdask._errors import PcdaskError, flag, import_extra, unknown
from pcdask._files.location import Location
from pcdask._survey.samples import mapped
from pcdask._survey.survey import FAULT_ID

# One by one, since xarray's open_groups passes over decode_cf.
_UNDECODED: dict[str, Any] = dict.fromkeys(
    ("mask_and_scale", "decode_times", "decode_timedelta", "decode_coords", "cache"), False
)
_RANGE_KEYS = ("valid_range", "valid_min", "valid_max")


class Group(NamedTuple):
    """A group's path and its lazy Dataset."""

    path: str
    dataset: xr.Dataset
    notes: list[str]  # where it is read otherwise than xarray reads it


def open_netcdf(location: Location, variable: str | None) -> Group:
    defaults = import_extra("netCDF4", "grids", "Reading netCDF").default_fillvals
    groups = xr.open_groups(location.address, engine="netcdf4", **_UNDECODED)
    path, raw = _chosen(location, groups, variable)
    # The library reads what is missing from a file of the classic kind as zeros.
    if location.read(0, 3) == b"CDF" and location.state().size < raw.nbytes:
        raise PcdaskError(f"{location} is cut short: it lacks some of its values. Copy it again.")
    for name, stored in raw.variables.items():
        if stored.ndim < 2 or stored.dtype.kind not in "fiu" or name == FAULT_ID:
            continue
        # What was never written holds its type's default. In 16 bits, that may be a clipped peak.
        if stored.dtype.itemsize > (1 if "scale_factor" in stored.attrs else 2):
            stored.attrs.setdefault("_FillValue", stored.dtype.type(defaults[stored.dtype.str[1:]]))
    return _decoded(Group(path, raw, []), has_dates=True)


def open_zarr(source: Location, store: Any, root: str, variable: str | None) -> Group:
    options: dict[str, Any] = {"engine": "zarr", "group": root or None, "consolidated": False}
    options |= _UNDECODED
    options["drop_variables"] = ["headers", "segy_file_header"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about other programs' header arrays, which are not read
        try:
            version = zarr.open_group(store, mode="r", path=root).metadata.zarr_format
            groups = {"": xr.open_dataset(store, **options)}
            if not _cubes_and_maps(groups[""]) or "/" in (variable or ""):
                groups = xr.open_groups(store, **options)
        except PcdaskError:
            raise
        except (KeyError, TypeError, ValueError) as error:
            raise PcdaskError(
                f"{source} is not a Zarr group that xarray can open ({error}). Write it with "
                "xarray's to_zarr."
            ) from error
    path, raw = _chosen(source, groups, variable)
    notes = []
    for stored in raw.variables.values():
        attrs = stored.attrs
        # Zarr 2 gives every array a fill value of 0, which xarray takes for no-data.
        is_packed = "scale_factor" in attrs or "add_offset" in attrs
        if version == 2 and attrs.get("_FillValue") == 0 and not is_packed:
            del attrs["_FillValue"]
            notes = ["Zeros are values, though 0 is the store's fill value."]
        if units := next(iter(dict(attrs.get("unitsV1") or {}).values()), None):  # MDIO's
            attrs.setdefault("units", units)
    return _decoded(Group(path, raw, notes), has_dates=False)


def _cubes_and_maps(dataset: xr.Dataset) -> list[str]:
    return [
        str(name)
        for name, array in dataset.data_vars.items()
        if array.dtype.kind in "fiub" and sum(size > 1 for size in array.shape) > 1
    ]


def _chosen(
    source: Location, groups: Mapping[str, xr.Dataset], variable: str | None
) -> tuple[str, xr.Dataset]:
    """The root if it has data, or else the one group that has, with its parents' axes."""
    groups = {path.strip("/."): dataset for path, dataset in groups.items()}
    homes = {
        f"{path}/{name}".lstrip("/"): path
        for path, dataset in groups.items()
        for name in _cubes_and_maps(dataset)
    }
    if variable:
        found = [name for name in homes if f"/{name}".endswith("/" + variable.lstrip("/"))]
        if not found:
            raise unknown("variable", variable, homes)
        homes = {name: homes[name] for name in found}
    paths = set(homes.values())
    if len(paths) > 1 and "" not in paths:
        raise PcdaskError(
            f"{source} has data in several groups: {', '.join(homes)}. Choose with "
            f"{flag('variable')}."
        )
    path = min(paths, default="")
    dataset = groups[path]
    parents = [each for each in groups if not each or path.startswith(f"{each}/")]
    for parent in sorted(parents, reverse=True):
        for dim, size in dataset.sizes.items():
            axis = groups[parent].variables.get(dim)
            if dim not in dataset.coords and axis is not None and axis.shape == (size,):
                dataset = dataset.assign_coords({dim: axis})
    return path, dataset


def _decoded(raw: Group, has_dates: bool) -> Group:
    """By the CF conventions, with the coordinate system as `spatial_ref`."""
    variables = raw.dataset.variables
    dataset = raw.dataset.copy()
    notes = list(raw.notes)
    for name, stored in variables.items():
        if name in dataset.dims or stored.dtype.kind not in "fiu":
            continue
        if ends := _valid_range(stored):
            dataset[name] = mapped(stored, partial(_in_range, ends))
            notes.append(f"Values of {name} outside its valid range are no-data.")
        if (mapping := str(stored.attrs.get("grid_mapping")).partition(":")[0]) in variables:
            # GMT's has a dimension, and has the WKT only under GDAL's name for it.
            attrs = variables[mapping].attrs
            wkt = {"crs_wkt": attrs["spatial_ref"]} if "spatial_ref" in attrs else {}
            dataset = dataset.drop_vars(mapping, errors="ignore")
            dataset = dataset.assign_coords(spatial_ref=((), 0, wkt | attrs))
            del dataset[name].attrs["grid_mapping"]
    with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
        dataset = xr.decode_cf(dataset, decode_times=has_dates, decode_timedelta=False)
    return Group(raw.path, dataset, notes)


def _valid_range(stored: xr.Variable) -> list[float]:
    """In stored values, or empty. netCDF's rules make the rest no-data, and xarray does not."""
    attrs = stored.attrs
    stated = [np.asarray(attrs[key]) for key in _RANGE_KEYS if key in attrs]
    if not stated or "_Unsigned" in attrs or any(each.dtype.kind not in "fiu" for each in stated):
        return []
    one_by_one = [attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf)]
    ends = np.ravel(attrs.get("valid_range", one_by_one))
    if stated[0].dtype.kind == "f" and stored.dtype.kind != "f":  # it is that of unpacked values
        ends = np.sort((ends - attrs.get("add_offset", 0)) / attrs.get("scale_factor", 1)).round()
    return ends.tolist() if ends.size == 2 else []


def _in_range(ends: list[float], stored: np.ndarray) -> np.ndarray:
    low, high = ends
    values = np.array(stored, np.result_type(stored.dtype, np.float32))
    values[(values < low) | (values > high)] = np.nan
    return values
