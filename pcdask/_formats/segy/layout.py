"""How a SEG-Y or Seismic Unix file is laid out, from its file headers and its size."""

import bisect
import itertools
import math
import re
import struct
from dataclasses import dataclass, field, replace
from typing import Any

from pcdask._errors import PcdaskError, flag
from pcdask._files.location import Location
from pcdask._formats.options import FORMAT_NAMES, ReadOptions
from pcdask._formats.segy import textual
from pcdask._formats.segy.samples import IEEE, SAMPLE_BYTES, looks_swapped

TRACE_HEADER = 240  # bytes
FILE_HEADER = 3600  # bytes: the textual header and the binary one
_TAPE_LABEL = 128  # bytes that may come before them, with the revision at bytes 5-9
_ORDERS = {"big": ">", "little": "<", None: "><"}
_MAX_TEXT_BLOCKS = 1000  # a larger count of extended headers is taken for noise
_MOST_PADDING = 1 << 20  # tapes and some writers fill the last block with zeros


@dataclass
class Findings:
    """What was inferred on the way. A warning is for what is odd, and is still read rightly."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Layout:
    """Where the traces lie in a SEG-Y file, and how their samples are stored."""

    location: Location
    order: str  # ">" or "<"
    sample_format: int
    samples: int
    first_byte: int
    header_bytes: int
    traces: int = 0
    revision: int = 0
    is_mixed: bool = False  # whether the samples have the other byte order than the headers

    @property
    def sample_order(self) -> str:
        return "<>".replace(self.order, "") if self.is_mixed else self.order

    @property
    def is_seismic_unix(self) -> bool:
        return self.first_byte == 0

    @property
    def trace_bytes(self) -> int:
        return self.header_bytes + self.samples * SAMPLE_BYTES[self.sample_format]


@dataclass(frozen=True)
class FileHeader:
    """The textual and the binary header."""

    data: bytes
    order: str
    end: int = FILE_HEADER  # in the file

    def value(self, byte: int, kind: str) -> Any:
        return struct.unpack_from(self.order + kind, self.data, byte - 1)[0]

    @property
    def revision(self) -> tuple[int, int]:
        major, minor = self.data[3500:3502]
        # Some writers store the two bytes as one little-endian number, or as a plain 1 or 2.
        if (major == 0 and minor in (1, 2)) or (self.order == "<" and (major, minor) == (1, 2)):
            major, minor = minor, major
        return (major, minor) if major <= 2 else (0, 0)

    def since_revision_2(self, byte: int, kind: str) -> Any:
        """A field that earlier revisions left unassigned, and writers filled with anything."""
        return self.value(byte, kind) if self.revision[0] == 2 else 0

    @property
    def interval(self) -> float:
        extended = self.since_revision_2(3273, "d")
        return (
            extended
            if math.isfinite(extended) and 1e-6 < extended < 1e12
            else self.value(3217, "H")
        )


def read_layout(
    location: Location, options: ReadOptions, findings: Findings
) -> tuple[Layout, FileHeader]:
    size = location.state().size
    label = _label_bytes(location)
    if not label and (found := _seismic_unix(location, options)):
        layout, header = found
        findings.notes.append(f"Seismic Unix, {layout.traces} traces of {layout.samples} samples.")
        return _with_sample_order(layout, findings), header
    if size < label + FILE_HEADER:
        raise PcdaskError(
            f"{location} is not SEG-Y: it has {size} bytes, and the file headers alone take 3600. "
            "Check the path."
        )
    data = location.read(label, label + FILE_HEADER)
    header = FileHeader(data, _byte_order(location, data, options), label + FILE_HEADER)
    code = options.sample_format or header.value(3225, "h")
    size -= textual.SIZE * min(max(header.since_revision_2(3529, "i"), 0), _MAX_TEXT_BLOCKS)
    candidates = _candidates(location, header, code, size, options)
    # Headers contradict each other, so the file decides: its size, and its second trace header.
    end = _end_of_data(location, size)
    layout = max(candidates, key=lambda candidate: _support(candidate, size, end))
    layout = replace(layout, revision=header.revision[0])
    layout = _with_traces(layout, header, size, end, options, findings)
    findings.notes.append(
        f"SEG-Y revision {'.'.join(map(str, header.revision))}, "
        f"{'big' if layout.order == '>' else 'little'}-endian, {FORMAT_NAMES[code]} samples "
        f"(format {code}), {layout.traces} traces of {layout.samples} samples."
    )
    stated = header.value(3221, "H")
    if not options.samples and stated not in (0, layout.samples) and layout.samples < 65536:
        findings.warnings.append(
            f"The binary header says {stated} samples, but the trace headers and the file's size "
            f"say {layout.samples}. Pass {flag('samples')} to overrule them."
        )
    return _with_sample_order(layout, findings), header


def _label_bytes(location: Location) -> int:
    head = location.read(0, min(_TAPE_LABEL, location.state().size))
    texts = (head.decode(encoding) for encoding in ("latin-1", "cp037"))
    return _TAPE_LABEL if any(re.match(r"[ \d]{4}SY\d\.\d", text) for text in texts) else 0


def _end_of_data(location: Location, size: int) -> int:
    """The byte after which there are only zeros."""

    def without_zeros(start: int) -> int:
        return len(location.read(start, min(start + _MOST_PADDING, size)).rstrip(b"\0"))

    start = max(size - _MOST_PADDING, 0)
    if kept := without_zeros(start):
        return start + kept
    starts = range(0, size, _MOST_PADDING)
    start = starts[bisect.bisect(starts, False, lo=1, key=lambda at: not without_zeros(at)) - 1]
    return start + without_zeros(start)


def _with_traces(
    layout: Layout,
    header: FileHeader,
    size: int,
    end: int,
    options: ReadOptions,
    findings: Findings,
) -> Layout:
    """Counts the traces. Zeros after `end` fill a last block, or were never copied."""
    traces, spare = divmod(size - layout.first_byte, layout.trace_bytes)
    written = max(_written_traces(layout, end), 0)
    stated = header.since_revision_2(3513, "Q")
    has_headers = _have_headers(layout, written)
    # A copy that is given its room first has the size of whole traces. Padding seldom has.
    is_unfilled = size - end > _MOST_PADDING or (not spare and has_headers and traces > written + 1)
    if is_unfilled and not 0 < stated <= written:
        # The last trace may be cut, unless no more than one sample's bytes are zeros.
        layout = replace(layout, traces=(end + 3 - layout.first_byte) // layout.trace_bytes)
        if not options.allow_truncated or layout.traces < 1:
            raise PcdaskError(
                f"{layout.location} has only zeros after byte {end} of {size}, as a copy that "
                f"stopped has. Copy it again, or pass {flag('allow_truncated', True)} to take "
                "the traces before them."
            )
    else:
        first = layout.location.read(layout.first_byte, layout.first_byte + TRACE_HEADER)
        if 0 < written <= traces and (spare or any(first)):
            traces, spare = written, 0
        layout = replace(layout, traces=traces)
        if not spare and traces >= stated:
            return layout
        _refuse_unless_allowed(layout, size, options)
    findings.warnings.append(f"The file is truncated; taking its {layout.traces} whole traces.")
    return layout


def _have_headers(layout: Layout, count: int) -> bool:
    """Whether the first `count` traces have. Some writers pad a ragged survey with zeros."""
    traces = {n * (count - 1) // 63 for n in range(64)} if count else set()
    starts = [layout.first_byte + trace * layout.trace_bytes for trace in sorted(traces)]
    return all(map(any, layout.location.read_parts([(at, at + TRACE_HEADER) for at in starts])))


def _unix_shapes(location: Location, orders: str) -> list[tuple[str, int, int]]:
    """The likeliest byte orders that fit the file, each with its samples and its traces."""
    size = location.state().size
    found: dict[bool, list[tuple[str, int, int]]] = {}
    for order in orders if size > TRACE_HEADER else "":
        samples = _two_bytes(location, order, 114)
        traces, spare = divmod(size, TRACE_HEADER + 4 * samples)
        if spare or not samples:
            continue
        starts = (n * size // traces for n in (traces // 2, traces - 1))
        if all(_two_bytes(location, order, start + 114) == samples for start in starts):
            is_usual = _two_bytes(location, order, 116) % 125 == 0  # the interval
            found.setdefault(is_usual, []).append((order, samples, traces))
    return found.get(True) or found.get(False, [])


def _two_bytes(location: Location, order: str, start: int) -> int:
    """Two bytes with no sign, which is how a trace can have 65535 samples."""
    return int.from_bytes(location.read(start, start + 2), "big" if order == ">" else "little")


def _seismic_unix(location: Location, options: ReadOptions) -> tuple[Layout, FileHeader] | None:
    head = location.read(0, min(FILE_HEADER, location.state().size))
    codes = [FileHeader(head.ljust(FILE_HEADER), order).value(3225, "h") for order in "><"]
    is_named = location.suffix == ".su"
    is_segy = options.sample_format or any(code in (*SAMPLE_BYTES, 4) for code in codes)
    if is_segy and (not is_named or textual.is_text(head[: textual.SIZE])):
        return None
    found = _unix_shapes(location, _ORDERS[options.endian])
    if not found and is_named:
        raise PcdaskError(
            f"{location} is not whole Seismic Unix traces of one length. Copy or write it again."
        )
    layouts = [
        Layout(location, order, IEEE, n, 0, TRACE_HEADER, count) for order, n, count in found
    ]
    if len(layouts) == 2:
        layouts = [layout for layout in layouts if not _has_swapped_samples(layout)]
    if len(layouts) != 1 and found:
        raise PcdaskError(
            f"{location} is Seismic Unix of either byte order. Choose with {flag('endian')}."
        )
    return (layouts[0], FileHeader(bytes(FILE_HEADER), layouts[0].order)) if found else None


def _has_swapped_samples(layout: Layout) -> bool:
    if layout.sample_format != IEEE or not layout.traces:
        return False
    size = 4 * min(layout.samples, 4096)
    traces = {n * (layout.traces - 1) // 7 for n in range(8)}
    starts = [layout.first_byte + n * layout.trace_bytes + layout.header_bytes for n in traces]
    data = b"".join(layout.location.read_parts([(start, start + size) for start in starts]))
    return looks_swapped(data, layout.order)


def _with_sample_order(layout: Layout, findings: Findings) -> Layout:
    """Programs that convert between the orders sometimes do only the headers."""
    if not _has_swapped_samples(layout):
        return layout
    findings.warnings.append(
        "The samples are in the other byte order than the headers, and are read in theirs."
    )
    return replace(layout, is_mixed=True)


def _written_traces(layout: Layout, end: int) -> int:
    """Those that begin before `end`, after which there are only zeros."""
    return -((layout.first_byte - end) // layout.trace_bytes)


def _byte_order(location: Location, data: bytes, options: ReadOptions) -> str:
    orders = _ORDERS[options.endian]
    codes = {order: FileHeader(data, order).value(3225, "h") for order in orders}
    for order, code in codes.items():
        if code in SAMPLE_BYTES:
            return order
        if code == 4 and not options.sample_format:
            raise PcdaskError(
                f"{location} has sample format 4 (fixed point with gain), which is obsolete. "
                f"Write it again as IEEE or IBM, or pass {flag('sample_format')} if the label is "
                "wrong."
            )
    if options.sample_format:
        return next((order for order, code in codes.items() if code == 4), orders[0])
    raise PcdaskError(
        f"{location} is not SEG-Y: bytes 3225-3226 hold {codes[orders[0]]}, which is no sample "
        f"format. If it is SEG-Y with a damaged header, pass {flag('sample_format')} and "
        f"{flag('endian')}."
    )


def _candidates(
    location: Location, header: FileHeader, code: int, size: int, options: ReadOptions
) -> list[Layout]:
    """The layouts that the headers suggest, likeliest first."""
    starts = [start for start in _first_trace_bytes(location, header) if start <= size]
    if not starts or starts[0] == size:
        raise PcdaskError(f"{location} has file headers but no traces. Copy or export it again.")
    # Revision 2.0 counts extra trace headers in four bytes, 2.1 in two; writers mix them up.
    extras = [n for kind in "hi" if 0 < (n := header.since_revision_2(3507, kind)) < 256] or [0]
    layouts = []
    for start, extra in itertools.product(starts, extras):
        counts = [
            header.since_revision_2(3269, "i"),
            header.value(3221, "H"),
            _stated_samples(location, header.order, start),
        ]
        layouts += [
            Layout(location, header.order, code, count, start, TRACE_HEADER * (1 + extra))
            for count in ([options.samples] if options.samples else counts)
            if count > 0
        ]
    if not layouts:
        raise PcdaskError(
            f"{location}: no header says how many samples a trace has. Pass {flag('samples')}."
        )
    return layouts


def _first_trace_bytes(location: Location, header: FileHeader) -> list[int]:
    stated = header.since_revision_2(3521, "Q")
    count = header.value(3505, "h")
    if stated >= FILE_HEADER:
        return [stated, stated + header.end - FILE_HEADER]  # from the label, or from its end
    if count == -1:
        for count in range(1, _MAX_TEXT_BLOCKS):
            end = header.end + count * textual.SIZE
            if end > location.state().size:
                break
            if textual.ends_extension(location.read(end - textual.SIZE, end)):
                return [end]
        count = 0
    counted = [header.end + count * textual.SIZE] if count > 0 else []
    if counted and header.revision[0]:
        return counted
    # Revision 0 left the count's bytes free, so the blocks themselves must say.
    start = header.end
    while textual.is_text(location.read(start, min(start + textual.SIZE, location.state().size))):
        start += textual.SIZE
    return [*counted, start]


def _stated_samples(location: Location, order: str, trace_start: int) -> int:
    is_there = trace_start + 116 <= location.state().size
    return _two_bytes(location, order, trace_start + 114) if is_there else 0


def _support(layout: Layout, size: int, end: int) -> tuple[bool, ...]:
    """Whether the first traces' headers lie where this layout puts them, whether they state its
    sample count, and whether its traces fill the file, or all of it up to the zeros at `end`."""
    starts = range(layout.first_byte, min(size - TRACE_HEADER, end), layout.trace_bytes)[:4]
    counts = {_stated_samples(layout.location, layout.order, start) for start in starts}
    fills = (size - layout.first_byte) % layout.trace_bytes == 0
    in_place = len(counts) == 1 and 0 not in counts and (len(starts) > 1 or fills)
    holds = layout.first_byte + _written_traces(layout, end) * layout.trace_bytes <= size
    return in_place, in_place and counts == {layout.samples}, fills, holds


def _refuse_unless_allowed(layout: Layout, size: int, options: ReadOptions) -> None:
    if options.allow_truncated and layout.traces:
        return
    second = layout.first_byte + layout.trace_bytes
    counts = [
        _stated_samples(layout.location, layout.order, at) for at in (layout.first_byte, second)
    ]
    if layout.traces and counts[0] == layout.samples and counts[1] not in (0, counts[0]):
        raise PcdaskError(
            f"{layout.location}: the second trace header says {counts[1]} samples and the first "
            f"{counts[0]}. If traces differ in length, write them again at one length; if not, "
            f"correct {flag('sample_format')} or {flag('samples')}."
        )
    offer = (
        f"Pass {flag('allow_truncated', True)} to take those, or copy" if layout.traces else "Copy"
    )
    raise PcdaskError(
        f"{layout.location} is truncated: {layout.traces} traces of {layout.samples} samples are "
        f"whole, and the rest is cut off at byte {size}. {offer} the file again. If the headers "
        f"are wrong instead, pass {flag('samples')} or {flag('sample_format')}."
    )
