"""Sample a cube on a horizon, between two, or along a polyline, in pieces that touch few chunks."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pcdask._errors import PcdaskError
from pcdask._parameters import NUMBER, Kind, Parameter, choice, integer, number, several
from pcdask._regions import Region, blocks, shape_of, shifted
from pcdask._survey.grid import Grid
from pcdask._survey.placement import apply_affine
from pcdask._survey.roles import step_of

_TILE = 128  # traces along the side of the piece of a map that one read serves
_SECTION_TRACES = 64  # likewise, of a line; the box around a diagonal one grows fast
SLICES = Parameter(
    "slices", None, integer(2, 10_000), "so many proportional slices, from the top to the base"
)
STATISTIC = Parameter(
    "statistic", "mean", choice("mean", "rms", "min", "max"), "mean, rms, min or max"
)
WINDOW_PARAMETERS = (
    Parameter("offset", 0.0, NUMBER, "shift the horizon down by this much, in ms or depth units"),
    Parameter("window", 0.0, number(0), "length of a window centred on it; 0 takes one value"),
    STATISTIC,
)
_POINT = several(NUMBER).where("", lambda point: len(point) == 2)
POINTS = Kind(
    "two or more points, such as '300,400 350,620'",
    lambda value: tuple(map(_POINT.convert, value.split() if isinstance(value, str) else value)),
).where("two or more points, such as '300,400 350,620'", lambda points: len(set(points)) >= 2)
LINE_COORDINATES = Parameter(
    "coordinates",
    "lines",
    choice("lines", "xy"),
    "what the points are: lines (inline, crossline) or xy",
)


@dataclass(frozen=True)
class Piece:
    """`sample(cube[source], takes_nearest)` gives `target`, which is NaN with no `source`."""

    target: Region
    source: Region | None
    sample: Callable[[np.ndarray, bool], np.ndarray]


def takes_nearest(attrs: Mapping[str, Any]) -> bool:
    """Angles wrap round and faults' numbers are names, so neither can be interpolated."""
    return (
        attrs.get("units") in ("degrees", "radians") or attrs.get("pcdask_attribute") == "fault_id"
    )


class Layer:
    """A horizon and a window around it, or a top and a base, along which a cube is sampled."""

    def __init__(self, maps: dict[str, np.ndarray], grid: Grid, options: Mapping[str, Any]) -> None:
        """`maps` has the z of the "horizon", or of the "top" and the "base"."""
        axis = grid.axes[2]
        interval = step_of(axis)
        z = np.stack(list(maps.values()), axis=-1) + options.get("offset", 0)
        ends = (z - axis[0]) / interval
        self.maps = maps
        self.shape: tuple[int, ...] = grid.shape
        self.proportions = None
        self._samples = len(axis)
        self._statistic = options["statistic"]
        self._reach = min(
            math.floor(options.get("window", 0) / 2 / abs(interval) + 1e-9), len(axis)
        )
        if "horizon" in maps:
            self._ends = np.where((ends >= -1e-6) & (ends <= len(axis) - 1 + 1e-6), ends, np.nan)
        else:
            self._ends = np.round(ends, 4)
        if slices := options.get("slices"):
            self.shape += (slices,)
            self.proportions = np.linspace(0, 1, slices)

    def pieces(self, region: Region) -> list[Piece]:
        found = []
        for target in blocks(shape_of(region), (_TILE, _TILE, *self.shape[2:])):
            place = shifted(target, region)
            ends = self._ends[place[:2]]
            known = ends[np.isfinite(ends).all(axis=2)]
            first, stop = 0, 0
            if len(known):
                first = max(math.floor(known.min()) - self._reach, 0)
                stop = min(math.ceil(known.max()) + self._reach + 1, self._samples)
            if "horizon" in self.maps:
                sample = partial(_on_surface, ends - first, self._reach, self._statistic)
            elif self.proportions is None:
                sample = partial(_over_layer, ends - first, self._statistic)
            else:
                sample = partial(_through_layer, ends - first, self.proportions[place[2]])
            source = (*place[:2], slice(first, stop)) if stop > first else None
            found.append(Piece(target, source, sample))
        return found


def _on_surface(
    position: np.ndarray, reach: int, statistic: str, cube: np.ndarray, nearest: bool
) -> np.ndarray:
    if nearest and reach:
        raise PcdaskError(
            "Angles and fault numbers cannot be averaged over a window. Extract them with no "
            "window."
        )
    at = np.round(position, 0 if nearest else 6) + np.arange(-reach, reach + 1)
    return _statistic(_interpolated(cube, at), statistic)


