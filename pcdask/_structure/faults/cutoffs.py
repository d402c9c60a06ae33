"""Where a horizon meets the two walls of a fault."""

from typing import NamedTuple

import numpy as np
import scipy  # which imports its parts as they are used

from pcdask._structure.faults.mesh import FaultMesh, at_depths
from pcdask._structure.faults.sticks import across_strike
from pcdask._survey.grid import Grid

_SPACING = 2.0  # traces between the places at which the cutoffs are found
_NEAREST = 2  # traces from the fault; nearer picks are smeared across it
_FARTHEST = 12  # picks may leave a gap this wide beside it
_USED = 4  # picks on each side, from which the horizon is carried up to the fault
_BEYOND = 4  # samples by which a fault is lengthened up and down, since its mesh ends inside it
_STEP = 0.5  # samples, down a stick
_NARROWEST = 0.25  # traces; the polygon of a vertical fault must still have an inside
_FEWEST = 3  # places in a polygon


class Gap(NamedTuple):
    """The two cutoffs along one stretch of a fault, as rows of indices."""

    first: np.ndarray
    second: np.ndarray
    across: np.ndarray  # from the first one's wall to the second's

    @property
    def middle(self) -> np.ndarray:
        return (self.first + self.second) / 2

    @property
    def ring(self) -> np.ndarray:
        """Closed, and never crossing itself, even where the throw reverses."""
        width = (self.second - self.first) @ self.across / (self.across @ self.across)
        is_reversed = (width < 0)[:, None]
        left = np.where(is_reversed, self.second, self.first)
        right = np.where(is_reversed, self.first, self.second)
        widening = (_NARROWEST - np.abs(width)).clip(0)[:, None] * self.across / 2
        return np.concatenate([left - widening, (right + widening)[::-1], (left - widening)[:1]])


def gaps_on(horizon: np.ndarray, mesh: FaultMesh, world: Grid) -> list[Gap]:
    """`horizon` holds a sample's index for each trace, or NaN."""
    if not len(mesh.triangles) or not _may_meet(horizon, mesh):
        return []
    # Square to the strike on the ground, and one trace long.
    east, north, _ = mesh.along @ world.steps
    across = np.linalg.solve(world.steps.T, [north, -east, 0])
    across /= np.linalg.norm(across)
    runs: list[list[np.ndarray]] = [[]]
    for stick in across_strike(mesh, world, _SPACING):
        if stick is not None and (pair := _cutoffs(horizon, stick, across)) is not None:
            runs[-1].append(pair)
        else:
            runs.append([])
    return [Gap(*_smoothed(np.array(run)), across) for run in runs if len(run) >= _FEWEST]


def _smoothed(pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A lone pair that found the wrong wall's picks takes its neighbours' separation."""
    middle = pairs.mean(axis=1)
    half = scipy.ndimage.median_filter(pairs[:, 1] - middle, (3, 1), mode="nearest")
    return middle - half, middle + half


def _may_meet(horizon: np.ndarray, mesh: FaultMesh) -> bool:
    low = mesh.vertices.min(axis=0)
    high = mesh.vertices.max(axis=0)
    ends = zip((low[:2] - _FARTHEST).clip(0), (high[:2] + _FARTHEST + 1).clip(0), strict=True)
    near = horizon[tuple(slice(int(start), int(stop)) for start, stop in ends)]
    return bool((near < high[2] + _BEYOND).any() and (near > low[2] - _BEYOND).any())


def _cutoffs(horizon: np.ndarray, stick: np.ndarray, across: np.ndarray) -> np.ndarray | None:
    """On each wall. Of several crossings, those farthest apart have each used their own side."""
    lean = (stick[-1] - stick[0]) / (stick[-1, 2] - stick[0, 2])
    stick = np.vstack([stick[0] - _BEYOND * lean, stick, stick[-1] + _BEYOND * lean])
    points = at_depths(stick, np.arange(stick[0, 2], stick[-1, 2], _STEP))
    roots = []
    for side in (-1, 1):
        below = points[:, 2] - _beside(horizon, points, side * across)
        # Where the horizon passes smoothly from below the point to above it, and does not jump.
        at = np.flatnonzero((below[:-1] < 0) & (below[1:] >= 0) & (np.diff(below) < 4 * _STEP + 1))
        roots.append(points[at, 2] + _STEP * below[at] / (below[at] - below[at + 1]))
    if not (len(roots[0]) and len(roots[1])):
        return None
    apart = np.abs(roots[0][:, None] - roots[1])
    first, second = np.unravel_index(apart.argmax(), apart.shape)
    return at_depths(stick, np.array([roots[0][first], roots[1][second]]))


def _beside(horizon: np.ndarray, points: np.ndarray, away: np.ndarray) -> np.ndarray:
    """The horizon on one side of each point, carried up to the point along its own slope."""
    offsets = np.arange(_NEAREST, _FARTHEST + 1.0)
    places = points[:, None, :2] + offsets[:, None] * away[:2]
    picks = scipy.ndimage.map_coordinates(horizon, places.transpose(2, 0, 1), order=1, cval=np.nan)
    is_used = np.isfinite(picks) & (np.cumsum(np.isfinite(picks), axis=1) <= _USED)
    count = np.maximum(is_used.sum(axis=1), 1)
    offset = is_used @ offsets / count
    level = np.where(is_used, picks, 0).sum(axis=1) / count
    spread = np.where(is_used, offsets - offset[:, None], 0)
    slope = (spread * np.nan_to_num(picks)).sum(axis=1) / np.maximum((spread**2).sum(axis=1), 1e-9)
    # Picks that do not lie on one line straddle this fault or another.
    misfit = np.where(is_used, picks - level[:, None] - slope[:, None] * spread, 0)
    is_sure = (count > 1) & (np.abs(misfit).max(axis=1) < 0.6) & (np.abs(slope) < 1.5)
    return np.where(is_sure, level - slope * offset, np.nan)
