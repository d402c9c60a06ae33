"""The 2D plane that a picture shows, cut from a survey."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from pcdask._activity import duration
from pcdask._engine.lazy import seconds_to_compute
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
