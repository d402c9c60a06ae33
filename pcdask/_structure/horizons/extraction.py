"""Horizon maps and arbitrary lines: as surveys of their own, and as lazy arrays."""

import hashlib
import os
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from pcdask._errors import PcdaskError, flag, unknown
from pcdask._files.identity import fingerprint
from pcdask._files.location import Location, PathLike
from pcdask._formats.segy.reader import SegySurvey
from pcdask._parameters import TEXT, Parameter, resolve, several
from pcdask._regions import Region, shape_of, whole
from pcdask._structure.horizons.horizon import horizon_of, picks_on
from pcdask._structure.horizons.options import FILE_PARAMETERS
from pcdask._structure.horizons.outlines import read_polyline
from pcdask._structure.horizons.sampling import (
    LINE_COORDINATES,
    POINTS,
    SLICES,
    STATISTIC,
    WINDOW_PARAMETERS,
    Layer,
    Piece,
    Polyline,
    takes_nearest,
)
from pcdask._structure.horizons.zones import INTERVAL_KEYS, Interval, Place
from pcdask._survey.arrays import take_array
from pcdask._survey.grid import Grid
from pcdask._survey.origins import files_behind
from pcdask._survey.survey import FAULT_ID, Fetch, Field, Survey
from pcdask._survey.zone import POSITIONS

VARIABLES = Parameter(
    "variables", None, several(TEXT, "a list of names"), "the variables to extract; all by default"
)
HORIZON_PARAMETERS = (*WINDOW_PARAMETERS, *FILE_PARAMETERS)
_SLICE_ATTRS = {"units": "samples", "long_name": "proportional slice"}


@dataclass(frozen=True)
class Extraction:
    """A horizon, two horizons or a line's points, with their checked options."""

    path: Location | xr.DataArray | Interval | tuple[tuple[float, ...], ...]
    options: Mapping[str, Any]
    files: Sequence[Location] = ()  # that the horizon or the points come from

    @classmethod
    def on_horizon(cls, file: Any, given: Mapping[str, Any]) -> "Extraction":
        path = horizon_of(file)
        options = resolve("horizon", (*HORIZON_PARAMETERS, VARIABLES), given)
        return cls(path, options, files_behind(path))

    @classmethod
    def between(cls, given: Mapping[str, Any], place: Place = Location.of) -> "Extraction":
        """`given` has the top and the base, with all the options."""
        own = (STATISTIC, SLICES, VARIABLES)
        known = [*INTERVAL_KEYS, *(p.name for p in (*own, *FILE_PARAMETERS))]
        for key in given.keys() - set(known):
            raise unknown("option between horizons:", key, known)
        options = resolve("between", own, {p.name: given[p.name] for p in own if p.name in given})
        interval = Interval.of({k: v for k, v in given.items() if k not in options}, place)
        if interval.top is None or interval.base is None:
            raise PcdaskError(
                f"To extract between horizons, give both {flag('top')} and {flag('base')}."
            )
        return cls(interval, options, interval.files)

    @classmethod
    def on_line(cls, points: Any, given: Mapping[str, Any]) -> "Extraction":
        """`points` may be the location of a polyline file."""
        files = [points] if isinstance(points, Location) else []
        if isinstance(points, Location):
            points, kind = read_polyline(points)
            given = {**given, "coordinates": given.get("coordinates") or kind}
        options = resolve("line", (LINE_COORDINATES, VARIABLES), given)
        return cls(POINTS.read("The line", points), options, files)

    def on(self, grid: Grid) -> Layer | Polyline:
        grid.refuse_unless_cube("A horizon or an arbitrary line")
        if isinstance(self.path, tuple):
            if self.files and self.options["coordinates"] == "lines":
                grid.refuse_if_counted(self.files[0])
            return Polyline(self.path, self.options["coordinates"], grid)
        if isinstance(self.path, Interval):
            top, base = self.path.on(grid)
            return Layer({"top": top, "base": base}, grid, self.options)
        return Layer({"horizon": picks_on(self.path, grid, self.options)}, grid, self.options)

    def of(self, cube: Survey, computed: Collection[str] = ()) -> Survey:
        """The extracted survey. By default it leaves out what will be `computed` on it."""
        if isinstance(cube, SegySurvey) and len(cube.dims) == 3:
            cube.scan()
        is_layer = isinstance(self.path, Interval) and not self.options["slices"]
        names = self.options["variables"] or [
            name
            for name in cube.variables
            if name not in computed
            and not (name == FAULT_ID and self.options.get("window"))
            and not (is_layer and takes_nearest(cube.fields[name].attrs))
        ]
        return ExtractedSurvey(cube, self, names)


