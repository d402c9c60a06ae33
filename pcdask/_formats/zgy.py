"""Petrel's ZGY files, which are read and written brick by brick through OpenZGY."""

import contextlib
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from pcdask._activity import Pass
from pcdask._errors import PcdaskError, flag, import_extra
from pcdask._files.identity import Source
from pcdask._files.location import Location
from pcdask._files.outputs import MARK, OutputFile
from pcdask._formats.crs import Crs, settled_units, xy_note
from pcdask._formats.options import ReadOptions
from pcdask._formats.scale import Scale, exported_axis, fill_of, finite
from pcdask._regions import Region, blocks, shape_of
from pcdask._report import Reporter
from pcdask._survey.placement import apply_affine, is_angular
from pcdask._survey.samples import Meaning
from pcdask._survey.survey import SOURCE_IS_FULL, Fetch, Field, Survey
from pcdask._survey.units import METRES, UNKNOWN, domain_of, in_usual_units, length_of

_GROUP = 4  # traces along each side of what ZFP compresses together
_LEAK = 0.15  # of a group's largest RMS; compression leaves less than this in a blank trace

MAGICS = (b"VBS\0", b"VCS\0")
_LONGEST_SECONDS = 0.05  # a larger interval is in milliseconds

_ATTRIBUTE = f"{MARK}: an attribute"  # a file's description; its traces of zeros are data

_TILE = (128, 128, 512)  # whole bricks, and 32 MB
_NARROWEST = 2**-12  # of its largest value: a range in which float32 tells 256 bins apart


def read_region(file: Any, region: Region, meaning: Meaning) -> tuple[np.ndarray, np.ndarray]:
    """The samples, and which traces are live. Beyond the window, only what tells that is read."""
    if file._meta._ih._srcdesc == _ATTRIBUTE:
        values = _read(file, region, meaning)
        return values, np.ones(values.shape[:2], bool)
    window = region[2]
    depth = file.size[2]
    groups = tuple(
        slice(part.start - part.start % _GROUP, min(part.stop + -part.stop % _GROUP, size))
        for part, size in zip(region[:2], file.size, strict=False)
    )
    is_lossy = "Compressed" in dict(_bricks(file, (*groups, slice(0, depth)))).values()
    traces = groups if is_lossy else region[:2]
    # Integers seldom hold 0 exactly, so a blank is the stored value nearest to it.
    bits = {"int8": 8, "int16": 16}.get(file.datatype.name)
    low, high = file.datarange
    silent = 0.51 * (high - low) / (2**bits - 1) if bits else 0.0
    amplitude = _read(file, (*traces, window), meaning)
    live = (np.abs(amplitude) > silent).any(axis=2)
    energy = np.zeros(live.shape)
    for start in range(0, depth, file.bricksize[2]):
        part = slice(start, min(start + file.bricksize[2], depth))
        if window.start <= part.start and part.stop <= window.stop:
            values = amplitude[..., part.start - window.start : part.stop - window.start]
        elif is_lossy or not live.all():
            values = _read(file, (*traces, part), meaning)
            live |= (np.abs(values) > silent).any(axis=2)
        else:
            continue
        if is_lossy:
            energy += np.nansum(np.square(values, dtype=float), axis=2)
    if is_lossy:
        live &= energy > _LEAK**2 * _largest_in_groups(energy)
    amplitude[~live] = np.nan
    pairs = zip(region, traces, strict=False)
    inner = tuple(slice(part.start - read.start, part.stop - read.start) for part, read in pairs)
    return amplitude[inner], live[inner]


