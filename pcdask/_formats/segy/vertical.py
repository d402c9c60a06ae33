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
from pcdask._survey.units import UNKNOWN

_MAX_STRETCH = 20  # delays may lengthen the axis to this many trace lengths
_DEPTH_TRACES = 25  # revision 2's trace identification code
_RECORDER_LAG = 20  # ms; up to this, a lag is the instrument's
_LONGEST_LAG = 15_000  # ms; a larger number there is a part of some other field
_FINEST_CHIRP = 10  # microseconds
_DEEPEST = 50_000  # m or ft
_SINC_REACH = 6  # samples on each side, from which one between them is interpolated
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

    def placed(self, samples: np.ndarray, headers: Headers) -> np.ndarray:
        """The traces on this axis, with NaN before and after each."""
        if not self.follows_delays:
            return samples
        shifts = np.round((headers.delays - self.start) / self.interval, 6)
        placed = np.full((len(samples), self.size), np.nan, np.float32)
        for shift in np.unique(shifts).tolist():
            first = round(shift)
            moved = _delayed(samples[shifts == shift], shift - first)
            placed[shifts == shift, first : first + samples.shape[1]] = moved
        return placed


def _delayed(traces: np.ndarray, fraction: float) -> np.ndarray:
    """By a part of a sample, with Lanczos's sinc. Rounding would leave a step like a fault."""
    if abs(fraction) <= 1e-3:
        return traces
    from scipy import ndimage

    distances = np.arange(-_SINC_REACH, _SINC_REACH + 1) + fraction
    weights = np.sinc(distances) * np.sinc(distances / (_SINC_REACH + 0.5))
    return ndimage.correlate1d(traces, weights / weights.sum(), mode="nearest")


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
    if units in (None, UNKNOWN):
        findings.notes.append(
            f"Nothing states the units of depth, so they are unknown; {flag('units')} sets them."
        )
    return "depth", units or UNKNOWN


def _domain_of(
    layout: Layout, header: FileHeader, headers: Headers, text: str, findings: Findings
) -> str:
    """A statement outranks the words of a processing history."""
    stated = textual.stated_domains(text)
    codes = headers.field(TraceField.TraceIdentificationCode, "i2")
    is_coded = header.revision[0] == 2 and np.median(codes) == _DEPTH_TRACES
    if is_coded := is_coded or _is_unix_depth(layout, headers):
        stated.add("depth")
    domains = stated or textual.implied_domains(text, header.interval / 1000)
    if len(domains) > 1:
        cause = "state both" if stated else "speak of depth, but leave it open whether this is"
        raise PcdaskError(
            f"{layout.location}: its headers {cause} time {'and' if stated else 'or'} depth. "
            f"Pass {flag('domain', 'time')} or {flag('domain', 'depth')}."
        )
    if not domains:
        findings.notes.append(
            f"Nothing states the domain, so it is taken as time; {flag('domain')} sets it."
        )
        return "time"
    (domain,) = domains
    source = "trace identification code" if is_coded else "textual header"
    findings.notes.append(
        f"The {source} says that this is {domain}; {flag('domain')} overrules it."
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
    if options.start is not None or headers.delays.any():
        return options.start
    for byte in _LAG_BYTES:
        lags = scaled(headers.field(byte, "i2"), headers.time_scalars)
        lag = float(lags[0])
        if not lag or np.ptp(lags):
            continue
        # The standard and OpendTect give it the opposite sign to the start, and Petrel the same.
        start = textual.stated_start(text)
        if byte == TraceField.LagTimeA and "OPENDTECT" in text.upper():
            start = -lag
        elif not _RECORDER_LAG <= abs(lag) <= _LONGEST_LAG:
            continue
        if start not in (0, lag, -lag):
            raise PcdaskError(
                f"{layout.location} has no delay, but a lag time of {lag:g} at byte {byte}, which "
                f"programs read in different ways. Say where the traces start: "
                f"{flag('start', abs(lag))}, {flag('start', -abs(lag))} or {flag('start', 0)}."
            )
        findings.notes.append(
            f"The lag time at byte {byte} is {lag:g}, and by the textual header the traces start "
            f"at {start:g}; {flag('start')} overrules that."
        )
        return start
    return None


def infer_interval(
    layout: Layout,
    header: FileHeader,
    headers: Headers,
    domain: str,
    text: str,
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
    elif stated[0] < 100 and not exact:
        return _small_interval(layout, stated[0], domain, text, findings)
    return min(stated) / 1000


def _small_interval(
    layout: Layout, field: float, domain: str, text: str, findings: Findings
) -> float:
    """The field is for thousandths, but some writers put whole milliseconds or metres there."""
    fine, whole = field / 1000, float(field)
    length = field * layout.samples
    told = [each for each in (fine, whole) if each in textual.stated_intervals(text, domain)]
    is_depth = domain == "depth"
    # A chirp is never sampled more finely, and its trace lasts some milliseconds.
    is_chirp = field > 25 or (field >= _FINEST_CHIRP and length >= 10_000)
    if told:
        interval = told[0]
    elif is_depth and (layout.revision == 2 or field < 20):  # revision 2 counts whole units
        interval = whole
    elif (is_depth and length > _DEEPEST) or (is_chirp and not is_depth):
        interval = fine
    else:
        raise PcdaskError(
            f"{layout.location} has a sample interval of {field}, which may count thousandths or "
            f"whole units. Pass {flag('interval', fine)} or {flag('interval', whole)}, in ms or "
            "depth units."
        )
    findings.notes.append(
        f"The header's interval of {field} means {interval:g}; {flag('interval')} overrules that."
    )
    return interval


def common_axis(layout: Layout, interval: float, delays: np.ndarray, start: float | None) -> Axis:
    """The axis that holds every trace, given the distinct delays of the live ones."""
    if start is not None:
        return Axis(start, interval, layout.samples, False)
    if delays.size < 2:
        return Axis(float(delays.sum()), interval, layout.samples, False)
    spread = round(round(float(np.ptp(delays)) / interval, 6))
    if spread > max(_MAX_STRETCH * layout.samples, 2000):
        raise PcdaskError(
            f"{layout.location}: the traces' delays, from {delays.min():g} to {delays.max():g}, "
            "lie far further apart than a trace is long. Correct byte 109, or pass "
            f"{flag('start')} to ignore the delays."
        )
    return Axis(float(delays.min()), interval, layout.samples + spread, True)
