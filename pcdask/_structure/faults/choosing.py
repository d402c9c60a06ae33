"""Choose faults by their measures, their names or their place."""

import fnmatch
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from pcdask._errors import PcdaskError, flag, unknown
from pcdask._files.location import Location
from pcdask._parameters import FLAG, RANGE, TEXT, Kind, choice, integer, number, several
from pcdask._structure.faults.fault import COLUMNS, Fault
from pcdask._structure.faults.framework import Framework
from pcdask._structure.faults.measures import SCALED, SENSES
from pcdask._structure.faults.mesh import samples_within
from pcdask._structure.faults.near_wells import FaultsNearWells
from pcdask._structure.horizons.outlines import Outline
from pcdask._structure.horizons.zones import Interval, Level, level_of
from pcdask._structure.wells.reading import read_wells
from pcdask._structure.wells.well import Well
from pcdask._survey.grid import Grid
from pcdask._survey.origins import files_behind
from pcdask._survey.survey import Range
from pcdask._survey.units import Vertical

_ANGLES = ("strike", "dip_azimuth", "throw_azimuth")  # a range of these may pass through north
_AXES = {"inline": 0, "trace": 0, "crossline": 1, "time": 2, "depth": 2, "z": 2}
_LISTS = {
    "name": several(TEXT, "names, which may hold * and ?"),
    "sense": several(choice(*SENSES.values()), f"some of {', '.join(SENSES.values())}"),
    "accepted": several(FLAG, "true or false"),
    "id": several(integer(1, 2**31), "some ids, or a range such as 1:40"),
}


def _conditions(given: Any) -> dict[str, Any]:
    """A mapping, or a list such as ["length=1500:"]."""
    if isinstance(given, Mapping):
        return dict(given)
    pairs = [
        TEXT.convert(each).split("=", 1) for each in ([given] if isinstance(given, str) else given)
    ]
    found = {key.strip(): value.strip() for key, value in pairs}
    if len(found) < len(pairs):
        raise ValueError(given)
    return found


CONDITIONS = Kind("conditions such as length=1500:, with each name once", _conditions)


def _range(name: str, given: Any) -> Range:
    low, high = RANGE.read(name, given)
    if low is not None and high is not None and low > high and name not in _ANGLES:
        raise PcdaskError(
            f"No {name} lies from {low:g} to {high:g}. Give the smaller number first."
        )
    if low is not None and low == high and name not in ("id", *_AXES.keys() - {"z"}):
        raise PcdaskError(f"{name} needs a range. For {low:g} and more, write {name}={low:g}: .")
    return low, high


def _within(values: Any, limits: Range) -> Any:
    low = -np.inf if limits[0] is None else limits[0]
    high = np.inf if limits[1] is None else limits[1]
    return (values >= low) | (values <= high) if low > high else (values >= low) & (values <= high)


