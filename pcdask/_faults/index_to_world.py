"""From a survey's indices to its own coordinates, and to lengths on the ground."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pcdask._survey.geometry import Geometry
from pcdask._survey.placement import apply_affine, ground_steps, is_angular
from pcdask._survey.units import METRES, in_usual_units

_NOMINAL_VELOCITY = 2000.0  # m/s, at which a millisecond of two-way time is a metre


@dataclass(frozen=True, eq=False)
class IndexToWorld:
    """Turns (inline, crossline, sample) indices into line numbers, X, Y and Z."""

    axes: tuple[np.ndarray, ...]
    geometry: Geometry
    velocity: float | None

    @property
    def has_xy(self) -> bool:
        placement = self.geometry.placement
        return placement is not None and bool(np.linalg.det(placement[1:]))

    @property
    def z_units(self) -> str:
        return self.geometry.vertical_units

    @property
    def xy_units(self) -> str:
        return self.geometry.length_units if self.has_xy else "lines"

    @property
    def length_units(self) -> str:
        return "bins" if not self.has_xy else "m" if is_angular(self.xy_units) else self.xy_units

    def lines(self, indices: np.ndarray) -> np.ndarray:
        """Inline, crossline and z."""
        pairs = zip(self.axes, indices.T, strict=True)
        return np.column_stack([np.interp(at, np.arange(len(axis)), axis) for axis, at in pairs])

    def xyz(self, indices: np.ndarray) -> np.ndarray:
        """With no XY, x is the crossline and y the inline."""
        lines = self.lines(indices)
        placement = self.geometry.placement
        if placement is None or not self.has_xy:
            return lines[:, [1, 0, 2]]
        return np.column_stack([apply_affine(placement, *indices.T[:2]), lines[:, 2]])

    @cached_property
    def _sample(self) -> tuple[float | None, str]:
        """A sample's height in metres, if it can be known, and what that takes for granted."""
        units, factor = in_usual_units(self.z_units)
        step = self.geometry.interval * factor
        if not self.has_xy or units not in ("ms", *METRES):
            return None, "Dips and areas take a sample to be as tall as a bin is wide."
        if units != "ms":
            return step * METRES[units], ""
        nominal = (
            f"Dips and areas are for a velocity of {_NOMINAL_VELOCITY:.0f} m/s, at which 1 ms is "
            "1 m. Give the velocity for true ones."
        )
        return step * (self.velocity or _NOMINAL_VELOCITY) / 2000, "" if self.velocity else nominal

    @cached_property
    def steps(self) -> np.ndarray:
        """The (east, north, down) of a step along each axis, in `length_units`."""
        placement = self.geometry.placement
        steps = np.zeros((3, 3))
        is_placed = placement is not None and self.has_xy
        steps[:2, :2] = ground_steps(placement, self.xy_units) if is_placed else np.eye(2)[::-1]  # type: ignore[arg-type]
        metres = self._sample[0]
        narrowest = np.hypot(*steps[:2, :2].T).min()
        upright = np.copysign(narrowest, self.geometry.interval)
        steps[2, 2] = metres / METRES.get(self.length_units, 1) if metres else upright
        return steps

    @property
    def notes(self) -> list[str]:
        no_xy = (
            "The cube has no X and Y, so x is the crossline and y the inline. Lengths are in bins, "
            "and strike is from the direction in which the inline number grows."
        )
        return [note for note in (no_xy * (not self.has_xy), self._sample[1]) if note]
