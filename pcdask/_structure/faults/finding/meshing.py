"""A fault as a regular grid over its own strike and the vertical, where the cube shows it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Self

import numpy as np
from scipy import ndimage

from pcdask._kernels.surfaces import fitting
from pcdask._kernels.surfaces.crests import fill_rows, spread
from pcdask._kernels.surfaces.throw import accumulate
from pcdask._regions import Region
from pcdask._structure.faults.finding.patches import NODE
from pcdask._structure.faults.mesh import FaultMesh

SPREAD = 3  # grid steps over which a node has a say
_COVERED = 0.75  # grid steps from a node, within which the fault is known to be
_DISAGREEMENT = 1.5  # samples; where the nodes differ by more, they lie on several ridges
_STEEPEST = 3.0  # samples across, for each along or down
_WIDEST_GAP = 11  # grid steps that are interpolated, which covers any gap that linking bridges
_CORNERS = (np.s_[:-1, :-1], np.s_[1:, :-1], np.s_[1:, 1:], np.s_[:-1, 1:])  # of each square
COLUMNS_AT_ONCE = 16  # the box around more would be mostly empty, for an oblique fault
_SEARCHED = 7  # traces to each side, within which the best ridge is looked for
_PATH = (0.75, 2, 0.1)  # a `Step` along that ridge
_SMOOTHING = 1.2  # grid steps
_STIFFNESS = 4.0  # likewise, over which a fault is expected to be nearly flat
_BULGE = 3.0  # traces by which a smooth one may leave that
_FEWEST_BULGING = 80  # grid points; a smaller fault has no room for it
_TREND = 2.5  # grid steps, for going on beyond its edge
_RIM_WEIGHT = 0.02  # in that trend, since a ridge often curls at its end
REACH = NODE * (_WIDEST_GAP // 2 + 1) + _SEARCHED + 2  # from a node, at which the cube is read
SQUARE = np.ones((3, 3), bool)

Read = Callable[[Region], np.ndarray]
Step = tuple[float, int, float]  # of a path: its memory, the change allowed, and the cost of that


@dataclass(frozen=True)
class FaultGrid:
    """Columns `NODE` apart along the strike, and rows `NODE` samples apart."""

    axes: np.ndarray  # rows of along, down and across, in the survey's indices
    origin: np.ndarray  # along and down, of the first column and row
    around: np.ndarray  # (column, row): how far across it lies, up to `SPREAD` steps beyond it
    has: np.ndarray  # where the fault is
    shape: tuple[int, ...]  # of the survey

    @classmethod
    def through(
        cls, nodes: np.ndarray, normals: np.ndarray, shape: tuple[int, ...]
    ) -> tuple[Self, bool]:
        """Each node stands for a small piece of plane, and the grid blends those near it.

        Also tells whether they all lie on one ridge.
        """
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
        size = np.rint((high - low) / NODE + 1e-3).astype(int) + 2 * SPREAD + 1
        origin = (low + high - NODE * (size - 1)) / 2
        local[:, :2] -= origin
        totals = np.zeros((4, *size))
        spread(local, slopes, NODE, SPREAD, _COVERED, totals)
        weights, weighted, squares, near = totals
        is_near = weights > 1e-2
        weights = np.where(weights > 0, weights, np.nan)
        mean = weighted / weights
        is_one = not (squares / weights - mean**2 > _DISAGREEMENT**2)[near > 0].any()
        inner = _with_gaps_filled(np.where(is_near, mean, np.nan))
        return cls(axes, origin, np.where(np.isnan(inner), mean, inner), near > 0, shape), is_one

    @cached_property
    def across(self) -> np.ndarray:
        """With NaN off the fault."""
        return np.where(self.has, self.around, np.nan)

    @cached_property
    def places(self) -> np.ndarray:
        """(column, row, index of the survey)."""
        along, down = self.origin[:, None, None] + NODE * np.indices(self.around.shape)
        return np.stack([along, down, self.around], axis=-1) @ self.axes

    @cached_property
    def is_inside(self) -> np.ndarray:
        """Of the survey, or so near that it may be moved there."""
        beyond = np.maximum(-self.places, self.places - np.subtract(self.shape, 1))
        return np.asarray((beyond < NODE / 2).all(axis=-1))

    @cached_property
    def is_inner(self) -> np.ndarray:
        """The fault without its rim. Where it leaves the survey, it has none."""
        is_outside = np.isfinite(self.around) & ~self.is_inside
        return np.asarray(self.has & ndimage.binary_erosion(self.has | is_outside, SQUARE))

    @cached_property
    def bulge(self) -> np.ndarray:
        return np.asarray(self.across - fitted(self.around, self.has, _STIFFNESS))

    @property
    def is_smooth(self) -> bool:
        return self.has.sum() < _FEWEST_BULGING or not (np.abs(self.bulge) > _BULGE).any()

    def steps_to(self, points: np.ndarray) -> np.ndarray:
        """(column or row, point): where some points lie on the grid, seen square to it."""
        return np.asarray((points @ self.axes[:2].T - self.origin).T / NODE)

    def distances(self, points: np.ndarray) -> np.ndarray:
        """How far across some points lie from it. It is NaN far beyond its ends."""
        own = ndimage.map_coordinates(self.around, self.steps_to(points), order=1, cval=np.nan)
        return np.asarray(points @ self.axes[2] - own)

    def values_across(self, read: Read, reach: int) -> np.ndarray:
        """(column, row, offset): a cube at the samples nearest to a line through each point."""
        offsets = np.arange(-reach, reach + 1)[:, None] * self.axes[2]
        values = np.full((*self.around.shape, len(offsets)), np.nan, np.float32)
        last = np.subtract(self.shape, 1)
        for start in range(0, len(values), COLUMNS_AT_ONCE):
            some = slice(start, start + COLUMNS_AT_ONCE)
            if (is_used := self.is_inside[some]).any():
                lines = self.places[some][is_used][:, None] + offsets
                samples = np.floor(lines + 0.501).astype(int).clip(0, last).T
                low = samples.min(axis=(1, 2))
                box = read(tuple(map(slice, low, samples.max(axis=(1, 2)) + 1)))
                values[some][is_used] = box[tuple(samples - low[:, None, None])].T
        return values

    def on_best_ridge(self, read: Read, strength: Callable[[np.ndarray], np.ndarray]) -> Self:
        """Moved onto the smooth surface near it on which the cube's `strength` is greatest."""
        is_known = np.isfinite(self.around)
        # The search starts from a stiff surface, which no side branch pulls.
        trend = robustly_fitted(self.around, self.has + 1e-3 * is_known, _STIFFNESS, _BULGE)
        smooth = replace(self, around=np.where(is_known, trend, np.nan))
        values = np.nan_to_num(strength(smooth.values_across(read, _SEARCHED)))
        best = along_best_paths(values, _PATH, _PATH).argmax(axis=2)
        weights = np.take_along_axis(values, best[..., None], 2)[..., 0].clip(0.01) * is_known
        return replace(self, around=smooth.around + fitted(best - _SEARCHED, weights, _SMOOTHING))

    @cached_property
    def continued(self) -> Self:
        """The same fault, with a surface around it that follows its trend."""
        trend = fitted(self.around, self.is_inner + _RIM_WEIGHT * self.has, _TREND)
        is_near = ndimage.binary_dilation(self.has, SQUARE, SPREAD)
        return replace(
            self, around=np.where(self.has, self.around, np.where(is_near, trend, np.nan))
        )

    def only(self, has: np.ndarray) -> Self:
        """Without what lies outside the survey, or belongs to no triangle."""
        has = has & self.is_inside
        has_triangle = sum(has[corner].view(np.uint8) for corner in _CORNERS) >= 3
        used = np.zeros(has.shape, bool)
        for corner in _CORNERS:
            used[corner] |= has_triangle
        part = replace(self, has=used & has)
        vars(part).update(places=self.places, is_inside=self.is_inside)  # they stay as they are
        return part

    def mesh(self, throw: np.ndarray, strength: np.ndarray, is_matched: bool) -> FaultMesh:
        """`throw` is positive where the side that `across` points to is the lower."""
        has = self.has
        vertices = self.places[has].clip(0, np.subtract(self.shape, 1))
        triangles = (np.cumsum(has) - 1)[_triangles(has)]
        return FaultMesh(vertices, triangles, throw[has], (), strength[has], is_matched)


