"""The time or depth axis of a SEG-Y file."""

from dataclasses import dataclass

import numpy as np
from segyio import BinField, TraceField

from pcdask._errors import PcdaskError, flag
from pcdask._files import limits
from pcdask._formats.options import ReadOptions
from pcdask._formats.segy import textual
from pcdask._formats.segy.layout import FileHeader, Findings, Layout
from pcdask._formats.segy.traces import Headers, scaled

_MAX_STRETCH = 20  # delays may lengthen the axis to this many trace lengths
_DEPTH_TRACES = 25  # revision 2's trace identification code
_RECORDER_LAG = 20  # ms; up to this, a lag is the instrument's
_UNIX_DEPTH_CODE = 130  # Seismic Unix's trace identification code for a depth section
_UNIX_DEPTH_BYTES = (181, 185)  # its d1 and f1: the interval and the start, as floats
_LAG_BYTES = (TraceField.LagTimeA, TraceField.LagTimeB)


@dataclass(frozen=True)
class Axis:
    """The vertical axis that all the traces of a file share."""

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
    layout: Layout,
    header: FileHeader,
    headers: Headers,
    text: str,
    options: ReadOptions,
    findings: Findings,
) -> tuple[str, str]:
    """The axis' name and units."""
    if (options.domain or _domain_of(layout, header, headers, text, findings)) == "time":
        return "time", "ms"
    units = options.units or textual.depth_units(text) or length_units(header)
    if not units:
        findings.warnings.append(
            "No header gives the depth units, so they are taken as metres. For feet, pass "
            f"{flag('units', 'ft')}."
        )
    return "depth", units or "m"


def _domain_of(
    layout: Layout, header: FileHeader, headers: Headers, text: str, findings: Findings
) -> str:
    """A statement outranks the words of a processing history."""
    stated = textual.stated_domains(text)
    implied = textual.implied_domains(text)
    codes = headers.field(TraceField.TraceIdentificationCode, "i2")
    is_coded = header.revision[0] == 2 and np.median(codes) == _DEPTH_TRACES
    is_coded = is_coded or _is_unix_depth(layout, headers)
    if len(stated := stated | ({"depth"} if is_coded else set())) > 1:
        raise PcdaskError(
            f"{layout.location}: its headers state both time and depth. Choose with "
            f"{flag('domain')}."
        )
    domain = next(iter(stated), implied[-1] if implied else "time")
    if domain == "depth":
        source = "trace identification code" if is_coded else "textual header"
        findings.notes.append(
            f"The {source} says that this is depth; {flag('domain')} overrules it."
        )
    if not stated and len(set(implied)) > 1:
        findings.warnings.append(
            f"The textual header speaks of both time and depth. It is read as {domain}, which "
            f"comes last; {flag('domain')} overrules that."
        )
    elif not (stated or implied) and textual.hints_at_depth(text):
        findings.warnings.append(
            "Read as time, but the textual header mentions depth. If it is, pass "
            f"{flag('domain', 'depth')}."
        )
    elif not (stated or implied):
        findings.notes.append(
            f"Nothing states the domain, so it is taken as time; {flag('domain')} sets it."
        )
    return domain


def _is_unix_depth(layout: Layout, headers: Headers) -> bool:
    codes = headers.field(TraceField.TraceIdentificationCode, "i2")
    return layout.is_seismic_unix and bool(np.median(codes) == _UNIX_DEPTH_CODE)


def _unix_depths(
    layout: Layout, headers: Headers, options: ReadOptions
) -> tuple[float, float] | None:
    """The interval and the start of a depth section. Its dt is what it had in time."""
    if not _is_unix_depth(layout, headers) or options.domain == "time":
        return None
    interval, start = (float(f"{headers.view(byte, 'f4')[0]:.7g}") for byte in _UNIX_DEPTH_BYTES)
    is_usable = 1 / limits.FACTOR < interval < limits.FACTOR and abs(start) < limits.COORDINATE
    return (interval, start) if is_usable else None


def infer_start(
    layout: Layout, headers: Headers, text: str, options: ReadOptions, findings: Findings
) -> float | None:
    """The start of every trace, if that does not come from the delay."""
    if options.start is None and (depths := _unix_depths(layout, headers, options)):
        return depths[1]
    lags = [scaled(headers.field(byte, "i2"), headers.time_scalars) for byte in _LAG_BYTES]
    if options.start is not None or headers.delays.any():
        return options.start
    for byte, values in zip(_LAG_BYTES, lags, strict=True):
        if 0 <= values[0] < _RECORDER_LAG or np.ptp(values):
            continue
        # The standard and OpendTect give it the opposite sign to the start, and Petrel the same.
        is_start = byte == TraceField.LagTimeA and (values[0] < 0 or "OPENDTECT" in text.upper())
        start, other = (-values[0], 0) if is_start else (0, abs(values[0]))
        findings.warnings.append(
            f"The delay is 0, but the lag time at byte {byte} is {values[0]:g}. Traces are taken "
            f"to start at {start:g}; if that is wrong, pass {flag('start', other)}, or the right "
            "value."
        )
        return float(start) if is_start else None
    return None


def infer_interval(
    layout: Layout,
    header: FileHeader,
    headers: Headers,
    domain: str,
    options: ReadOptions,
    findings: Findings,
) -> float:
    if options.interval:
        return options.interval
    if depths := _unix_depths(layout, headers, options):
        return depths[0]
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
            f"{layout.location}: no header gives the sample interval. Pass {flag('interval')}, in "
            "ms or depth units."
        )
    if len(stated) > 1:
        values = " and ".join(f"{value / 1000:g}" for value in stated[:3])
        conflict = (
            f"headers disagree on the sample interval ({values}). Choose with {flag('interval')}."
        )
        if layout.samples > 1:
            raise PcdaskError(f"{layout.location}: the {conflict}")
        findings.warnings.append(f"The {conflict} With one sample in a trace, it changes nothing.")
    elif stated[0] < 100 and domain == "depth":  # revision 2 counts whole metres or feet
        findings.notes.append(f"The interval of {stated[0]:g} is taken as whole depth units.")
        return float(stated[0])
    elif stated[0] < 100:
        findings.warnings.append(
            f"The sample interval is {stated[0] / 1000:g}. If the header's {stated[0]:g} means "
            f"whole milliseconds or metres, pass {flag('interval', stated[0])}."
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
            f"{problem}, or pass {flag('start')} to ignore the delays."
        )
    return Axis(float(delays.min()), interval, layout.samples + round(shifts.max()), True)
