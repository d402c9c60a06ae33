"""Between a survey's indices and its own coordinates, and the one way by which a z is put on it."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr

from pcdask._errors import PcdaskError, flag, in_callers_words
from pcdask._files.location import Location
from pcdask._regions import whole
from pcdask._survey.geometry import Geometry
from pcdask._survey.origins import files_behind
from pcdask._survey.placement import apply_affine, ground_steps, indices_on, is_angular
from pcdask._survey.roles import step_of, with_axis
from pcdask._survey.survey import Survey
from pcdask._survey.units import (
    METRES,
    UNKNOWN,
    Z_SIZES,
    Vertical,
    crs_of,
    domain_of,
    in_usual_units,
)
from pcdask._survey.velocity import Velocity

_KEPT_GEOMETRY = ("absent", "interval", "vertical_units", "length_units")
_NOMINAL_VELOCITY = 2000.0  # m/s, at which a millisecond of two-way time is a metre
_STEP_SPAN = 50  # traces of a 2D line, over which their spacing is measured
_NEAR_LINE = 3  # traces from a 2D line, within which a point is on it
_LATEST_SECONDS = 20  # no survey is longer, and no horizon or fault ends within 20 ms or 20 m


def _between_fixes(path: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Place every trace of a line. A boat gives each shot the last fix, until it has the next."""
    fixes = known[np.diff(path[known], axis=0, prepend=np.nan).any(axis=1)]
    traces = np.arange(len(path))
    placed = np.column_stack([np.interp(traces, fixes, column[fixes]) for column in path.T])
    last, before = fixes[-1], fixes[-2]
    step = (path[last] - path[before]) / (last - before)
    return placed + np.clip(traces - last, 0, known[-1] - last)[:, None] * step


