"""A fault's throw, from the layers on its two walls.

Every lag is scored at every point of the fault. The scores are then summed along the best smooth
paths down and along it, so that each point is matched over a tall and wide window.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from pcdask._kernels.surfaces import throw as kernel
from pcdask._kernels.surfaces.crests import at_depths
from pcdask._structure.faults.finding.meshing import (
    COLUMNS_AT_ONCE,
    FaultGrid,
    Read,
    Step,
    along_best_paths,
    interpolated,
    robustly_fitted,
)
from pcdask._structure.faults.finding.patches import NODE

LARGEST = 48  # samples of throw that are looked for, each way
_LEAST_LARGEST = 20  # on a small fault


class _Look(NamedTuple):
    """One way to compare the walls."""

    offsets: range  # the traces on each side
    reach: int  # samples each way, over which the layers' slope is averaged
    down: Step
    least_score: float  # of the best lag
    least_lead: float  # over the best lag of another cycle
    smallest_area: int  # grid points of one smooth, sure region; fewer are taken for chance


# Just clear of a fault's blur, and so near that the layers are the same.
_NEAR = _Look(range(3, 7), 12, (0.85, 1, 0.25), 0.5, 0.12, 8)
_CLOSE = _NEAR._replace(offsets=range(1, 4))  # inside any other break that lies beside it
_FAR = _NEAR._replace(offsets=range(7, 12))  # beyond a large fault's dim zone
# Beyond a main fault's broken zone the layers are less alike, so they must match a long way down.
_WIDE = _Look(range(12, 24), 40, (0.93, 2, 0.12), 0.33, 0.05, 40)
_WELL_KNOWN = 0.6  # of a fault's points
_HARDLY_KNOWN = 0.25
_LARGE = 150  # grid points
_TALL = 24  # rows
_FEWEST_FOR_TREND = 60  # grid points
_OWN_SHARE = 0.45  # of a bump, that must show between the closest traces
_TREND = 9.0  # grid steps over which the throw is expected to be smooth
_BUMP = (0.6, 0.12)  # samples, and a share of the throw, by which a point may leave that trend
_BEYOND = 3  # rows above and below a fault, whose layers help to tell its cycles apart
_PAD = LARGEST // 2 + kernel.MATCH_REACH + 2  # samples that a row's windows reach
_DRIFT = 16  # traces that a leaning fault is followed sideways, beyond its ends
# How far from its crest a fault's layers are read. It covers the middle of a bridged gap.
REACH = (24 + _DRIFT + _WIDE.offsets.stop + 1,) * 2 + (24 + _BEYOND * NODE + _PAD,)
_ALONG = (0.75, 3, 0.3)  # a `Step`
_SMALL_FIRST = 0.001  # off the score, for each sample of lag: small throws are the usual ones
_LEAST_SEEN = 0.6  # of the window; a lag that is seen on less of it is marked down
_SAME_CYCLE = 3  # samples from the best lag
_NEIGHBOURS = ndimage.generate_binary_structure(2, 1)


def throw_over(grid: FaultGrid, read: Read) -> np.ndarray:
    """In samples, at each point of the grid. It is NaN where the match is not sure."""
    throw = _matched(grid, read, _NEAR)
    points = grid.has.sum()
    is_anothers = _is_anothers(grid, read, throw)
    matched = np.isfinite(throw)
    throw[is_anothers] = np.nan
    if points >= _LARGE and matched.sum() < _WELL_KNOWN * points:
        throw = np.where(matched, throw, _matched(grid, read, _FAR))
    if grid.has.any(axis=0).sum() >= _TALL and np.isfinite(throw).sum() < _HARDLY_KNOWN * points:
        wide = _matched(grid, read, _WIDE)
        throw = wide if np.isfinite(wide).sum() > np.isfinite(throw).sum() else throw
    return _without_specks(throw, _NEAR.smallest_area)


def _is_anothers(grid: FaultGrid, read: Read, throw: np.ndarray) -> np.ndarray:
    """Where a break or a fold beside the fault makes a bump in its throw.

    A bump of its own shows between the closest traces too.
    """
    known = throw[np.isfinite(throw)]
    if len(known) < _FEWEST_FOR_TREND or np.ptp(known) < 2 * _BUMP[0]:
        return np.zeros(throw.shape, bool)
    bump = _off_trend(throw)
    is_bump = np.abs(bump) > np.maximum(_BUMP[0], _BUMP[1] * np.abs(throw - bump))
    if is_bump.sum() < _NEAR.smallest_area:
        return is_bump
    close = _off_trend(_matched(grid, read, _CLOSE))
    return np.asarray(is_bump & (close * bump < _OWN_SHARE * bump * bump))


def _off_trend(throw: np.ndarray) -> np.ndarray:
    trend = robustly_fitted(throw, np.isfinite(throw).astype(float), _TREND, _BUMP[0])
    return np.asarray(throw - trend)


def _matched(grid: FaultGrid, read: Read, look: _Look) -> np.ndarray:
    on_fault = grid.has
    used = ndimage.binary_dilation(on_fault, np.ones((1, 2 * _BEYOND + 1), bool))
    middles = np.floor(grid.origin[1] + 0.501).astype(int) + NODE * np.arange(used.shape[1])
    largest = _largest_lag(grid)
    pad = _PAD - (LARGEST - largest) // 2
    scores = np.zeros((*used.shape, 2 * largest + 1), np.float32)
    is_seen = np.zeros(scores.shape, bool)
    normals = _normals(grid)
    steps = np.diff(grid.across, axis=1)
    lean = float(np.nansum(steps) / max(np.isfinite(steps).sum(), 1))  # for each row
    columns = np.flatnonzero(on_fault.any(axis=1))
    for start in range(0, len(columns), COLUMNS_AT_ONCE):
        some = columns[start : start + COLUMNS_AT_ONCE]
        rows = np.flatnonzero(used[some].any(axis=0))
        depths = np.arange(middles[rows[0]] - pad, middles[rows[-1]] + pad + 1)
        sides = _walls(
            _traces(grid, some, depths, lean), normals[some], depths, look, grid.shape, read
        )
        scores[some] = kernel.likeness(sides, middles - depths[0], used[some], largest)
        is_seen[some] = used[some, :, None] & _has_data(sides, middles - depths[0], largest)
    # Near the top and the base of the data a large lag is seen on few rows, and is judged by those.
    weights = _summed(used[..., None].astype(np.float32), look)
    if not is_seen[used].all():
        scores *= is_seen
        weights = np.maximum(_summed(is_seen.astype(np.float32), look), _LEAST_SEEN * weights)
    means = _summed(scores, look)[on_fault] / np.maximum(weights[on_fault], 1e-6)
    return _sure_lags(means, on_fault, look)


def _largest_lag(grid: FaultGrid) -> int:
    """No fault's throw comes near its own length."""
    steps = max(np.ptp(each) for each in np.nonzero(grid.has))
    return int(np.clip(2 * steps, _LEAST_LARGEST, LARGEST))


