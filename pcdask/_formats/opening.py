"""Choose the reader for a path."""

import os
import uuid
import warnings
from collections.abc import Mapping
from typing import Any

import xarray as xr
import zarr
from zarr.abc.store import Store as ZarrStore

from pcdask._errors import PcdaskError, PcdaskWarning, flag
from pcdask._files.identity import fingerprint
from pcdask._files.location import Location, PathLike
from pcdask._formats import zgy as zgy
from pcdask._formats.foreign_zarr import (
    ForeignSurvey,
    open_netcdf_survey,
    open_zarr_object,
    with_scaled_xy,
)
from pcdask._formats.grids.reader import kind_of, open_grid
from pcdask._formats.npy import NpySurvey
from pcdask._formats.options import ReadOptions
from pcdask._formats.segy.layout import Findings, read_layout
from pcdask._formats.segy.reader import SegySurvey
from pcdask._store.reading import StoreSurvey
from pcdask._store.snapshot import StoreSnapshot
from pcdask._store.store import Store, is_zarr
from pcdask._survey.arrays import as_survey_dataset
from pcdask._survey.dataset import DatasetSurvey
from pcdask._survey.survey import PER_TRACE, Survey
from pcdask._survey.zone import POSITIONS

Input = PathLike | xr.Dataset | xr.DataArray
READER_EDITION = 3  # raised whenever some input comes to be read differently
_GRID_SUFFIXES = (
    *(".tif", ".tiff", ".asc", ".gxf", ".grd", ".ers", ".nc"),
    *(".zmap", ".irap", ".gri", ".cps3", ".xyz"),
)
_RESUME = "Repeat the command that was writing it; `pcdask status` shows how far it got."
_ARCHIVES = (
    (0, b"\x1f\x8b\x08", "gzip", "gunzip"),
    (0, b"PK\x03\x04", "zip", "unzip"),
    (257, b"ustar", "tar", "tar -xf"),
    (4, b"1AY&SY", "bzip2", "bunzip2"),
    (0, b"\xfd7zXZ", "xz", "unxz"),
    (0, b"\x28\xb5\x2f\xfd", "Zstandard", "unzstd"),
    (0, b"7z\xbc\xaf", "7-Zip", "7z x"),
)


def _refuse_archives(location: Location, head: bytes) -> None:
    for start, magic, kind, command in _ARCHIVES:
        if head.startswith(magic, start):
            raise PcdaskError(
                f"{location} is a {kind} archive. Unpack it with {command}, and name the file "
                "that comes out."
            )


def open_survey(path: PathLike | Location, options: Mapping[str, Any] | None = None) -> Survey:
    """Open any input. A large SEG-Y file is only sampled: see `SegySurvey.scan`."""
    location = Location.of(path)
    read = ReadOptions.of(options)
    if location.is_file():
        head = location.read(0, min(262, location.state().size)) if location.state().size else b""
        _refuse_archives(location, head)
        if head.startswith(zgy.MAGICS) or location.suffix == ".zgy":
            return zgy.ZgySurvey(location, read)
        if head.startswith(b"\x93NUMPY") or location.suffix == ".npy":
            return NpySurvey(location, read)
        kind = kind_of(location)
        if kind == "netCDF" and (cube := open_netcdf_survey(location, read)):
            return cube
        if kind:
            return open_grid(location, kind, read)
        if location.suffix in _GRID_SUFFIXES and not _is_segy(location, read):
            raise PcdaskError(
                f"{location} is not a grid that can be read: its content fits no format that "
                "pcdask knows. Copy it again, or save it as GeoTIFF."
            )
        return SegySurvey(location, read)
    if snapshot := StoreSnapshot.of(Store(location)):
        read.allow_only("a pcdask store", "xy_units")
        store = _open_store(snapshot)
        if read.xy_units:
            _give_xy_units(store, read.xy_units)
        return store
    if is_zarr(location):
        return ForeignSurvey(location, read)
    if location.exists():
        raise PcdaskError(
            f"{location} is a folder, but not a Zarr store. Name a SEG-Y file, a grid or a store."
        )
    raise PcdaskError(f"{location} does not exist. Check the path.")


def _is_segy(location: Location, options: ReadOptions) -> bool:
    try:
        read_layout(location, options, Findings())
    except PcdaskError:
        return False
    return True


def files_of(location: Location) -> list[Location]:
    """An input, with the files beside it that belong to it."""
    if not (location.local and kind_of(location)):
        return [location]
    stem = os.path.splitext(location.address)[0]
    beside = [stem] if location.suffix == ".ers" else []  # its values
    beside += [
        f"{stem}.prj",
        f"{stem}.tfw",
        f"{location.address}.aux.xml",
        f"{location.address}.xml",
    ]
    return [location, *filter(Location.is_file, map(Location, beside))]


