"""Magnetic and other map grids, through rioxarray and Harmonica."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from pcdask._axes import blocks, whole
from pcdask._errors import PcdaskError, import_extra, unknown
from pcdask._geometry import apply_affine
from pcdask._io.foreign import evenly_spaced
from pcdask._io.location import Location
from pcdask._io.options import ReadOptions
from pcdask._io.survey import DatasetSurvey, Survey, fingerprint

GRID_SUFFIXES = (".tif", ".tiff", ".asc", ".gxf", ".grd", ".ers", ".nc")
_AXIS_NAMES = {
    "y": ("y", "northing", "north", "lat", "latitude"),
    "x": ("x", "easting", "east", "lon", "longitude"),
}
_TIFF_TILE = 512


def open_grid(location: Location, options: ReadOptions) -> Survey:
    if not location.local:
        raise PcdaskError(f"{location}: grids are read from disk only. Copy it there.")
    import_extra("rioxarray", "grids", "Reading a grid")
    magic = location.read(0, 4)
    netcdf = magic.startswith((b"CDF", b"\x89HDF"))
    options.allow_only("this grid", *(["variable"] if netcdf else []))
    geosoft = location.suffix == ".grd" and not magic.startswith(b"DS")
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
    # ER Mapper keeps its values in a second file.
    files = [location, Location(location.address.removesuffix(location.address[-4:]))]
    stamps = [
        file.stamp() for file in files[: 2 if location.suffix == ".ers" else 1] if file.is_file()
    ]
    return DatasetSurvey(
        location, grid, ("y", "x"), fingerprint(stamps, grid.amplitude.shape, options.given())
    )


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


def write_geotiff(survey: Survey, name: str, target: Location, mark: str) -> None:
    """Write a map cell for cell, under the transform that places it."""
    rasterio = import_extra("rasterio", "grids", "Writing GeoTIFF")
    described = survey.variable(name)
    matrix = survey.placement(whole(survey.shape))
    if matrix is None:  # no coordinates: place it by its line numbers
        rows, cols = (survey.frame[dim].values for dim in survey.dims)
        steps = [axis[1] - axis[0] if len(axis) > 1 else 1 for axis in (rows, cols)]
        matrix = np.array([[cols[0], rows[0]], [0, steps[0]], [steps[1], 0]], float)
    size = np.abs(matrix[1:]).max()
    # Least squares leaves dust that would read as a rotation.
    matrix = np.round(matrix, 8 - int(np.floor(np.log10(size))))
    corner = apply_affine(matrix, np.array(-0.5), np.array(-0.5))
    transform = rasterio.Affine(
        matrix[2, 0], matrix[1, 0], corner[0], matrix[2, 1], matrix[1, 1], corner[1]
    )
    crs = (
        survey.frame.spatial_ref.attrs.get("crs_wkt")
        if "spatial_ref" in survey.frame.variables
        else None
    )
    profile = {
        "driver": "GTiff", "height": survey.shape[0], "width": survey.shape[1], "count": 1,
        "dtype": "float32", "nodata": np.nan, "crs": crs, "transform": transform,
        "compress": "deflate", "bigtiff": "if_safer", "tiled": True,
        "blockxsize": _TIFF_TILE, "blockysize": _TIFF_TILE,
    }  # fmt: skip
    with target.replacing() as partial, rasterio.open(partial, "w", **profile) as file:
        file.update_tags(
            origin=mark, attribute=name, parameters=str(described.attrs.get("parameters", {}))
        )
        for region in blocks(survey.shape, (2 * _TIFF_TILE, 2 * _TIFF_TILE)):
            window = tuple((part.start, part.stop) for part in region)
            file.write(survey.fetch([name], region)()[name], 1, window=window)
