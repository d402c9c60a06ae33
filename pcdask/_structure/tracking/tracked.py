"""A tracked horizon, as pcdask keeps it and as users hold it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from pcdask._parameters import FLAG, Parameter, choice, number
from pcdask._survey.grid import Grid

PARAMETERS = (
    Parameter(
        "event",
        "auto",
        choice("auto", "peak", "trough", "rising", "falling"),
        "peak, trough, or a rising or falling zero crossing; auto is what the seeds lie on",
    ),
    Parameter("min_confidence", 0.1, number(0, 1), "below which the horizon is left blank"),
    Parameter("fill", False, FLAG, "fill the holes within each fault block, and mark them"),
)


class Tracked(NamedTuple):
    """Its maps have two axes, even on a 2D line."""

    z: np.ndarray  # in samples
    confidence: np.ndarray
    is_filled: np.ndarray
    seeds: np.ndarray  # rows of indices
    grid: Grid

    @property
    def heights(self) -> np.ndarray:
        """Its z in the survey's units."""
        axis = self.grid.axes[2]
        return np.interp(self.z, np.arange(len(axis)), axis).astype(np.float32)

    def as_map(self, name: str, dims: Sequence[str]) -> xr.DataArray:
        """`dims` are the survey's lateral ones."""
        shape = self.grid.shape[: len(dims)]
        coords = self.grid.map_coords(dims) | {
            "confidence": (dims, self.confidence.reshape(shape), {"units": "1"}),
            "filled": (dims, self.is_filled.reshape(shape)),
        }
        for dim in dims if self.grid.is_counted else ():
            coords[dim] = (dim, coords[dim], {"counted": "true"})
        return xr.DataArray(self.heights.reshape(shape), coords, dims, name, self.grid.z_attrs)
