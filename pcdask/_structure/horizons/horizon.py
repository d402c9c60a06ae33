"""A horizon's z on a cube's traces, from a table, a grid or an array."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from pcdask._errors import PcdaskError, PcdaskWarning
from pcdask._files.location import Location
from pcdask._formats.grids import reader
from pcdask._formats.grids.text import GriddedSurface, read_surface
from pcdask._formats.opening import open_whole
from pcdask._structure.horizons.cube_grid import CubeGrid
from pcdask._structure.horizons.picks import from_surface, read_horizon, refuse_table_options
from pcdask._survey.arrays import take_array


def horizon_in(dataset: xr.Dataset) -> xr.DataArray:
    if "horizon" not in dataset and len(dataset.data_vars) != 1:
        raise PcdaskError("Cannot tell which variable is the horizon. Pick it, such as ds.horizon.")
    return dataset["horizon"] if "horizon" in dataset else next(iter(dataset.data_vars.values()))


def picks_on(
    horizon: Location | xr.DataArray, grid: CubeGrid, options: Mapping[str, Any]
) -> np.ndarray:
    """NaN where it has no pick."""
    if isinstance(horizon, xr.DataArray):
        return _from_array("The horizon", horizon, grid, options)
    kind = reader.kind_of(horizon)
    if kind in reader.SURFACES:
        return from_surface(horizon, read_surface(horizon, kind), grid, options)
    is_store = horizon.exists() and not horizon.is_file()
    if kind in (None, reader.TABLE) and not is_store:
        return read_horizon(horizon, grid, options)
    return _from_array(horizon, horizon_in(open_whole(horizon).to_dataset()), grid, options)


def _from_array(
    source: object, horizon: xr.DataArray, grid: CubeGrid, options: Mapping[str, Any]
) -> np.ndarray:
    taken = take_array(horizon)
    if not taken.unplaced.is_map:
        raise PcdaskError(f"{source} has dimensions {horizon.dims}. Give it the cube's lines.")
    data = taken.data
    lines = (grid.inlines, grid.crosslines)
    at = {dim: axis for dim, axis in zip(data.dims, lines, strict=True) if dim in data.coords}
    # A cube may have y and x for its axes too.
    is_on_axes = "cdp_x" not in data.coords and all(np.isin(data[d], at[d]).all() for d in at)
    if taken.roles.names == ("y", "x") and not is_on_axes:
        placement = taken.geometry.placement
        if placement is not None:
            surface = GriddedSurface(data.values.astype(float), placement)
            return from_surface(source, surface, grid, options)
    refuse_table_options(source, options)
    values = data.reindex(at).values
    if values.shape != grid.shape:
        raise PcdaskError(
            f"{source} is {values.shape}, and the cube {grid.shape}. Give it line numbers."
        )
    z = np.where(values == options["null"], np.nan, values.astype(float))
    if not np.isfinite(z).any():
        warnings.warn(f"{source} has no picks within {grid}.", PcdaskWarning, stacklevel=4)
    return z * (options["z_scale"] or 1)