def _has_data(sides: np.ndarray, middles: np.ndarray, largest: int) -> np.ndarray:
    """(column, row, lag): whether there are layers at the middle of both windows."""
    halves = np.arange(-largest, largest + 1) // 2
    upper = (middles[:, None] - halves).clip(0, sides.shape[2] - 1)
    lower = (middles[:, None] - halves[::-1]).clip(0, sides.shape[2] - 1)
    return (sides[:, 0] != 0)[:, upper] & (sides[:, 1] != 0)[:, lower]


def _summed(scores: np.ndarray, look: _Look) -> np.ndarray:
    return along_best_paths(scores, look.down, _ALONG)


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
    look: _Look,
    shape: tuple[int, ...],
    read: Read,
) -> np.ndarray:
    offsets = look.offsets
    lines = (places[..., 0], places[..., 1])
    low = [*(np.fmin.reduce(each, None) - offsets.stop for each in lines), depths[0]]
    high = [*(np.fmax.reduce(each, None) + offsets.stop + 1 for each in lines), depths[-1] + 1]
    ends = zip(low, high, shape, strict=True)
    region = tuple(slice(max(int(a), 0), min(int(b), size)) for a, b, size in ends)
    corner = [part.start for part in region]
    first = int(depths[0] - corner[2])
    values = read(region)
    stack = (offsets.start, len(offsets), look.reach)
    return kernel.walls(values, places - corner[:2], normals, first, *stack)


def _sure_lags(scores: np.ndarray, on_fault: np.ndarray, look: _Look) -> np.ndarray:
    """`scores` has a row for each point that is `on_fault`."""
    largest = scores.shape[1] // 2
    lags = np.arange(-largest, largest + 1)
    scores = scores - (_SMALL_FIRST * np.abs(lags)).astype(np.float32)
    best = scores.argmax(axis=1)
    around = (best[:, None] + (-1, 0, 1)).clip(0, 2 * largest)
    before, peak, after = np.take_along_axis(scores, around, 1).T
    rival = kernel.rivals(scores, best, _SAME_CYCLE)
    is_sure = (peak > look.least_score) & (peak - rival > look.least_lead)
    is_sure &= np.abs(lags[best]) < largest
    shift = 0.5 * (after - before) / np.maximum(2 * peak - before - after, 1e-9)
    throw = np.full(on_fault.shape, np.nan)
    throw[on_fault] = np.where(is_sure, lags[best] + shift, np.nan)
    return _without_specks(throw, look.smallest_area)


def _without_specks(throw: np.ndarray, smallest: int) -> np.ndarray:
    """Blank where the throw jumps by a cycle, and then in the small regions that are left."""
    is_smooth = np.isfinite(throw)
    for axis, limit in ((0, _ALONG[1] + _SAME_CYCLE), (1, _NEAR.down[1] + _SAME_CYCLE)):
        is_steady = ~(np.abs(np.diff(throw.swapaxes(0, axis), axis=0)) > limit)
        is_smooth.swapaxes(0, axis)[:-1] &= is_steady
        is_smooth.swapaxes(0, axis)[1:] &= is_steady
    regions = ndimage.label(is_smooth, _NEIGHBOURS)[0]
    is_large = np.bincount(regions.ravel())[regions] >= smallest
    return np.where(is_smooth & is_large, throw, np.nan)
