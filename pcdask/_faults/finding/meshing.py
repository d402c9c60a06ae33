"""A fault's shape, as a regular grid over its own strike and the vertical."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import ndimage

from pcdask._faults.finding.patches import NODE
from pcdask._faults.mesh import FaultMesh

_SPREAD = 3  # grid steps over which a node has a say
_COVERED = 0.75  # grid steps from a node, within which the fault is known to be
_DISAGREEMENT = 2.5  # samples; where the nodes differ by more, the fault has no one place
_STEEPEST = 3.0  # samples across, for each along or down
_WIDEST_GAP = 11  # grid steps that are interpolated, which covers any gap that linking bridges
_BATCH = 20_000  # nodes that are spread at a time, to bound the memory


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
        for start in range(0, len(nodes), _BATCH):
            totals += _spread(local[start : start + _BATCH], slopes[start : start + _BATCH], size)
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
        used = np.zeros(has.shape, bool)
        used.flat[_triangles(has)] = True
        return type(self)(self.axes, self.origin, np.where(used, self.across, np.nan), self.shape)

    def mesh(self, throw: np.ndarray) -> FaultMesh:
        """`throw` is positive where the side that `across` points to is the lower."""
        has = np.isfinite(self.across)
        vertices = self.places[has].clip(0, np.subtract(self.shape, 1)).astype(np.float32)
        triangles = (np.cumsum(has) - 1)[_triangles(has)]
        return FaultMesh(vertices.astype(float), triangles, throw[has].astype(np.float32))


def _spread(local: np.ndarray, slopes: np.ndarray, size: np.ndarray) -> np.ndarray:
    """On the grid: the weights, the sums of `across` and of its square, and the near nodes."""
    around = np.indices((2 * _SPREAD + 1,) * 2).reshape(2, -1).T - _SPREAD
    cells = (np.rint(local[:, None, :2] / NODE).astype(int) + around).clip(0, size - 1)
    apart = NODE * cells - local[:, None, :2]
    across = local[:, 2:] + np.einsum("ijk,ik->ij", apart, slopes)
    distance2 = np.einsum("ijk,ijk->ij", apart, apart) / NODE**2
    weight = np.exp(-distance2)
    flat = (cells[..., 0] * size[1] + cells[..., 1]).ravel()
    terms = (weight, weight * across, weight * across**2, distance2 < _COVERED**2)
    return np.stack([np.bincount(flat, t.ravel(), size.prod()).reshape(size) for t in terms])


def _with_gaps_filled(across: np.ndarray) -> np.ndarray:
    """Interpolated along the strike and down, where the fault goes on beyond a gap."""
    total = np.zeros(across.shape)
    weights = np.zeros(across.shape)
    for axis in (0, 1):
        filled, width = interpolated(across.swapaxes(axis, 1))
        usable = (width <= _WIDEST_GAP + 1).swapaxes(axis, 1)
        weight = usable / np.maximum(width, 1).swapaxes(axis, 1) ** 2  # the nearer ends count most
        total += weight * np.nan_to_num(filled.swapaxes(axis, 1))
        weights += weight
    return np.where(weights > 0, total / np.maximum(weights, 1e-30), np.nan)


def interpolated(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row with its inner NaNs filled, and the distance between the values that fill each."""
    known = np.isfinite(values)
    count = values.shape[1]
    index = np.arange(count)
    before = np.maximum.accumulate(np.where(known, index, -1), axis=1)
    after = np.minimum.accumulate(np.where(known, index, count)[:, ::-1], axis=1)[:, ::-1]
    is_inner = (before >= 0) & (after < count)
    first, last = (np.take_along_axis(values, at.clip(0, count - 1), 1) for at in (before, after))
    filled = first + (last - first) * (index - before) / np.maximum(after - before, 1)
    return np.where(is_inner, filled, np.nan), np.where(is_inner, after - before, np.inf)


def _triangles(has: np.ndarray) -> np.ndarray:
    """Wound so that their normals point across. A square that lacks a corner still gives one."""
    index = np.arange(has.size).reshape(has.shape)
    corners = np.stack([index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:]], -1)
    there = has.ravel()[corners]
    found = []
    for absent in range(4):
        others = [(absent + step) % 4 for step in (1, 2, 3)]
        is_used = there[..., others].all(axis=-1) & (~there[..., absent] | bool(absent % 2))
        found.append(corners[is_used][:, others])
    return np.concatenate(found)
