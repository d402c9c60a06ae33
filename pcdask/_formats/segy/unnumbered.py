"""A file with no line numbers: gathers, a cube that its XY or restarts lay out, or a 2D line."""

import itertools

import numpy as np
from segyio import TraceField

from pcdask._errors import PcdaskError, flag
from pcdask._formats.options import ReadOptions
from pcdask._formats.segy import samples, textual
from pcdask._formats.segy.coordinates import Addressing, Coordinates, Fields
from pcdask._formats.segy.layout import Findings, Layout
from pcdask._formats.segy.traces import Headers, read_headers, read_traces
from pcdask._survey.placement import fit_lattice

NAME_THE_BYTES = f"{flag('inline_byte')} and {flag('crossline_byte')}"
FIRST_TRACES = 4096  # are sampled with no gap: enough to see a line end
_CROSSLINE_BYTES = (193, 21, 1)  # the crossline, the CDP and the trace's number in its line
_LINE_TRACES = 1 << 17  # up to so many, every header of a 2D file is searched for a join
_SHOTS = Fields((TraceField.FieldRecord, TraceField.TraceNumber))


def shape_of(numbers: np.ndarray) -> str:
    """What two header fields describe: a "point", a "line", a "grid" or a "scatter"."""
    distinct = [len(np.unique(column)) for column in numbers.T]
    if min(distinct) == 1:
        return "point" if max(distinct) == 1 else "line"
    return "grid" if max(distinct) < len(numbers) else "scatter"


def repeats(numbers: np.ndarray) -> int:
    return len(numbers) - len(np.unique(numbers[:, 0] << 32 | numbers[:, 1] & 0xFFFFFFFF))


def describe(fields: Fields, headers: Headers) -> str:
    ranges = (f"{column.min()} to {column.max()}" for column in fields.numbers(headers).T)
    return f"{fields} ({' by '.join(ranges)})"


def has_gather_offsets(fields: Fields, headers: Headers) -> bool:
    """Whether offsets sweep along the fields' lines, as in gathers. A stack's leftovers do not."""
    numbers = fields.numbers(headers)
    offsets = headers.offsets
    for line, along in (numbers.T, numbers.T[::-1]):
        order = np.lexsort((along, line))
        steps = map(np.diff, np.split(offsets[order], np.flatnonzero(np.diff(line[order])) + 1))
        sweeps = [
            (s == 0).sum() <= (len(s) > 3) and np.count_nonzero(np.diff(np.sign(s[s != 0]))) <= 1
            for s in steps
            if len(s)
        ]
        if sweeps and np.mean(sweeps) >= 0.9:
            return True
    return False


def refuse_gathers(layout: Layout, evidence: str, otherwise: str) -> PcdaskError:
    return PcdaskError(
        f"{layout.location} holds pre-stack gathers: {evidence}. pcdask needs post-stack data, "
        f"so stack them first. If it is stacked already, pass {otherwise}."
    )


def restarts(values: np.ndarray) -> np.ndarray:
    """Where a number that counts one way begins again."""
    steps = np.diff(values.astype(np.int64))
    return np.flatnonzero(steps * (np.sign(np.median(steps)) if len(steps) else 0) < 0) + 1


def _period(values: np.ndarray) -> int:
    """The number of traces after which a field that varies repeats itself, or 0."""
    again = np.flatnonzero(values == values[0])[1:2]
    if not again.size or not 1 < again[0] <= len(values) / 3:
        return 0
    period = int(again[0])
    return period if np.mean(values[period:] == values[:-period]) > 0.9 else 0


def _without_spikes(xy: np.ndarray) -> np.ndarray:
    """A bad fix lies far from both its neighbours. It is moved to the one before it."""
    steps = np.hypot(*np.diff(xy, axis=0).T)
    across = np.hypot(*(xy[2:] - xy[:-2]).T)
    spikes = 1 + np.flatnonzero(np.minimum(steps[1:], steps[:-1]) > 10 * across)
    mended = xy.copy()
    mended[spikes] = xy[spikes - 1]
    return mended


