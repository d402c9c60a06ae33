"""Magnetic and other map grids, through rioxarray and Harmonica."""

from typing import Any

import numpy as np
import xarray as xr

from pcdask._errors import PcdaskError, cause_of, import_extra, unknown
from pcdask._files.identity import Source, fingerprint
from pcdask._files.location import Location
from pcdask._files.text import read_text
from pcdask._formats.crs import Crs
from pcdask._formats.foreign_zarr import evenly_spaced
from pcdask._formats.grids import kinds
from pcdask._formats.grids.rasters import gxf_crs, read_raster
from pcdask._formats.grids.surfaces import read_surface
from pcdask._formats.grids.xyz import read_xyz
from pcdask._formats.options import ReadOptions
from pcdask._survey.dataset import DatasetSurvey
from pcdask._survey.placement import apply_affine
from pcdask._survey.survey import Survey
from pcdask._survey.units import canonical

_AXIS_NAMES = {
    "y": ("y", "northing", "north", "lat", "latitude"),
    "x": ("x", "easting", "east", "lon", "longitude"),
}


def open_grid(location: Location, kind: str, options: ReadOptions) -> Survey:
    if not location.local:
        raise PcdaskError(f"{location}: grids are read from disk only. Copy it there.")
    is_own = kind in (*kinds.SURFACES, kinds.TABLE)
    if not is_own:
        import_extra("rioxarray", "grids", "Reading a grid")
    variable = ["variable"] if kind == "netCDF" else []
    options.allow_only("this grid", "crs", "null_value", *variable)
    # ER Mapper keeps its values in a second file.
    files = [location, *([Location(location.address[:-4])] if location.suffix == ".ers" else [])]
    sources = {file.name: Source(file) for file in files if file.is_file()}
    try:
        if is_own:
            grid = _of_surface(location, kind, options.null_value)
        elif kind == "netCDF":
            grid = _netcdf(location, options.variable)
        elif kind == "Geosoft":
            grid = _geosoft(location)
        else:
            size = sum(source.location.state().size for source in sources.values())
            grid = _placed(*read_raster(location, kind, size))
    except PcdaskError:
        raise
    except Exception as error:  # each driver has its own errors
        raise PcdaskError(
            f"{location} is not a grid that can be read ({kind}: {cause_of(error)}). Copy it "
            "again, or save it as GeoTIFF."
        ) from error
    doubts: list[str] = []
    if options.null_value is not None:
        grid["amplitude"] = grid.amplitude.where(grid.amplitude != np.float32(options.null_value))
    if options.crs:
        crs = Crs.of(options.crs)
        grid = crs.on(grid)
        for name in ("cdp_x", "cdp_y") if "cdp_x" in grid.coords else ("x", "y"):
            grid[name].attrs["units"] = crs.settle_units(grid[name].attrs.get("units"), doubts)
    survey = DatasetSurvey(location, grid, ("y", "x"), options.given())
    survey.sources = sources
    survey.warnings = doubts[:1]
    states = [source.location.state()[:2] for source in sources.values()]
    survey.format1_identity = fingerprint(states, grid.amplitude.shape, options.given())
    return survey


def _dataset(
    values: xr.DataArray, x: np.ndarray, y: np.ndarray, crs: Any, stated: str = ""
) -> xr.Dataset:
    """`x` and `y` are the axes, or, for a turned grid, every cell's position."""
    variable = values.variable.copy(deep=False)
    variable.attrs = {
        key: values.attrs[key] for key in ("units",) if isinstance(values.attrs.get(key), str)
    }
    variable.encoding = {}
    if crs:
        stated = "degrees" if crs.is_geographic else canonical(crs.linear_units)
    units = {"units": stated} if stated else {}
    dataset = xr.Dataset({"amplitude": variable})
    if x.ndim == 1:
        dataset = dataset.assign_coords(y=("y", y, units), x=("x", x, units))
    else:
        dataset = dataset.assign_coords(cdp_x=(("y", "x"), x, units), cdp_y=(("y", "x"), y, units))
    if crs:
        dataset = dataset.assign_coords(spatial_ref=((), 0, {"crs_wkt": crs.to_wkt()}))
    return dataset


def _placed(values: xr.DataArray, matrix: np.ndarray, crs: Any, units: str = "") -> xr.Dataset:
    """`matrix` gives the centres of the cells."""
    rows, cols = map(np.arange, values.shape)
    if matrix[1, 0] or matrix[2, 1]:
        xy = apply_affine(matrix, rows[:, None], cols)
        return _dataset(values, xy[..., 0], xy[..., 1], crs, units)
    x = matrix[0, 0] + matrix[2, 0] * cols
    y = matrix[0, 1] + matrix[1, 1] * rows
    return _dataset(values, x, y, crs, units)


def _of_surface(location: Location, kind: str, null: float | None) -> xr.Dataset:
    surface = read_xyz(location, null) if kind == kinds.TABLE else read_surface(location, kind)
    crs = None
    if kind == "GXF" and "#MAP_PROJ" in (text := read_text(location, "cp1252")).upper():
        import_extra("rioxarray", "grids", "Reading a grid's projection")
        crs = gxf_crs(text)
    values = xr.DataArray(surface.values, dims=("y", "x"))
    return _placed(values, surface.placement, crs, surface.units)


def _geosoft(location: Location) -> xr.Dataset:
    grid = import_extra("harmonica", "grids", "Reading a Geosoft grid").load_oasis_montaj_grid(
        location.address
    )
    values = xr.DataArray(grid.values, dims=("y", "x"))
    return _dataset(values, grid.easting.values, grid.northing.values, None)


def _netcdf(location: Location, name: str | None) -> xr.Dataset:
    import_extra("netCDF4", "grids", "Reading netCDF")
    dataset = xr.open_dataset(
        location.address, engine="netcdf4", decode_coords="all", cache=False
    ).squeeze(drop=False)
    maps = [str(key) for key, variable in dataset.data_vars.items() if variable.ndim == 2]
    if name is None and len(maps) != 1:
        raise PcdaskError(
            f"{location} holds {len(maps)} grids ({', '.join(maps)}). Choose one with --variable."
        )
    if name is not None and name not in maps:
        raise unknown("variable", name, maps)
    grid = dataset[name or maps[0]]
    axes = {
        str(dim): axis
        for dim in grid.dims
        for axis, names in _AXIS_NAMES.items()
        if str(dim).lower() in names
    }
    if sorted(axes.values()) != ["x", "y"]:
        raise PcdaskError(
            f"{location}: cannot tell which of {grid.dims} runs east. Name them x and y."
        )
    is_geographic = all(name.lower().startswith(("lat", "lon")) for name in axes)
    grid = grid.rename({old: new for old, new in axes.items() if old != new}).transpose("y", "x")
    for dim in ("y", "x"):
        evenly_spaced(location, grid.coords.to_dataset(), dim, ascending=False)
    units = "degrees" if is_geographic else canonical(grid.x.attrs.get("units"))
    x, y = (grid[dim].values.astype(float) for dim in ("x", "y"))
    return _dataset(grid, x, y, grid.rio.crs, units)
