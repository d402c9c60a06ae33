"""A map on which features are traced, and their way back into its coordinates."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from pcdask._errors import PcdaskError
from pcdask._formats.crs import with_crs
from pcdask._structure.maps.gis import Collection
from pcdask._survey.arrays import take_array
from pcdask._survey.placement import ground_steps, placement_by_lines
from pcdask._survey.units import crs_of


@dataclass(frozen=True)
class TracedMap:
    """With no X and Y, the first axis' numbers stand for y, and the second's for x."""

    data: xr.DataArray
    matrix: np.ndarray  # from indices to x and y
    units: str

    @classmethod
    def of(cls, data: xr.DataArray, what: str) -> Self:
        taken = take_array(data)
        if not taken.unplaced.is_map:
            raise PcdaskError(
                f"{what} are traced on a map. Select a time slice or extract a horizon first."
            )
        matrix = taken.geometry.placement
        if matrix is None:
            matrix = placement_by_lines(*(taken.data[dim].values for dim in taken.data.dims))
        return cls(taken.data, matrix, taken.geometry.length_units)

    @property
    def values(self) -> np.ndarray:
        return np.asarray(self.data.values, np.float32)

    @property
    def steps(self) -> np.ndarray:
        return ground_steps(self.matrix, self.units)

    @property
    def crs(self) -> str:
        return crs_of(self.data)

    def collection(self, features: list[dict[str, Any]]) -> Collection:
        """Its `length_units` are those of the features' lengths."""
        units = "m" if self.units.startswith(("degree", "arcsec")) else self.units or "bins"
        found = {"type": "FeatureCollection", "length_units": units, "features": features}
        return with_crs(found, self.crs, self.units)
