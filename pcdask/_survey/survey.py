"""What every kind of input looks like once it is open."""

import math
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from pcdask._errors import OVERWRITE, PcdaskError, PcdaskWarning, unknown
from pcdask._files.identity import Source, fingerprint, quick_digest
from pcdask._files.location import Location
from pcdask._regions import Region, shape_of, whole
from pcdask._survey.boxes import CroppableVariable
from pcdask._survey.geometry import Geometry
from pcdask._survey.placement import fit_grid, fit_steps
from pcdask._survey.roles import ABOVE_DATUM, absent_axis, vertical_of
from pcdask._survey.units import UNKNOWN, canonical, crs_units

Fetch = Callable[[], dict[str, np.ndarray]]
Range = tuple[float | None, float | None]
_LAZY_CHUNKS = 10_000  # in a lazy array, at most, so that Dask's graph stays small
_LAZY_BRICK = (512, 512, 32)  # small stored chunks are joined up to this shape
_SMALL_CHUNK = 1 << 19  # samples; a task for each would cost more than reading it
_TRACES_CHUNK = 1 << 23  # samples, at most
PER_TRACE = ("trace_mask", "cdp_x", "cdp_y", "trace_headers")
FAULT_ID = "fault_id"  # the one variable of whole numbers
HORIZON = "horizon"  # the attribute of a tracked one, which is a map among the cubes
HORIZON_MARKS = ("confidence", "filled")  # the coordinates that its map has beside z
SOURCE_FILE = "source_file"  # on a store: the name of the file that it was first made from
READING = "reading"  # on a store: what was inferred about that file, a sentence to a line
SOURCE_IS_FULL = "source_is_full"  # on `trace_mask`: the input had a trace in every cell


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
    the rest, which `fetch` reads. `identity` names the survey by its content and by how it is
    `reading`, and `fingerprint` does so for one field.
    """

    location: Location
    dims: tuple[str, ...]
    frame: xr.Dataset
    fields: dict[str, Field]
    sources: dict[str, Source]  # the files and folders that have been looked at
    reading: Any  # all else that decides the values
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    in_place = False  # whether slices can be read quickly without ingesting first

    def fetch(self, names: Sequence[str], region: Region) -> Fetch:
        """A small, picklable function that reads `region` of the named fields."""
        raise NotImplementedError

    @cached_property
    def identity(self) -> str:
        digests = [source.content.digest for source in self.sources.values()]
        return fingerprint(digests, self.reading)

    @property
    def is_sampled(self) -> bool:
        """Whether `identity` comes from only a part of the content."""
        return any(source.content.sampled for source in self.sources.values())

    @property
    def stamp(self) -> str:
        """The same for as long as the very same files stay untouched."""
        return fingerprint([source.stamp for source in self.sources.values()])

    def fingerprint(self, name: str) -> str:
        return fingerprint(self.identity, name)

    def edition(self, name: str) -> Any:
        """What an export of a field is up to date with."""
        return self.fingerprint(name), self.is_sampled and self.stamp

    def token(self, name: str) -> Any:
        """Names a field's Dask tasks. It reads little, and two inputs never share one."""
        return self.stamp, [quick_digest(file) for file in self.probe_files([name])], self.reading

    def why_outdated(self, name: str) -> str:
        """Empty, unless the variable that this one was made from has been replaced since."""
        return ""

    def _outdated(self, names: Iterable[str]) -> Iterator[str]:
        for name in names:
            if reason := self.why_outdated(name):
                fix = "`pcdask surfaces`" if name == FAULT_ID else OVERWRITE
                state = f"{name} in {self.location} is out of date: {reason}."
                yield f"{state} Make it again, with {fix}."

    def warn_if_outdated(self, names: Iterable[str]) -> None:
        """For what is only looked at."""
        for message in self._outdated(names):
            warnings.warn(message, PcdaskWarning, stacklevel=2)

    def refuse_outdated(self, names: Iterable[str]) -> None:
        """For what is handed over, or computed from."""
        for message in self._outdated(names):
            raise PcdaskError(message)

    def refuse_damage(self, names: Collection[str]) -> None:
        """Raise if these fields are known not to be as they were written."""

    def probe_files(self, names: Sequence[str]) -> list[Location]:
        """Files that a machine sees as this one does, if it sees the same fields."""
        return [source.location for source in self.sources.values()]

    def source_name(self, of_array: str = "") -> str:
        """The file that the data first came from, without its folders. A store records it."""
        attrs = self.fields["amplitude"].attrs if "amplitude" in self.fields else {}
        copied_from = None if "pcdask_attribute" in attrs else attrs.get("source")
        recorded = self.frame.attrs.get(SOURCE_FILE) or copied_from
        return str(recorded or of_array or self.location.name)

    def describe(self) -> dict[str, Any]:
        """What `pcdask info` says beyond the geometry."""
        return {}

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.frame.sizes[dim] for dim in self.dims)

    @property
    def variables(self) -> list[str]:
        """The fields with a value at every sample."""
        return [n for n, f in self.fields.items() if f.dims == self.dims and n not in PER_TRACE]

    @property
    def horizons(self) -> list[str]:
        """The fields that are tracked horizons."""
        return [n for n, f in self.fields.items() if is_horizon(f.dims, f.attrs, self.dims)]

    @property
    def homes(self) -> tuple[Location, ...]:
        """Where a horizon that is given by its name is looked for."""
        return (self.location,)

    def variable(self, name: str) -> Field:
        if name not in self.variables:
            raise unknown(f"variable in {self.location}:", name, self.variables)
        return self.fields[name]

    @cached_property
    def geometry(self) -> Geometry:
        return self.geometry_of(whole(self.shape))

    def geometry_of(self, window: Region) -> Geometry:
        placement = self._fit_placement(window)
        units = "" if placement is None else self.xy_units or UNKNOWN
        last_axis = self.frame[self.dims[-1]]
        return Geometry.of(self.dims, shape_of(window), last_axis).placed(placement, units)

    def _fit_placement(self, window: Region) -> np.ndarray | None:
        """The affine map from a window's array indices to x and y, if there are coordinates."""
        if absent_axis(self.dims) == 1:
            return None
        shape = shape_of(window[:2])
        sample = tuple(
            slice(part.start, part.stop, step.step)
            for part, step in zip(window, fit_steps(shape), strict=False)
        )
        if "cdp_x" in self.fields and "cdp_y" in self.fields:
            found = self.fetch(["cdp_x", "cdp_y"], (*sample, *window[2:]))()
            return fit_grid(found["cdp_x"], found["cdp_y"], shape)
        if self.dims[:2] == ("y", "x"):
            x, y = np.meshgrid(self.frame.x.values[sample[1]], self.frame.y.values[sample[0]])
            return fit_grid(x, y, shape)
        return None

    @property
    def xy_units(self) -> str:
        described = self.fields.get("cdp_x") or self.frame.coords.get("x")
        if described is None:
            return ""
        return canonical(described.attrs.get("units")) or crs_units(self.frame)

    def window(self, selection: Mapping[str, Range] | None = None) -> Region:
        """The indices inside the inclusive coordinate ranges of `selection`."""
        selection = dict(selection or {})
        for dim in selection:
            if dim not in self.dims:
                raise unknown("axis to select on:", dim, self.dims)
        return tuple(
            _inside(self.frame[dim], selection.get(dim, (None, None))) for dim in self.dims
        )

    def frame_for_users(self) -> xr.Dataset:
        """An array's axis that reaches far above the datum would be taken for elevations."""
        frame = self.frame.copy()
        if (dim := vertical_of(self.dims)) and frame[dim].min() < -ABOVE_DATUM:
            frame[dim].attrs["positive"] = "down"
        return frame

    def to_dataset(self) -> xr.Dataset:
        """The survey as a Dask-backed Dataset."""
        import dask.array as da

        dataset = self.frame_for_users()
        for name, described in self.fields.items():
            array = da.from_array(
                FieldArray(self, name),
                chunks=self.lazy_chunks(described),
                name=f"read-{fingerprint(self.location.address, name, self.token(name))}",
                meta=np.empty((0,) * len(described.shape), described.dtype),
            )
            dataset[name] = CroppableVariable(described.dims, array, described.attrs)
        return dataset.set_coords([name for name in ("cdp_x", "cdp_y") if name in dataset])

    def lazy_chunks(self, described: Field) -> tuple[int, ...]:
        """The stored chunks, widened until the graph is small. A slice reads only its own."""
        if described.dims != self.dims or len(self.dims) == 2:
            return tuple(2048 if dim in self.dims[:2] else -1 for dim in described.dims)
        rows, cols, samples = described.chunks or _whole_traces(described.shape[2])
        if described.chunks and math.prod(described.chunks) < _SMALL_CHUNK:
            sides = zip((rows, cols, samples), _LAZY_BRICK, strict=True)
            rows, cols, samples = (side * max(1, least // side) for side, least in sides)
        excess = math.prod(described.shape) / (rows * cols * samples * _LAZY_CHUNKS)
        widening = 2 ** max(0, math.ceil(math.log2(excess) / 2))  # as attributes' blocks are
        return rows * widening, cols * widening, samples


def is_horizon(own: Sequence[Any], attrs: Mapping[Any, Any], dims: Sequence[str]) -> bool:
    return tuple(own) == tuple(dims[:-1]) and attrs.get("pcdask_attribute") == HORIZON


def _whole_traces(samples: int) -> tuple[int, int, int]:
    """Where traces are stored whole, a thin chunk would cost as much to read."""
    side = 2 ** max(0, int(math.log2(_TRACES_CHUNK / samples) / 2))
    return side, side, samples


def _inside(axis: xr.DataArray, limits: Range) -> slice:
    values = axis.values
    low = -np.inf if limits[0] is None else limits[0]
    high = np.inf if limits[1] is None else limits[1]
    slack = 1e-6 * abs(float(values[1] - values[0])) if len(values) > 1 else 1e-9
    found = np.flatnonzero((values >= low - slack) & (values <= high + slack))
    if not found.size:
        raise PcdaskError(
            f"No {axis.name} lies from {low:g} to {high:g}. "
            f"Select within {values.min():g} to {values.max():g}, the smaller number first."
        )
    return slice(int(found[0]), int(found[-1]) + 1)


class FieldArray:
    """The array interface through which Dask reads a field."""

    def __init__(self, survey: Survey, name: str) -> None:
        self._survey = survey
        self._name = name
        self.location = survey.location
        self.shape = survey.fields[name].shape
        self.dtype = np.dtype(survey.fields[name].dtype)
        self.ndim = len(self.shape)
        files = () if survey.in_place else survey.probe_files([name])
        self._opened = {file: file.state()[:2] for file in files}

    @property
    def why_outdated(self) -> str:
        return self._survey.why_outdated(self._name)

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        """Dask hands on what a user indexed with, so this takes all that NumPy does."""
        key = (*key, *[slice(None)] * (self.ndim - sum(part is not None for part in key)))
        parts = (part for part in key if part is not None)
        picked = [np.arange(size)[part] for part, size in zip(parts, self.shape, strict=True)]
        if any(indices.size == 0 for indices in picked):
            return np.broadcast_to(np.zeros((), self.dtype), self.shape)[key].copy()
        box = [slice(int(indices.min()), int(indices.max()) + 1) for indices in picked]
        bounds = dict(zip(self._survey.fields[self._name].dims, box, strict=True))
        region = tuple(bounds.get(dim, slice(0, 1)) for dim in self._survey.dims)
        values = self._survey.fetch([self._name], region)()[self._name]
        for file, state in self._opened.items():
            if file.state()[:2] != state:
                raise PcdaskError(f"{file} has changed since it was opened. Open it again.")
        if self._name == "trace_headers":
            values = values[..., box[-1]]
        within = (indices - indices.min() for indices in picked)
        return values[tuple(p if p is None else _inside_box(p, next(within)) for p in key)]


def _inside_box(part: Any, indices: Any) -> Any:
    return slice(None, None, part.step) if isinstance(part, slice) else indices
