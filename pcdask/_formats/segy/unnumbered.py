"""A file with no line numbers: gathers, a cube that its XY or restarts lay out, or a 2D line."""

import itertools

import numpy as np
from segyio import TraceField

from pcdask._errors import PcdaskError, flag
from pcdask._formats.options import ReadOptions
from pcdask._formats.segy import textual
from pcdask._formats.segy.addressing import Addressing, Fields
from pcdask._formats.segy.coordinates import Coordinates
from pcdask._formats.segy.layout import Findings, Layout
from pcdask._formats.segy.traces import Headers
from pcdask._survey.placement import fit_lattice

NAME_THE_BYTES = f"{flag('inline_byte')} and {flag('crossline_byte')}"
FIRST_TRACES = 4096  # are sampled with no gap: enough to see a line end
_CROSSLINE_BYTES = (193, 21, 1)  # the crossline, the CDP and the trace's number in its line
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
        self._xy = xy.xy(headers) if xy else np.zeros((len(headers), 2))
        self._placed = np.count_nonzero(self._xy, axis=1) > 0
        self._traces = traces
        self._unbroken = int(np.searchsorted(traces, FIRST_TRACES))

    def read(self, text: str, options: ReadOptions) -> Addressing:
        if options.crossline_byte:
            return self._by_restarts(options.crossline_byte, text)
        self._refuse_gathers()
        lattice = fit_lattice(self._xy[self._placed])
        is_track = self._placed.any() and lattice is None and self._jumps(backwards=True) < 2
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
            if not (self._placed.any() or np.ptp(lengths) or np.ptp(firsts)):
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
        return self._as_a_line(starts if byte != 1 or not is_track else starts[:0], byte)

    def _as_a_line(self, starts: np.ndarray, byte: int) -> Addressing:
        self._findings.notes.append(
            "Read as a 2D line, in file order: no header fields make a grid."
        )
        sign = (
            f"the number at byte {byte} restarts at trace {self._traces[starts[0]] + 1}"
            if len(starts)
            else "its XY jump" * bool(self._jumps(backwards=False))
        )
        if sign:
            self._findings.warnings.append(
                f"This may be several 2D lines joined, since {sign}. The join will look like a "
                f"fault: select one line with {flag('trace')}. {flag('as_2d', True)} silences "
                "this."
            )
        return Addressing()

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

    def _jumps(self, backwards: bool) -> int:
        """Steps far longer than a boat's jitter: back along the track, or in any direction."""
        xy = self._xy[: self._unbroken][self._placed[: self._unbroken]]
        steps = np.diff(xy, axis=0)
        if len(steps) < 4 or not steps.any():
            return 0
        lengths = np.hypot(*steps.T)
        extent = np.hypot(*np.ptp(xy, axis=0))
        usual = np.median(lengths[lengths > 0])
        if not backwards:
            return int(((lengths > 30 * usual) & (lengths > 0.1 * extent)).sum())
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
        return Addressing(restarting=byte, line_length=length, first_inline=first or 1)
