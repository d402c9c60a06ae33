"""A fault's shape, as a regular mesh over its own strike and the vertical."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import ndimage

from pcdask._faults.patches import NODE

_SPREAD = 3  # mesh steps over which a node has a say
_DISAGREEMENT = 2.5  # cells; where the nodes differ by more, the fault has no one place
_STEEPEST = 3.0  # cells across, for each along or down


@dataclass(frozen=True)
class FaultMesh:
    """A fault's vertices, in columns along its strike and rows down it."""

    places: np.ndarray  # (along, down, index of the survey), with NaN off the fault

    @classmethod
    def through(cls, nodes: np.ndarray, normals: np.ndarray, shape: tuple[int, ...]) -> Self:
        """Each node stands for a small piece of plane, and the mesh blends those near it."""
        turn = np.angle(np.sum((normals[:, 0] + 1j * normals[:, 1]) ** 2)) / 2
        cos = np.cos(turn)
        sin = np.sin(turn)
        axes = np.array([[-sin, cos, 0], [0, 0, 1], [cos, sin, 0]])  # along, down and across
        local = nodes @ axes.T
        facing = normals @ axes.T
        slopes = -facing[:, :2] / np.copysign(
            np.maximum(np.abs(facing[:, 2:]), 1e-3), facing[:, 2:]
        )
        slopes = slopes.clip(-_STEEPEST, _STEEPEST)
        origin = local[:, :2].min(axis=0) - _SPREAD * NODE
        size = np.rint((local[:, :2].max(axis=0) - origin) / NODE).astype(int) + _SPREAD + 1
        around = np.indices((2 * _SPREAD + 1,) * 2).reshape(2, -1).T - _SPREAD
        cells = np.rint((local[:, None, :2] - origin) / NODE).astype(int) + around
        apart = origin + NODE * cells - local[:, None, :2]
        across = local[:, 2:] + (apart * slopes[:, None]).sum(axis=2)
        distance2 = (apart**2).sum(axis=2) / NODE**2
        weight = np.exp(-distance2)
        flat = (cells[..., 0] * size[1] + cells[..., 1]).ravel()

        def total(values: np.ndarray) -> np.ndarray:
            return np.bincount(flat, values.ravel(), size.prod()).reshape(size)

        weights = np.maximum(total(weight), 1e-30)
        mean = total(weight * across) / weights
        is_sure = total(weight * across**2) / weights - mean**2 < _DISAGREEMENT**2
        covered = total(distance2 < 0.75**2) > 0
        covered = ndimage.binary_fill_holes(ndimage.binary_closing(covered, np.ones((3, 3))))
        along, down = origin[:, None, None] + NODE * np.indices(size)
        places = np.stack([along, down, mean], axis=-1) @ axes
        last = np.subtract(shape, 1)
        inside = ((places > -NODE / 2) & (places < last + NODE / 2)).all(axis=-1)
        places = places.clip(0, last)
        places[~(covered & is_sure & inside & (weights > 1e-3))] = np.nan
        return cls(places)._without_loose_points()

    def _without_loose_points(self) -> Self:
        used = np.zeros(self.places.shape[:2], bool)
        used.flat[self._triangles()] = True
        return type(self)(np.where(used[..., None], self.places, np.nan))

    def _triangles(self) -> np.ndarray:
        """All wound the same way. A square that lacks a corner still gives one."""
        has = ~np.isnan(self.places[..., 0])
        index = np.arange(has.size).reshape(has.shape)
        corners = np.stack([index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:]], -1)
        there = has.ravel()[corners]
        found = []
        for absent in range(4):
            others = [(absent + step) % 4 for step in (1, 2, 3)]
            is_used = there[..., others].all(axis=-1) & (~there[..., absent] | bool(absent % 2))
            found.append(corners[is_used][:, others])
        return np.concatenate(found)

    def triangulated(self) -> tuple[np.ndarray, np.ndarray]:
        """The vertices, and the triangles as rows of three of them."""
        has = ~np.isnan(self.places[..., 0]).ravel()
        return self.places.reshape(-1, 3)[has], (np.cumsum(has) - 1)[self._triangles()]

    def sticks(self, spacing: float) -> list[np.ndarray]:
        """Lines down the fault, `spacing` cells apart along its strike, and one at each end."""
        columns = np.flatnonzero((~np.isnan(self.places[..., 0])).sum(axis=1) > 1)
        found = []
        (first, last) = columns[[0, -1]]
        for at in (*np.arange(first, last - spacing / NODE / 2, spacing / NODE)[1:], first, last):
            left = int(at)
            share = at % 1
            stick = self.places[left] * (1 - share) + self.places[left + bool(share)] * share
            found.append((at, stick[~np.isnan(stick[:, 0])]))
        return [stick for _, stick in sorted(dict(found).items()) if len(stick) > 1]
