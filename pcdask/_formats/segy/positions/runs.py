"""The trace index of a sorted file, as runs of traces along its lines: a few bytes a line."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

MISSING = -1  # in a cell with no trace
Placed = tuple[np.ndarray, np.ndarray]  # traces' numbers, and their (row, column)
_LEAST_MEAN_RUN = 8  # traces; with fewer, a plain table is smaller


def _runs_of(traces: np.ndarray, line: np.ndarray, place: np.ndarray, width: int) -> np.ndarray:
    """Rows of lowest cell, count, that cell's trace, and the step from trace to trace."""
    steps = np.diff(place)
    way = -1 if steps.size and np.median(steps) < 0 else 1
    goes_on = (steps == way) & (np.diff(line) == 0) & (np.diff(traces) == 1)
    starts = np.flatnonzero(np.r_[True, ~goes_on])
    counts = np.diff(starts, append=len(traces))
    lowest = starts if way > 0 else starts + counts - 1
    cells = line[lowest] * width + place[lowest]
    return np.column_stack([cells, counts, traces[lowest], np.full(len(cells), way)])


@dataclass(frozen=True)
class Runs:
    """Stands for a table of each cell's trace. Cells are counted line by line along `axis`."""

    shape: tuple[int, int]
    axis: int  # the one along which traces follow each other
    runs: np.ndarray  # (4, run), as `_runs_of` names them, in the order of their cells

    @classmethod
    def of(cls, shape: tuple[int, int], batches: Iterable[Placed]) -> Self | None:
        """None if the traces are in no useful order, or two share a cell."""
        axis = -1
        found = []
        total = 0
        count = 0
        for traces, cells in batches:
            if not len(traces):
                continue
            if axis < 0:
                axis = int(np.count_nonzero(np.diff(cells, axis=0), axis=0).argmax())
            found.append(_runs_of(traces, cells[:, 1 - axis], cells[:, axis], shape[axis]))
            total = total + len(traces)
            count = count + len(found[-1])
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

    def counts(self) -> list[np.ndarray]:
        """The traces on each line of one axis, and of the other."""
        (line, start) = np.divmod(self.runs[0], self.shape[self.axis])
        width = self.shape[self.axis]
        begun, ended = (
            np.bincount(end, minlength=width + 1) for end in (start, start + self.runs[1])
        )
        lines = np.bincount(line, self.runs[1], self.shape[1 - self.axis])
        return [lines, np.cumsum(begun - ended)[:width]]
