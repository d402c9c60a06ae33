"""What every kind of input looks like once it is open."""

import hashlib
import json
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from pcdask._axes import Region, absent_axis, with_axis
from pcdask._errors import PcdaskError, unknown
from pcdask._geometry import Bins, bins_of, fit_grid, fit_steps
from pcdask._io.location import Location

Fetch = Callable[[], dict[str, np.ndarray]]
Range = tuple[float | None, float | None]
_LAZY_CHUNKS = 10_000
PER_TRACE = ("trace_mask", "cdp_x", "cdp_y", "trace_headers")


def fingerprint(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()[:16]


@dataclass(frozen=True)
class Field:
    """A variable that is read piece by piece."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: str
    attrs: dict[str, Any] = field(default_factory=dict)
    chunks: tuple[int, ...] | None = None


class Survey:
    """An opened input.

    `frame` holds all that is small: the axes, file headers and map projection. `fields` describes
    the rest, which `fetch` reads. `identity` changes whenever the input does.
    """

    location: Location
    dims: tuple[str, ...]
    frame: xr.Dataset
    fields: dict[str, Field]
    identity: str
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    in_place = False  # whether slices can be read quickly without ingesting first

    def fetch(self, names: Sequence[str], region: Region) -> Fetch:
        """A small, picklable function that reads `region` of the named fields."""
        raise NotImplementedError

    def fingerprint(self, name: str) -> str:
        return fingerprint(self.identity, name)

    def describe(self) -> dict[str, Any]:
        """What `pcdask info` says beyond the geometry."""
        return {}

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.frame.sizes[dim] for dim in self.dims)

    @property
    def cube_shape(self) -> tuple[int, ...]:
        return with_axis(self.shape, absent_axis(self.dims), 1)

    @property
    def variables(self) -> list[str]:
        """The fields with a value at every sample."""
        return [n for n, f in self.fields.items() if f.dims == self.dims and n not in PER_TRACE]

    def variable(self, name: str) -> Field:
        if name not in self.variables:
            raise unknown(f"variable in {self.location}:", name, self.variables)
        return self.fields[name]

    def placement(self, window: Region) -> np.ndarray | None:
        """The affine map from a window's array indices to x and y, if there are coordinates."""
        if absent_axis(self.dims) == 1:
            return None
        shape = tuple(part.stop - part.start for part in window[:2])
        sample = tuple(
            slice(part.start, part.stop, step.step)
            for part, step in zip(window, fit_steps(shape), strict=False)
        )
        if "cdp_x" in self.fields and "cdp_y" in self.fields:
            found = self.fetch(["cdp_x", "cdp_y"], (*sample, *window[2:]))()
            return fit_grid(found["cdp_x"], found["cdp_y"], shape)
        if self.dims == ("y", "x"):
            x, y = np.meshgrid(self.frame.x.values[sample[1]], self.frame.y.values[sample[0]])
            return fit_grid(x, y, shape)
        return None

    @property
    def xy_units(self) -> str:
        described = self.fields.get("cdp_x") or self.frame.coords.get("x")
        return "" if described is None else str(described.attrs.get("units", ""))

    def bins(self, window: Region) -> Bins:
        return bins_of(self.placement(window), self.xy_units)

    def window(self, selection: Mapping[str, Range] | None = None) -> Region:
        """The indices inside the inclusive coordinate ranges of `selection`."""
        selection = dict(selection or {})
        for dim in selection:
            if dim not in self.dims:
                raise unknown("axis to select on:", dim, self.dims)
        return tuple(
            _inside(self.frame[dim], selection.get(dim, (None, None))) for dim in self.dims
        )

    def to_dataset(self) -> xr.Dataset:
        """The survey as a Dask-backed Dataset."""
        import dask.array as da

        dataset = self.frame.copy()
        for name, described in self.fields.items():
            array = da.from_array(
                _FieldArray(self, name),
                chunks=self._lazy_chunks(described),
                name=f"read-{self.fingerprint(name)}",
                meta=np.empty((0,) * len(described.shape), described.dtype),
                fancy=False,
            )
            dataset[name] = (described.dims, array, described.attrs)
        return dataset.set_coords([name for name in ("cdp_x", "cdp_y") if name in dataset])

    def _lazy_chunks(self, described: Field) -> tuple[int, ...]:
        """The stored chunks, widened until the graph is small."""
        if described.dims != self.dims or len(self.dims) == 2:
            return tuple(2048 if dim in self.dims[:2] else -1 for dim in described.dims)
        rows, cols, samples = described.chunks or (128, 128, 64)
        excess = math.prod(described.shape) / (rows * cols * samples * _LAZY_CHUNKS)
        widening = 2 ** max(0, math.ceil(math.log2(excess) / 2))  # as attributes' blocks are
        return rows * widening, cols * widening, samples


def _inside(axis: xr.DataArray, limits: Range) -> slice:
    values = axis.values
    low, high = (
        default if v is None else v for v, default in zip(limits, (-np.inf, np.inf), strict=True)
    )
    slack = 1e-6 * abs(float(values[1] - values[0])) if len(values) > 1 else 1e-9
    found = np.flatnonzero((values >= low - slack) & (values <= high + slack))
    if not found.size:
        raise PcdaskError(
            f"No {axis.name} lies from {low:g} to {high:g}. "
            f"Select within {values.min():g} to {values.max():g}, the smaller number first."
        )
    return slice(int(found[0]), int(found[-1]) + 1)


class _FieldArray:
    """The array interface through which Dask reads a field."""

    def __init__(self, survey: Survey, name: str) -> None:
        self._survey, self._name = survey, name
        self.shape, self.dtype = survey.fields[name].shape, np.dtype(survey.fields[name].dtype)
        self.ndim = len(self.shape)

    def __getitem__(self, key: tuple[slice | int, ...]) -> np.ndarray:
        key = (*key, *[slice(None)] * (self.ndim - len(key)))
        picked = [np.arange(size)[part] for part, size in zip(key, self.shape, strict=True)]
        if any(indices.size == 0 for indices in picked):
            return np.empty([indices.size for indices in picked if indices.ndim], self.dtype)
        box = [slice(int(indices.min()), int(indices.max()) + 1) for indices in picked]
        bounds = dict(zip(self._survey.fields[self._name].dims, box, strict=True))
        region = tuple(bounds.get(dim, slice(0, 1)) for dim in self._survey.dims)
        values = self._survey.fetch([self._name], region)()[self._name]
        if self._name == "trace_headers":
            values = values[..., box[-1]]
        return values[tuple(slice(None, None, p.step) if isinstance(p, slice) else 0 for p in key)]


class DatasetSurvey(Survey):
    """A survey held as an xarray Dataset whose variables load only what is indexed."""

    def __init__(
        self, location: Location, dataset: xr.Dataset, dims: Sequence[Hashable], identity: str
    ) -> None:
        self.location, self.dims, self.identity = location, tuple(map(str, dims)), identity
        for dim in self.dims:
            if dim not in dataset.coords:
                dataset = dataset.assign_coords({dim: np.arange(dataset.sizes[dim])})
        self._variables = {
            str(name): variable
            for name, variable in dataset.variables.items()
            if variable.dims == self.dims or name in PER_TRACE
        }
        self.fields = {name: self._describe(name, v) for name, v in self._variables.items()}
        self.frame = dataset.drop_vars(list(self._variables)).load().drop_encoding()

    def _describe(self, name: str, variable: xr.Variable) -> Field:
        stored = variable.encoding.get("preferred_chunks", {})
        chunks = (
            tuple(stored[dim] for dim in variable.dims)
            if set(variable.dims) <= set(stored)
            else None
        )
        dtype = {"trace_mask": "bool", "trace_headers": "uint8", "cdp_x": "f8", "cdp_y": "f8"}.get(
            name, "f4"
        )
        return Field(
            tuple(map(str, variable.dims)), variable.shape, dtype, dict(variable.attrs), chunks
        )

    @cached_property
    def _needs_masking(self) -> bool:
        return "trace_mask" in self.fields and "pcdask_format" not in self.frame.attrs

    def fetch(self, names: Sequence[str], region: Region) -> Fetch:
        where = dict(zip(self.dims, region, strict=True))
        pieces = {n: self._variables[n].isel(where, missing_dims="ignore") for n in names}
        mask = None
        if self._needs_masking:
            mask = self._variables["trace_mask"].isel(where, missing_dims="ignore")
        return partial(_load, pieces, {name: self.fields[name].dtype for name in names}, mask)


def _load(
    pieces: dict[str, xr.Variable], dtypes: dict[str, str], mask: xr.Variable | None
) -> dict[str, np.ndarray]:
    loaded = {name: np.asarray(piece.values, dtypes[name]) for name, piece in pieces.items()}
    if mask is not None:
        live = mask.values.astype(bool)[..., None]
        for name in set(loaded) - set(PER_TRACE):
            loaded[name] = np.where(live, loaded[name], np.float32(np.nan))
    return loaded
