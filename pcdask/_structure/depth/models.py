"""Velocity models that come from tables and cubes, and the form of any model in a store."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pcdask._errors import PcdaskError
from pcdask._formats.opening import open_whole
from pcdask._regions import Region
from pcdask._survey.grid import Grid
from pcdask._survey.survey import Survey
from pcdask._survey.units import METRES, UNKNOWN, Z_SIZES
from pcdask._survey.velocity import Gradient, Velocity

SPEEDS = {"m/s": 1.0, "ft/s": METRES["ft"], "km/s": 1000.0}
SLOWEST, FASTEST = 100, 10_000  # m/s
_TILE = 64  # traces along the side of what is read of a cube at a time
_ROWS = 2048  # places whose traces are blended at a time
_SLACK = 1e-6  # by which rounding may put a value beyond a model's end


def _along(values: Any, known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Linear between the knots, and NaN beyond them."""
    values = np.asarray(values, float)
    is_within = (values >= known[0] - _SLACK) & (values <= known[-1] + _SLACK)
    return np.where(is_within, np.interp(values, known, wanted), np.nan)


@dataclass(frozen=True, repr=False, eq=False)
class TimeDepth(Velocity):
    """Pairs that both rise, with a constant velocity from each to the next."""

    times: np.ndarray
    depths: np.ndarray
    text: str

    @property
    def stored(self) -> dict[str, Any]:
        return {"times": self.times.tolist(), "depths": self.depths.tolist(), "text": self.text}

    def depth(self, time: Any, xy: Any = None) -> np.ndarray:
        return _along(time, self.times, self.depths)

    def time(self, depth: Any, xy: Any = None) -> np.ndarray:
        return _along(depth, self.depths, self.times)


