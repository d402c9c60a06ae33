"""What a user's DataArray means: which axis is which, and where it lies."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dask
import xarray as xr

from pcdask._errors import PcdaskError
from pcdask._survey.axes import is_evenly_spaced, vertical_of
from pcdask._survey.geometry import Geometry
from pcdask._survey.placement import fit_grid, fit_steps

_GEOGRAPHIC = (("lon", "lat"), ("longitude", "latitude"))
_POSITIONS = (("cdp_x", "cdp_y"), ("x", "y"), ("easting", "northing"), *_GEOGRAPHIC)
_LATERAL_ORDERS = (
    ("inline", "crossline"),
    ("iline", "xline"),
    *(xy[::-1] for xy in _POSITIONS[1:]),
)


@dataclass(frozen=True)
class TakenArray:
    data: xr.DataArray  # with its vertical axis last
    dims: tuple[str, ...]  # the roles of its dimensions
    unplaced: Geometry  # all that is known without computing anything
    placement: Any  # delayed if the coordinates are lazy

    @cached_property
    def geometry(self) -> Geometry:
        lazy = dask.is_dask_collection(self.placement)
        placement = self.placement.compute() if lazy else self.placement
        return self.unplaced.placed(placement, self.unplaced.length_units)


def take_array(data: xr.DataArray, section: bool = False) -> TakenArray:
    """With `section`, 2D data whose dimensions do not say are a section rather than a map."""
    if not isinstance(data, xr.DataArray):
        fix = (
            "Pick a variable, such as ds.amplitude"
            if isinstance(data, xr.Dataset)
            else "Wrap it: xarray.DataArray(array)"
        )
        raise PcdaskError(f"Expected a DataArray, not {type(data).__name__}. {fix}.")
    if data.ndim not in (2, 3) or data.dtype.kind not in "fiub" or not data.size:
        raise PcdaskError(
            f"Expected 2D or 3D real numbers, not {data.dtype} of shape {data.shape}. Select a "
            "slice or a cube."
        )
    vertical = vertical_of(data.dims)
    lateral = next((order for order in _LATERAL_ORDERS if set(order) <= set(data.dims)), ())
    last = () if vertical is None else (vertical,)
    data = data.transpose(*lateral, ..., *last) if data.dims != (*lateral, *last) else data
    dims = tuple(map(str, data.dims))
    for dim in dims:
        if dim in data.coords and not is_evenly_spaced(data[dim].values):
            raise PcdaskError(
                f"{dim} is not evenly spaced. Put it on a regular axis with xarray's reindex."
            )
    if data.ndim == 2 and section and not vertical and not lateral:
        dims = (dims[0], "sample")
    last_axis = data[data.dims[-1]] if data.dims[-1] in data.coords else None
    placement, units = _placement(data)
    return TakenArray(
        data, dims, Geometry.of(dims, data.shape, last_axis).placed(None, units), placement
    )


def _placement(data: xr.DataArray) -> tuple[Any, str]:
    """The affine map from lateral indices to x and y (delayed if lazy), and their units."""
    lateral, shape = data.dims[:2], data.shape[:2]
    if vertical_of(lateral):
        return None, ""
    sample = dict(zip(lateral, fit_steps(shape), strict=True))
    for names in _POSITIONS:
        if all(name in data.coords for name in names):
            x, y = (data.coords[name].variable.to_base_variable() for name in names)
            if {*x.dims, *y.dims} == set(lateral):
                sizes = dict(zip(lateral, shape, strict=True))
                xs, ys = (v.set_dims(sizes).transpose(*lateral).isel(sample).data for v in (x, y))
                lazy = dask.is_dask_collection(xs) or dask.is_dask_collection(ys)
                fit = dask.delayed(fit_grid, pure=True) if lazy else fit_grid
                usual = "degrees" if names in _GEOGRAPHIC else "m"
                return fit(xs, ys, shape), str(x.attrs.get("units", usual))
    return None, ""
