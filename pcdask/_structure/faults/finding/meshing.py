"""A fault's shape, as a regular grid over its own strike and the vertical."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import ndimage

from pcdask._kernels.surfaces.crests import fill_rows, spread
from pcdask._structure.faults.finding.patches import NODE
from pcdask._structure.faults.mesh import FaultMesh

_SPREAD = 3  # grid steps over which a node has a say
_COVERED = 0.75  # grid steps from a node, within which the fault is known to be
_DISAGREEMENT = 2.5  # samples; where the nodes differ by more, the fault has no one place
_STEEPEST = 3.0  # samples across, for each along or down
_WIDEST_GAP = 11  # grid steps that are interpolated, which covers any gap that linking bridges
_CORNERS = (np.s_[:-1, :-1], np.s_[1:, :-1], np.s_[1:, 1:], np.s_[:-1, 1:])  # of each square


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
