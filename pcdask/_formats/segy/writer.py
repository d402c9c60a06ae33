"""Write a variable as revision 1 SEG-Y, tile by tile."""

import itertools
import json
import struct
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr
from segyio import BinField, TraceField

from pcdask._activity import Pass
from pcdask._errors import PcdaskError, PcdaskWarning, flag
from pcdask._files.identity import fingerprint
from pcdask._files.outputs import MARK, OutputFile
from pcdask._files.resumable import in_pieces
from pcdask._formats.scale import Scale, exported_axis, fill_of
from pcdask._formats.segy import textual
from pcdask._formats.segy.coordinates import PACKED
from pcdask._formats.segy.layout import FILE_HEADER, TRACE_HEADER
from pcdask._formats.segy.samples import IBM, IEEE, to_ibm
from pcdask._formats.segy.traces import Headers, scale_factor, scaled, seconds_of_arc
from pcdask._regions import Region, blocks, whole
from pcdask._report import Reporter
from pcdask._survey.dataset import DatasetSurvey
from pcdask._survey.roles import vertical_of
from pcdask._survey.survey import PER_TRACE, SOURCE_IS_FULL, Survey
from pcdask._survey.units import in_usual_units
from pcdask._version import __version__

_TILE_BYTES = 128 << 20  # of traces that are held at a time
_FORMAT_CODES = {8: 8, 16: 3, 32: IEEE}  # by bits
_SEISMIC = 1  # the standard's trace identification codes
_DEAD = 2
_LINE_BYTES = {"inline": TraceField.INLINE_3D, "crossline": TraceField.CROSSLINE_3D}
_FIELD_STARTS = sorted({int(field) for field in TraceField.enums()})
_OTHER_XY_BYTES = range(TraceField.SourceX, TraceField.GroupY + 1, 4)
_OTHER_TIME_BYTES = range(TraceField.SourceUpholeTime, TraceField.MuteTimeEND + 1, 2)


@dataclass(frozen=True)
class CubeOptions:
    """How the samples are stored, which traces are written, and what the header says."""

    ibm: bool = False
    traces: str = "source"  # or "all", or "live"
    bits: int = 32
    interval: float | None = None  # for an axis that only counts
    text: str = ""  # that the textual header carries before its own cards
    source: str = ""  # the name of the file that an array was read from


def signature(survey: Survey, name: str, style: CubeOptions) -> str:
    """The first card, by which an export is known to be up to date."""
    axes = [(survey.frame[dim].values.tolist(), survey.frame[dim].attrs) for dim in survey.dims]
    edition = fingerprint(survey.edition(name), name, style, axes)
    return f"{MARK} {__version__} FROM {edition}"


def write_segy(
    survey: Survey, name: str, target: OutputFile, style: CubeOptions, reporter: Reporter
) -> None:
    """If it is cut short, the same call carries on from the last tile that reached the disk."""
    if not vertical_of(survey.dims):
        raise PcdaskError(f"{name} is a map, which SEG-Y cannot hold. Export it as .tif or .txt.")
    fill = fill_of(survey, name)
    first_card = signature(survey, name, style)
    survey = _with_lines(survey)
    writer = _Writer(survey, name, style, fill)
    tiles = list(writer.tiles())
    if style.bits < 32:
        writer.scale = Scale.of(survey, name, style.bits, fill, tiles, reporter)
        reporter.say(f"Each value is {writer.scale.step:g} times the stored number.")
    header = writer.file_header(first_card)
    edition = fingerprint(header.hex(), tiles)  # the header names the variable's content
    with in_pieces(target, len(header) + writer.size, edition, survey.location.exists()) as pieces:
        if pieces.done:
            done = f"{pieces.done} of {len(tiles)} tiles are done"
            reporter.say(f"Resuming {target.location.name}: {done}.")
        pieces.file.seek(0)
        pieces.file.write(header)
        with reporter.progress(Pass("export", len(tiles), pieces.done)) as finish_one:
            for region in tiles[pieces.done :]:
                for first, records in writer.lines(region):
                    pieces.file.seek(len(header) + first * records.shape[1])
                    pieces.file.write(records.data)
                pieces.finish_one()
                finish_one()


