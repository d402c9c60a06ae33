"""Which trace lies in each cell of the grid, from a scan of every header.

The index of a sorted file is kept as runs of traces along its lines, which take a few bytes a line.
"""

import io
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from pcdask._errors import PcdaskError, flag
from pcdask._formats.segy.coordinates import Addressing
from pcdask._formats.segy.layout import Layout
from pcdask._formats.segy.scaling import Scaling
from pcdask._formats.segy.traces import Headers, read_headers
from pcdask._formats.segy.unnumbered import refuse_gathers
from pcdask._survey.placement import OFF_NODE

MISSING = -1  # in a cell with no trace
_LEAST_MEAN_RUN = 8  # traces; with fewer, a plain table is smaller

_NOWHERE = -(2**31)  # the line number of a dead trace that has none
_MAX_CELLS_PER_TRACE = 50  # an emptier grid means that the line numbers are wrong
_ALWAYS_ALLOWED_CELLS = 10_000  # a grid this small costs nothing, however empty


class Placed(NamedTuple):
    """Some live traces in the file's order. The middle of an even run may be left out."""

    traces: np.ndarray
    cells: np.ndarray  # their rows and columns
    skips: np.ndarray  # for each, the traces of its run that are left out just before it


def _runs_of(placed: Placed, axis: int, width: int) -> np.ndarray:
    """Rows of lowest cell, count, that cell's trace, and the step from trace to trace."""
    traces = placed.traces
    line = placed.cells[:, 1 - axis]
    place = placed.cells[:, axis]
    apart = placed.skips[1:] + 1
    steps = np.diff(place)
    is_linked = (np.abs(steps) == apart) & (np.diff(traces) == apart) & (np.diff(line) == 0)
    ways = np.sign(steps) * is_linked
    is_linked[1:] &= ways[1:] * ways[:-1] >= 0
    starts = np.flatnonzero(np.r_[True, ~is_linked])
    ends = np.r_[starts[1:], len(traces)] - 1
    way = np.where(place[ends] < place[starts], -1, 1)
    lowest = np.where(way > 0, starts, ends)
    counts = traces[ends] - traces[starts] + 1
    return np.column_stack([line[lowest] * width + place[lowest], counts, traces[lowest], way])


@dataclass(frozen=True)
class Runs:
    """Stands for a table of each cell's trace. Cells are counted line by line along `axis`."""

    shape: tuple[int, int]
    axis: int  # the one along which traces follow each other
    runs: np.ndarray  # (4, run), as `_runs_of` names them, in the order of their cells

    @classmethod
    def of(cls, shape: tuple[int, int], axis: int, batches: Iterable[Placed]) -> Self | None:
        """None if the traces are in no useful order, or two share a cell."""
        found = []
        total = 0
        count = 0
        for placed in batches:
            if not len(placed.traces):
                continue
            found.append(_runs_of(placed, axis, shape[axis]))
            total += int(found[-1][:, 1].sum())
            count += len(found[-1])
            if count * _LEAST_MEAN_RUN > total:
                return None
        if not found:
            return None
        runs = np.concatenate(found)
        runs = np.ascontiguousarray(runs[np.argsort(runs[:, 0])].T)
        return None if (np.diff(runs[0]) < runs[1, :-1]).any() else cls(shape, axis, runs)

    def __getitem__(self, key: tuple[slice, slice]) -> np.ndarray:
        at = np.ix_(*(np.arange(*part.indices(n)) for part, n in zip(key, self.shape, strict=True)))
        cells = at[1 - self.axis] * self.shape[self.axis] + at[self.axis]
        first, counts, traces, ways = self.runs
        run = np.searchsorted(first, cells, "right") - 1
        along = cells - first[run]
        return np.where(
            (run >= 0) & (along < counts[run]), traces[run] + along * ways[run], MISSING
        )

    def on_lines(self, key: tuple[slice, slice]) -> Self:
        """With only the runs that `key` may need, and one more so that there is always one."""
        start, stop, _ = key[1 - self.axis].indices(self.shape[1 - self.axis])
        first, last = np.searchsorted(
            self.runs[0], np.multiply([start, stop], self.shape[self.axis])
        )
        return replace(self, runs=self.runs[:, max(first - 1, 0) : max(last, 1)].copy())

    def counts(self) -> list[np.ndarray]:
        """The traces on each line of one axis, and of the other."""
        (line, start) = np.divmod(self.runs[0], self.shape[self.axis])
        width = self.shape[self.axis]
        begun, ended = (
            np.bincount(end, minlength=width + 1) for end in (start, start + self.runs[1])
        )
        lines = np.bincount(line, self.runs[1], self.shape[1 - self.axis])
        return [lines, np.cumsum(begun - ended)[:width]]


