"""The trace index of a sorted file, as runs of traces along its lines: a few bytes a line."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

MISSING = -1  # in a cell with no trace
_LEAST_MEAN_RUN = 8  # traces; with fewer, a plain table is smaller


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
