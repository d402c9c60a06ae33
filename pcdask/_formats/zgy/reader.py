"""A ZGY file as a survey."""

import contextlib
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pcdask._errors import PcdaskError, import_extra
from pcdask._files.identity import Source
from pcdask._files.location import Location
from pcdask._formats.crs import Crs
from pcdask._formats.options import ReadOptions
from pcdask._formats.zgy.bricks import read_region
from pcdask._regions import Region
from pcdask._survey.placement import apply_affine
from pcdask._survey.survey import SOURCE_IS_FULL, Fetch, Field, Survey
from pcdask._survey.units import METRES, domain_of, in_usual_units, length_of

MAGICS = (b"VBS\0", b"VCS\0")
_LONGEST_SECONDS = 0.05  # a larger interval is in milliseconds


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
        options.allow_only(
            "a ZGY file", "interval", "start", "domain", "units", "null_value", "crs"
        )
        if not location.local:
            raise PcdaskError(f"{location}: ZGY files are read from disk only. Copy it there.")
        self.location = location
        self._null = options.null_value
        self.sources = {"": Source(location)}
        self.reading = options.given()
        self._said: list[str] = []
        self._doubts: list[str] = []
        with _reader(location) as file:
            size = tuple(map(int, file.size))
            corners = np.array(file.corners or [(0, 0)] * 4, float)
            lines = zip(file.annotstart, file.annotinc, size, strict=False)
            axes = [first + (step or 1) * np.arange(count) for first, step, count in lines]
            vertical = self._vertical(file, options)
            xy_units, factor = self._length_units(
                file.hunitname, file.hunitdim.name, float(f"{file.hunitfactor:.7g}")
            )
        self._flips = tuple(bool(axis[-1] < axis[0]) for axis in axes)
        axes = [np.sort(a).astype(int if (a == a.round()).all() else float) for a in axes]
        self.dims = ("inline", "crossline", str(vertical.dims[0]))
        self.frame = xr.Dataset(coords=dict(zip(self.dims, (*axes, vertical), strict=True)))
        if options.crs:
            crs = Crs.of(options.crs)
            self.frame = crs.on(self.frame)
            xy_units = crs.settle_units(xy_units, self._doubts)
        steps = (corners[1:3] - corners[0]) / np.maximum(np.array(size[:2]) - 1, 1)[:, None]
        self._placement = factor * np.vstack([corners[0], steps])
        self.fields = {
            "amplitude": Field(self.dims, size, "f4", {"long_name": "amplitude"}),
            "trace_mask": Field(self.dims[:2], size[:2], "bool", {SOURCE_IS_FULL: 1}),
        }
        if steps.any():
            units = {"units": xy_units} if xy_units else {}
            self.fields |= {
                n: Field(self.dims[:2], size[:2], "f8", units) for n in ("cdp_x", "cdp_y")
            }
        self.notes = self._said
        self.warnings = self._doubts

    def _length_units(self, name: str, dimension: str, metres: float) -> tuple[str, float]:
        """The factor counts, and the name is a label, unless neither was filled in."""
        named = in_usual_units(name)
        is_unset = metres == 1 and (dimension == "unknown" or named[0] not in METRES)
        if is_unset or dimension == "arcangle" or not 1e-6 < metres < 1e6:
            return named
        found = length_of(metres)
        if metres == 1 and named != found:
            self._doubts.append(
                f"A unit is named {name}, but its factor says metres, which counts."
            )
        return found

    def _vertical(self, file: Any, options: ReadOptions) -> xr.Variable:
        stated = {"time": "time", "length": "depth"}.get(file.zunitdim.name)
        stated = stated or domain_of(file.zunitname)
        domain = options.domain or stated or "time"
        if not (options.domain or stated):
            self._said.append(
                "Nothing states the domain, so it is taken as time; --domain sets it."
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
                    self._doubts.append("Depths are taken as metres. For feet, pass --units ft.")
                units = options.units or "m"
                factor = 1.0
        start, step = (factor * float(f"{value:.7g}") for value in (file.zstart, file.zinc))
        if (step := options.interval or step) <= 0:
            raise PcdaskError(
                f"{self.location} has a sample interval of {step:g}. Pass --interval."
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
            self._null,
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
    null: float | None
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
                amplitude, live = read_region(file, stored, self.null)
            order = tuple(slice(None, None, -1 if flip else 1) for flip in self.flips)
            found |= {
                "amplitude": np.ascontiguousarray(amplitude[order]),
                "trace_mask": live[order],
            }
        return {name: found[name] for name in self.names}