def _open_store(snapshot: StoreSnapshot) -> Survey:
    if not snapshot.variables:
        raise PcdaskError(
            f"{snapshot.store.location} is unfinished: no variable in it is whole. {_RESUME}"
        )
    for name in PER_TRACE:
        if name in snapshot.drafts and name not in snapshot.arrays:
            raise PcdaskError(f"{name} in {snapshot.store.location} is unfinished. {_RESUME}")
    survey = StoreSurvey(snapshot)
    if unfinished := [
        name for name in (*snapshot.drafts, *snapshot.removed) if name not in survey.fields
    ]:
        survey.warnings = [f"Left out as unfinished or removed: {', '.join(unfinished)}. {_RESUME}"]
    return survey


def _give_xy_units(store: Survey, units: str) -> None:
    """Only unknown ones, and only as lengths: in degrees, its attributes would have differed."""
    if store.xy_units or units not in ("m", "ft"):
        raise PcdaskError(
            f"{flag('xy_units')} gives m or ft to a store whose X and Y have no units. Otherwise, "
            "pass it with the file that the store was made from."
        )
    for name in POSITIONS:
        if name in store.fields:
            store.fields[name].attrs["units"] = units
    for name in set(store.dims) & {"x", "y"}:
        store.frame[name].attrs["units"] = units
    store.identity = fingerprint(store.identity, units)
    store.notes = [f"Since then, X and Y were given the units {units}."]


def refuse_unfinished(survey: Survey, name: str) -> None:
    if isinstance(survey, StoreSurvey) and name not in survey.fields:
        if name in survey.snapshot.drafts:
            raise PcdaskError(f"{name} in {survey.location} is unfinished. {_RESUME}")
        if name in survey.snapshot.removed:
            raise PcdaskError(
                f"{survey.location / name} is missing. Repeat the command that made it."
            )


def open_whole(
    path: PathLike | Location,
    options: Mapping[str, Any] | None = None,
    needed: tuple[str, ...] = (),
) -> Survey:
    """Open an input so that it can be read, with the `needed` variables finished."""
    survey = open_survey(path, options)
    if isinstance(survey, SegySurvey):
        survey.scan()
    for name in needed:
        refuse_unfinished(survey, name)
        if name not in survey.horizons:
            survey.variable(name)
    for message in survey.warnings:
        warnings.warn(message, PcdaskWarning, stacklevel=3)
    return survey


def open(path: PathLike | ZarrStore | zarr.Group, **options: Any) -> xr.Dataset:
    """Open a survey or grid as a lazy Dataset.

    Parameters
    ----------
    path
        SEG-Y, Seismic Unix, ZGY, a Zarr store, a ``.npy`` cube or a grid; a local path or an
        fsspec URL. It may also be one of Zarr's own stores or groups.
    **options
        Overrides of what is inferred, named as the flags of ``pcdask ingest`` are:
        ``inline_byte=9``, ``domain="depth"``, ``duplicates="first"``.

    Returns
    -------
    xarray.Dataset
        ``amplitude`` and every finished attribute, as Dask arrays of float32 with NaN for
        no-data. Opening SEG-Y reads each trace header once.

    Examples
    --------
    >>> import pcdask
    >>> survey = pcdask.synthetic.faulted_survey((48, 64, 32))
    >>> pcdask.export(survey, "amplitude", "survey.sgy")
    >>> pcdask.open("survey.sgy").amplitude.shape
    (48, 64, 32)
    """
    if isinstance(path, ZarrStore | zarr.Group):
        store, group = (path.store, path.path) if isinstance(path, zarr.Group) else (path, "")
        if not isinstance(store, zarr.storage.LocalStore):
            return open_zarr_object(store, group, ReadOptions.of(options)).to_dataset()
        path = store.root / group
    survey = open_whole(path, options)
    survey.warn_if_outdated(survey.variables)
    return survey.to_dataset()


def survey_of(data: Input, needed: tuple[str, ...] = ()) -> Survey:
    """A path, a Dataset or a DataArray as a survey that has the `needed` variables."""
    if isinstance(data, str | os.PathLike):
        return open_whole(data, needed=needed)
    if not isinstance(data, xr.Dataset | xr.DataArray):
        raise PcdaskError(
            f"Expected a path, a Dataset or a DataArray, not {type(data).__name__}. Wrap an array: "
            "xarray.DataArray(array)."
        )
    dataset, dims = as_survey_dataset(with_scaled_xy(data), needed)
    # Every variable of a Dataset is already masked as its owner wants it.
    dataset = dataset.assign_attrs(pcdask_format=0)
    return DatasetSurvey(Location("the Dataset"), dataset, dims, uuid.uuid4().hex)
