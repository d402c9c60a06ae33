"""What a stored sample means: its format, its nulls, its zero and its weighting factor."""

from dataclasses import dataclass, field, replace

import numpy as np
from segyio import TraceField

from pcdask._errors import PcdaskError, flag
from pcdask._formats.options import FORMAT_NAMES, ReadOptions
from pcdask._formats.segy import samples as formats
from pcdask._formats.segy import textual
from pcdask._formats.segy.layout import Findings, Layout
from pcdask._formats.segy.samples import FLOATS, IBM
from pcdask._formats.segy.traces import BATCH_BYTES, Headers, read_traces
from pcdask._survey.samples import Meaning

# OpendTect's and xtgeo's undefined values, and the largest float.
# No amplitude is one of these. 1.70141e38 is Surfer's null.
_NULLS = (1e30, -1e30, 1e33, -1e33, 1.70141e38, 3.4028235e38, -3.4028235e38)
_LARGEST_WEIGHT = 64  # as a power of two, which float32 still holds with room to spare


@dataclass(frozen=True)
class Scaling:
    """Turns stored samples into amplitudes, with NaN for no-data."""

    meaning: Meaning = field(default_factory=Meaning)
    is_weighted: bool = False
    gain: float = 1
    is_attribute: bool = False  # if so, a trace of zeros is data, unless it is flagged dead

    def decode(self, layout: Layout, raw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whole traces' samples with NaN for no-data, and which traces hold any signal."""
        samples = _stored(layout, raw)
        if layout.sample_format in FLOATS and not (self.meaning.nulls or self.is_attribute):
            formats.blank_null_runs(samples)  # they may lie where no trace was probed
        nulls = np.array([*_NULLS, *self.meaning.nulls], np.float32)
        # IBM floats hold as few as 21 bits.
        live = formats.blank_unusable(samples, nulls, 1e-6 if layout.sample_format == IBM else 1e-7)
        if self.meaning.zero:
            samples -= np.float32(self.meaning.zero)
            live &= (np.abs(samples) > 0).any(axis=1)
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


def _stored(layout: Layout, raw: np.ndarray) -> np.ndarray:
    return formats.decode(raw[:, layout.header_bytes :], layout.sample_format, layout.sample_order)


def _weights(headers: Headers) -> np.ndarray:
    factors = headers.field(TraceField.TraceWeightingFactor, "i2")
    return factors.clip(-_LARGEST_WEIGHT, _LARGEST_WEIGHT).astype(np.float32)


def with_true_format(layout: Layout, raw: np.ndarray, findings: Findings) -> Layout:
    """The layout with the format that the samples of the `raw` traces have, whatever its label."""
    samples = raw[:, layout.header_bytes :]
    code: int | None = layout.sample_format
    if code == IBM:
        code = formats.kind_of_floats(samples, layout.order)
    elif code == formats.IEEE and formats.looks_like_ibm(samples, layout.sample_order):
        code = IBM
    elif code == formats.INT8 and formats.looks_unsigned(samples):
        code = formats.UINT8
    if code is None:
        raise PcdaskError(
            f"{layout.location}: the samples are labelled IBM, but many are not as IBM writes "
            f"them, so they may be IEEE. Pass {flag('sample_format', 'ieee')} or "
            f"{flag('sample_format', 'ibm')}, whichever gives the right amplitudes."
        )
    if code != layout.sample_format:
        findings.notes.append(
            f"The samples are labelled {FORMAT_NAMES[layout.sample_format]}, but their bits show "
            f"them to be {FORMAT_NAMES[code]}; {flag('sample_format')} overrules that."
        )
    return replace(layout, sample_format=code)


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
    if null is None:
        null = textual.stated_null(text)
    gain = textual.stated_scale(text) if layout.sample_format not in FLOATS else None
    is_attribute = textual.holds_attribute(text)
    stored = _stored(layout, raw) if len(raw) else np.zeros((0, layout.samples), np.float32)
    if layout.sample_format in formats.UNSIGNED:
        stored = stored.astype(np.uint16)
    if gain or is_attribute:  # pcdask wrote it, so nothing is left to find out
        meaning = Meaning(() if null is None else (null,), options.zero_level or 0)
    else:
        meaning = Meaning.of_traces(layout.location, stored, null, options.zero_level)
    findings.notes += meaning.notes(stored)
    if gain:
        findings.notes.append(
            f"The samples are multiplied by {gain:g}, as the textual header says."
        )
    if options.weighting or not len(raw):
        is_weighted = options.weighting == "apply"
    else:
        is_weighted = _is_weighted(layout, raw, headers, meaning, findings)
    return Scaling(meaning, is_weighted, gain or 1, is_attribute)


def _is_weighted(
    layout: Layout, raw: np.ndarray, headers: Headers, meaning: Meaning, findings: Findings
) -> bool:
    """Floats need no such factor, so there its bytes are often left over, or mean another thing."""
    is_whole = layout.sample_format not in FLOATS
    factors = headers.field(TraceField.TraceWeightingFactor, "i2")
    if not factors.any():
        return is_whole
    span = f"The trace weighting factor (bytes 169-170), {factors.min()} to {factors.max()},"
    samples, live = Scaling(meaning).decode(layout, raw)
    weights = _weights(Headers(raw[live], layout.order))
    levels = np.log2(np.nanmax(np.abs(samples[live]), axis=1, initial=1e-30))
    evening = np.std(levels) - np.std(levels - weights) if live.any() else 0
    is_possible = np.abs(factors).max() <= _LARGEST_WEIGHT
    if is_possible and (is_whole or evening > 0.05):
        findings.notes.append(f"{span} is applied; {flag('weighting', 'ignore')} leaves it out.")
        return True
    if is_possible and np.ptp(factors[~headers.dead]) and evening > -0.05:
        raise PcdaskError(
            f"{layout.location}: {span[0].lower()}{span[1:]} makes the traces neither more nor "
            f"less even. Pass {flag('weighting', 'apply')} or {flag('weighting', 'ignore')}."
        )
    findings.notes.append(
        f"{span} does not fit the samples, and is ignored; {flag('weighting', 'apply')} applies it."
    )
    return False
