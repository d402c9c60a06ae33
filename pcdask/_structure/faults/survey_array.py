"""A user's array as the survey that faults lie in."""

from typing import Any

import dask
import numpy as np
import xarray as xr

from pcdask._errors import PcdaskError
from pcdask._formats.opening import survey_of
from pcdask._structure.faults.options import ID_ATTRS, TILE
from pcdask._survey.arrays import take_array
from pcdask._survey.grid import Grid
from pcdask._survey.survey import FAULT_ID


class SurveyArray:
    """It has three axes, which all ascend. So faults do not depend on the order of an axis."""

    def __init__(self, data: xr.DataArray, velocity: float | None = None) -> None:
        self._given = data
        self._taken = take_array(data, section=True, ascending=True)
        self._data = self._taken.data
        self.world = Grid.of(survey_of(self._data.rename("data")), velocity)
        self.cube: Any = self.world.geometry.as_cube(self._data.data)

    def alike(self, other: xr.DataArray | np.ndarray, what: str = "amplitude") -> Any:
        """Another variable's values, in the same order as `cube`."""
        given = self._given
        try:
            if not isinstance(other, xr.DataArray):
                other = given.copy(data=other)
            # An array with no coordinates lies as the first one does.
            lacking = {
                d: given[d] for d in other.dims if d in given.coords and d not in other.coords
            }
            taken = SurveyArray(other.assign_coords(lacking))._data
            values = xr.align(taken, self._data, join="exact", copy=False)[0]
            return self.world.geometry.as_cube(values.transpose(*self._data.dims).data)
        except ValueError:
            raise PcdaskError(
                f"{what} must have the same axes as the cube, {dict(given.sizes)}. Select alike."
            ) from None

    def as_fault_id(self, cube: Any) -> xr.DataArray:
        """A Dask array, with the array's own axes. It is lazy if the array was."""
        geometry = self.world.geometry
        values = xr.Variable(self._data.dims, geometry.from_cube(cube), ID_ATTRS)
        values = values.copy(data=self._taken.as_given(values.data).rechunk(TILE[: values.ndim]))
        if not dask.is_dask_collection(self._given.data):
            values = values.compute()
        values = values.set_dims(self._given.dims).transpose(*self._given.dims)
        return xr.DataArray(values, self._given.coords, name=FAULT_ID)