class ExtractedSurvey(Survey):
    """A cube's horizon map or arbitrary line, read as a survey of its own."""

    def __init__(self, cube: Survey, extraction: Extraction, names: Sequence[str]) -> None:
        self.cube = cube
        self.location = cube.location
        self.warnings = cube.warnings
        self.sources = cube.sources
        self._shape = shape = extraction.on(Grid.of(cube))
        self.dims, coords = _axes(shape, cube.frame, cube.dims)
        self.frame = xr.Dataset(coords=coords)
        self.fields = {name: cube.fields[name] for name in POSITIONS if name in cube.fields}
        options = {key: value for key, value in extraction.options.items() if key != "variables"}
        if isinstance(shape, Polyline):
            self.reading = extraction.path, options
            self._held = shape.positions
            self.fields = {
                n: Field(("trace",), shape.shape[:1], "f8", cube.fields[n].attrs)
                for n in self._held
            }
        elif shape.proportions is not None:
            self.reading = _digests(shape), options, _SLICE_ATTRS
            self._held = {}
        else:
            self.reading = _digests(shape), options
            self._held = {name: z.astype(np.float32) for name, z in shape.maps.items()}
            described = Field(self.dims, shape.shape, "f4", dict(cube.frame[cube.dims[2]].attrs))
            self.fields |= dict.fromkeys(self._held, described)
            if (z := shape.maps.get("horizon")) is not None:
                self.reading = z.tobytes().hex(), [options[p.name] for p in WINDOW_PARAMETERS]
                self.notes = [
                    f"The horizon has picks on {np.isfinite(z).sum()} of {z.size} traces."
                ]
        self.reading = fingerprint(self.reading)
        for name in names:
            sampled = replace(cube.variable(name), dtype="f4", chunks=None)
            self.fields[name] = replace(sampled, dims=self.dims, shape=self._shape.shape)

    @property
    def polyline(self) -> Polyline:
        assert isinstance(self._shape, Polyline)
        return self._shape

    @cached_property
    def identity(self) -> str:
        return fingerprint(self.cube.identity, self.reading)

    def _of_cube(self, name: str, describe: Callable[[str], Any]) -> Any:
        return describe(name) if name in self.cube.variables else name

    def fingerprint(self, name: str) -> str:
        return fingerprint(self.identity, self._of_cube(name, self.cube.fingerprint))

    def token(self, name: str) -> Any:
        return self.reading, self._of_cube(name, self.cube.token)

    @property
    def homes(self) -> tuple[Location, ...]:
        return self.cube.homes

    def why_outdated(self, name: str) -> str:
        return self.cube.why_outdated(name)

    def refuse_damage(self, names: Collection[str]) -> None:
        self.cube.refuse_damage(names)

    def probe_files(self, names: Sequence[str]) -> list[Location]:
        return self.cube.probe_files([name for name in names if name in self.cube.fields])

    def fetch(self, names: Sequence[str], region: Region) -> Fetch:
        held = {
            name: self._held[name][region[: self._held[name].ndim]]
            for name in names
            if name in self._held
        }
        sampled = {
            name: takes_nearest(self.fields[name].attrs)
            for name in names
            if name in self.cube.variables
        }
        passed = [name for name in names if name not in held and name not in sampled]
        touched = self._shape.pieces(region) if sampled else []
        pieces = [(p, self.cube.fetch(list(sampled), p.source)) for p in touched if p.source]
        direct = self.cube.fetch(passed, (*region[:2], slice(0, 1))) if passed else dict
        return partial(_assemble, held, direct, pieces, sampled, shape_of(region))


