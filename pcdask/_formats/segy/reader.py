"""A SEG-Y file as a Survey: first as a sample of its headers suggests, then as a scan finds it."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from pcdask._errors import PcdaskError, flag
from pcdask._files.identity import Source
from pcdask._files.location import Location
from pcdask._formats.crs import Crs, settled_units, xy_note
from pcdask._formats.options import FORMAT_NAMES, ReadOptions
from pcdask._formats.segy import index, textual, vertical
from pcdask._formats.segy.coordinates import angular_units, inliers
from pcdask._formats.segy.inference import infer_addressing, maybe_padding
from pcdask._formats.segy.layout import Findings, read_layout
from pcdask._formats.segy.scaling import Scaling, infer_scaling, with_true_format
from pcdask._formats.segy.tile import TileReader
from pcdask._formats.segy.traces import Headers, read_headers, read_traces
from pcdask._formats.segy.unnumbered import FIRST_TRACES
from pcdask._regions import Region
from pcdask._survey.placement import fit_affine
from pcdask._survey.survey import SOURCE_IS_FULL, Fetch, Field, Survey

_BLOCKS = 64  # runs of headers that are sampled, spread over the file
_BLOCK_TRACES = 64  # in each run, which shows how the numbers step
_SCAN_TRACES = 1 << 16  # headers that one task reads
_PROBE_BYTES = 1 << 20  # of traces that show what the samples mean
_MOST_TEXT = 1 << 22  # bytes of extended textual headers that are kept
_AMPLITUDE_BYTES = 32 << 20  # of traces that `info` reads for the amplitude's range


class SegySurvey(Survey):
    """Until `scanned`, the axes are estimates and nothing can be fetched."""

    def __init__(self, location: Location, options: ReadOptions) -> None:
        if options.variable:
            raise PcdaskError(f"{flag('variable')} does not apply to SEG-Y. Leave it out.")
        self.location = location
        self._options = options
        self._findings = Findings()
        self.sources = {"": Source(location)}
        self.reading = options.given()
        self.warnings = self._findings.warnings
        self.layout, self._header = read_layout(location, options, self._findings)
        self._text, self._encoding = textual.decode(self._header.data[: textual.SIZE])
        end = min(self.layout.first_byte, self._header.end + _MOST_TEXT)
        self._extension = location.read(self._header.end, end) if end > self._header.end else b""
        text = textual.own_part(self._text, self._extension)
        self._index: index.TraceIndex | None = None

        traces = self._sampled_traces()
        headers = self._trusted(traces, read_headers(self.layout, traces))
        findings = self._findings
        few = self._raw_traces(_PROBE_BYTES)
        if not options.sample_format:
            self.layout = with_true_format(self.layout, few, findings)
        self._scaling = Scaling()
        if self._trust_headers:
            self._scaling = infer_scaling(self.layout, few, headers, text, options, findings)
        dead = headers.dead
        suspects = maybe_padding(headers, text, options) & ~dead
        dead[suspects] = self._scaling.are_blank(self.layout, traces[suspects])
        kept = ~dead | dead.all()
        live = headers[kept]
        self._addressing = infer_addressing(
            self.layout, live, traces[kept], text, options, findings
        )
        self._domain, self._units = vertical.infer_domain(
            self.layout, self._header, live, text, options, findings
        )
        self._interval = vertical.infer_interval(
            self.layout, self._header, live, self._domain, text, options, findings
        )
        self._start = vertical.infer_start(self.layout, live, text, options, findings)
        self._crs = Crs.of(options.crs) if options.crs else None
        self._xy_units = ""
        if xy := self._addressing.xy:
            stated = angular_units(xy, live) or textual.xy_units(text)
            stated = stated or vertical.length_units(self._header)
            self._xy_units = settled_units(location, stated or "", options)
            findings.notes.append(xy_note(self._xy_units))
        self._placement = self._addressing.lattice
        if self._addressing.lines and self._addressing.xy:
            lines = self._addressing.lines.numbers(live)
            positions = self._addressing.xy.xy(live)
            fitted = inliers(lines, positions)
            self._placement = fit_affine(lines[fitted, 0], lines[fitted, 1], positions[fitted])
        batch = index.Batch.of(self.layout, self._addressing, self._scaling, traces, headers)
        if len(traces) == self.layout.traces:
            self.complete([batch])
            return
        if not (options.duplicates or self._addressing.restarting):
            index.refuse_duplicates(self.layout, batch)
        self._lay_out(index.line_axes(self.layout, self._addressing, [batch]), batch.delays)

    def _sampled_traces(self) -> np.ndarray:
        count = self.layout.traces
        if count <= FIRST_TRACES + _BLOCKS * _BLOCK_TRACES:
            return np.arange(count)
        starts = np.linspace(FIRST_TRACES, count - _BLOCK_TRACES, _BLOCKS).astype(np.int64)
        return np.union1d(np.arange(FIRST_TRACES), starts[:, None] + np.arange(_BLOCK_TRACES))

    def _trusted(self, traces: np.ndarray, headers: Headers) -> Headers:
        """The headers, or blanks if they were never written and hold noise."""
        first = int(headers.sample_counts[0])
        samples = self.layout.samples
        checked = not self._options.samples and samples < 65536
        self._sample_counts = (0, first, samples) if checked else None
        noise = ~np.isin(headers.sample_counts, (0, samples))
        self._trust_headers = not (
            checked and not headers.raw[0].any() and noise[1:].all() and noise.any()
        )
        if self._trust_headers:
            index.refuse_odd_lengths(self.layout, traces, headers, self._sample_counts)
            return headers
        self._findings.warnings.append(
            "The trace headers hold no valid values, so they are ignored. If the samples look "
            f"wrong too, pass {flag('samples')} or {flag('sample_format')}."
        )
        return Headers(np.zeros_like(headers.raw), headers.order)

    def _raw_traces(self, budget: int) -> np.ndarray:
        count = min(self.layout.traces, max(1, budget // self.layout.trace_bytes), 2048)
        traces = np.unique(np.linspace(0, self.layout.traces - 1, count).astype(np.int64))
        raw = read_traces(self.layout, traces)
        live = ~Headers(raw, self.layout.order).dead | (not self._trust_headers)
        return raw[live]

    @property
    def scanned(self) -> bool:
        return self._index is not None

    def scan_tasks(self) -> list[Callable[[], index.Batch]]:
        """Picklable tasks that read every header. Give their results to `complete`."""
        count = self.layout.traces
        spans = (
            range(start, min(start + _SCAN_TRACES, count))
            for start in range(0, count, _SCAN_TRACES)
        )
        return [
            partial(
                index.scan_batch,
                self.layout,
                self._addressing,
                self._scaling,
                span,
                self._sample_counts,
            )
            for span in spans
        ]

    def complete(self, batches: Iterable[index.Batch]) -> None:
        self._adopt(
            index.build_index(self.layout, self._addressing, batches, self._options.duplicates)
        )

    def scan(self) -> None:
        if not self.scanned:
            self.complete(task() for task in self.scan_tasks())

    def saved_index(self) -> bytes:
        assert self._index
        return self._index.to_bytes()

    def restore_index(self, saved: bytes) -> None:
        self._adopt(index.TraceIndex.from_bytes(saved))

    def _adopt(self, found: index.TraceIndex) -> None:
        self._index = found
        if self._addressing.lines and index.strays(found.table):
            self._findings.warnings.append(
                "A few traces have line numbers far from the rest, so the grid is mostly empty. "
                f"Correct their headers, or select the lines with {flag('inline')} and "
                f"{flag('crossline')}."
            )
        self._lay_out(found.axes, found.delays)

    def _lay_out(self, axes: tuple[range, range], delays: np.ndarray) -> None:
        self._axes = axes
        vars(self).pop("geometry", None)  # it was an estimate
        self._axis = axis = vertical.common_axis(self.layout, self._interval, delays, self._start)
        lateral = ("inline", "crossline") if self._addressing.is_cube else ("trace",)
        self.dims = (*lateral, self._domain)
        data = np.frombuffer(self._header.data, np.uint8)
        order = {"byte_order": "big" if self.layout.order == ">" else "little"}
        self.frame = xr.Dataset(
            {
                "textual_header": ("textual_byte", data[: textual.SIZE]),
                "binary_header": ("binary_byte", data[textual.SIZE :], order),
            },
            dict(zip(lateral, self._addressing.labels(axes), strict=False))
            | {self._domain: (self._domain, axis.values, {"units": self._units})},
        )
        self.frame = self._crs.on(self.frame) if self._crs else self.frame
        for dim in self._addressing.counted:
            self.frame[dim].attrs["counted"] = 1
        if self._extension:
            text = np.frombuffer(self._extension, np.uint8)
            self.frame["extended_textual_header"] = ("extended_byte", text)
        plane = self.shape[:-1]
        is_full = self.layout.traces == math.prod(plane)
        self.fields = {
            "amplitude": Field(self.dims, self.shape, "f4", {"long_name": "amplitude"}),
            "trace_mask": Field(lateral, plane, "bool", {SOURCE_IS_FULL: 1} if is_full else {}),
            "trace_headers": Field(
                (*lateral, "header_byte"), (*plane, self.layout.header_bytes), "uint8", order
            ),
        }
        if self._addressing.xy:
            units = {"units": self._xy_units} if self._xy_units else {}
            self.fields |= {name: Field(lateral, plane, "f8", units) for name in ("cdp_x", "cdp_y")}
        span = (
            f"{self._domain.capitalize()} from {axis.start:g} to {axis.values[-1]:g} "
            f"{self._units}, every {axis.interval:g}"
        )
        self.notes = [
            *self._findings.notes,
            span + ("; traces start at their own delays." if axis.follows_delays else "."),
        ]

    def _fit_placement(self, window: Region) -> np.ndarray | None:
        if self.scanned or self._placement is None:
            return super()._fit_placement(window) if self.scanned else None
        rows, cols = (axis[part] for axis, part in zip(self._axes, window, strict=False))
        to_lines = np.array([[1, rows.start, cols.start], [0, rows.step, 0], [0, 0, cols.step]])
        return to_lines @ self._placement

    def fetch(self, names: Sequence[str], region: Region) -> Fetch:
        assert self._index, "scan first"
        rows = region[0]
        cols = region[1] if self._addressing.is_cube else slice(0, 1)
        lines = (self._axes[0][rows], self._axes[1][cols])
        shape = tuple(map(len, lines))
        extra = np.empty((0, 2), np.int64)
        if {"amplitude", "trace_mask"} & set(names):
            local = self._index.extra - (rows.start, cols.start, 0)
            local = local[((local[:, :2] >= 0) & (local[:, :2] < shape)).all(axis=1)]
            extra = np.column_stack([local[:, 0] * shape[1] + local[:, 1], local[:, 2]])
        return TileReader(
            self.layout,
            self._addressing,
            self._scaling,
            self._axis,
            self._placement,
            lines,
            self._index.reader(rows, cols),
            extra,
            region[-1],
            tuple(names),
            self._trust_headers,
        )

    def describe(self) -> dict[str, Any]:
        layout = self.layout
        raw = self._raw_traces(_AMPLITUDE_BYTES)
        samples = self._scaling.decode(layout, raw)[0] if len(raw) else np.empty(0)
        samples = samples[np.isfinite(samples)]
        return {
            "kind": "SEG-Y",
            "revision": ".".join(map(str, self._header.revision)),
            "byte_order": "big" if layout.order == ">" else "little",
            "sample_format": FORMAT_NAMES[layout.sample_format],
            "traces": layout.traces,
            "line_bytes": self._addressing.lines and self._addressing.lines.place,
            "xy_bytes": self._addressing.xy and self._addressing.xy.place,
            "geometry_estimated": not self.scanned,
            "amplitude_range": [float(samples.min()), float(samples.max())]
            if samples.size
            else None,
            "amplitude_sampled": len(raw) < layout.traces,
            "text_encoding": self._encoding,
            "textual_header": self._text,
        }
