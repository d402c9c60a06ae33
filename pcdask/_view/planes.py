"""The 2D plane that a picture shows, cut from a survey, and its faults as lines."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import scipy  # which imports its parts as they are used
import shapely
import xarray as xr
from numpy.typing import ArrayLike

from pcdask._activity import duration
from pcdask._engine.graph import seconds_to_compute
from pcdask._errors import PcdaskError, unknown
from pcdask._parameters import NUMBER, Parameter
from pcdask._regions import Region, whole
from pcdask._report import Reporter
from pcdask._survey.dataset import DatasetSurvey
from pcdask._survey.roles import step_of, vertical_of
from pcdask._survey.survey import Survey

POSITIONS = tuple(
    Parameter(dim, None, NUMBER, f"the slice nearest this {dim}")
    for dim in ("time", "depth", "inline", "crossline")
)
_LONG_SECONDS = 5  # a longer wait for a lazy plane is announced

_SMOOTHING = 3  # times that each point moves towards its neighbours
_TOLERANCE = 0.3  # cells, by which fewer pieces may stray; a browser strokes each by itself


@dataclass(frozen=True)
class Plane:
    """The survey itself if it is 2D; otherwise its slice `index` across `dim`."""

    survey: Survey
    dim: str | None = None
    index: int = 0

    @classmethod
    def at(cls, survey: Survey, position: Mapping[str, float | None]) -> "Plane":
        """The slice nearest a position; by default the middle time slice, or a line's section."""
        given = {dim: value for dim, value in position.items() if value is not None}
        if len(given) > 1 or (given and len(survey.dims) == 2):
            raise PcdaskError(
                f"Choose {'one' if len(survey.dims) == 3 else 'no'} slice of these data, not "
                f"{' and '.join(given)}."
            )
        if len(survey.dims) == 2:
            return cls(survey)
        if not given:
            axis = survey.geometry.slice_axis("auto")
            return cls(survey, survey.dims[axis], survey.shape[axis] // 2)
        ((dim, value),) = given.items()
        if dim not in survey.dims:
            raise unknown("axis", dim, survey.dims)
        values = survey.frame[dim].values
        if not values.min() <= value <= values.max():
            raise PcdaskError(
                f"There is no {dim} {value:g}. Choose one from {values.min():g} to "
                f"{values.max():g}."
            )
        return cls(survey, dim, int(np.abs(values - value).argmin()))

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(dim for dim in self.survey.dims if dim != self.dim)

    @property
    def is_section(self) -> bool:
        return vertical_of(self.dims) is not None

    @property
    def region(self) -> Region:
        parts = zip(self.survey.dims, whole(self.survey.shape), strict=True)
        return tuple(
            slice(self.index, self.index + 1) if dim == self.dim else part for dim, part in parts
        )

    @property
    def title(self) -> str:
        if self.dim is None:
            return ""
        axis = self.survey.frame[self.dim]
        return f"{self.dim} {axis.values[self.index]:g} {axis.attrs.get('units', '')}".strip()

    @property
    def axes(self) -> tuple[xr.DataArray, xr.DataArray]:
        """The horizontal and the upright axis of the picture."""
        frame = self.survey.frame
        first, second = (
            frame["distance" if dim == "trace" and "distance" in frame.variables else dim]
            for dim in self.dims
        )
        return (first, second) if self.is_section else (second, first)

    @cached_property
    def extent(self) -> tuple[float, ...]:
        """The outer edges of the first and last cells: across the picture, then up it."""
        edges: list[float] = []
        for axis in (each.values for each in self.axes):
            half = step_of(axis) / 2
            edges += [float(axis[0]) - half, float(axis[-1]) + half]
        return tuple(edges)

    def flat(self, values: np.ndarray) -> np.ndarray:
        """What was read for `region`, without the axis across it."""
        return values if self.dim is None else values.squeeze(self.survey.dims.index(self.dim))

    def upright(self, values: np.ndarray) -> np.ndarray:
        return values.T if self.is_section else values

    def places(
        self, indices: np.ndarray, reach: float, traces: np.ndarray | None = None
    ) -> np.ndarray:
        """Rows of a cube's indices, as places across and up. They are NaN beyond `reach` of it.

        `traces` are the cube's indices along it, if it is an arbitrary line.
        """
        if traces is not None:
            away, nearest = scipy.spatial.KDTree(traces).query(indices[:, :2])
            step = np.gradient(traces, axis=0)[nearest]
            beyond = ((indices[:, :2] - traces[nearest]) * step).sum(axis=1) / (step**2).sum(axis=1)
            cells = np.column_stack([nearest + beyond, indices[:, 2]])
        else:
            axis = self._axis_across
            away = np.nan_to_num(np.abs(indices[:, axis] - self.index), nan=np.inf)
            cells = np.delete(indices, axis, 1)[:, :: 1 if self.is_section else -1]
        is_inside = (cells > -1) & (cells < [axis.size for axis in self.axes])
        places = [
            float(a[0]) + at * step_of(a.values) for at, a in zip(cells.T, self.axes, strict=True)
        ]
        return np.where(
            ((away <= reach) & is_inside.all(axis=1))[:, None], np.column_stack(places), np.nan
        )

    def indices(self, across: float, up: float, traces: np.ndarray | None = None) -> np.ndarray:
        """The inverse of `places` on a section, at the nearest trace."""
        trace = np.abs(self.axes[0].values - across).argmin()
        down = self.axes[1].values
        sample = np.clip((up - down[0]) / step_of(down), 0, len(down) - 1)
        if traces is not None:
            return np.append(np.rint(traces[trace]), sample)
        return np.insert([trace, sample], self._axis_across, self.index)

    @property
    def _axis_across(self) -> int:
        return self.survey.dims.index(self.dim) if self.dim else self.survey.geometry.absent or 0

    def read(self, name: str) -> xr.DataArray:
        survey = self.survey
        attrs = survey.variable(name).attrs
        coords = {
            key: value
            for key, value in survey.frame.coords.items()
            if set(value.dims) <= set(self.dims)
        }
        with with_progress(survey, name, self.region):
            values = survey.fetch([name], self.region)()[name]
        return xr.DataArray(self.flat(values), coords, self.dims, name, attrs)

    def read_placed(self, name: str) -> xr.DataArray:
        """A map's variable with the position of every cell."""
        data = self.read(name)
        survey = self.survey
        if self.is_section or "cdp_x" not in survey.fields:
            return data
        xy = survey.fetch(["cdp_x", "cdp_y"], self.region)()
        return data.assign_coords(
            {key: (self.dims, values, survey.fields[key].attrs) for key, values in xy.items()}
        )

    def map_aspect(self) -> tuple[float, bool]:
        """Ground length of an upright unit over a horizontal one, and whether a view from above has
        the upright axis' last value at the top."""
        bins = self.survey.geometry.bins
        (across, up) = self.axes
        steps = [step_of(axis.values) for axis in (up, across)]
        rightwards = (bins.azimuths[1] - bins.azimuths[0]) % 360 < 180
        return abs(bins.spacing[0] / steps[0] * steps[1] / bins.spacing[1]), rightwards == (
            steps[1] > 0
        )


def with_progress(survey: Survey, name: str, region: Region) -> AbstractContextManager[object]:
    lazy = survey.lazy(name, region) if isinstance(survey, DatasetSurvey) else None
    seconds = seconds_to_compute(lazy) if lazy is not None else {}
    if sum(seconds.values()) < _LONG_SECONDS:
        return nullcontext()
    from tqdm.dask import TqdmCallback

    Reporter().say(
        f"This plane needs every block of {' and '.join(seconds)} that it crosses: "
        f"{duration(sum(seconds.values()))} on one core. To look at many, store it with pcdask.run."
    )
    return TqdmCallback(desc=name)


def axis_label(axis: xr.DataArray) -> str:
    units = axis.attrs.get("units")
    return f"{axis.name} ({units})" if units else str(axis.name)


class FaultLines(NamedTuple):
    """Short straight pieces, which join end to end."""

    ids: np.ndarray
    ends: np.ndarray  # (piece, end, x or y)

    @classmethod
    def of(cls, image: np.ndarray, across: np.ndarray, up: np.ndarray) -> Self:
        """`image` has a row for each of `up`, and a column for each of `across`."""
        padded = np.pad(np.nan_to_num(image).astype(np.int32), 1)
        width = padded.shape[1]
        ids = padded.ravel()
        cells = np.flatnonzero(ids)

        def continues(step: int) -> np.ndarray:
            return np.asarray(ids[cells + step] == ids[cells])

        right, left, down = (continues(step) for step in (1, -1, width))
        # A diagonal would only cut the corner of two straight steps.
        joined = {
            1: right,
            width: down,
            width + 1: continues(width + 1) & ~right & ~down,
            width - 1: continues(width - 1) & ~left & ~down,
        }
        first = np.concatenate([np.flatnonzero(mask) for mask in joined.values()])
        others = np.concatenate([cells[mask] + step for step, mask in joined.items()])
        second = np.searchsorted(cells, others)
        rows, cols = np.divmod(cells, width)
        points = np.column_stack([cols - 1.0, rows - 1.0])
        points = _smoothed(points, np.r_[first, second], np.r_[second, first])
        steps = np.stack([points[first], points[second]], axis=1)
        owners, ends = _simplified(ids[cells[first]], steps)
        for n, axis in enumerate((across, up)):
            ends[..., n] = np.interp(ends[..., n], np.arange(len(axis)), axis)
        return cls(owners, ends)

    def only(self, ids: ArrayLike) -> Self:
        is_kept = np.isin(self.ids, ids)
        return type(self)(self.ids[is_kept], self.ends[is_kept])

    def nearest(self, point: np.ndarray, pixel: np.ndarray, reach: float) -> int:
        """The id within `reach` pixels of a point, or 0. `pixel` is a pixel's width and height."""
        if not len(self.ids):
            return 0
        start, stop = ((self.ends[:, n] - point) / pixel for n in range(2))
        step = stop - start
        along = -(start * step).sum(axis=1) / np.maximum((step**2).sum(axis=1), 1e-12)
        distances = np.hypot(*(start + along.clip(0, 1)[:, None] * step).T)
        return int(self.ids[distances.argmin()]) if distances.min() <= reach else 0


def _smoothed(points: np.ndarray, own: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """The cells' steps are taken out. A line's ends stay where they are."""
    counts = np.bincount(own, minlength=len(points))[:, None]
    for _ in range(_SMOOTHING):
        sums = [np.bincount(own, points[neighbours, n], len(points)) for n in range(2)]
        means = np.column_stack(sums) / np.maximum(counts, 1)
        points = np.where(counts > 1, (points + means) / 2, points)
    return points


def _simplified(ids: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same lines in fewer pieces, each with its id."""
    if not len(ids):
        return ids, ends
    order = np.argsort(ids, kind="stable")
    names, fault = np.unique(ids[order], return_inverse=True)
    faults = shapely.multilinestrings(shapely.linestrings(ends[order]), indices=fault)
    lines, fault = shapely.get_parts(shapely.line_merge(faults), return_index=True)
    lines = shapely.simplify(lines, _TOLERANCE, preserve_topology=False)
    points, line = shapely.get_coordinates(lines, return_index=True)
    starts = np.flatnonzero(line[:-1] == line[1:])
    return names[fault[line[starts]]], np.stack([points[starts], points[starts + 1]], axis=1)