def _assemble(
    held: dict[str, np.ndarray],
    direct: Fetch,
    pieces: list[tuple[Piece, Fetch]],
    angles: dict[str, bool],
    shape: tuple[int, ...],
) -> dict[str, np.ndarray]:
    results = {name: np.full(shape, np.nan, np.float32) for name in angles}
    for piece, fetch in pieces:
        for name, values in fetch().items():
            results[name][piece.target] = piece.sample(values, angles[name])
    return held | direct() | results


def _digests(layer: Layer) -> list[str]:
    return [hashlib.sha256(z.tobytes()).hexdigest() for z in layer.maps.values()]


def _axes(
    shape: Layer | Polyline, cube: xr.Dataset | xr.DataArray, dims: Sequence[Any]
) -> tuple[tuple[str, ...], dict[Any, Any]]:
    """Give the dimensions and the coordinates of what is cut from a cube with these `dims`."""
    *lateral, vertical = dims
    coords = {name: cube[name].variable for name in ("spatial_ref",) if name in cube.coords}
    if isinstance(shape, Polyline):
        return ("trace", vertical), shape.coords | {vertical: cube[vertical].variable} | coords
    coords = {dim: cube[dim].variable for dim in lateral if dim in cube.coords} | coords
    if shape.proportions is None:
        return tuple(lateral), coords
    # The axis keeps its name, so that whatever takes a cube takes it. It numbers the slices.
    coords[vertical] = xr.Variable(vertical, np.arange(shape.shape[2], dtype=float), _SLICE_ATTRS)
    return tuple(dims), coords | {"proportion": (vertical, shape.proportions)}


def _extracted(data: xr.DataArray, extraction: Extraction) -> xr.DataArray:
    taken = take_array(data)
    cube = taken.data
    shape = extraction.on(Grid.of_coords(cube, cube.dims, taken.geometry))
    dims, coords = _axes(shape, cube, cube.dims)
    if isinstance(shape, Polyline):
        coords |= {name: ("trace", values) for name, values in shape.positions.items()}
    else:
        coords |= cube.isel({cube.dims[2]: 0}, drop=True).coords
        if "horizon" in shape.maps:
            coords["horizon"] = (dims, shape.maps["horizon"], cube[cube.dims[2]].attrs)
    return xr.DataArray(_sampled(cube, shape), coords, dims, data.name, data.attrs)


def _sampled(cube: xr.DataArray, shape: Layer | Polyline) -> Any:
    import dask.array as da  # slow to import

    lazy = isinstance(cube.data, da.Array)
    nearest = takes_nearest(cube.attrs)
    rows: dict[int, list[Any]] = {}
    for piece in shape.pieces(whole(shape.shape)):
        size = shape_of(piece.target)
        if piece.source is None:
            part = np.full(size, np.nan, np.float32)
        elif lazy:
            block = cube.data[piece.source].rechunk(-1)
            dropped = 2 if len(size) == 2 else None
            meta = np.empty((0,) * len(size), np.float32)
            part = block.map_blocks(
                piece.sample, nearest, drop_axis=dropped, chunks=size, meta=meta
            )
        else:
            part = piece.sample(cube.data[piece.source], nearest)
        rows.setdefault(piece.target[0].start, []).append(part if len(size) == 2 else [part])
    return (da if lazy else np).block(list(rows.values()))


