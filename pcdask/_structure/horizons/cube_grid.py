"""A cube's grid, as horizons and lines are placed on it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from pcdask._survey.geometry import Geometry
from pcdask._survey.placement import indices_on
from pcdask._survey.roles import step_of
from pcdask._survey.units import domain_of


@dataclass(frozen=True)
class CubeGrid:
    """A cube's axes, and the affine map from its lateral indices to x and y."""

    inlines: np.ndarray
    crosslines: np.ndarray
    vertical: np.ndarray
    placement: np.ndarray | None
    domain: str  # "time", "depth", or nothing if it is not known

    @classmethod
    def of(cls, axes: Iterable[np.ndarray], geometry: Geometry) -> Self:
        inlines, crosslines, vertical = axes
        domain = domain_of(geometry.vertical_units)
        return cls(inlines, crosslines, vertical, geometry.placement, domain)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.inlines), len(self.crosslines)

    @property
    def is_placed(self) -> bool:
        return self.placement is not None and bool(np.linalg.det(self.placement[1:]))

    @property
    def steps(self) -> np.ndarray:
        """A step along each axis, on the ground."""
        return self.placement[1:] if self.placement is not None and self.is_placed else np.eye(2)

    def from_lines(self, points: np.ndarray) -> np.ndarray:
        axes = (self.inlines, self.crosslines)
        steps = [step_of(axis) for axis in axes]
        return (points - [axis[0] for axis in axes]) / steps

    def from_xy(self, points: np.ndarray) -> np.ndarray:
        if self.placement is None or not self.is_placed:
            return np.full(points.shape, np.nan)
        return indices_on(self.placement, points)

    def holds(self, indices: np.ndarray) -> np.ndarray:
        return np.asarray(((indices > -0.5) & (indices < np.array(self.shape) - 0.5)).all(axis=1))

    def __str__(self) -> str:
        return (
            f"inlines {self.inlines[0]} to {self.inlines[-1]} and crosslines {self.crosslines[0]} "
            f"to {self.crosslines[-1]}"
        )