def _with_lines(survey: Survey) -> Survey:
    """A cube on y and x gets line numbers from 1, and those axes become each trace's position."""
    if survey.dims[:2] != ("y", "x"):
        return survey
    dataset = survey.to_dataset()
    lines = ("inline", "crossline")
    if "cdp_x" not in dataset.coords:
        y, x = (each.variable.to_base_variable() for each in xr.broadcast(dataset.y, dataset.x))
        dataset = dataset.assign_coords(cdp_x=x, cdp_y=y)
    numbers = {dim: 1 + np.arange(size) for dim, size in zip(lines, survey.shape, strict=False)}
    dataset = dataset.rename(y=lines[0], x=lines[1]).assign_coords(numbers)
    editions = [survey.edition(name) for name in survey.variables]
    return DatasetSurvey(
        survey.location, dataset.assign_attrs(pcdask_format=0), (*lines, survey.dims[2]), editions
    )


class _Writer:
    """Makes the bytes of one variable's SEG-Y file."""

    def __init__(self, survey: Survey, name: str, style: CubeOptions, fill: float) -> None:
        self._fill = fill
        self.scale: Scale | None = None  # for whole numbers
        self._survey = survey
        self._name = name
        self._style = style
        self._ibm = style.ibm
        self._field = survey.variable(name)
        self._vertical = exported_axis(survey, style.interval)
        self._xy_units, self._xy_factor = in_usual_units(survey.xy_units)
        self._interval, self._delay, self._time_scalar = _vertical_fields(self._vertical.values)
        live = np.ones(survey.shape[:-1], bool)
        if "trace_mask" in survey.fields:
            for region in self.tiles():
                live[region[:-1]] = survey.fetch(["trace_mask"], region)()["trace_mask"]
        if not live.any():
            raise PcdaskError(
                f"{survey.location} has no live traces, so there is nothing to export."
            )
        is_full = style.traces == "all" or (style.traces == "source" and self._was_full(live))
        self._live = live.reshape(-1, live.shape[-1])
        self._written = self._live | is_full
        self._line_starts = np.concatenate([[0], np.cumsum(self._written.sum(axis=1))])
        trace_bytes = TRACE_HEADER + style.bits // 8 * self._vertical.size
        self._numbers = self._line_numbers()
        self.size = int(self._line_starts[-1]) * trace_bytes  # without the file's headers
        self._xy_scalar = self._choose_xy_scalar(live)

    def _line_numbers(self) -> dict[int, np.ndarray]:
        """By header byte. A section that was cut from a cube keeps its line's number too."""
        survey = self._survey
        found = {}
        for axis, (dim, byte) in enumerate(_LINE_BYTES.items()):
            if dim not in survey.frame.variables or survey.frame[dim].ndim > 1:
                continue
            values = survey.frame[dim].values
            if (values != np.rint(values)).any():
                raise PcdaskError(
                    f"SEG-Y holds whole line numbers, and {dim} has fractions. Number it anew."
                )
            is_column = len(survey.dims) == 3 and axis == 0
            found[byte] = np.broadcast_to(
                values[:, None] if is_column else values, self._live.shape
            )
        if len(survey.dims) == 2 and "trace_headers" not in survey.fields:
            # Programs load a 2D line by its CDP, which must count up.
            own = survey.frame[survey.dims[0]].values
            is_count = own.dtype.kind in "iu" and own[0] > 0 and (np.diff(own) > 0).all()
            cdp = own if is_count else 1 + np.arange(len(own))
            found[TraceField.CDP] = np.broadcast_to(cdp, self._live.shape)
        return found

    def _was_full(self, live: np.ndarray) -> bool:
        """Whether the source had a trace in every cell. Older stores show it by their headers."""
        survey = self._survey
        if live.all() or survey.fields["trace_mask"].attrs.get(SOURCE_IS_FULL):
            return True
        return "trace_headers" in survey.fields and all(
            survey.fetch(["trace_headers"], region)()["trace_headers"].any(axis=-1).all()
            for region in self.tiles()
            if not live[region[:-1]].all()
        )

    def _choose_xy_scalar(self, live: np.ndarray) -> int:
        """One for the file, since many loaders read only the first trace's.

        It is the source's own, or else the coarsest, that holds every position exactly; failing
        that, the finest that fits.
        """
        survey = self._survey
        exact = [1, -10, -100, -1000, -10000]
        largest = 0.0
        if "trace_headers" in survey.fields:
            cell = (slice(i, i + 1) for i in np.unravel_index(live.argmax(), live.shape))
            raw = survey.fetch(["trace_headers"], (*cell, slice(0, survey.shape[-1])))()
            first = Headers(self._big_endian(raw["trace_headers"].reshape(1, -1)), ">")
            own = int(first.field(TraceField.SourceGroupScalar, "i2")[0])
            exact.insert(0, own or 1)  # some loaders multiply by a scalar of 0
        for region in self.tiles() if "cdp_x" in survey.fields else ():
            tile = survey.fetch(["cdp_x", "cdp_y"], region)()
            xy = self._xy_factor * np.nan_to_num([v[live[region[:-1]]] for v in tile.values()])
            exact = [scalar for scalar in exact if _holds(scalar, xy)]
            largest = max(largest, np.abs(xy).max(initial=0))
        choices = (*exact, -10000, -1000, -100, -10, 1, 10, 100, 1000)
        return next((scalar for scalar in choices if _stored(largest, scalar) < 2**31), 10000)

    def _big_endian(self, stored: np.ndarray) -> np.ndarray:
        little = self._survey.fields["trace_headers"].attrs.get("byte_order") == "little"
        return stored[:, _SWAP_FIELDS if little else slice(TRACE_HEADER)]

    def tiles(self) -> Iterator[Region]:
        return blocks(self._survey.shape, self._tile_shape())

    def _tile_shape(self) -> tuple[int, ...]:
        """Whole traces under one stored chunk, or a part of it if they are too long for that."""
        *lateral, samples = self._survey.shape
        traces = max(1, _TILE_BYTES // (4 * samples + TRACE_HEADER))
        if len(lateral) == 1:
            return min(traces, 4096), samples
        rows, cols = (self._field.chunks or (128, 128))[:2]
        cols = min(cols, traces)
        return min(rows, max(1, traces // cols)), cols, samples

    def file_header(self, first_card: str) -> bytes:
        text = textual.encode(first_card, self._style.text, self._description())
        units = self._vertical.attrs.get("units")
        lengths = self._xy_units if "cdp_x" in self._survey.fields else units
        binary = bytearray(FILE_HEADER)
        for byte, value in {
            BinField.Traces: 1,
            BinField.Interval: self._interval,
            BinField.IntervalOriginal: self._interval,
            BinField.Samples: self._vertical.size,
            BinField.SamplesOriginal: self._vertical.size,
            BinField.Format: IBM if self._ibm else _FORMAT_CODES[self._style.bits],
            BinField.EnsembleFold: 1,
            BinField.SortingCode: 4,  # horizontally stacked
            BinField.MeasurementSystem: {"m": 1, "ft": 2}.get(str(lengths), 0),
            BinField.SEGYRevision: 0x0100,
            BinField.TraceFlag: 1,
            BinField.ExtendedHeaders: len(text) // textual.SIZE - 1,
        }.items():
            struct.pack_into(">H", binary, byte - 1, value)
        return text[: textual.SIZE] + bytes(binary[textual.SIZE :]) + text[textual.SIZE :]

    def _description(self) -> list[str]:
        frame = self._survey.frame
        attrs = self._field.attrs
        axis = self._vertical
        lines = (
            ["INLINE: BYTES 189-192   CROSSLINE: BYTES 193-196"] if self._numbers else ["2D LINE"]
        )
        kind = (
            f"{self.scale.bits}-BIT INTEGER"
            if self.scale
            else f"{'IBM' if self._ibm else 'IEEE'} FLOAT"
        )
        return [
            f"SOURCE FILE: {self._survey.source_name(self._style.source)}",
            f"DOMAIN: {'DEPTH' if axis.name == 'depth' else 'TIME'}   UNITS: "
            f"{axis.attrs.get('units', '')}",
            f"FIRST SAMPLE: {axis.values[0]:g}   INTERVAL: {self._interval / 1000:g}   SAMPLES: "
            f"{axis.size}",
            f"FORMAT: {kind}, BIG-ENDIAN. NO-DATA SAMPLES ARE {self._fill:g}",
            *([textual.scale_card(self.scale.step)] if self.scale else []),
            *lines,
            "CDP X: BYTES 181-184   CDP Y: BYTES 185-188   SCALAR: BYTES 71-72",
            *([f"XY UNITS: {self._xy_units}"] if self._xy_units else []),
            "FIRST SAMPLE: BYTES 109-110   TIME SCALAR: BYTES 215-216",
            "   ".join(
                f"{d.upper()}S: {frame[d].values[0]} TO {frame[d].values[-1]}"
                for d in self._survey.dims[:-1]
            ),
            f"ATTRIBUTE: {self._name} ({attrs.get('long_name', self._name)})   UNITS: "
            f"{attrs.get('units', 'none')}",
            *([f"MADE FROM: {attrs.get('source')}"] if "pcdask_attribute" in attrs else []),
            "PARAMETERS: "
            + (
                ", ".join(f"{k}={v}" for k, v in json.loads(attrs.get("parameters", "{}")).items())
                or "none"
            ),
        ]

    def lines(self, region: Region) -> Iterator[tuple[int, np.ndarray]]:
        """For each line of a tile: its first trace's number in the file, and its records."""
        survey = self._survey
        names = [self._name, *(n for n in PER_TRACE if n in survey.fields and n != "trace_mask")]
        tile = survey.fetch(names, region)()
        if len(region) == 2:
            tile = {name: values[None] for name, values in tile.items()}
            region = (*whole([1]), *region)
        return itertools.chain.from_iterable(
            self._line(
                {name: values[row - region[0].start] for name, values in tile.items()},
                row,
                region[1],
            )
            for row in range(region[0].start, region[0].stop)
        )

    def _line(
        self, line: dict[str, np.ndarray], row: int, cols: slice
    ) -> list[tuple[int, np.ndarray]]:
        written = self._written[row, cols]
        if not written.any():
            return []
        line = {name: values[written] for name, values in line.items()}
        samples = line[self._name].astype(np.float32, copy=False)
        is_known = np.isfinite(samples)
        samples[~is_known] = self._fill
        stored = self.scale.stored(samples) if self.scale else samples
        stored = to_ibm(stored) if self._ibm else stored
        records = np.zeros((len(samples), TRACE_HEADER + stored[0].nbytes), np.uint8)
        records[:, TRACE_HEADER:].view(stored.dtype.newbyteorder(">"))[:] = stored
        headers = Headers(records[:, :TRACE_HEADER], ">")
        first = int(self._line_starts[row] + self._written[row, : cols.start].sum())
        if "trace_headers" in line:
            headers.raw[:] = self._big_endian(line["trace_headers"])
        else:
            headers.view(TraceField.TRACE_SEQUENCE_FILE)[:] = first + 1 + np.arange(len(samples))
        for byte, numbers in self._numbers.items():
            headers.view(byte)[:] = numbers[row, cols][written]
        self._set_vertical(headers)
        codes = np.where(self._live[row, cols][written] & is_known.any(axis=1), _SEISMIC, _DEAD)
        headers.view(TraceField.TraceIdentificationCode, "i2")[:] = codes
        headers.view(TraceField.TraceWeightingFactor, "i2")[:] = 0  # the samples hold it now
        if self.scale:  # the standard's place for it, as a whole number and a power of ten
            digits, _, power = f"{self.scale.step:.5e}".replace(".", "").partition("e")
            headers.view(TraceField.TransductionConstantMantissa)[:] = int(digits)
            headers.view(TraceField.TransductionConstantPower, "i2")[:] = int(power) - 5
        if self._xy_units == "arcseconds":
            _unpack_angles(headers)
        if unit_code := {"arcseconds": 2, "degrees": 3}.get(self._xy_units):
            headers.view(TraceField.CoordinateUnits, "i2")[:] = unit_code
        xy = (
            np.column_stack([line["cdp_x"], line["cdp_y"]])
            if "cdp_x" in line
            else np.zeros((len(samples), 2))
        )
        _set_coordinates(headers, self._xy_factor * np.nan_to_num(xy), self._xy_scalar)
        return [(first, records)]

    def _set_vertical(self, headers: Headers) -> None:
        if (headers.time_scalars != self._time_scalar).any():
            _rescale(headers, _OTHER_TIME_BYTES, "i2", headers.time_scalars, self._time_scalar)
        headers.view(TraceField.ScalarTraceHeader, "i2")[:] = self._time_scalar
        headers.view(TraceField.DelayRecordingTime, "i2")[:] = self._delay
        headers.view(TraceField.TRACE_SAMPLE_COUNT, "u2")[:] = self._vertical.size
        headers.view(TraceField.TRACE_SAMPLE_INTERVAL, "u2")[:] = self._interval
        if not self._delay:  # a lag would be taken for the start
            for byte in (TraceField.LagTimeA, TraceField.LagTimeB):
                headers.view(byte, "i2")[:] = 0


def _swap_fields() -> np.ndarray:
    """The byte permutation that turns each standard field from little- to big-endian."""
    bounds = itertools.pairwise([*_FIELD_STARTS, TRACE_HEADER + 1])
    return np.concatenate([np.arange(start - 1, stop - 1)[::-1] for start, stop in bounds])


_SWAP_FIELDS = _swap_fields()


def _stored(values: np.ndarray | float, scalars: np.ndarray | float) -> np.ndarray:
    multiplier, divisor = scale_factor(scalars)
    return np.rint(values * divisor / multiplier)


def _rescale(
    headers: Headers, places: range, kind: str, old: np.ndarray, new: np.ndarray | int
) -> None:
    """Keep the meaning of the other fields under a changed scalar; blank any that cannot fit."""
    for byte in places:
        values = _stored(scaled(headers.field(byte, kind), old), new)
        headers.view(byte, kind)[:] = np.where(np.abs(values) <= np.iinfo(kind).max, values, 0)


def _unpack_angles(headers: Headers) -> None:
    """The source's and the group's positions become seconds of arc, as the CDP's did."""
    is_packed = headers.field(TraceField.CoordinateUnits, "i2") == PACKED
    scalars = headers.field(TraceField.SourceGroupScalar, "i2")
    for byte in _OTHER_XY_BYTES if is_packed.any() else ():
        seconds = np.nan_to_num(seconds_of_arc(scaled(headers.field(byte), scalars)))
        headers.view(byte)[is_packed] = _stored(seconds, scalars)[is_packed]


def _holds(scalar: int, values: np.ndarray | float) -> bool:
    return bool((np.abs(scaled(_stored(values, scalar), scalar) - values) < 1e-6).all())


def _set_coordinates(headers: Headers, xy: np.ndarray, scalar: int) -> None:
    old = headers.field(TraceField.SourceGroupScalar, "i2")
    if (old != scalar).any():
        _rescale(headers, _OTHER_XY_BYTES, "i4", old, scalar)
    headers.view(TraceField.SourceGroupScalar, "i2")[:] = scalar
    headers.view(TraceField.CDP_X)[:], headers.view(TraceField.CDP_Y)[:] = _stored(xy, scalar).T


def _vertical_fields(axis: np.ndarray) -> tuple[int, int, int]:
    """The interval, delay and time scalar that state `axis` exactly."""
    interval = 1000 * float(axis[-1] - axis[0]) / (len(axis) - 1) if len(axis) > 1 else 4000.0
    if len(axis) > 65535:
        raise PcdaskError(
            f"Revision 1 SEG-Y holds 65535 samples a trace, not {len(axis)}. Select a shorter "
            "range first."
        )
    if abs(interval - round(interval)) > 1e-3 or not 1 <= round(interval) <= 65535:
        raise PcdaskError(
            f"Revision 1 SEG-Y cannot state an interval of {interval / 1000:g}: it holds whole "
            f"thousandths up to 65.535. Ingest with another {flag('interval')}."
        )
    if max(len(axis), interval) > 32767:
        warnings.warn(
            "The sample count or interval is above 32767, which some software reads as negative.",
            PcdaskWarning,
            stacklevel=2,
        )
    for scalar in (1, -10, -100, -1000, -10000, 10, 100, 1000):
        delay = _stored(float(axis[0]), scalar)
        if abs(delay) < 2**15 and _holds(scalar, float(axis[0])):
            if scalar != 1:
                warnings.warn(
                    f"The start, {axis[0]:g}, needs the time scalar (bytes 215-216), which some "
                    f"loaders ignore: they will read {delay:g}. Select a range that starts at a "
                    "whole number below 32768, or correct it when loading.",
                    PcdaskWarning,
                    stacklevel=2,
                )
            return round(interval), int(delay), scalar
    raise PcdaskError(
        f"SEG-Y cannot state a first sample at {axis[0]:g} in 16 bits. Select a range that starts "
        "at a rounder value."
    )