def _interpolated(cube: np.ndarray, at: np.ndarray) -> np.ndarray:
    """At fractional samples of each trace, and NaN beyond its ends."""
    inside = (at >= 0) & (at <= cube.shape[2] - 1)
    at = np.where(inside, at, 0)
    above, below = (
        np.take_along_axis(cube, edge(at).astype(int), 2) for edge in (np.floor, np.ceil)
    )
    return np.where(inside, above + (below - above) * (at % 1), np.nan)


def _statistic(values: np.ndarray, statistic: str) -> np.ndarray:
    """Of each trace's values that are not NaN."""
    if statistic in ("min", "max"):
        extreme = np.fmin if statistic == "min" else np.fmax
        return extreme.reduce(values, axis=2).astype(np.float32)
    count = np.isfinite(values).sum(axis=2)
    total = np.nansum(values**2 if statistic == "rms" else values, axis=2)
    mean = total / np.where(count, count, np.nan)
    return (np.sqrt(mean) if statistic == "rms" else mean).astype(np.float32)


def _over_layer(ends: np.ndarray, statistic: str, cube: np.ndarray, nearest: bool) -> np.ndarray:
    if nearest:
        raise PcdaskError(
            "Angles and fault numbers cannot be averaged between horizons. Leave them out."
        )
    samples = np.arange(cube.shape[2])
    is_in = (samples >= ends.min(axis=2)[..., None]) & (samples <= ends.max(axis=2)[..., None])
    return _statistic(np.where(is_in, cube, np.nan), statistic)


def _through_layer(
    ends: np.ndarray, proportions: np.ndarray, cube: np.ndarray, nearest: bool
) -> np.ndarray:
    at = ends[..., :1] + np.diff(ends) * proportions
    return _interpolated(cube, np.round(at, 0 if nearest else 6)).astype(np.float32)


class Polyline:
    """Evenly spaced traces along a path, no further apart than the shorter side of a bin."""

    def __init__(self, points: Any, coordinates: str, grid: Grid) -> None:
        given = np.array(POINTS.read("The line", points))
        corners = grid.from_lines(given) if coordinates == "lines" else grid.from_xy(given)
        if not (inside := grid.holds(corners)).all():
            other = "xy" if coordinates == "lines" else "lines"
            raise PcdaskError(
                f"The point {tuple(given[~inside][0].tolist())} lies outside {grid}. Move it, or "
                f"set coordinates to {other}."
            )
        steps = grid.map_steps
        along = np.concatenate([[0], np.cumsum(np.hypot(*(np.diff(corners, axis=0) @ steps).T))])
        count = max(1, round(along[-1] / np.hypot(*steps.T).min()))
        distance = np.linspace(0, along[-1], count + 1)
        indices = np.column_stack([np.interp(distance, along, column) for column in corners.T])
        self.indices = np.round(indices.clip(0, np.array(grid.shape) - 1), 6)
        self.positions: dict[str, np.ndarray] = {}
        if grid.placement is not None:
            x, y = apply_affine(grid.placement, *self.indices.T).T
            self.positions = {"cdp_x": x, "cdp_y": y}
        self.coords: dict[Any, Any] = {
            "trace": np.arange(1, count + 2),
            "distance": ("trace", distance, {"units": grid.xy_units if grid.has_xy else "bins"}),
        }
        self.shape = (len(distance), len(grid.axes[2]))

    def pieces(self, region: Region) -> list[Piece]:
        found = []
        for target in blocks(shape_of(region), (_SECTION_TRACES, self.shape[1])):
            indices = self.indices[shifted(target, region)[0]]
            low = np.floor(indices.min(axis=0)).astype(int)
            high = np.ceil(indices.max(axis=0)).astype(int) + 1
            source = (slice(int(low[0]), int(high[0])), slice(int(low[1]), int(high[1])), region[1])
            found.append(Piece(target, source, partial(_between_traces, indices - low)))
        return found


def _between_traces(indices: np.ndarray, cube: np.ndarray, nearest: bool) -> np.ndarray:
    """Bilinear among the live traces; no-data where the nearest trace is."""
    closest = cube[tuple(np.rint(indices).astype(int).T)]
    if nearest:
        return closest.astype(np.float32)
    total = np.zeros(closest.shape)
    weights = np.zeros(closest.shape)
    for corner in np.ndindex(2, 2):
        cells = np.floor(indices).astype(int) + corner
        weight = (1 - np.abs(indices - cells)).prod(axis=1)[:, None]
        traces = cube[tuple(np.minimum(cells, np.array(cube.shape[:2]) - 1).T)]
        total += weight * np.nan_to_num(traces)
        weights += weight * np.isfinite(traces)
    mean = total / np.maximum(weights, 1e-9)
    return np.where(np.isfinite(closest), mean, np.nan).astype(np.float32)
