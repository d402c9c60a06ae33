"""What is known of data besides their samples. 2D data count as a cube one cell thick."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr

from pcdask._errors import PcdaskError
from pcdask._survey.placement import Bins, bins_of
from pcdask._survey.roles import absent_axis, vertical_units, with_axis
from pcdask._survey.units import canonical, in_usual_units


@dataclass(frozen=True, eq=False)
class Geometry:
    """Made where data come in, by `Survey.geometry` or `take_array`, and only read after that."""

    shape: tuple[int, ...]  # inlines, crosslines and samples; 1 along the `absent` axis
    absent: int | None = None  # the axis that 2D data lack: 1 for a section, 2 for a map
    interval: float = 1.0
    vertical_units: str = "samples"
    placement: np.ndarray | None = None  # (x, y) = (1, inline index, crossline index) @ placement
    length_units: str = ""  # of x and y; empty if there are none
    is_grid: bool = False  # a map on y and x, such as a magnetic grid, and not of a seismic survey

    @classmethod
    def of(cls, dims: Sequence[str], shape: Sequence[int], last_axis: xr.DataArray | None) -> Self:
        absent = absent_axis(dims)
        cube = with_axis(shape, absent, 1)
        if (
            absent == 2
            or last_axis is None
            or last_axis.size < 2
            or last_axis.dtype.kind not in "iuf"
        ):
            return cls(cube, absent, is_grid=tuple(dims) == ("y", "x"))
        units = vertical_units(last_axis)
        step = float(last_axis.values[1] - last_axis.values[0])
        if units in ("us", "ns"):
            units, step = "ms", step * in_usual_units(units)[1]
        return cls(cube, absent, step, units)

    def placed(self, placement: np.ndarray | None, length_units: str) -> Self:
        return replace(self, placement=placement, length_units=canonical(length_units))

    @cached_property
    def bins(self) -> Bins:
        return bins_of(self.placement, self.length_units)

    @property
    def is_map(self) -> bool:
        return self.absent == 2

    @property
    def frequency_units(self) -> str:
        return "Hz" if self.vertical_units in ("ms", "s") else f"1/{self.vertical_units}"

    @property
    def sample_length(self) -> float:
        """The interval, in the units whose inverse is `frequency_units`."""
        return abs(self.interval) / (1000 if self.vertical_units == "ms" else 1)

    def as_cube(self, array: np.ndarray) -> np.ndarray:
        return array if self.absent is None else np.expand_dims(array, self.absent)

    def from_cube(self, cube: Any) -> Any:
        """Of a NumPy or a Dask array."""
        return cube if self.absent is None else cube.squeeze(self.absent)

    def slice_axis(self, slices: str) -> int:
        """The axis along which the slices are stacked."""
        if slices == "auto":
            return next((axis for axis in (2, 1, 0) if self.shape[axis] == 1), 2)
        axis = {"inline": 0, "crossline": 1}.get(slices, 2)
        if self.shape[axis] > 1 and 1 in self.shape:
            raise PcdaskError(
                f"These data are 2D, so their {slices} slices are single lines. Leave `slices` out."
            )
        return axis
