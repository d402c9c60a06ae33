"""The faults on a plane as lines, from the cells that `fault_id` numbers."""

from typing import NamedTuple, Self

import numpy as np
import shapely
from numpy.typing import ArrayLike

_SMOOTHING = 3  # times that each point moves towards its neighbours
_TOLERANCE = 0.3  # cells, by which fewer pieces may stray; a browser strokes each by itself


class FaultLines(NamedTuple):
    """Short straight pieces, which join end to end."""

    ids: np.ndarray
    ends: np.ndarray  # (piece, end, x or y)

    @classmethod
    def of(cls, image: np.ndarray, across: np.ndarray, up: np.ndarray) -> Self:
        """`image` has a row for each of `up`, and a column for each of `across`."""
        padded = np.pad(np.nan_to_num(image).astype(np.int32), 1)
        width = padded.shape[1]
        ids = padded.ravel()
        cells = np.flatnonzero(ids)

        def continues(step: int) -> np.ndarray:
            return np.asarray(ids[cells + step] == ids[cells])

        right, left, down = (continues(step) for step in (1, -1, width))
        # A diagonal would only cut the corner of two straight steps.
        joined = {
            1: right,
            width: down,
            width + 1: continues(width + 1) & ~right & ~down,
            width - 1: continues(width - 1) & ~left & ~down,
        }
        first = np.concatenate([np.flatnonzero(mask) for mask in joined.values()])
        others = np.concatenate([cells[mask] + step for step, mask in joined.items()])
        second = np.searchsorted(cells, others)
        rows, cols = np.divmod(cells, width)
        points = np.column_stack([cols - 1.0, rows - 1.0])
        points = _smoothed(points, np.r_[first, second], np.r_[second, first])
        steps = np.stack([points[first], points[second]], axis=1)
        owners, ends = _simplified(ids[cells[first]], steps)
        for n, axis in enumerate((across, up)):
            ends[..., n] = np.interp(ends[..., n], np.arange(len(axis)), axis)
        return cls(owners, ends)

    def only(self, ids: ArrayLike) -> Self:
        is_kept = np.isin(self.ids, ids)
        return type(self)(self.ids[is_kept], self.ends[is_kept])

    def nearest(self, point: np.ndarray, pixel: np.ndarray, reach: float) -> int:
        """The id within `reach` pixels of a point, or 0. `pixel` is a pixel's width and height."""
        if not len(self.ids):
            return 0
        start, stop = ((self.ends[:, n] - point) / pixel for n in range(2))
        step = stop - start
        along = -(start * step).sum(axis=1) / np.maximum((step**2).sum(axis=1), 1e-12)
        distances = np.hypot(*(start + along.clip(0, 1)[:, None] * step).T)
        return int(self.ids[distances.argmin()]) if distances.min() <= reach else 0


def _smoothed(points: np.ndarray, own: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """The cells' steps are taken out. A line's ends stay where they are."""
    counts = np.bincount(own, minlength=len(points))[:, None]
    for _ in range(_SMOOTHING):
        sums = [np.bincount(own, points[neighbours, n], len(points)) for n in range(2)]
        means = np.column_stack(sums) / np.maximum(counts, 1)
        points = np.where(counts > 1, (points + means) / 2, points)
    return points


def _simplified(ids: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same lines in fewer pieces, each with its id."""
    if not len(ids):
        return ids, ends
    order = np.argsort(ids, kind="stable")
    names, fault = np.unique(ids[order], return_inverse=True)
    faults = shapely.multilinestrings(shapely.linestrings(ends[order]), indices=fault)
    lines, fault = shapely.get_parts(shapely.line_merge(faults), return_index=True)
    lines = shapely.simplify(lines, _TOLERANCE, preserve_topology=False)
    points, line = shapely.get_coordinates(lines, return_index=True)
    starts = np.flatnonzero(line[:-1] == line[1:])
    return names[fault[line[starts]]], np.stack([points[starts], points[starts + 1]], axis=1)
