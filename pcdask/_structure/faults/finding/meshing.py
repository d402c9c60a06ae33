"""A fault as a regular grid over its own strike and the vertical: its shape, and its throw.

Every lag is scored at every point of the fault. The scores are then summed along the best smooth
paths down and along it, so that each point is matched over a tall and wide window.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import ndimage

from pcdask._kernels.surfaces import throw as kernel
from pcdask._kernels.surfaces.crests import at_depths, fill_rows, spread
from pcdask._regions import Region
from pcdask._structure.faults.finding.patches import NODE
from pcdask._structure.faults.mesh import FaultMesh

_SPREAD = 3  # grid steps over which a node has a say
_COVERED = 0.75  # grid steps from a node, within which the fault is known to be
_DISAGREEMENT = 2.5  # samples; where the nodes differ by more, the fault has no one place
_STEEPEST = 3.0  # samples across, for each along or down
_WIDEST_GAP = 11  # grid steps that are interpolated, which covers any gap that linking bridges
_CORNERS = (np.s_[:-1, :-1], np.s_[1:, :-1], np.s_[1:, 1:], np.s_[:-1, 1:])  # of each square

LARGEST = 48  # samples of throw that are looked for, each way
# The traces on each side that are compared: just clear of its blur, and the same layers. Far ones
# are tried where a large fault's dim zone leaves much of it unmatched.
_NEAR = range(3, 7)
_FAR = range(7, 12)
_WELL_KNOWN = 0.6  # of a fault's points
_LARGE = 200  # grid points
_BEYOND = 3  # rows above and below a fault, whose layers help to tell its cycles apart
_PAD = LARGEST // 2 + kernel.MATCH_REACH + 2  # samples that a row's windows reach
_DRIFT = 16  # traces that a leaning fault is followed sideways, beyond its ends
# How far from its crest a fault's layers are read. It covers the middle of a bridged gap.
REACH = (24 + _DRIFT + _FAR.stop + 1,) * 2 + (24 + _BEYOND * NODE + _PAD,)
_COLUMNS_AT_ONCE = 16  # the box around more would be mostly empty, for an oblique fault
# For a step down and a step along: what is remembered, the change of lag allowed, and its cost.
_DOWN = (0.85, 1, 0.25)
_ALONG = (0.75, 3, 0.3)
_SMALL_FIRST = 0.001  # off the score, for each sample of lag: small throws are the usual ones
_LEAST_SCORE = 0.5  # of the best lag
_LEAST_SEEN = 0.6  # of the window; a lag that is seen on less of it is marked down
_LEAST_LEAD = 0.12  # over the best lag of another cycle
_SAME_CYCLE = 3  # samples from the best lag
_SMALLEST_AREA = 8  # grid points of one smooth, sure region; fewer are taken for chance
_NEIGHBOURS = ndimage.generate_binary_structure(2, 1)

Read = Callable[[Region], np.ndarray]


@dataclass(frozen=True)
class FaultGrid:
    """Columns `NODE` apart along the strike, and rows `NODE` samples apart."""

    axes: np.ndarray  # rows of along, down and across, in the survey's indices
    origin: np.ndarray  # along and down, of the first column and row
    across: np.ndarray  # (column, row), with NaN off the fault
    shape: tuple[int, ...]  # of the survey

    @classmethod
    def through(cls, nodes: np.ndarray, normals: np.ndarray, shape: tuple[int, ...]) -> Self:
        """Each node stands for a small piece of plane, and the grid blends those near it."""
        turn = np.angle(np.sum((normals[:, 0] + 1j * normals[:, 1]) ** 2)) / 2
        cos = np.cos(turn)
        sin = np.sin(turn)
        axes = np.array([[-sin, cos, 0], [0, 0, 1], [cos, sin, 0]])
        local = nodes @ axes.T
        facing = normals @ axes.T
        squareness = np.copysign(np.maximum(np.abs(facing[:, 2:]), 1e-3), facing[:, 2:])
        slopes = (-facing[:, :2] / squareness).clip(-_STEEPEST, _STEEPEST)
        # The grid is centred, so that it is the same from either end.
        low = local[:, :2].min(axis=0)
        high = local[:, :2].max(axis=0)
        size = np.rint((high - low) / NODE + 1e-3).astype(int) + 2 * _SPREAD + 1
        origin = (low + high - NODE * (size - 1)) / 2
        local[:, :2] -= origin
        totals = np.zeros((4, *size))
        spread(local, slopes, NODE, _SPREAD, _COVERED, totals)
        weights, weighted, squares, near = totals
        weights = np.maximum(weights, 1e-30)
        mean = weighted / weights
        is_sure = squares / weights - mean**2 < _DISAGREEMENT**2
        covered = ndimage.binary_closing(near > 0, np.ones((3, 3)))
        across = np.where(covered & is_sure & (weights > 1e-3), mean, np.nan)
        return cls(axes, origin, _with_gaps_filled(across), shape)._trimmed()

    @cached_property
    def places(self) -> np.ndarray:
        """(column, row, index of the survey)."""
        along, down = self.origin[:, None, None] + NODE * np.indices(self.across.shape)
        return np.stack([along, down, self.across], axis=-1) @ self.axes

    def _trimmed(self) -> Self:
        """Without what lies outside the survey, or belongs to no triangle."""
        beyond = np.maximum(-self.places, self.places - np.subtract(self.shape, 1))
        has = (beyond < NODE / 2).all(axis=-1)
        has_triangle = sum(has[corner].view(np.uint8) for corner in _CORNERS) >= 3
        used = np.zeros(has.shape, bool)
        for corner in _CORNERS:
            used[corner] |= has_triangle
        across = np.where(used & has, self.across, np.nan)
        return type(self)(self.axes, self.origin, across, self.shape)

    def mesh(self, throw: np.ndarray) -> FaultMesh:
        """`throw` is positive where the side that `across` points to is the lower."""
        has = np.isfinite(self.across)
        vertices = self.places[has].clip(0, np.subtract(self.shape, 1)).astype(np.float32)
        triangles = (np.cumsum(has) - 1)[_triangles(has)]
        return FaultMesh(vertices.astype(float), triangles, throw[has].astype(np.float32))


def _with_gaps_filled(across: np.ndarray) -> np.ndarray:
    """Interpolated along the strike and down, where the fault goes on beyond a gap."""
    total = np.zeros(across.shape)
    weights = np.zeros(across.shape)
    for axis in (0, 1):
        filled, width = interpolated(across.swapaxes(axis, 1))
        usable = (width <= _WIDEST_GAP + 1).swapaxes(axis, 1)
        weight = usable / np.maximum(width, 1).swapaxes(axis, 1) ** 2  # the nearer ends count most
        total += weight * np.where(usable, filled.swapaxes(axis, 1), 0)
        weights += weight
    return np.where(weights > 0, total / np.maximum(weights, 1e-30), np.nan)


def interpolated(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row with its inner NaNs filled, and the distance between the values that fill each."""
    filled = np.array(values, float, order="C")
    return filled, fill_rows(filled)