def fitted(values: np.ndarray, weights: np.ndarray, sigma: float) -> np.ndarray:
    """At each point, the plane that best fits the values around it. It is NaN far from them all."""
    terms = fitting.terms(np.asarray(values, float), np.asarray(weights, float))
    columns, rows = values.shape
    return np.asarray(fitting.planes(_gaussian(columns, sigma) @ terms @ _gaussian(rows, sigma)))


def robustly_fitted(
    values: np.ndarray, weights: np.ndarray, sigma: float, scatter: float
) -> np.ndarray:
    """It is fitted again, without much say for the points that lie over `scatter` from it."""
    trend = fitted(values, weights, sigma)
    for _ in range(2):
        lessened = np.nan_to_num(weights / (1 + ((values - trend) / scatter) ** 2))
        trend = fitted(values, lessened, sigma)
    return trend


def along_best_paths(scores: np.ndarray, down: Step, along: Step) -> np.ndarray:
    """Each of (column, row, choice), summed along the best paths down and then along the fault."""
    summed = accumulate(scores, *down)
    return accumulate(np.ascontiguousarray(summed.swapaxes(0, 1)), *along).swapaxes(0, 1)


@lru_cache(64)
def _gaussian(size: int, sigma: float) -> np.ndarray:
    """As a matrix, which is several times as quick as a filter on grids of this size."""
    apart = np.subtract.outer(np.arange(size), np.arange(size)) / sigma
    return np.asarray(np.exp(-(apart**2) / 2) * (np.abs(apart) <= 4))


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