def along_horizon(
    data: xr.DataArray,
    horizon: PathLike | xr.DataArray,
    *,
    offset: float = 0.0,
    window: float = 0.0,
    statistic: str = "mean",
    **file_options: Any,
) -> xr.DataArray:
    """The map of a cube on a horizon. Dask in gives Dask out, reading only what it touches.

    Parameters
    ----------
    data
        A cube of any variable.
    horizon
        A file of picks or any grid; or a map of z, on the cube's lines or in x and y.
    offset, window, statistic
        Shift the horizon down by `offset`, and take the ``"mean"``, ``"rms"``, ``"min"`` or
        ``"max"`` over a `window` centred there. Both are in the vertical axis' units.
    **file_options
        ``columns``, ``decimal``, ``null``, ``z_scale`` and ``name``, for a file that is ambiguous.

    Returns
    -------
    xarray.DataArray
        A map on the cube's lines, interpolated linearly between samples, with the picks as its
        ``horizon`` coordinate. It is NaN where there is no pick.

    Examples
    --------
    >>> import pcdask
    >>> survey = pcdask.synthetic.faulted_survey((48, 64, 32))
    >>> pcdask.along_horizon(survey.amplitude, survey.horizon, window=16, statistic="rms").dims
    ('inline', 'crossline')
    """
    given = {"offset": offset, "window": window, "statistic": statistic}
    return _extracted(data, Extraction.on_horizon(horizon, given | file_options))


def between_horizons(
    data: xr.DataArray,
    top: PathLike | xr.DataArray | float,
    base: PathLike | xr.DataArray | float,
    *,
    statistic: str = "mean",
    slices: int | None = None,
    **options: Any,
) -> xr.DataArray:
    """A statistic of a cube between two horizons, or proportional slices. Dask in gives Dask out.

    Parameters
    ----------
    data
        A cube of any variable.
    top, base
        Each is a horizon as for `along_horizon`, or a number.
    statistic
        The ``"mean"``, ``"rms"``, ``"min"`` or ``"max"`` of the samples from the top to the base.
    slices
        Give this many slices instead. The first lies on the top, and the last on the base.
    **options
        ``top_shift`` and ``base_shift``, and the file options of `along_horizon`.

    Returns
    -------
    xarray.DataArray
        A map, or a cube of slices with a ``proportion`` coordinate. It is NaN where a horizon has
        a gap, and where the two cross.

    Examples
    --------
    >>> import pcdask
    >>> survey = pcdask.synthetic.faulted_survey((48, 64, 32))
    >>> top = survey.horizon
    >>> pcdask.between_horizons(survey.amplitude, top, top + 24, slices=3).proportion.values
    array([0. , 0.5, 1. ])
    """
    given = {"top": top, "base": base, "statistic": statistic, "slices": slices}
    return _extracted(data, Extraction.between(given | options))


def along_line(
    data: xr.DataArray, points: Sequence[Sequence[float]] | PathLike, *, coordinates: str = "lines"
) -> xr.DataArray:
    """The section of a cube along a polyline. Dask in gives Dask out.

    Parameters
    ----------
    data
        A cube of any variable.
    points
        Two or more corners, or a file with one on each row.
    coordinates
        ``"lines"`` if they are (inline, crossline), or ``"xy"``.

    Returns
    -------
    xarray.DataArray
        As (trace, time), with a ``distance`` coordinate. Traces are a bin apart, and interpolated
        bilinearly.

    Examples
    --------
    >>> import pcdask
    >>> survey = pcdask.synthetic.faulted_survey((48, 64, 32))
    >>> section = pcdask.along_line(survey.amplitude, [(100, 300), (130, 340)])
    >>> round(float(section.distance[-1]))  # 50 bins of 25 m
    1250
    """
    if isinstance(points, str | os.PathLike) and (file := Location.of(points)).is_file():
        given = {} if coordinates == "lines" else {"coordinates": coordinates}  # the file may know
        return _extracted(data, Extraction.on_line(file, given))
    return _extracted(data, Extraction.on_line(points, {"coordinates": coordinates}))