def _leaps(xy: np.ndarray, traces: np.ndarray) -> tuple[np.ndarray, float]:
    """Each trace's distance from the one before, and the track's extent, both in usual steps."""
    placed = np.flatnonzero(xy.any(axis=1))
    # A fix may stand for many shots, and the step to the next is shared among them.
    placed = placed[np.diff(xy[placed], axis=0, prepend=np.nan).any(axis=1)]
    track = _without_spikes(xy[placed])
    steps = np.hypot(*np.diff(track, axis=0).T) / np.diff(traces[placed])
    leaps = np.zeros(len(xy))
    if not steps.any():
        return leaps, 0
    usual = np.median(steps[steps > 0])
    leaps[placed[2:-1]] = steps[1:-1] / usual  # one trace at an end is a bad fix, and no line
    return leaps, float(np.hypot(*np.ptp(track, axis=0)) / usual)


class Unnumbered:
    """Decides how the traces of a file with no line numbers are laid out."""

    def __init__(
        self,
        layout: Layout,
        headers: Headers,
        traces: np.ndarray,
        ground: Coordinates,
        xy: Fields | None,
        findings: Findings,
    ) -> None:
        self._layout = layout
        self._headers = headers
        self._ground = ground
        self._findings = findings
        self._fields = xy
        self._xy = xy.xy(headers) if xy else np.zeros((len(headers), 2))
        self._placed = np.count_nonzero(self._xy, axis=1) > 0
        self._traces = traces
        self._unbroken = int(np.searchsorted(traces, FIRST_TRACES))

    def read(self, text: str, options: ReadOptions) -> Addressing:
        if options.crossline_byte:
            return self._by_restarts(options.crossline_byte, text)
        self._refuse_gathers()
        lattice = fit_lattice(self._xy[self._placed])
        is_track = self._placed.any() and lattice is None and self._returns() < 2
        if lattice is None:
            self._refuse_channels()
        if not is_track:
            self._refuse_a_grid_elsewhere()
        if lattice is not None:
            self._findings.warnings.append(
                "No line numbers were found, so the grid comes from the XY, and lines are numbered "
                f"from 1. If the headers have them, pass {NAME_THE_BYTES}."
            )
            return Addressing(lattice=lattice)
        byte, starts = self._restarting_field()
        if len(starts) >= 2 and not is_track:
            lengths = np.diff([0, *starts])
            firsts = self._headers.field(byte)[[0, *starts]]
            is_regular = not (self._placed.any() or np.ptp(lengths) or np.ptp(firsts))
            if is_regular and self._is_cube(byte, int(lengths[0]), text):
                return self._by_restarts(byte, text)
            raise PcdaskError(
                f"{self._layout.location} has no line numbers, and the number at byte {byte} "
                "keeps restarting. If each restart begins an inline, pass "
                f"{flag('crossline_byte', byte)} by itself; if these are 2D lines, pass "
                f"{flag('as_2d', True)}."
            )
        if self._placed.any() and not is_track:
            raise PcdaskError(
                f"{self._layout.location} passes over the same ground more than once, but neither "
                f"its header fields nor its XY make a grid. Pass {NAME_THE_BYTES} (and "
                f"{flag('line_size', 2)} for 2-byte numbers), or {flag('as_2d', True)}."
            )
        self._refuse_joins(byte)
        self._findings.notes.append(
            "Read as a 2D line, in file order: no header fields make a grid."
        )
        return Addressing()

    def _is_cube(self, byte: int, length: int, text: str) -> bool:
        """Lines of one length are inlines if the headers say so, or if each is like the last."""
        layout = self._layout
        is_said = "3D" in text.upper() or textual.first_inline(text, layout.traces // length)
        if is_said or byte == TraceField.CROSSLINE_3D:
            return True
        along = np.unique(np.linspace(0, length - 1, 32).astype(int))
        raw = read_traces(layout, np.r_[along, along + length])[:, layout.header_bytes :]
        values = samples.decode(raw, layout.sample_format, layout.sample_order).astype(float)
        first, second = np.where(np.abs(values) < 1e29, values, 0).reshape(2, -1)
        return bool(first.std() and second.std() and np.corrcoef(first, second)[0, 1] > 0.5)

    def _refuse_joins(self, byte: int) -> None:
        """Where one line ends and the next begins, every attribute would show a fault."""
        headers, traces = self._headers, self._traces
        count = self._layout.traces
        if FIRST_TRACES < count <= _LINE_TRACES and self._placed.any():
            headers = read_headers(self._layout, np.arange(count))
            traces = np.flatnonzero(~headers.dead)
            headers = headers[traces]
        starts = restarts(headers.field(byte)) if byte else np.empty(0, int)
        sign = f"the number at byte {byte} restarts"
        if self._fields:
            leaps, length = _leaps(self._fields.xy(headers), traces)
            # A counter may wrap on one line, whose track then goes on as before.
            starts = starts[leaps[starts] > 3]
            if not len(starts):
                starts = np.flatnonzero(leaps > max(30, min(length / 10, 300)))
                sign = "its XY jump"
        if len(starts):
            raise PcdaskError(
                f"{self._layout.location} seems to hold several 2D lines, since {sign} at trace "
                f"{traces[starts[0]] + 1}. A join would look like a fault. Pass "
                f"{flag('as_2d', True)}, and select one line with {flag('trace')}."
            )

    def _refuse_channels(self) -> None:
        """A stack may keep old channel numbers, but each of its traces has a CDP of its own."""
        headers = self._headers[: self._unbroken]
        xy = self._xy[: self._unbroken]
        has_own_cdps = len(np.unique(headers.field(TraceField.CDP))) > 0.9 * len(headers)
        is_stack = has_own_cdps and np.diff(xy, axis=0).any(axis=1).sum() > 0.9 * len(xy)
        codes = headers.field(TraceField.TraceIdentificationCode, "i2")
        channels = _period(headers.field(TraceField.TraceNumber))
        # Where the CDP restarts with it, it counts the traces of a line, and not channels.
        if is_stack or _period(headers.field(TraceField.CDP)):
            channels = 0
        if channels and (self._placed.any() or repeats(_SHOTS.numbers(headers))):
            byte = TraceField.TraceNumber
        elif channels := _period(codes):
            byte = TraceField.TraceIdentificationCode
        else:
            return
        raise PcdaskError(
            f"{self._layout.location} has {channels} channels in turn (byte {byte}), which would "
            f"be mixed as one line. Pass {flag('inline_byte', byte)} {flag('crossline_byte', 9)} "
            f"to make each an inline, and select one with {flag('inline')}. If they are one "
            f"line, pass {flag('as_2d', True)}."
        )

    def _refuse_gathers(self) -> None:
        headers = self._headers
        otherwise = f"{flag('as_2d', True)}, or {NAME_THE_BYTES}"
        ensembles = headers.field(TraceField.CDP)
        sources = headers.xy((73, 77))
        count = len(np.unique(ensembles))
        one_source = sources.any() and not np.ptp(sources, axis=0).any()
        stays = np.diff(ensembles) == 0
        moves = np.count_nonzero(np.diff(self._xy, axis=0), axis=1)
        # A stack with no ensemble numbers still moves on from trace to trace, and never comes back.
        is_stack = count == 1 and len(np.unique(self._xy, axis=0)) > 0.9 * len(headers) > 1
        is_stack = is_stack and not has_gather_offsets(_SHOTS, headers)
        is_shared = count <= len(headers) / 2 and not is_stack
        is_gathered = one_source or (is_shared and self._offsets_tell_apart(ensembles))
        if np.ptp(headers.offsets) and is_gathered:
            raise refuse_gathers(self._layout, "traces at one position differ in offset", otherwise)
        if 1 < count <= len(headers) / 2 and stays.mean() >= 0.45 and not moves[stays].any():
            raise refuse_gathers(
                self._layout,
                "its positions repeat, with several traces to a CDP (byte 21)",
                flag("as_2d", True),
            )

    def _offsets_tell_apart(self, ensembles: np.ndarray) -> bool:
        """A cube's crossline number repeats too, but then its traces lie apart on the ground."""
        if (
            len(np.unique(self._xy, axis=0)) > 0.9 * len(ensembles)
            and fit_lattice(self._xy) is not None
        ):
            return False
        pairs = np.column_stack([ensembles, self._headers.offsets])
        return len(pairs) - repeats(pairs) > len(np.unique(ensembles))

    def _refuse_a_grid_elsewhere(self) -> None:
        headers = self._headers
        location = self._layout.location
        shots = _SHOTS.numbers(headers)
        if shape_of(shots) == "grid" and not repeats(shots) and not self._placed.any():
            raise PcdaskError(
                f"{location} has field records (byte 9) of many channels (byte 13). If it holds "
                "pre-stack gathers, stack them first. If it is a stacked cube, pass "
                f"{flag('inline_byte', 9)} {flag('crossline_byte', 13)}; if a stacked line, "
                f"{flag('as_2d', True)}."
            )
        taken = {TraceField.offset, *(b for each in self._ground.candidates() for b in each.place)}
        varying = [
            byte
            for byte in range(1, 238, 4)
            if byte not in taken and 1 < len(np.unique(headers.field(byte))) <= len(headers) / 2
        ]
        for fields in map(Fields, itertools.combinations(varying, 2)):
            numbers = fields.numbers(headers)
            cells = np.prod([len(np.unique(column)) for column in numbers.T])
            is_grid = not repeats(numbers) and cells < 16 * len(headers)
            if is_grid and self._ground.confirm(fields) is not False:
                raise PcdaskError(
                    f"{location} has no line numbers in the usual places, but bytes "
                    f"{describe(fields, headers)} make a grid. Say which is which with "
                    f"{NAME_THE_BYTES}, or pass {flag('as_2d', True)}."
                )

    def _returns(self) -> int:
        """Counts the steps back along the track that are far longer than a boat's jitter."""
        xy = _without_spikes(self._xy[: self._unbroken][self._placed[: self._unbroken]])
        steps = np.diff(xy, axis=0)
        if len(steps) < 4 or not steps.any():
            return 0
        lengths = np.hypot(*steps.T)
        extent = np.hypot(*np.ptp(xy, axis=0))
        usual = np.median(lengths[lengths > 0])
        turns = (steps[1:] * steps[:-1]).sum(axis=1) < 0
        return int((turns & (lengths[1:] > max(1.5 * usual, 0.1 * extent))).sum())

    def _restarting_field(self) -> tuple[int, np.ndarray]:
        for byte in (*_CROSSLINE_BYTES, 189):
            values = self._headers.field(byte)[: self._unbroken]
            steps = np.diff(values)
            counts = len(steps) and np.median(steps) and np.mean(steps == np.median(steps)) >= 0.6
            if counts and len(starts := restarts(values)):
                return byte, starts
            if counts and len(later := restarts(self._headers.field(byte))):
                return byte, later[:1]
        return 0, np.empty(0, int)

    def _by_restarts(self, byte: int, text: str) -> Addressing:
        starts = self._traces[restarts(self._headers.field(byte)[: self._unbroken])]
        length = starts[-1] / len(starts) if len(starts) else self._layout.traces
        first = textual.first_inline(text, round(self._layout.traces / length))
        numbered = (
            "as the textual header says" if first is not None else "since nothing numbers them"
        )
        self._findings.warnings.append(
            f"Read as a cube whose inlines begin where the crossline number at byte {byte} "
            f"restarts. They count from {first or 1}, {numbered}. For 2D lines, pass "
            f"{flag('as_2d', True)}."
        )
        return Addressing(restarting=byte, line_length=length, first_inline=first)
