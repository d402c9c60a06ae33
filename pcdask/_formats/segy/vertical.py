"""The time or depth axis of a SEG-Y file."""

from dataclasses import dataclass

import numpy as np
from segyio import BinField, TraceField

from pcdask._errors import PcdaskError
from pcdask._formats.options import ReadOptions
from pcdask._formats.segy import textual
from pcdask._formats.segy.layout import FileHeader, Findings, Layout
from pcdask._formats.segy.traces import Headers

_MAX_STRETCH = 20  # delays may lengthen the axis to this many trace lengths


@dataclass(frozen=True)
class Axis:
    start: float
    interval: float
    size: int
    follows_delays: bool  # whether traces start at different places on it

    @property
    def values(self) -> np.ndarray:
        return np.round(self.start + self.interval * np.arange(self.size), 9)

    def shifts(self, headers: Headers) -> np.ndarray:
        """The sample at which each trace starts."""
        if not self.follows_delays:
            return np.zeros(len(headers), int)
        return np.rint((headers.delays - self.start) / self.interval).astype(int)


def length_units(header: FileHeader) -> str | None:
    return {1: "m", 2: "ft"}.get(header.value(BinField.MeasurementSystem, "h"))


def infer_domain(
    header: FileHeader, text: str, options: ReadOptions, findings: Findings
) -> tuple[str, str]:
    """The axis' name and units. SEG-Y has no field for them."""
    if (options.domain or ("depth" if textual.states_depth(text) else "time")) == "time":
        if not options.domain and textual.hints_at_depth(text):
            findings.warnings.append(
                "Read as time, but the textual header mentions depth. If it is, pass --domain "
                "depth."
            )
        return "time", "ms"
    if not options.domain:
        findings.notes.append("The textual header says that this is depth; --domain overrules it.")
    units = options.units or length_units(header)
    if not units:
        findings.warnings.append(
            "No header gives the depth units, so they are taken as metres. For feet, pass "
            "--units ft."
        )
    return "depth", units or "m"


def infer_interval(
    layout: Layout, header: FileHeader, headers: Headers, options: ReadOptions, findings: Findings
) -> float:
    if options.interval:
        return options.interval
    in_traces = np.unique(headers.field(TraceField.TRACE_SAMPLE_INTERVAL, "u2"))
    # A 16-bit field cannot follow revision 2's exact interval.
    exact = header.interval != header.value(BinField.Interval, "H")
    stated = [
        value
        for value in dict.fromkeys([header.interval, *([] if exact else in_traces.tolist())])
        if value
    ]
    if not stated:
        raise PcdaskError(
            f"{layout.location}: no header gives the sample interval. Pass --interval, in ms or "
            "depth units."
        )
    if len(stated) > 1:
        values = " and ".join(f"{value / 1000:g}" for value in stated[:3])
        conflict = f"headers disagree on the sample interval ({values}). Choose with --interval."
        if layout.samples > 1:
            raise PcdaskError(f"{layout.location}: the {conflict}")
        findings.warnings.append(f"The {conflict} With one sample in a trace, it changes nothing.")
    elif stated[0] < 100:
        findings.warnings.append(
            f"The sample interval is {stated[0] / 1000:g}. If the header's {stated[0]:g} means "
            f"whole milliseconds or metres, pass --interval {stated[0]:g}."
        )
    return min(stated) / 1000


def common_axis(layout: Layout, interval: float, delays: np.ndarray, start: float | None) -> Axis:
    """The axis that holds every trace, given the distinct delays of the live ones."""
    if start is not None or delays.size < 2:
        first = start if start is not None else float(delays[0]) if delays.size else 0.0
        return Axis(first, interval, layout.samples, False)
    shifts = (delays - delays.min()) / interval
    problem = None
    if np.abs(shifts - np.rint(shifts)).max() > 1e-3:
        problem = f"are not whole samples of {interval:g} apart. Resample the traces to one axis"
    elif shifts.max() > max(_MAX_STRETCH * layout.samples, 2000):
        problem = "lie far further apart than a trace is long. Correct byte 109"
    if problem:
        raise PcdaskError(
            f"{layout.location}: the traces' delays, from {delays.min():g} to {delays.max():g}, "
            f"{problem}, or pass --start to ignore the delays."
        )
    return Axis(float(delays.min()), interval, layout.samples + round(shifts.max()), True)