@dataclass(frozen=True)
class Choice:
    """Checked conditions. A fault must meet them all."""

    ranges: Mapping[str, Range]
    lists: Mapping[str, Sequence[Any]]
    window: Mapping[str, Range]
    polygon: Any
    interval: Interval
    cuts: Sequence[Level]  # horizons that it must cut
    wells: Sequence[Well]  # one must cross it, or pass `within` so many metres
    within: float

    @classmethod
    def of(
        cls,
        keep: Mapping[str, Any],
        window: Mapping[str, Any],
        polygon: Any,
        top: Any,
        base: Any,
        cuts: Any,
        near: Any = None,
        within: Any = None,
    ) -> Self:
        ranges = {}
        lists = {}
        for name, given in keep.items():
            if name not in COLUMNS:
                raise unknown("column", name, COLUMNS)
            is_range = isinstance(given, slice | tuple) or (isinstance(given, str) and ":" in given)
            if name in _LISTS and not (name == "id" and is_range):
                lists[name] = _LISTS[name].read(name, given)
            else:
                ranges[name] = _range(name, given)
        for name in window:
            if name not in _AXES:
                raise unknown("axis", name, _AXES)
        limits = {name: _range(name, given) for name, given in window.items()}
        interval = Interval.of({"top": top, "base": base})
        is_several = isinstance(cuts, list | tuple) or (isinstance(cuts, np.ndarray) and cuts.ndim)
        given = cuts if is_several else [cuts]
        levels = [level_of("horizon to cut", each) for each in given if each is not None]
        wells = read_wells(near if isinstance(near, list | tuple) else [near] if near else [])
        if within is not None and not wells:
            raise PcdaskError(
                f"{flag('within')} is a distance from wells. Name them with {flag('near')}."
            )
        reach = number(0).read("within", 0 if within is None else within)
        return cls(ranges, lists, limits, polygon, interval, levels, wells, reach)

    @property
    def files(self) -> list[Location]:
        wells = (file for well in self.wells for file in well.reads)
        return [*files_behind(self.polygon, *self.cuts, *wells), *self.interval.files]

    def among(self, faults: Sequence[Fault], framework: Framework) -> list[Fault]:
        for name, limits in self.ranges.items():
            if name in SCALED and (lacking := framework.grid.lacks(name)):
                raise PcdaskError(f"Choosing by {name} needs {lacking}.")
            faults = [fault for fault in faults if _within(getattr(fault, name), limits)]
        for name, values in self.lists.items():
            if name == "name":
                values = [n for pattern in values for n in _names_like(pattern, framework)]
            wanted = set(values)
            faults = [fault for fault in faults if getattr(fault, name) in wanted]
        if self.wells:
            faults = FaultsNearWells(faults, framework.grid).within(self.wells, self.within)
        if not self.window and self.polygon is None and self.interval.is_empty:
            return list(faults)
        place = _Place(self, framework.grid)
        return [fault for fault in faults if place.is_reached_by(fault)]


def _names_like(pattern: str, framework: Framework) -> list[str]:
    """A plain name must exist, so that a misspelt one is noticed."""
    if not set(pattern) & set("*?"):
        return [framework.named(pattern).name]
    names = (fault.name for fault in framework.faults.values())
    return [name for name in names if fnmatch.fnmatchcase(name, pattern)]


class _Place:
    """Where a window, a polygon and two horizons all hold."""

    def __init__(self, conditions: Choice, world: Grid) -> None:
        self._window = conditions.window
        self._world = world
        polygon = conditions.polygon
        self._outline = None if polygon is None else Outline.of(polygon, world)
        for name in self._window.keys() & {"time", "depth"}:
            world.z_factor(np.array(0), Vertical(name), f"The range of {name}")
        self._top, self._base = conditions.interval.on(world)

    def is_reached_by(self, fault: Fault) -> bool:
        """Its vertices are tried first. A thin place may lie between them."""
        mesh = fault.load_mesh()
        if self._holds(mesh.vertices).any():
            return True
        ends = np.array([mesh.vertices.min(axis=0), mesh.vertices.max(axis=0)])
        corners = self._world.lines(ends)
        for name, (low, high) in self._window.items():
            first, last = corners[:, _AXES[name]]
            if (low is not None and last < low) or (high is not None and first > high):
                return False
        may_be_missed = bool(mesh.sticks) or bool(self._window) or self._outline is None
        return may_be_missed and bool(self._holds(samples_within(mesh, mesh.box)).any())

    def _holds(self, points: np.ndarray) -> np.ndarray:
        lines = self._world.lines(points)
        is_in = np.ones(len(points), bool)
        for name, limits in self._window.items():
            is_in &= _within(lines[:, _AXES[name]], limits)
        if self._outline:
            is_in &= self._outline.holds(points[:, :2])
        # Where a horizon has a gap at the nearest trace, no point is between the two.
        rows, cols = np.rint(points[:, :2]).astype(int).clip(0, np.subtract(self._top.shape, 1)).T
        z = lines[:, 2]
        return is_in & (z >= self._top[rows, cols]) & (z <= self._base[rows, cols])