@dataclass(frozen=True, repr=False, eq=False)
class VelocityCube(Velocity):
    """Each trace is a table of times and depths. Only those that are needed are read."""

    cube: str | Survey  # a file's address, or an array
    kind: str  # interval or average
    domain: str
    units: str
    datum: float
    text: str
    identity: str = ""  # of the file when a store took note of it

    @cached_property
    def _survey(self) -> Survey:
        if isinstance(self.cube, Survey):
            return self.cube
        try:
            survey = open_whole(self.cube)
            if self._domain_of(survey) != self.domain:  # headers often say time for depth
                survey = open_whole(self.cube, {"domain": self.domain})
        except PcdaskError as error:
            raise PcdaskError(f"The velocities cannot be read: {error.args[0]}") from None
        if self.identity not in ("", survey.identity):
            raise PcdaskError(
                f"{self.cube} has changed since the store took it for its velocity. Give it again."
            )
        return survey

    @staticmethod
    def _domain_of(survey: Survey) -> str:
        return Grid.of(survey).z.domain

    @cached_property
    def _grid(self) -> Grid:
        return Grid.of(self._survey)

    @cached_property
    def _axis(self) -> np.ndarray:
        """In ms or metres. A depth with no unit has that of the velocities."""
        units = self._grid.z_units
        size = METRES[self.units.removesuffix("/s")] if units == UNKNOWN else Z_SIZES[units]
        return self._grid.axes[2] * size

    def check(self) -> None:
        """Refuse a cube that is not what it was said to be."""
        grid = self._grid
        if grid.placement is None or grid.geometry.absent is not None:
            raise PcdaskError(f"{self.text} must be a cube with X and Y, by which it is placed.")
        if grid.z.domain != self.domain:
            raise PcdaskError(f"{self.text} has no axis of {self.domain}. Give it one, with units.")
        if self._axis[0] < 0 or (
            self.kind == "interval" and self._axis[0] > np.diff(self._axis)[0]
        ):
            raise PcdaskError(
                f"{self.text} begins at {grid.axes[2][0]:g}. Give velocities from the datum down."
            )
        middle = tuple(slice(max(n // 2 - 8, 0), min(n // 2 + 8, n)) for n in grid.shape)
        speeds = self._speeds(middle)
        if np.isnan(speeds).all() or not SLOWEST <= np.nanmedian(speeds) <= FASTEST:
            raise PcdaskError(
                f"The values in the middle of {self.text} are no velocities in {self.units}. "
                "Check the file and its units."
            )

    def refuse_elsewhere(self, xy_units: str, crs: str) -> None:
        own = self._grid
        stated = {xy_units, own.xy_units} - {UNKNOWN}
        if len(stated) > 1 or (crs and own.crs and crs != own.crs):
            raise PcdaskError(
                f"{self.text} is placed by its X and Y, which are not in the survey's coordinate "
                "system and units. Export it in those."
            )

    @property
    def stored(self) -> dict[str, Any]:
        names = ("cube", "kind", "domain", "units", "datum", "text")
        identity = self.identity or self._survey.identity
        return {name: getattr(self, name) for name in names} | {"identity": identity}

    def _speeds(self, traces: Region) -> np.ndarray:
        name = self._survey.variables[0]
        values = self._survey.fetch([name], (*traces, slice(0, len(self._axis))))()[name]
        return np.where(values > 0, values * np.float64(SPEEDS[self.units]), np.nan)

    def _other_axis(self, traces: Region) -> np.ndarray:
        """At zero and at each sample: its depth in a cube in time, and its time in one in depth."""
        speeds = self._speeds(traces)
        rates = speeds / 2000 if self.domain == "time" else 2000 / speeds
        if self.kind == "average":
            found = rates * self._axis
        else:
            between = np.concatenate([rates[..., :1], (rates[..., 1:] + rates[..., :-1]) / 2], -1)
            found = np.cumsum(between * np.diff(self._axis, prepend=0), axis=-1)
        found = np.concatenate([np.zeros_like(found[..., :1]), found], axis=-1)
        # A trace ends at its first blank, or where it would turn back.
        is_sound = np.logical_and.accumulate(np.diff(found, prepend=0) >= 0, axis=-1)
        return np.where(is_sound, found, np.nan)

    def _traces_at(self, xy: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """For each place within the cube, `_other_axis` blended from the four traces around it."""
        at = self._grid.from_xy(xy)
        inside = np.flatnonzero(self._grid.holds(at))
        last = np.subtract(self._grid.shape, 1)
        at = at.clip(0, last)
        tiles = (at[inside] // _TILE).astype(int) @ (last[1] + 1, 1)
        for tile in np.unique(tiles):
            own = inside[tiles == tile]
            low = np.floor(at[own].min(axis=0)).astype(int)
            high = np.ceil(at[own].max(axis=0)).astype(int)
            traces = self._other_axis(tuple(map(slice, low.tolist(), (high + 1).tolist())))
            for rows in np.array_split(own, -(-len(own) // _ROWS)):
                places = at[rows] - low
                i, j = np.floor(places).astype(int).T
                below, right = np.ceil(places).astype(int).T
                u, v = (places % 1).T[..., None]
                near = traces[i, j] * (1 - v) + traces[i, right] * v
                far = traces[below, j] * (1 - v) + traces[below, right] * v
                yield from zip(rows.tolist(), near * (1 - u) + far * u, strict=True)

    def _converted(self, values: np.ndarray, xy: Any, domain: str) -> np.ndarray:
        if xy is None:
            raise PcdaskError("A cube of velocities needs the x and y of each value. Pass xy.")
        xy = np.reshape(xy, (-1, 2)).astype(float)
        rows = values.reshape(len(xy), -1)
        found = np.full(rows.shape, np.nan)
        axis = np.r_[0, self._axis]
        for row, other in self._traces_at(xy):
            count = np.isfinite(other).sum()
            pair = (axis[:count], other[:count])
            known, wanted = pair if domain == self.domain else pair[::-1]
            found[row] = _along(rows[row], known, wanted)
        return found.reshape(values.shape)

    def depth(self, time: Any, xy: Any = None) -> np.ndarray:
        return self._converted(np.asarray(time, float), xy, "time") - self.datum

    def time(self, depth: Any, xy: Any = None) -> np.ndarray:
        return self._converted(np.asarray(depth, float) + self.datum, xy, "depth")


def restored(stored: float | Mapping[str, Any] | None) -> Velocity | None:
    """The inverse of `Velocity.stored`."""
    if not isinstance(stored, Mapping):
        return None if stored is None else Gradient(stored)
    if "cube" in stored:
        return VelocityCube(**stored)
    if "times" in stored:
        return TimeDepth(np.array(stored["times"]), np.array(stored["depths"]), stored["text"])
    return Gradient(stored["v0"], stored["k"], stored["datum"])