@dataclass(frozen=True, eq=False)
class Grid:
    """Turns (inline, crossline, sample) indices into line numbers, X, Y and Z."""

    axes: tuple[np.ndarray, ...]  # a 2D line has its traces first, and one crossline
    geometry: Geometry
    velocity: Velocity | None = None
    path: np.ndarray | None = None  # of a 2D line: x and y of each trace
    crs: str = ""  # as WKT
    has_lines: bool = True  # picks that were read without their survey may have no line numbers
    is_bounded: bool = True  # and their z may lie anywhere
    is_counted: bool = False  # pcdask numbered the lines itself, so other programs' numbers differ
    is_converted: bool = False  # from time to depth, which its files must then say
    homes: tuple[Location, ...] = ()  # where a horizon that is given by its name is looked for

    @classmethod
    def of(cls, survey: Survey) -> Self:
        geometry = survey.geometry
        world = cls.of_coords(survey.frame, survey.dims, geometry)
        world = replace(world, homes=survey.homes)
        if world.line_axis is None or not {"cdp_x", "cdp_y"} <= set(survey.fields):
            return world
        xy = survey.fetch(["cdp_x", "cdp_y"], whole(survey.shape))()
        path = np.column_stack([xy["cdp_x"].ravel(), xy["cdp_y"].ravel()])
        known = np.flatnonzero(np.isfinite(path).all(axis=1) & path.any(axis=1))
        if len(known) < 2 or not np.ptp(path[known], axis=0).any():
            return world
        path = _between_fixes(path, known)
        return replace(world, path=path, geometry=geometry.placed(None, survey.xy_units or UNKNOWN))

    @classmethod
    def of_coords(
        cls, data: xr.Dataset | xr.DataArray, dims: Sequence[Hashable], geometry: Geometry
    ) -> Self:
        axes = with_axis([data[dim].values for dim in dims], geometry.absent, np.ones(1, int))
        crs = crs_of(data)
        is_counted = any(data[dim].attrs.get("counted") for dim in dims)
        return cls(axes, geometry, crs=crs, is_counted=is_counted, homes=tuple(files_behind(data)))

    @property
    def about(self) -> dict[str, Any]:
        """What a store keeps of it as text, beside `as_arrays`."""
        described = {name: getattr(self.geometry, name) for name in _KEPT_GEOMETRY}
        return described | {"crs": self.crs, "is_counted": self.is_counted}

    def as_arrays(self) -> dict[str, np.ndarray]:
        placing = {"placement": self.geometry.placement, "path": self.path}
        axes = {f"axis{n}": axis for n, axis in enumerate(self.axes)}
        return axes | {name: values for name, values in placing.items() if values is not None}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], about: Mapping[str, Any]) -> Self:
        axes = tuple(arrays[f"axis{n}"] for n in range(3))
        described = {name: about[name] for name in _KEPT_GEOMETRY}
        geometry = Geometry(tuple(map(len, axes)), placement=arrays.get("placement"), **described)
        is_counted = about.get("is_counted", False)
        return cls(axes, geometry, path=arrays.get("path"), crs=about["crs"], is_counted=is_counted)

    def __str__(self) -> str:
        inlines, crosslines = (f"{axis[0]} to {axis[-1]}" for axis in self.axes[:2])
        if self.geometry.absent == 1:
            return f"traces {inlines}"
        return f"inlines {inlines} and crosslines {crosslines}"

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of a map."""
        return len(self.axes[0]), len(self.axes[1])

    @property
    def line_axis(self) -> int | None:
        """The lateral axis that has one line only, if these are 2D data."""
        return next((axis for axis in (1, 0) if self.geometry.shape[axis] == 1), None)

    @cached_property
    def placement(self) -> np.ndarray | None:
        """The affine map from lateral indices to x and y, if it can be undone."""
        placement = self.geometry.placement
        return placement if placement is not None and np.linalg.det(placement[1:]) else None

    @property
    def has_xy(self) -> bool:
        return self.path is not None or self.placement is not None

    @property
    def z(self) -> Vertical:
        return Vertical(domain_of(self.geometry.vertical_units), self.geometry.vertical_units)

    @property
    def z_units(self) -> str:
        return self.geometry.vertical_units or UNKNOWN

    @property
    def remarks(self) -> list[str]:
        """For the head of a file whose format has no place for its domain."""
        return ["# Z units: m. Domain: depth, below sea level."] if self.is_converted else []

    @property
    def z_attrs(self) -> dict[str, str]:
        """Of a map of z, so that it states what it is."""
        return {"units": self.z_units, "positive": "down"}

    @property
    def xy_units(self) -> str:
        return self.geometry.length_units if self.has_xy else "lines"

    @property
    def length_units(self) -> str:
        if not self.has_xy:
            return "bins"
        return "m" if is_angular(self.xy_units) else self.xy_units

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
        if self.path is not None:
            traces = indices[:, :2].sum(axis=1)  # the other index is 0
            xy = [np.interp(traces, np.arange(len(self.path)), column) for column in self.path.T]
            return np.column_stack([*xy, lines[:, 2]])
        if self.placement is None:
            return lines[:, [1, 0, 2]]
        return np.column_stack([apply_affine(self.placement, *indices.T[:2]), lines[:, 2]])

    def map_coords(self, dims: Sequence[str]) -> dict[str, Any]:
        """The coordinates of a map on these traces. A 2D line's has one dimension."""
        coords: dict[str, Any] = dict(zip(dims, self.axes, strict=False))
        if self.has_xy:
            cells = np.indices((*self.shape, 1)).reshape(3, -1).T
            x, y, _ = self.xyz(cells).T.reshape(3, *self.shape[: len(dims)])
            units = {} if self.xy_units == UNKNOWN else {"units": self.xy_units}
            coords |= {"cdp_x": (dims, x, units), "cdp_y": (dims, y, units)}
        return coords | ({"spatial_ref": ((), 0, {"crs_wkt": self.crs})} if self.crs else {})

    def refuse_unless_cube(self, what: str) -> None:
        if not self.is_bounded:
            raise PcdaskError(f"{what} needs the grid of a cube. Read the faults with `like`.")
        if self.geometry.absent is not None:
            raise PcdaskError(f"{what} needs the grid of a cube, and these data are 2D.")

    def refuse_if_counted(self, source: object, fix: str = "Give it in X and Y") -> None:
        if self.is_counted:
            raise PcdaskError(
                f"{source} is placed by line numbers, and pcdask made up this survey's. {fix}, or "
                f"read the survey's own with {flag('inline_byte')} and {flag('crossline_byte')}."
            )

    def from_lines(self, points: np.ndarray) -> np.ndarray:
        """Turn rows of inline and crossline into lateral indices."""
        starts, steps = self._starts_and_steps[:, :2]
        return (points - starts) / steps

    def from_xy(self, points: np.ndarray) -> np.ndarray:
        """Do the same with x and y. They are NaN with no XY, and away from a 2D line."""
        if self.placement is not None:
            return indices_on(self.placement, points)
        if self.path is None:
            return np.full(points.shape, np.nan)
        from scipy.spatial import KDTree

        nearest = KDTree(self.path).query(points)[1]
        offset = points - self.path[nearest]
        step = np.gradient(self.path, axis=0)[nearest]
        length2 = np.maximum((step**2).sum(axis=1), 1e-30)
        along = nearest + (offset * step).sum(axis=1) / length2
        is_near = (offset**2).sum(axis=1) <= _NEAR_LINE**2 * length2
        found = np.zeros((len(points), 2))
        found[:, 1 - (self.line_axis or 0)] = np.where(is_near, along, np.nan)
        return found

    def holds(self, indices: np.ndarray, reach: float = 0.5) -> np.ndarray:
        """Tell whether each row of lateral indices lies within `reach` of the survey's traces."""
        last = np.subtract(self.shape, 1)
        return np.asarray(((indices > -reach) & (indices < last + reach)).all(axis=1))

    def z_factor(
        self, z: np.ndarray, stated: Vertical, source: object, z_scale: float | None = None
    ) -> float:
        """Give the factor that puts a source's z on this survey, or refuse it.

        Everything that is put on a survey comes through here. The user's `z_scale` counts first,
        then what the source states, and then its values. A lone number is a limit, and is taken as
        it is stated.
        """
        ours = self.z.domain
        axis = self.axes[2]
        if stated.domain and ours and stated.domain != ours:
            raise PcdaskError(
                f"{source} is in {stated.domain}, and the survey in {ours}. Give it in {ours}. If "
                f"the survey is in {stated.domain} after all, read it with {flag('domain')}."
            )
        counts_samples = not ours and axis[0] == 0 and step_of(axis) == 1
        is_unrelated = stated.domain if counts_samples else ours and stated.units == "samples"
        if is_unrelated and z_scale is None:
            raise PcdaskError(
                f"Of {source} and the survey, only one counts samples, and the other is in "
                f"{stated.domain or ours}. Give the survey its interval, or pass {flag('z_scale')}."
            )
        has_units = stated.units in Z_SIZES and domain_of(stated.units) == ours
        factor = 1.0
        if has_units and z_scale in (None, -1):  # -1 says only that they are elevations
            if self.z_units == UNKNOWN:
                raise PcdaskError(
                    f"{source} is in {stated.units}, and the survey's depth has no stated unit. "
                    f"Read the survey with {flag('units')}."
                )
            # The geometry gives a radar's interval in ms, whatever its axis is in.
            size = Z_SIZES[self.z_units] * self.geometry.interval / step_of(axis)
            factor = Z_SIZES[stated.units] / size
        if z.ndim == 0:
            return factor
        z = z[np.isfinite(z)]
        first, last = (axis.min(), axis.max()) if self.is_bounded else (0, np.inf)

        def reaches(factor: float, z: np.ndarray = z) -> bool:
            low, high = sorted((factor * z.min(), factor * z.max()))
            return bool(low <= last and high >= first)

        def refusal(fix: str) -> PcdaskError:
            return PcdaskError(
                f"{source} runs from {z.min():g} to {z.max():g}, and the survey from {first:g} to "
                f"{last:g} {self.z_units}. {fix}."
            )

        middle = factor * np.median(z)
        if z_scale is not None:
            factor *= z_scale
        elif stated.positive == "up":
            factor = -factor
        elif middle < 0 < first + last and not stated.positive:
            if first <= middle and -middle <= last:
                raise refusal(
                    f"If these are elevations, pass {flag('z_scale', -1)}; if they lie above the "
                    f"datum, {flag('z_scale', 1)}"
                )
            factor = -factor
        largest = np.abs(factor * z).max()
        is_small = ours and 0 < largest < _LATEST_SECONDS <= last
        if z_scale is None and is_small and reaches(1000 * factor, z[z != 0]):
            if has_units or ours == "depth":
                raise refusal(
                    f"If it is in {'seconds' if ours == 'time' else 'kilometres'}, pass "
                    f"{flag('z_scale', 1000 * factor)}; if not, {flag('z_scale', factor)}"
                )
            factor *= 1000
        elif (
            z_scale is None and not has_units and self.z_units == "s" and largest > _LATEST_SECONDS
        ):
            factor /= 1000
        if self.is_bounded and not reaches(factor):
            raise refusal(f"Check the domain and the units, or convert with {flag('z_scale')}")
        return factor

    @property
    def drawn_velocity(self) -> float:
        """The one that `steps` are in. It is only nominal unless the velocity is uniform."""
        return (self.velocity and self.velocity.uniform) or _NOMINAL_VELOCITY

    @property
    def is_stretched(self) -> bool:
        """Whether true depths are known, but are not in proportion to the samples."""
        return self.z.domain == "time" and bool(self.velocity and not self.velocity.uniform)

    @property
    def _sample_height(self) -> float | None:
        """In metres, or in the survey's unknown units. With no velocity, it is only nominal."""
        units, factor = in_usual_units(self.z.units)
        if not (self.has_xy and self.z.domain):
            return None
        if self.z.domain == "depth":
            return self.geometry.interval * factor * METRES.get(units, 1)
        return self.geometry.interval * factor * self.drawn_velocity / 2000

    def lacks(self, measure: str = "dip") -> str:
        """Say what is needed before a fault's dip, area or slope is known; nothing if it is."""
        if not self.is_bounded and not (self.length_units in METRES and self.z.units in Z_SIZES):
            return "units that the file does not state: read the faults with `like`"
        if not self.has_xy:
            return f"the size of a bin: read X and Y with {flag('x_byte')} and {flag('y_byte')}"
        if self.length_units not in METRES:
            return f"the units of X and Y: read the survey with {flag('xy_units')}"
        if self.z.units not in Z_SIZES:
            name = "units" if self.z.domain else "interval"
            return f"the height of a sample: read the survey with {flag(name)}"
        if measure == "slope":
            return "" if self.z.domain == "time" else "a survey in time: use the dip"
        if self.z.domain == "time" and not self.velocity:
            return f"a velocity: find or read the faults with {flag('velocity')}, or use the slope"
        return ""

    @property
    def steepness(self) -> str:
        """The column that shows how steep a fault is: the slope stands in for an unknown dip."""
        return "slope" if self.lacks("dip") and not self.lacks("slope") else "dip"

    def slope(self, dip: float) -> float:
        """Turn a dip that was measured with `steps` into ms for each km. The velocity cancels."""
        return float(np.tan(np.radians(dip)) * 2e6 / self.drawn_velocity)

    @property
    def map_steps(self) -> np.ndarray:
        """The x and y of a step along each lateral axis. With no XY, bins are square."""
        return np.eye(2) if self.placement is None else self.placement[1:]

    @cached_property
    def steps(self) -> np.ndarray:
        """The (east, north, down) of a step along each axis, in `length_units`.

        The step down is true if the grid `lacks` nothing, and is not stretched. Otherwise it
        serves for drawing.
        """
        steps = np.zeros((3, 3))
        steps[:2, :2] = np.eye(2)[::-1]
        if self.path is not None:  # as if the line were straight
            # Over many traces, the rounding and the jitter of their positions count for little.
            span = min(max(len(self.path) // 4, 1), _STEP_SPAN)
            step = (self.path[span:] - self.path[:-span]) / span
            step = step[np.argsort(np.hypot(*step.T))[len(step) // 2]]
            east, north = ground_steps(np.array([self.path[0], step, step]), self.xy_units)[0]
            steps[:2, :2] = np.roll(
                [[east, north], [north, -east]], 1 - (self.line_axis or 0), axis=0
            )
        elif self.placement is not None:
            steps[:2, :2] = ground_steps(self.placement, self.xy_units)
        metres = self._sample_height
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
        notes = [] if self.has_xy else [no_xy]
        if lacking := self.lacks():
            notes.append(in_callers_words(f"Dips and areas are blank. They need {lacking}."))
        return notes
