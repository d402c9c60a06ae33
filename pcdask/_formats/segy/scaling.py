"""What a stored sample means: the values that stand for no-data, and the weighting factor."""

from dataclasses import dataclass

import numpy as np
from segyio import TraceField

from pcdask._errors import flag
from pcdask._formats.options import ReadOptions
from pcdask._formats.segy import textual
from pcdask._formats.segy.layout import Findings, Layout
from pcdask._formats.segy.samples import FLOATS, IBM, blank_unusable, decode
from pcdask._formats.segy.traces import BATCH_BYTES, Headers, read_traces

# OpendTect's and xtgeo's undefined values, and the largest float.
# No amplitude is one of these. 1.70141e38 is Surfer's null.
_NULLS = (1e30, -1e30, 1e33, -1e33, 1.70141e38, 3.4028235e38, -3.4028235e38)
# What programs write in place of a sample that has no value.
_COMMON_NULLS = (-999.25, -999.0, -9999.0, -99999.0, -999.99)
_LARGEST_WEIGHT = 64  # as a power of two, which float32 still holds with room to spare


@dataclass(frozen=True)
class Scaling:
    """Turns stored samples into amplitudes, with NaN for no-data."""

    null: float | None = None
    is_weighted: bool = False
    gain: float = 1
    is_attribute: bool = False  # if so, a trace of zeros is data, unless it is flagged dead

    def decode(self, layout: Layout, raw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whole traces' samples with NaN for no-data, and which traces hold any signal."""
        samples = decode(raw[:, layout.header_bytes :], layout.sample_format, layout.sample_order)
        nulls = np.array([*_NULLS, *([] if self.null is None else [self.null])], np.float32)
        # IBM floats hold as few as 21 bits.
        live = blank_unusable(samples, nulls, 1e-6 if layout.sample_format == IBM else 1e-7)
        if self.is_attribute:
            live |= ~Headers(raw, layout.order).dead
        if self.is_weighted:
            samples *= np.exp2(-_weights(Headers(raw, layout.order)), dtype=np.float32)[:, None]
        if self.gain != 1:
            samples *= np.float32(self.gain)
        return samples, live

    def are_blank(self, layout: Layout, traces: np.ndarray) -> np.ndarray:
        step = max(1, BATCH_BYTES // layout.trace_bytes)
        parts = (traces[start : start + step] for start in range(0, len(traces), step))
        live = [self.decode(layout, read_traces(layout, part))[1] for part in parts]
        return ~np.concatenate([np.zeros(0, bool), *live])


def _weights(headers: Headers) -> np.ndarray:
    factors = headers.field(TraceField.TraceWeightingFactor, "i2")
    return factors.clip(-_LARGEST_WEIGHT, _LARGEST_WEIGHT).astype(np.float32)


def infer_scaling(
    layout: Layout,
    raw: np.ndarray,
    headers: Headers,
    text: str,
    options: ReadOptions,
    findings: Findings,
) -> Scaling:
    """`raw` is a few whole traces, and `headers` a larger sample."""
    null = options.null_value
    if null is None and (null := textual.stated_null(text)) is not None:
        findings.notes.append(f"{null:g} is no-data, as the textual header says.")
    if layout.sample_format not in FLOATS and (gain := textual.stated_scale(text)):
        findings.notes.append(
            f"The samples are multiplied by {gain:g}, as the textual header says."
        )
        return Scaling(null, options.weighting != "ignore", gain)
    if not len(raw):
        return Scaling(null, options.weighting == "apply")
    samples, live = Scaling(null).decode(layout, raw)
    for value in _COMMON_NULLS if null is None else ():
        found = np.isclose(samples, value, 1e-6, 0)
        if (found[:, :-2] & found[:, 1:-1] & found[:, 2:]).any():
            findings.warnings.append(
                f"Runs of samples are {value:g}. If that means no-data, pass "
                f"{flag('null_value', value)}."
            )
    if options.weighting:
        return Scaling(null, options.weighting == "apply")
    factors = headers.field(TraceField.TraceWeightingFactor, "i2")
    if not factors.any():
        return Scaling(null, layout.sample_format not in FLOATS)
    # Floats need no such factor, so there these bytes are often left over, or mean something else.
    weights = _weights(Headers(raw[live], layout.order))
    levels = np.log2(np.nanmax(np.abs(samples[live]), axis=1, initial=1e-30))
    evens_out = len(levels) > 1 and np.std(levels - weights) < np.std(levels) - 0.05
    applies = np.abs(factors).max() <= _LARGEST_WEIGHT and (
        evens_out or layout.sample_format not in FLOATS
    )
    span = f"The trace weighting factor (bytes 169-170), {factors.min()} to {factors.max()},"
    if applies:
        findings.notes.append(f"{span} is applied; {flag('weighting', 'ignore')} leaves it out.")
    else:
        findings.warnings.append(
            f"{span} does not fit the samples, and is ignored. If it is right, pass "
            f"{flag('weighting', 'apply')}."
        )
    return Scaling(null, bool(applies))