def _largest_in_groups(values: np.ndarray) -> np.ndarray:
    for axis, size in enumerate(values.shape):
        largest = np.maximum.reduceat(values, np.arange(0, size, _GROUP), axis)
        values = largest.take(np.arange(size) // _GROUP, axis)
    return values


def _read(file: Any, region: Region, meaning: Meaning) -> np.ndarray:
    values = np.empty(shape_of(region), np.float32)
    file.read(tuple(part.start for part in region), values)
    values = meaning(values)
    for brick, status in _bricks(file, region):
        if status == "Missing":
            places = zip(brick, file.bricksize, region, strict=True)
            ends = ((n * side - part.start, side) for n, side, part in places)
            values[tuple(slice(max(start, 0), start + side) for start, side in ends)] = np.nan
    return values


def _probe(file: Any) -> np.ndarray:
    """Some whole traces from a corner and from the middle."""
    rows, cols, samples = file.size
    corners = sorted({(0, 0), (rows // 2, cols // 2)})
    patches = [np.zeros((min(16, rows - i), min(16, cols - j), samples), "f4") for i, j in corners]
    for corner, patch in zip(corners, patches, strict=True):
        file.read((*corner, 0), patch)
    return np.concatenate([patch.reshape(-1, samples) for patch in patches])


def _bricks(file: Any, region: Region) -> list[tuple[tuple[int, ...], str]]:
    """Each with how it is stored. OpenZGY's public calls read one that is missing as a constant."""
    spans = (
        range(part.start // side, (part.stop - 1) // side + 1)
        for part, side in zip(region, file.bricksize, strict=True)
    )
    find = file._accessor._getBrickFilePosition
    return [(brick, find(*brick, 0)[0].name) for brick in product(*spans)]


def openzgy(purpose: str) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that it cannot reach a cloud service
        return import_extra("openzgy.api", "zgy", purpose)


@contextlib.contextmanager
def _reader(location: Location) -> Iterator[Any]:
    api = openzgy("Reading ZGY")
    try:
        with api.ZgyReader(location.address) as reader:
            yield reader
    except (OSError, PcdaskError):
        raise
    except Exception as error:  # a damaged file fails anywhere inside the library
        raise PcdaskError(
            f"{location} cannot be read as ZGY ({error or type(error).__name__}). Copy it again, "
            "or export it from Petrel as SEG-Y."
        ) from error


class ZgySurvey(Survey):
    """A ZGY file as a survey."""

    def __init__(self, location: Location, options: ReadOptions) -> None:
        axes_options = ("interval", "start", "domain", "units", "crs", "xy_units")
        options.allow_only("a ZGY file", *axes_options, "null_value", "zero_level")
        if not location.local:
            raise PcdaskError(f"{location}: ZGY files are read from disk only. Copy it there.")
        self.location = location
        self.sources = {"": Source(location)}
        self.reading = options.given()
        self._said: list[str] = []
        with _reader(location) as file:
            size = tuple(map(int, file.size))
            corners = np.array(file.corners or [(0, 0)] * 4, float)
            lines = zip(file.annotstart, file.annotinc, size, strict=False)
            axes = [first + (step or 1) * np.arange(count) for first, step, count in lines]
            vertical = self._vertical(file, options)
            probe = _probe(file)
            zero = 0 if file._meta._ih._srcdesc == _ATTRIBUTE else options.zero_level
            self._meaning = Meaning.of_traces(location, probe, options.null_value, zero)
            self._said += self._meaning.notes(probe)
            xy_units, factor = self._length_units(
                file.hunitname, file.hunitdim.name, float(f"{file.hunitfactor:.7g}")
            )
        self._flips = tuple(bool(axis[-1] < axis[0]) for axis in axes)
        axes = [np.sort(a).astype(int if (a == a.round()).all() else float) for a in axes]
        self.dims = ("inline", "crossline", str(vertical.dims[0]))
        self.frame = xr.Dataset(coords=dict(zip(self.dims, (*axes, vertical), strict=True)))
        if options.crs:
            self.frame = Crs.of(options.crs).on(self.frame)
        steps = (corners[1:3] - corners[0]) / np.maximum(np.array(size[:2]) - 1, 1)[:, None]
        self._placement = (1 if options.xy_units else factor) * np.vstack([corners[0], steps])
        self.fields = {
            "amplitude": Field(self.dims, size, "f4", {"long_name": "amplitude"}),
            "trace_mask": Field(self.dims[:2], size[:2], "bool", {SOURCE_IS_FULL: 1}),
        }
        if steps.any():
            xy_units = settled_units(location, xy_units, options)
            self._said.append(xy_note(xy_units))
            units = {"units": xy_units} if xy_units else {}
            self.fields |= {
                n: Field(self.dims[:2], size[:2], "f8", units) for n in ("cdp_x", "cdp_y")
            }
        self.notes = self._said

    def _length_units(self, name: str, dimension: str, metres: float) -> tuple[str, float]:
        """The factor counts, and the name is a label, unless the factor was left at 1."""
        named = in_usual_units(name)
        is_unset = metres == 1 and (dimension == "unknown" or named[0] not in METRES)
        if is_unset or dimension == "arcangle" or not 1e-6 < metres < 1e6:
            return named
        found = length_of(metres)
        if metres == 1 and named != found:
            self._said.append(f"A unit is named {name}, but its factor says metres.")
            return "", 1
        return found

    def _vertical(self, file: Any, options: ReadOptions) -> xr.Variable:
        stated = {"time": "time", "length": "depth"}.get(file.zunitdim.name)
        stated = stated or domain_of(file.zunitname)
        domain = options.domain or stated or "time"
        if not (options.domain or stated):
            self._said.append(
                f"Nothing states the domain, so it is taken as time; {flag('domain')} sets it."
            )
        size = float(f"{file.zunitfactor:.7g}")  # of the unit, in seconds or metres
        if domain == "time":
            units = "ms"
            factor = self._to_milliseconds(file, size if stated != "depth" else 1, options)
        else:
            is_length = stated != "time"
            about = (file.zunitname, file.zunitdim.name, size) if is_length else ("", "", 1)
            units, factor = self._length_units(*about)
            if options.units or units not in ("m", "ft"):
                if not options.units:
                    self._said.append(f"The units of depth are unknown; {flag('units')} sets them.")
                units = options.units or UNKNOWN
                factor = 1.0
        start, step = (factor * float(f"{value:.7g}") for value in (file.zstart, file.zinc))
        if (step := options.interval or step) <= 0:
            raise PcdaskError(
                f"{self.location} has a sample interval of {step:g}. Pass {flag('interval')}."
            )
        values = (start if options.start is None else options.start) + step * np.arange(
            file.size[2]
        )
        return xr.Variable(domain, np.round(values, 9) + 0.0, {"units": units})

    def _to_milliseconds(self, file: Any, seconds: float, options: ReadOptions) -> float:
        if seconds != 1 and 1e-12 < seconds < 1e6:
            return 1000 * seconds
        # Some writers leave the factor at 1, for seconds and milliseconds alike.
        units, factor = in_usual_units(file.zunitname)
        if units == "ms" and (factor != 1 or abs(file.zinc) >= _LONGEST_SECONDS):
            return factor
        if options.interval or abs(file.zinc) >= _LONGEST_SECONDS:
            return 1.0
        self._said.append(f"The interval of {file.zinc:g} is taken as seconds.")
        return 1000.0

    def fetch(self, names: Sequence[str], region: Region) -> Fetch:
        return _Tile(
            self.location,
            self.shape,
            self._flips,
            self._placement,
            self._meaning,
            region,
            tuple(names),
        )

    def describe(self) -> dict[str, Any]:
        return {"kind": "ZGY"}


@dataclass(frozen=True)
class _Tile:
    """A task that reads one region of a ZGY file."""

    location: Location
    size: tuple[int, ...]
    flips: tuple[bool, ...]  # whether the file's lines descend
    placement: np.ndarray
    meaning: Meaning
    region: Region
    names: tuple[str, ...]

    def __call__(self) -> dict[str, np.ndarray]:
        parts = zip(self.region, self.size, self.flips, strict=False)
        rows, cols = ((n - 1 - np.arange(n) if flip else np.arange(n))[p] for p, n, flip in parts)
        xy = apply_affine(self.placement, rows[:, None], cols)
        found = {"cdp_x": xy[..., 0], "cdp_y": xy[..., 1]}
        if {"amplitude", "trace_mask"} & set(self.names):
            stored = (
                *(slice(int(n.min()), int(n.max()) + 1) for n in (rows, cols)),
                self.region[2],
            )
            with _reader(self.location) as file:
                amplitude, live = read_region(file, stored, self.meaning)
            order = tuple(slice(None, None, -1 if flip else 1) for flip in self.flips)
            found |= {
                "amplitude": np.ascontiguousarray(amplitude[order]),
                "trace_mask": live[order],
            }
        return {name: found[name] for name in self.names}


def write_zgy(
    survey: Survey,
    name: str,
    target: OutputFile,
    bits: int,
    interval: float | None,
    reporter: Reporter,
) -> None:
    if len(survey.dims) != 3:
        raise PcdaskError(f"ZGY holds cubes, and {name} is 2D. Export it as .sgy, .tif or .txt.")
    api = openzgy("Writing ZGY")
    tiles = list(blocks(survey.shape, _TILE))
    fill = fill_of(survey, name)
    scale = Scale.of(survey, name, bits, fill, tiles, reporter) if bits < 32 else None
    about = _axes(survey, exported_axis(survey, interval), api) | {
        "datatype": api.SampleDataType.float
    }
    if scale:
        # The values of the lowest and the highest whole number, which is how ZGY states a scale.
        limit = 2 ** (bits - 1)
        about["datatype"] = api.SampleDataType[f"int{bits}"]
        about["datarange"] = (-limit * scale.step, (limit - 1) * scale.step)
        reporter.say(f"Each value is {scale.step:g} times the stored number.")
    try:
        with target.replacing() as partial, api.ZgyWriter(str(partial), **about) as file:
            if name != "amplitude":
                _describe_as_attribute(file._meta)
            with reporter.progress(Pass("export", len(tiles))) as finish_one:
                for region in tiles:
                    values = finite(survey.fetch([name], region)()[name], fill)
                    corner = tuple(part.start for part in region)
                    file.write(corner, scale.stored(values) if scale else values)
                    finish_one()
            reporter.say("Making the coarser copies that ZGY has for display.")
            if not scale:
                _suit_histogram(file._accessor)
    except Exception as error:
        if "Short write" in str(error):
            raise target.cut_short(error) from None
        raise


def _describe_as_attribute(meta: Any) -> None:
    """OpenZGY has no option for it. The text takes some of the padding after the headers."""
    if meta._oh._bricklupoff + meta._oh._bricklupsize + len(_ATTRIBUTE) <= meta._data_beg:
        meta._ih._srcdesc = _ATTRIBUTE


def _suit_histogram(accessor: Any) -> None:
    """OpenZGY fails on a range that float32 cannot cut into bins, and has no option for it."""
    low, high = np.clip([accessor._sample_min, accessor._sample_max], -1e38, 1e38).tolist()
    least = max(_NARROWEST * max(-low, high), 1e-30)
    if high > low:
        accessor._sample_min = min(low, high - least)
        accessor._sample_max = high


def _axes(survey: Survey, vertical: xr.DataArray, api: Any) -> dict[str, Any]:
    axes = [survey.frame[dim].values.astype(float) for dim in survey.dims[:2]]
    axes.append(vertical.values)
    if survey.dims[:2] == ("y", "x"):
        axes[:2] = (1.0 + np.arange(size) for size in survey.shape[:2])
    steps = [(axis[-1] - axis[0]) / (len(axis) - 1) if len(axis) > 1 else 1.0 for axis in axes]
    geometry = survey.geometry
    units = vertical.attrs["units"]
    about: dict[str, Any] = {
        "size": survey.shape,
        "annotstart": (axes[0][0], axes[1][0]),
        "annotinc": tuple(steps[:2]),
        "zstart": axes[2][0],
        "zinc": steps[2],
    }
    # A unit's factor is its size in seconds or metres.
    kind = api.UnitDimension.time if units == "ms" else api.UnitDimension.length
    size = 0.001 if units == "ms" else METRES.get(units, 1.0)
    about |= {"zunitdim": kind, "zunitname": units, "zunitfactor": size}
    if geometry.placement is None:
        return about
    last_row, last_col = np.subtract(survey.shape[:2], 1)
    rows = np.array([0, last_row, 0, last_row])
    cols = np.array([0, 0, last_col, last_col])
    units, factor = in_usual_units(geometry.length_units)
    about["corners"] = (factor * apply_affine(geometry.placement, rows, cols)).tolist()
    if units == UNKNOWN:
        return about
    kind = api.UnitDimension.arcangle if is_angular(units) else api.UnitDimension.length
    radians = np.radians(1 / 3600 if units == "arcseconds" else 1)
    size = radians if is_angular(units) else METRES.get(units, 1.0)
    return about | {"hunitdim": kind, "hunitname": units, "hunitfactor": size}
