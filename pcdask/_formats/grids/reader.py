"""Magnetic and other map grids, through rioxarray and Harmonica."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from pcdask._errors import PcdaskError, import_extra, unknown
from pcdask._files.identity import Source, fingerprint
from pcdask._files.location import Location
from pcdask._formats.foreign_zarr import evenly_spaced
from pcdask._formats.options import ReadOptions
from pcdask._survey.dataset import DatasetSurvey
from pcdask._survey.placement import apply_affine
from pcdask._survey.survey import Survey

GRID_SUFFIXES = (".tif", ".tiff", ".asc", ".gxf", ".grd", ".ers", ".nc")
_AXIS_NAMES = {
    "y": ("y", "northing", "north", "lat", "latitude"),
    "x": ("x", "easting", "east", "lon", "longitude"),
}


def open_grid(location: Location, options: ReadOptions) -> Survey:
    if not location.local:
        raise PcdaskError(f"{location}: grids are read from disk only. Copy it there.")
    import_extra("rioxarray", "grids", "Reading a grid")
    magic = location.read(0, 4)
    netcdf = magic.startswith((b"CDF", b"\x89HDF"))
    options.allow_only("this grid", *(["variable"] if netcdf else []))
    geosoft = location.suffix == ".grd" and not magic.startswith(b"DS")
    # ER Mapper keeps its values in a second file.
    files = [location, *([Location(location.address[:-4])] if location.suffix == ".ers" else [])]
    sources = {file.name: Source(file) for file in files if file.is_file()}
    try:
        if netcdf:
            grid = _netcdf(location, options.variable)
        else:
            grid = _geosoft(location) if geosoft else _raster(location)
    except PcdaskError:
        raise
    except Exception as error:  # each driver has its own errors
        raise PcdaskError(
            f"{location} is not a grid that can be read ({error}). Save it as GeoTIFF."
        ) from error
    survey = DatasetSurvey(location, grid, ("y", "x"), options.given())
    survey.sources = sources
    states = [source.location.state()[:2] for source in sources.values()]
    survey.format1_identity = fingerprint(states, grid.amplitude.shape, options.given())
    return survey


def _dataset(values: xr.DataArray, x: np.ndarray, y: np.ndarray, crs: Any) -> xr.Dataset:
    """`x` and `y` are the axes, or, for a turned grid, every cell's position."""
    variable = values.variable.copy(deep=False)
    variable.attrs = {
        key: values.attrs[key] for key in ("units",) if isinstance(values.attrs.get(key), str)
    }
    variable.encoding = {}
    degrees = (
        crs.is_geographic
        if crs
        else str(values.coords.get("x", values).attrs.get("units")).startswith("degree")
    )
    units = (
        {"units": "degrees" if degrees else {"metre": "m"}.get(crs.linear_units, crs.linear_units)}
        if crs or degrees
        else {}
    )
    dataset = xr.Dataset({"amplitude": variable})
    if x.ndim == 1:
        dataset = dataset.assign_coords(y=("y", y, units), x=("x", x, units))
    else:
        dataset = dataset.assign_coords(cdp_x=(("y", "x"), x, units), cdp_y=(("y", "x"), y, units))
    if crs:
        dataset = dataset.assign_coords(spatial_ref=((), 0, {"crs_wkt": crs.to_wkt()}))
    return dataset


def _raster(location: Location) -> xr.Dataset:
    import rioxarray

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a grid with no georeferencing is usable
        raster: Any = rioxarray.open_rasterio(
            location.address, mask_and_scale=True, cache=False, parse_coordinates=False
        )
        t = raster.rio.transform()
    if raster.sizes["band"] != 1:
        raise PcdaskError(
            f"{location} has {raster.sizes['band']} bands. Save the one with the field's values "
            "by itself."
        )
    rows, cols = np.arange(raster.sizes["y"]) + 0.5, np.arange(raster.sizes["x"]) + 0.5
    if t.b or t.d:
        xy = apply_affine(np.array([[t.c, t.f], [t.b, t.e], [t.a, t.d]]), rows[:, None], cols)
        return _dataset(raster[0], xy[..., 0], xy[..., 1], raster.rio.crs)
    return _dataset(raster[0], t.c + t.a * cols, t.f + t.e * rows, raster.rio.crs)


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
    grid = grid.rename({old: new for old, new in axes.items() if old != new}).transpose("y", "x")
    for dim in ("y", "x"):
        evenly_spaced(location, grid.coords.to_dataset(), dim, ascending=False)
    return _dataset(grid, grid.x.values.astype(float), grid.y.values.astype(float), grid.rio.crs)