def _triangles(has: np.ndarray) -> np.ndarray:
    """Wound so that their normals point across. A square that lacks a corner still gives one."""
    index = np.arange(has.size).reshape(has.shape)
    corners = np.stack([index[corner] for corner in _CORNERS], -1)
    there = has.ravel()[corners]
    found = []
    for absent in range(4):
        others = [(absent + step) % 4 for step in (1, 2, 3)]
        is_used = there[..., others].all(axis=-1) & (~there[..., absent] | bool(absent % 2))
        found.append(corners[is_used][:, others])
    return np.concatenate(found)


def throw_over(grid: FaultGrid, read: Read) -> np.ndarray:
    """In samples, at each point of the grid. It is NaN where the match is not sure."""
    throw = _matched(grid, read, _NEAR)
    points = np.isfinite(grid.across).sum()
    if points >= _LARGE and np.isfinite(throw).sum() < _WELL_KNOWN * points:
        throw = np.where(np.isfinite(throw), throw, _matched(grid, read, _FAR))
    return _without_specks(throw)


def _matched(grid: FaultGrid, read: Read, offsets: range) -> np.ndarray:
    on_fault = np.isfinite(grid.across)
    used = ndimage.binary_dilation(on_fault, np.ones((1, 2 * _BEYOND + 1), bool))
    middles = np.floor(grid.origin[1] + 0.501).astype(int) + NODE * np.arange(used.shape[1])
    scores = np.zeros((*used.shape, 2 * LARGEST + 1), np.float32)
    is_seen = np.zeros(scores.shape, bool)
    normals = _normals(grid)
    steps = np.diff(grid.across, axis=1)
    lean = float(np.nansum(steps) / max(np.isfinite(steps).sum(), 1))  # for each row
    columns = np.flatnonzero(on_fault.any(axis=1))
    for start in range(0, len(columns), _COLUMNS_AT_ONCE):
        some = columns[start : start + _COLUMNS_AT_ONCE]
        rows = np.flatnonzero(used[some].any(axis=0))
        depths = np.arange(middles[rows[0]] - _PAD, middles[rows[-1]] + _PAD + 1)
        sides = _walls(
            _traces(grid, some, depths, lean), normals[some], depths, offsets, grid.shape, read
        )
        scores[some] = kernel.likeness(sides, middles - depths[0], used[some], LARGEST)
        is_seen[some] = used[some, :, None] & _has_data(sides, middles - depths[0])
    # Near the top and the base of the data a large lag is seen on few rows, and is judged by those.
    weights = _summed(used[..., None].astype(np.float32))
    if not is_seen[used].all():
        scores *= is_seen
        weights = np.maximum(_summed(is_seen.astype(np.float32)), _LEAST_SEEN * weights)
    return _sure_lags(_summed(scores)[on_fault] / np.maximum(weights[on_fault], 1e-6), on_fault)


