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
from pcdask._structure.horizons.cube_grid import CubeGrid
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


class Surface:
    """A horizon on a cube's grid, along which the cube is sampled."""

    def __init__(self, z: np.ndarray, grid: CubeGrid, options: Mapping[str, Any]) -> None:
        axis = grid.vertical
        interval = step_of(axis)
        self.shape = grid.shape
        self._samples = len(axis)
        self._position = (z + options["offset"] - axis[0]) / interval
        self._reach = min(math.floor(options["window"] / 2 / abs(interval) + 1e-9), len(axis))
        self._statistic = options["statistic"]

    def pieces(self, region: Region) -> list[Piece]:
        found = []
        for target in blocks(shape_of(region), (_TILE, _TILE)):
            position = self._position[shifted(target, region)]
            position = np.where(
                (position >= -1e-6) & (position <= self._samples - 1 + 1e-6), position, np.nan
            )
            source = None
            top = 0
            if np.isfinite(position).any():
                top = max(math.floor(np.nanmin(position)) - self._reach, 0)
                bottom = min(math.ceil(np.nanmax(position)) + self._reach + 1, self._samples)
                source = (*shifted(target, region), slice(top, bottom))
            found.append(
                Piece(
                    target,
                    source,
                    partial(_on_surface, position - top, self._reach, self._statistic),
                )
            )
        return found


def _on_surface(
    position: np.ndarray, reach: int, statistic: str, cube: np.ndarray, nearest: bool
) -> np.ndarray:
    if nearest and reach:
        raise PcdaskError(
            "Angles and fault numbers cannot be averaged over a window. Extract them with no "
            "window."
        )
    at = np.round(position, 0 if nearest else 6)[..., None] + np.arange(-reach, reach + 1)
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
        return (
            (np.fmin if statistic == "min" else np.fmax).reduce(values, axis=2).astype(np.float32)
        )
    count = np.isfinite(values).sum(axis=2)
    mean = np.nansum(values**2 if statistic == "rms" else values, axis=2) / np.where(
        count, count, np.nan
    )
    return (np.sqrt(mean) if statistic == "rms" else mean).astype(np.float32)


class Layer:
    """Between a top and a base: a statistic of the samples, or proportional slices."""

    def __init__(
        self, top: np.ndarray, base: np.ndarray, grid: CubeGrid, options: Mapping[str, Any]
    ) -> None:
        axis = grid.vertical
        interval = step_of(axis)
        slices = options["slices"]
        self.proportions = np.linspace(0, 1, slices) if slices else None
        self.shape = (*grid.shape, slices) if slices else grid.shape
        self._samples = len(axis)
        self._ends = np.round((np.stack([top, base], axis=-1) - axis[0]) / interval, 4)
        self._statistic = options["statistic"]

    def pieces(self, region: Region) -> list[Piece]:
        found = []
        for target in blocks(shape_of(region), (_TILE, _TILE, *self.shape[2:])):
            place = shifted(target, region)
            ends = self._ends[place[:2]]
            known = ends[np.isfinite(ends).all(axis=2)]
            first = max(math.floor(known.min(initial=self._samples)), 0)
            stop = min(math.ceil(known.max(initial=-1)) + 1, self._samples)
            source = (*place[:2], slice(first, stop)) if stop > first else None
            if self.proportions is None:
                sample = partial(_over_layer, ends - first, self._statistic)
            else:
                sample = partial(_through_layer, ends - first, self.proportions[place[2]])
            found.append(Piece(target, source, sample))
        return found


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

    def __init__(self, points: Any, coordinates: str, grid: CubeGrid) -> None:
        given = np.array(POINTS.read("The line", points))
        corners = grid.from_lines(given) if coordinates == "lines" else grid.from_xy(given)
        if not (inside := grid.holds(corners)).all():
            other = "xy" if coordinates == "lines" else "lines"
            raise PcdaskError(
                f"The point {tuple(given[~inside][0].tolist())} lies outside {grid}. Move it, or "
                f"set coordinates to {other}."
            )
        steps = grid.steps
        along = np.concatenate([[0], np.cumsum(np.hypot(*(np.diff(corners, axis=0) @ steps).T))])
        self.distance = np.linspace(
            0, along[-1], 1 + max(1, round(along[-1] / np.hypot(*steps.T).min()))
        )
        indices = np.column_stack([np.interp(self.distance, along, column) for column in corners.T])
        self.indices = np.round(indices.clip(0, np.array(grid.shape) - 1), 6)
        self.xy = None if grid.placement is None else apply_affine(grid.placement, *self.indices.T)
        self.shape = (len(self.distance), len(grid.vertical))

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
    return np.where(np.isfinite(closest), total / np.maximum(weights, 1e-9), np.nan).astype(
        np.float32
    )
