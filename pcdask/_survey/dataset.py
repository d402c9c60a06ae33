"""A survey that xarray has opened."""

from collections.abc import Hashable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from pcdask._errors import PcdaskError, cause_of
from pcdask._files.identity import Source, fingerprint
from pcdask._files.location import Location
from pcdask._regions import Region
from pcdask._survey.origins import fields_behind
from pcdask._survey.survey import FAULT_ID, PER_TRACE, Fetch, Field, Survey, is_horizon

_TYPES = {"trace_mask": "bool", "trace_headers": "uint8", "cdp_x": "f8", "cdp_y": "f8"}


class DatasetSurvey(Survey):
    """A survey held as an xarray Dataset whose variables load only what is indexed."""

    def __init__(
        self, location: Location, dataset: xr.Dataset, dims: Sequence[Hashable], reading: Any
    ) -> None:
        self.location = location
        self.dims = tuple(map(str, dims))
        self.sources = {}
        for dim in self.dims:
            if dim not in dataset.coords:
                dataset = dataset.assign_coords({dim: np.arange(dataset.sizes[dim])})
        self._variables = {
            str(name): variable
            for name, variable in dataset.variables.items()
            if variable.dims == self.dims
            or name in PER_TRACE
            or is_horizon(variable.dims, variable.attrs, self.dims)
        }
        self.fields = {name: self._describe(name, v) for name, v in self._variables.items()}
        self.frame = dataset.drop_vars(list(self._variables)).load().drop_encoding()
        placing = (name for name in (*self.dims, "spatial_ref") if name in self.frame.variables)
        self.reading = (
            reading,
            {name: (self.frame[name].values.tolist(), self.frame[name].attrs) for name in placing},
        )

    def _describe(self, name: str, variable: xr.Variable) -> Field:
        stored = variable.encoding.get("preferred_chunks", {})
        is_chunked = set(variable.dims) <= set(stored)
        chunks = tuple(stored[dim] for dim in variable.dims) if is_chunked else None
        is_numbered = name == FAULT_ID and variable.dtype.kind == "i"
        dtype = "i4" if is_numbered else _TYPES.get(name, "f4")
        dims = tuple(map(str, variable.dims))
        return Field(dims, variable.shape, dtype, dict(variable.attrs), chunks)

    @cached_property
    def _needs_masking(self) -> bool:
        return "trace_mask" in self.fields and "pcdask_format" not in self.frame.attrs

    def why_outdated(self, name: str) -> str:
        """A lazy variable is out of date if one that it reads is."""
        read = fields_behind(self._variables[name]) if name in self._variables else ()
        return next(filter(None, (field.why_outdated for field in read)), "")

    @property
    def homes(self) -> tuple[Location, ...]:
        behind = (
            field.location for each in self._variables.values() for field in fields_behind(each)
        )
        return tuple(dict.fromkeys([self.location, *behind]))

    def lazy(self, name: str, region: Region) -> Any:
        """A variable's Dask array there, if it has one."""
        variable = self._variables[name]
        return variable[region].data if variable.chunks else None

    def fetch(self, names: Sequence[str], region: Region) -> Fetch:
        where = dict(zip(self.dims, region, strict=True))
        pieces = {n: self._variables[n].isel(where, missing_dims="ignore") for n in names}
        mask = None
        if self._needs_masking:
            mask = self._variables["trace_mask"].isel(where, missing_dims="ignore")
        dtypes = {name: self.fields[name].dtype for name in names}
        return partial(_load, self.location, pieces, dtypes, mask)


class ZarrSurvey(DatasetSurvey):
    """A Zarr group, read in place. Its identity is its axes, and each array has its own content."""

    in_place = True

    def folder(self, name: str) -> Location:
        return self.location / name

    def _source(self, name: str) -> Source:
        if name not in self.sources:
            self.sources[name] = Source(self.folder(name))
        return self.sources[name]

    def _with_positions(self, name: str) -> list[str]:
        """The arrays that a field's attributes depend on."""
        others = ("trace_mask", "cdp_x", "cdp_y") if name not in PER_TRACE else ()
        return [name, *(other for other in others if other in self.fields)]

    def _content(self, name: str) -> Any:
        return self._source(name).content.digest

    @cached_property
    def identity(self) -> str:
        return fingerprint(self.reading)

    def fingerprint(self, name: str) -> str:
        return fingerprint(self.reading, [self._content(n) for n in self._with_positions(name)])

    def token(self, name: str) -> Any:
        return self.reading, [self._source(n).stamp for n in self._with_positions(name)]

    def probe_files(self, names: Sequence[str]) -> list[Location]:
        return [self.folder(name) / file for name in names for file in ("zarr.json", ".zarray")]

    def fetch(self, names: Sequence[str], region: Region) -> Fetch:
        return partial(_while_there, super().fetch(names, region), list(map(self.folder, names)))


def _while_there(fetch: Fetch, folders: list[Location]) -> dict[str, np.ndarray]:
    """Zarr reads an array that is gone as no-data."""
    found = fetch()
    for folder in folders:
        if not folder.exists():
            raise removed(folder)
    return found


def removed(array: Location) -> PcdaskError:
    return PcdaskError(
        f"{array} was removed, or is not seen from this machine. Open it again, from a path that "
        "all workers see."
    )


def _finite(values: np.ndarray, dtype: str) -> np.ndarray:
    """Infinity is no-data, and so is a number that is too large for the type."""
    with np.errstate(over="ignore"):
        values = np.asarray(values, dtype)
    if values.dtype.kind != "f" or not (is_infinite := np.isinf(values)).any():
        return values
    return np.where(is_infinite, values.dtype.type(np.nan), values)


def _load(
    location: Location,
    pieces: dict[str, xr.Variable],
    dtypes: dict[str, str],
    mask: xr.Variable | None,
) -> dict[str, np.ndarray]:
    try:
        loaded = {name: _finite(piece.values, dtypes[name]) for name, piece in pieces.items()}
    except (OSError, RuntimeError) as error:
        # These libraries report a damaged file as if the storage had failed.
        if not (type(error).__module__.startswith("rasterio") or "NetCDF" in str(error)):
            raise
        raise PcdaskError(
            f"{location} is damaged or cut short ({cause_of(error.__cause__ or error)}). Copy or "
            "export it again."
        ) from None
    if mask is not None:
        live = mask.values.astype(bool)[..., None]
        for name in (
            name for name in loaded if loaded[name].ndim == live.ndim and name not in PER_TRACE
        ):
            loaded[name] = np.where(live, loaded[name], np.float32(np.nan))
    return loaded