def _has_data(sides: np.ndarray, middles: np.ndarray) -> np.ndarray:
    """(column, row, lag): whether there are layers at the middle of both windows."""
    halves = np.arange(-LARGEST, LARGEST + 1) // 2
    upper = (middles[:, None] - halves).clip(0, sides.shape[2] - 1)
    lower = (middles[:, None] - halves[::-1]).clip(0, sides.shape[2] - 1)
    return (sides[:, 0] != 0)[:, upper] & (sides[:, 1] != 0)[:, lower]


def _summed(scores: np.ndarray) -> np.ndarray:
    down = kernel.accumulate(scores, *_DOWN)
    return kernel.accumulate(np.ascontiguousarray(down.swapaxes(0, 1)), *_ALONG).swapaxes(0, 1)


def _normals(grid: FaultGrid) -> np.ndarray:
    """The level direction square to each column's own strike."""
    steps = np.diff(grid.across, axis=0, prepend=np.nan, append=np.nan) / NODE
    sums, counts = np.nansum(steps, axis=1), np.isfinite(steps).sum(axis=1)
    slope = (sums[:-1] + sums[1:]) / np.maximum(counts[:-1] + counts[1:], 1)
    along, _, across = grid.axes[:, :2]
    return (across - slope[:, None] * along) / np.hypot(1, slope)[:, None]


def _traces(grid: FaultGrid, columns: np.ndarray, depths: np.ndarray, lean: float) -> np.ndarray:
    """Where some columns lie at each depth. Beyond its ends, each keeps the fault's mean lean."""
    rows = (depths - grid.origin[1]) / NODE
    across = at_depths(interpolated(grid.across[columns])[0], rows, lean, _DRIFT)
    along = grid.origin[0] + NODE * columns[:, None]
    return np.stack([across * grid.axes[2, n] + along * grid.axes[0, n] for n in (0, 1)], axis=-1)


def _walls(
    places: np.ndarray,
    normals: np.ndarray,
    depths: np.ndarray,
    offsets: range,
    shape: tuple[int, ...],
    read: Read,
) -> np.ndarray:
    lines = (places[..., 0], places[..., 1])
    low = [*(np.fmin.reduce(each, None) - offsets.stop for each in lines), depths[0]]
    high = [*(np.fmax.reduce(each, None) + offsets.stop + 1 for each in lines), depths[-1] + 1]
    ends = zip(low, high, shape, strict=True)
    region = tuple(slice(max(int(a), 0), min(int(b), size)) for a, b, size in ends)
    corner = [part.start for part in region]
    first = int(depths[0] - corner[2])
    values = read(region)
    return kernel.walls(values, places - corner[:2], normals, first, offsets.start, len(offsets))


def _sure_lags(scores: np.ndarray, on_fault: np.ndarray) -> np.ndarray:
    """`scores` has a row for each point that is `on_fault`."""
    lags = np.arange(-LARGEST, LARGEST + 1)
    scores = scores - (_SMALL_FIRST * np.abs(lags)).astype(np.float32)
    best = scores.argmax(axis=1)
    around = (best[:, None] + (-1, 0, 1)).clip(0, 2 * LARGEST)
    before, peak, after = np.take_along_axis(scores, around, 1).T
    rival = kernel.rivals(scores, best, _SAME_CYCLE)
    is_sure = (peak > _LEAST_SCORE) & (peak - rival > _LEAST_LEAD) & (np.abs(lags[best]) < LARGEST)
    shift = 0.5 * (after - before) / np.maximum(2 * peak - before - after, 1e-9)
    throw = np.full(on_fault.shape, np.nan)
    throw[on_fault] = np.where(is_sure, lags[best] + shift, np.nan)
    return _without_specks(throw)


def _without_specks(throw: np.ndarray) -> np.ndarray:
    """Blank where the throw jumps by a cycle, and then in the small regions that are left."""
    is_smooth = np.isfinite(throw)
    for axis, limit in ((0, _ALONG[1] + _SAME_CYCLE), (1, _DOWN[1] + _SAME_CYCLE)):
        is_steady = ~(np.abs(np.diff(throw.swapaxes(0, axis), axis=0)) > limit)
        is_smooth.swapaxes(0, axis)[:-1] &= is_steady
        is_smooth.swapaxes(0, axis)[1:] &= is_steady
    regions = ndimage.label(is_smooth, _NEIGHBOURS)[0]
    is_large = np.bincount(regions.ravel())[regions] >= _SMALLEST_AREA
    return np.where(is_smooth & is_large, throw, np.nan)