@dataclass
class Batch:
    """What the scan keeps of some traces. Those that follow each other evenly take no room."""

    traces: range | np.ndarray
    steps: np.ndarray  # rows of a change in inline and crossline, whether dead, and how many alike
    delays: np.ndarray

    @classmethod
    def of(
        cls,
        layout: Layout,
        addressing: Addressing,
        scaling: Scaling,
        traces: range | np.ndarray,
        headers: Headers,
    ) -> "Batch":
        numbers = _numbers(traces)
        dead = headers.dead
        lines = addressing.line_numbers(headers, numbers)
        unnumbered = addressing.is_unnumbered(headers)
        suspects = unnumbered & ~dead  # padding that nobody flagged
        dead[suspects] = scaling.are_blank(layout, numbers[suspects])
        if addressing.lattice is not None:
            off = np.abs(addressing.on_lattice(headers) - lines).max(axis=1) > OFF_NODE
            if (strays := numbers[(off | unnumbered) & ~dead]).size:
                raise PcdaskError(
                    f"{layout.location} has no line numbers, and trace {strays[0] + 1} lies off "
                    "the grid that the others' XY make. Correct it, or pass "
                    f"{flag('as_2d', True)}."
                )
        elif addressing.lines:
            unnumbered = np.count_nonzero(lines, axis=1) < 2
        lines[dead & unnumbered] = _NOWHERE
        return cls(traces, _as_steps(lines, dead), np.unique(headers.delays[~dead]))

    def to_arrays(self) -> dict[str, np.ndarray]:
        span = np.array([self.traces[0], self.traces[-1] + 1])
        return {"span": span, "steps": self.steps, "delays": self.delays}

    @classmethod
    def from_arrays(cls, saved: dict[str, np.ndarray]) -> "Batch":
        return cls(range(*saved["span"]), saved["steps"], saved["delays"])

    @property
    def lines(self) -> np.ndarray:
        return np.repeat(self.steps[:, :2], self.steps[:, 3], axis=0).cumsum(axis=0, dtype=np.int32)

    @property
    def dead(self) -> np.ndarray:
        return np.repeat(self.steps[:, 2] > 0, self.steps[:, 3])

    def _outline(self, is_thinned: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Positions in the batch, with their line numbers and whether they are dead.

        Of each row of `steps` that `is_thinned`, only the first two traces and the last are given.
        """
        changes = self.steps[:, :2]
        counts = self.steps[:, 3]
        kept = np.where(is_thinned, np.minimum(counts, 3), counts)
        row = np.repeat(np.arange(len(counts)), kept)
        within = np.arange(len(row)) - (np.cumsum(kept) - kept)[row]
        within[np.cumsum(kept) - 1] = counts - 1
        reached = np.cumsum(changes * counts[:, None], axis=0, dtype=np.int32)
        lines = reached[row] - changes[row] * (counts[row] - 1 - within)[:, None].astype(np.int32)
        return (np.cumsum(counts) - counts)[row] + within, lines, self.steps[row, 2] > 0

    def cells(self, axes: tuple[range, range], along: int | None = None) -> Placed:
        """Runs from one cell to the next `along` an axis are given by their ends."""
        starts, steps = np.array([(a.start, a.step) for a in axes]).T
        is_even = (np.abs(self.steps[:, :2]) == steps * (np.arange(2) == along)).all(axis=1)
        positions, lines, dead = self._outline(is_even & (along is not None))
        skips = np.diff(positions, prepend=-1) - 1
        is_range = isinstance(self.traces, range)
        traces = self.traces[0] + positions if is_range else np.asarray(self.traces)[positions]
        return Placed(traces[~dead], (lines[~dead] - starts) // steps, skips[~dead])

    @property
    def corners(self) -> np.ndarray:
        """Enough of `placed` to give the range and the step of each axis."""
        lines = self._outline(np.ones(len(self.steps), bool))[1]
        return lines[lines[:, 0] != _NOWHERE]

    @property
    def placed(self) -> np.ndarray:
        """Line numbers, without those of dead traces that were never given any."""
        lines = self.lines
        return lines[lines[:, 0] != _NOWHERE]


def _as_steps(lines: np.ndarray, dead: np.ndarray) -> np.ndarray:
    rows = np.column_stack([np.diff(lines.astype(np.int32), axis=0, prepend=np.int32(0)), dead])
    starts = np.flatnonzero(np.r_[True, (rows[1:] != rows[:-1]).any(axis=1)])
    return np.column_stack([rows[starts], np.diff(starts, append=len(rows))]).astype(np.int32)


def _numbers(traces: range | np.ndarray) -> np.ndarray:
    return np.arange(traces.start, traces.stop) if isinstance(traces, range) else traces


def scan_batch(
    layout: Layout,
    addressing: Addressing,
    scaling: Scaling,
    traces: range,
    sample_counts: tuple[int, ...] | None,
) -> Batch:
    headers = read_headers(layout, _numbers(traces))
    refuse_odd_lengths(layout, _numbers(traces), headers, sample_counts)
    return Batch.of(layout, addressing, scaling, traces, headers)


def refuse_odd_lengths(
    layout: Layout, traces: np.ndarray, headers: Headers, expected: tuple[int, ...] | None
) -> None:
    """A header with another sample count means that the reader has lost its place."""
    if (
        expected is not None
        and (odd := np.flatnonzero(~np.isin(headers.sample_counts, expected))).size
    ):
        raise PcdaskError(
            f"{layout.location}: trace {traces[odd[0]] + 1} says that it has "
            f"{headers.sample_counts[odd[0]]} samples, not {layout.samples}. Traces must have one "
            f"length. If they do and the header is wrong, pass {flag('samples', layout.samples)}."
        )


def line_axes(
    layout: Layout, addressing: Addressing, batches: Sequence[Batch]
) -> tuple[range, range]:
    """Ascending line numbers at their true step, checked before anything that large is made."""
    if not addressing.is_cube:
        return range(1, layout.traces + 1), range(1)
    # A batch's ends, and its lowest plus its step, give the same axes as all its lines do.
    outlines = []
    for corners in filter(len, (batch.corners.astype(np.int64) for batch in batches)):
        low = corners.min(axis=0)
        outlines += [low, corners.max(axis=0), low + np.gcd.reduce(corners - low)]
    axes = []
    for values in np.array(outlines or [(0, 0)]).T:
        step = max(1, int(np.gcd.reduce(values - values.min())))
        axes.append(range(values.min(), values.max() + 1, step))
    if len(axes[0]) * len(axes[1]) > max(
        _MAX_CELLS_PER_TRACE * layout.traces, _ALWAYS_ALLOWED_CELLS
    ):
        raise PcdaskError(
            f"{layout.location}: {addressing} give inlines {axes[0][0]} to {axes[0][-1]} and "
            f"crosslines {axes[1][0]} to {axes[1][-1]}, a grid of {len(axes[0])} x {len(axes[1])} "
            f"for only {layout.traces} traces. Correct the stray headers, pass the right "
            f"{flag('inline_byte')} and {flag('crossline_byte')}, or pass {flag('as_2d', True)}."
        )
    return axes[0], axes[1]


@dataclass
class TraceIndex:
    """`table` holds each cell's trace number. `extra` rows (row, column, trace) are averaged in."""

    table: np.ndarray | Runs
    extra: np.ndarray
    axes: tuple[range, range]
    delays: np.ndarray

    def reader(self, rows: slice, cols: slice) -> Callable[[], np.ndarray]:
        """Of a part of the table. It is small, since a scheduler holds one for each task."""
        if isinstance(self.table, Runs):
            return partial(Runs.__getitem__, self.table.on_lines((rows, cols)), (rows, cols))
        return partial(np.asarray, self.table[rows, cols])

    def to_bytes(self) -> bytes:
        buffer = io.BytesIO()
        axes = [(axis.start, axis.stop, axis.step) for axis in self.axes]
        table: dict[str, Any] = (
            {"runs": self.table.runs, "axis": self.table.axis}
            if isinstance(self.table, Runs)
            else {"table": self.table}
        )
        np.savez(buffer, extra=self.extra, axes=axes, delays=self.delays, **table)
        return buffer.getvalue()

    @classmethod
    def from_bytes(cls, data: bytes) -> "TraceIndex":
        with np.load(io.BytesIO(data), allow_pickle=False) as saved:
            rows, cols = (range(*axis) for axis in saved["axes"])
            table = (
                Runs((len(rows), len(cols)), int(saved["axis"]), saved["runs"])
                if "runs" in saved
                else saved["table"]
            )
            return cls(table, saved["extra"], (rows, cols), saved["delays"])


def build_index(
    layout: Layout, addressing: Addressing, batches: Iterable[Batch], duplicates: str | None
) -> TraceIndex:
    ordered = sorted(batches, key=lambda batch: batch.traces[0])
    if addressing.restarting:
        _count_inlines(ordered)
    rows, cols = axes = line_axes(layout, addressing, ordered)
    delays = np.unique(np.concatenate([batch.delays for batch in ordered]))
    extra = [np.empty((0, 3), np.int64)]
    earliest = next(filter(len, (batch.cells(axes).cells for batch in ordered)), np.zeros((1, 2)))
    along = int(np.count_nonzero(np.diff(earliest, axis=0), axis=0).argmax())
    placed = (batch.cells(axes, along) for batch in ordered)
    if runs := Runs.of((len(rows), len(cols)), along, placed):
        return TraceIndex(runs, extra[0], axes, delays)
    table = np.full(len(rows) * len(cols), MISSING, np.int32 if layout.traces < 2**31 else np.int64)
    for batch in ordered:
        traces, places, _ = batch.cells(axes)
        cells = places[:, 0] * len(cols) + places[:, 1]
        first = np.zeros(len(cells), bool)
        first[np.unique(cells, return_index=True)[1]] = True
        first &= table[cells] == MISSING
        table[cells[first]] = traces[first]
        if first.all():
            continue
        if duplicates is None:
            at = np.flatnonzero(~first)[0]
            position = batch.lines[~batch.dead][at]
            raise _duplicate_error(layout, position, int(table[cells[at]]), int(traces[at]))
        if duplicates == "last":
            np.maximum.at(table, cells[~first], traces[~first])
        elif duplicates == "mean":
            extra.append(np.column_stack([*np.divmod(cells[~first], len(cols)), traces[~first]]))
    return TraceIndex(table.reshape(len(rows), len(cols)), np.concatenate(extra), axes, delays)


def _count_inlines(batches: Sequence[Batch]) -> None:
    """Each begins where the crossline number fails to move on."""
    direction = np.sign(np.median(np.diff(batches[0].placed[:, 1]))) or 1
    row = 0
    last = None
    for batch in batches:
        if len(crosslines := batch.placed[:, 1].astype(np.int64)):
            steps = np.diff(crosslines, prepend=crosslines[0] - direction if last is None else last)
            rows = row + np.cumsum(steps * direction <= 0)
            lines = batch.lines
            lines[lines[:, 0] != _NOWHERE, 0] = rows
            batch.steps = _as_steps(lines, batch.dead)
            row = int(rows[-1])
            last = crosslines[-1]


def strays(table: np.ndarray | Runs) -> bool:
    """Whether a few traces, far from the rest, make the grid much larger than it need be."""
    if isinstance(table, Runs):
        along_axes = table.counts()
    else:
        along_axes = [np.count_nonzero(table != MISSING, axis=axis) for axis in (0, 1)]
    for counts in along_axes:
        lines = np.flatnonzero(counts)
        if len(lines) > 2 and (gaps := np.diff(lines)).max() > max(len(counts) / 2, 10):
            before = counts[: lines[gaps.argmax()] + 1].sum()
            if min(before, counts.sum() - before) <= counts.sum() / 100:
                return True
    return False


def refuse_duplicates(layout: Layout, batch: Batch) -> None:
    """The check of `build_index` on a sample, so that gathers are refused before the scan."""
    lines = batch.lines[~batch.dead]
    traces = _numbers(batch.traces)[~batch.dead]
    _, first, place = np.unique(lines, axis=0, return_index=True, return_inverse=True)
    earlier = first[place.ravel()]
    if (again := np.flatnonzero(earlier != np.arange(len(lines)))).size:
        raise _duplicate_error(
            layout, lines[again[0]], int(traces[earlier[again[0]]]), int(traces[again[0]])
        )


def _duplicate_error(layout: Layout, position: np.ndarray, first: int, second: int) -> PcdaskError:
    where = (
        f"traces {first + 1} and {second + 1} both lie at inline {position[0]}, crossline "
        f"{position[1]}"
    )
    offsets = read_headers(layout, np.array([first, second])).offsets
    if offsets[0] != offsets[1]:
        evidence = f"{where}, with offsets {offsets[0]} and {offsets[1]}"
        return refuse_gathers(layout, evidence, f"{flag('duplicates')} first, last or mean")
    return PcdaskError(
        f"{layout.location} has duplicate positions: {where}. If it holds pre-stack gathers, "
        f"stack them first. If not, pass {flag('duplicates')} first, last or mean, or name other "
        f"header bytes with {flag('inline_byte')} and {flag('crossline_byte')}."
    )
