"""Thin a map of edge strength to its crests, and trace them into lines."""

import itertools
from collections import defaultdict

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from skimage.measure import approximate_polygon
from skimage.morphology import skeletonize

Cell = tuple[int, int]
_MAX_TURN = np.radians(35)  # across a gap
_MAX_BEND = np.radians(60)  # along one line
# In cells. A stronger line hides the crest of one that crosses it, and leaves a longer gap.
_MAX_GAP, _MAX_CROSSING = 4.5, 30
_GAP_SHARE = 0.3  # of the shorter line: long lines that point at each other do so for a reason
_END_CELLS = 14  # over which the direction of a line's end is taken
_HOOK_CELLS = 4  # at a tip, which often turns aside


def crests(strength: np.ndarray, low: float, high: float) -> np.ndarray:
    """One-cell-wide crests that reach `high` somewhere and stay above `low`."""
    smooth = ndimage.gaussian_filter(np.nan_to_num(strength), 0.8)
    yy, xy, xx = (ndimage.gaussian_filter(smooth, 1.0, order) for order in ((2, 0), (1, 1), (0, 2)))
    # Beside no-data one flank is unknown, so any slope would pass for a crest.
    inland = ndimage.binary_erosion(np.isfinite(strength), np.ones((3, 3)))
    rows, cols = np.nonzero((strength >= low) & inland)
    across = np.arctan2(-2 * xy[rows, cols], (yy - xx)[rows, cols]) / 2  # the most convex direction
    flanks = (
        ndimage.map_coordinates(
            smooth,
            [rows + side * np.sin(across), cols + side * np.cos(across)],
            order=1,
            mode="nearest",
        )
        for side in (-1, 1)
    )
    crest = np.zeros(strength.shape, bool)
    crest[rows, cols] = smooth[rows, cols] >= np.maximum(*flanks)
    labels, _ = ndimage.label(crest, np.ones((3, 3)))
    return skeletonize(np.isin(labels, labels[crest & (strength >= high)]))


def branches(skeleton: np.ndarray) -> list[np.ndarray]:
    """The runs of (row, column) between ends and junctions, and closed loops."""
    cells = {(y, x) for y, x in np.argwhere(skeleton).tolist()}
    links: dict[Cell, list[Cell]] = defaultdict(list)
    for y, x in sorted(cells):
        for dy, dx in ((0, 1), (1, 0), (1, 1), (1, -1)):
            # A diagonal beside a corner would make a false junction.
            if (y + dy, x + dx) in cells and not (dy and dx and {(y + dy, x), (y, x + dx)} & cells):
                links[y, x].append((y + dy, x + dx))
                links[y + dy, x + dx].append((y, x))
    nodes = {cell for cell, others in links.items() if len(others) != 2}
    found = []
    for start in [*sorted(nodes), *sorted(links)]:
        while links[start]:
            path = [start]
            while links[path[-1]] and (len(path) == 1 or path[-1] not in nodes):
                path.append(links[path[-1]].pop())
                links[path[-1]].remove(path[-2])
            found.append(np.array(path, float))
    return found


def joined(paths: list[np.ndarray], strength: np.ndarray, high: float) -> list[np.ndarray]:
    """Join ends that point at each other, over short gaps or `high` ground; likeliest first."""
    paths = [path for path in paths if len(path) >= 3]
    if not paths:
        return []
    # End 2k starts path k, and end 2k + 1 ends it.
    runs = [run for path in paths for run in (path[::-1], path)]
    tips = np.array([run[-1] for run in runs])
    hooks = [min(_HOOK_CELLS, max(1, len(run) // 4)) for run in runs]
    ends = [run[-_END_CELLS - hook : -hook] for run, hook in zip(runs, hooks, strict=True)]
    centres = np.array([end.mean(axis=0) for end in ends])
    outward = np.array([end[-1] - end[0] for end in ends])
    outward /= np.maximum(np.hypot(*outward.T), 1e-9)[:, None]
    a, b = KDTree(tips).query_pairs(_MAX_CROSSING, output_type="ndarray").T
    heading = (outward[a] - outward[b]) / 2
    gaps = np.hypot(*(tips[b] - tips[a]).T)
    down, right = (centres[b] - centres[a]).T
    aside = np.abs(down * heading[:, 1] - right * heading[:, 0])
    turns = np.arccos(np.clip(-(outward[a] * outward[b]).sum(axis=1), -1, 1))
    is_ahead = ((tips[b] - tips[a]) * heading).sum(axis=1) > -1
    is_aligned = (a // 2 != b // 2) & (turns < _MAX_TURN) & is_ahead & (aside <= 2 + gaps / 10)
    candidates = []
    for turn, gap, one, other in zip(*(x[is_aligned] for x in (turns, gaps, a, b)), strict=True):
        shorter = min(len(runs[one]), len(runs[other]))
        between = strength[_cells_between(tips[one], tips[other])].max()  # NaN over no-data
        is_near = gap <= _GAP_SHARE * shorter and np.isfinite(between)
        if gap <= _MAX_GAP or is_near or (gap <= shorter and between >= high):
            candidates.append((turn / _MAX_TURN + 2 * gap / _MAX_CROSSING, one, other))
    partner: dict[int, int] = {}
    for _, one, other in sorted(candidates):
        if one not in partner and other not in partner:
            partner |= {one: other, other: one}
    lines, used = [], set()
    for first in sorted(range(len(runs)), key=partner.__contains__):
        chain, end = [], first
        while end >= 0 and end // 2 not in used:
            used.add(end // 2)
            run = runs[end ^ 1]
            start = hooks[end] if end in partner else 0
            stop = len(run) - hooks[end ^ 1] if end ^ 1 in partner else len(run)
            chain.append(run[start:stop])
            end = partner.get(end ^ 1, -1)
        lines += [np.concatenate(chain)] if chain else []
    return lines


def _cells_between(start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, ...]:
    """Those of the gap's middle half."""
    shares = np.linspace(0.25, 0.75, _MAX_CROSSING)[:, None]
    return tuple(np.rint(start + shares * (end - start)).astype(int).T)


def split_at_bends(path: np.ndarray) -> list[np.ndarray]:
    """Cut a line where it turns sharply, so that each part has one azimuth."""
    corners = approximate_polygon(path, 2.0)
    headings = np.arctan2(*np.diff(corners, axis=0).T)
    cuts, reference = [0], headings[0]
    for corner, heading in zip(corners[1:], headings[1:], strict=False):
        if abs((heading - reference + np.pi) % (2 * np.pi) - np.pi) > _MAX_BEND:
            cuts.append(cuts[-1] + int((path[cuts[-1] :] == corner).all(axis=1).argmax()))
            reference = heading
    return [path[a : b + 1] for a, b in itertools.pairwise([*cuts, len(path) - 1]) if b > a]


def trace(strength: np.ndarray, low: float, high: float) -> list[np.ndarray]:
    lines = joined(branches(crests(strength, low, high)), strength, high)
    # The spurs have had their turn, and the longer lines may now cross longer gaps.
    lines = joined([line for line in lines if len(line) > 2 * _HOOK_CELLS], strength, high)
    # A crest turns towards an outline where it meets one, so an open line loses its tips.
    lines = [line if (line[0] == line[-1]).all() else line[1:-1] for line in lines]
    parts = (part for path in lines for part in split_at_bends(path))
    return [part for part in parts if strength[tuple(part.astype(int).T)].max() >= high]
