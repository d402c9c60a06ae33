"""From a survey's indices to its own coordinates, and to lengths on the ground."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pcdask._regions import whole
from pcdask._survey.geometry import Geometry
from pcdask._survey.placement import apply_affine, ground_steps, is_angular
from pcdask._survey.roles import with_axis
from pcdask._survey.survey import Survey
from pcdask._survey.units import METRES, in_usual_units

_NOMINAL_VELOCITY = 2000.0  # m/s, at which a millisecond of two-way time is a metre


@dataclass(frozen=True, eq=False)
class Grid:
    """Turns (inline, crossline, sample) indices into line numbers, X, Y and Z."""

    axes: tuple[np.ndarray, ...]  # a 2D line has its traces first, and one crossline
    geometry: Geometry
    velocity: float | None = None
    path: np.ndarray | None = None  # of a 2D line: x and y of each trace
    crs: str = ""  # as WKT
    has_lines: bool = True  # picks that were read without their survey may have no line numbers

    @classmethod
    def of(cls, survey: Survey, velocity: float | None = None) -> Self:
        geometry = survey.geometry
        axes = tuple(survey.frame[dim].values for dim in survey.dims)
        crs = (
            survey.frame.spatial_ref.attrs.get("crs_wkt", "")
            if "spatial_ref" in survey.frame.variables
            else ""
        )
        world = cls(with_axis(axes, geometry.absent, np.ones(1, int)), geometry, velocity, crs=crs)
        if world.line_axis is None or not {"cdp_x", "cdp_y"} <= set(survey.fields):
            return world
        xy = survey.fetch(["cdp_x", "cdp_y"], whole(survey.shape))()
        path = np.column_stack([xy["cdp_x"].ravel(), xy["cdp_y"].ravel()])
        known = np.flatnonzero(np.isfinite(path).all(axis=1) & path.any(axis=1))
        if len(known) < 2 or not np.ptp(path[known], axis=0).any():
            return world
        path = np.column_stack([np.interp(np.arange(len(path)), known, c[known]) for c in path.T])
        return replace(world, path=path, geometry=geometry.placed(None, survey.xy_units or "m"))

    @property
    def line_axis(self) -> int | None:
        """The lateral axis that has one line only, if these are 2D data."""
        return next((axis for axis in (1, 0) if self.geometry.shape[axis] == 1), None)

    @cached_property
    def has_xy(self) -> bool:
        placement = self.geometry.placement
        return self.path is not None or (
            placement is not None and bool(np.linalg.det(placement[1:]))
        )

    @property
    def z_units(self) -> str:
        return self.geometry.vertical_units

    @property
    def xy_units(self) -> str:
        return self.geometry.length_units if self.has_xy else "lines"

    @property
    def length_units(self) -> str:
        return "bins" if not self.has_xy else "m" if is_angular(self.xy_units) else self.xy_units

    @cached_property
    def _starts_and_steps(self) -> np.ndarray:
        steps = [(a[-1] - a[0]) / (len(a) - 1) if len(a) > 1 else 1 for a in self.axes]
        return np.array([[axis[0] for axis in self.axes], steps], float)

    def lines(self, indices: np.ndarray) -> np.ndarray:
        """Inline, crossline and z. On a 2D line, the trace's number stands for the inline."""
        starts, steps = self._starts_and_steps
        return (starts + steps * indices) * (1 if self.has_lines else [np.nan, np.nan, 1])

    def index_of(self, axis: int, values: np.ndarray | float) -> np.ndarray:
        """The inverse of `lines`, along one axis."""
        start, step = self._starts_and_steps[:, axis]
        return (np.asarray(values) - start) / step

    def xyz(self, indices: np.ndarray) -> np.ndarray:
        """With no XY, x is the crossline and y the inline."""
        lines = self.lines(indices)
        placement = self.geometry.placement
        if self.path is not None:
            traces = indices[:, :2].sum(axis=1)  # the other index is 0
            xy = [np.interp(traces, np.arange(len(self.path)), column) for column in self.path.T]
            return np.column_stack([*xy, lines[:, 2]])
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
        steps[:2, :2] = np.eye(2)[::-1]
        if self.path is not None:  # as if the line were straight
            step = np.diff(self.path, axis=0)
            step = step[np.argsort(np.hypot(*step.T))[len(step) // 2]]
            east, north = ground_steps(np.array([self.path[0], step, step]), self.xy_units)[0]
            steps[:2, :2] = np.roll(
                [[east, north], [north, -east]], 1 - (self.line_axis or 0), axis=0
            )
        elif placement is not None and self.has_xy:
            steps[:2, :2] = ground_steps(placement, self.xy_units)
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
