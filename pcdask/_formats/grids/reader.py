"""Magnetic and other map grids, through rioxarray and Harmonica."""

import re
import warnings
from typing import Any

import numpy as np
import xarray as xr

from pcdask._errors import PcdaskError, import_extra, unknown
from pcdask._files.identity import Source, fingerprint
from pcdask._files.location import Location
from pcdask._files.text import read_text
from pcdask._formats.crs import Crs
from pcdask._formats.foreign_zarr import evenly_spaced
from pcdask._formats.grids.xyz import read_xyz
from pcdask._formats.horizons.surfaces import read_surface
from pcdask._formats.options import ReadOptions
from pcdask._survey.dataset import DatasetSurvey
from pcdask._survey.placement import apply_affine
from pcdask._survey.survey import Survey
from pcdask._survey.units import canonical

_SURFACES = (".zmap", ".irap", ".gri", ".cps3")
_GDAL_DUMMY = "-1e12"
GRID_SUFFIXES = (".tif", ".tiff", ".asc", ".gxf", ".grd", ".ers", ".nc", *_SURFACES, ".xyz")
_AXIS_NAMES = {
    "y": ("y", "northing", "north", "lat", "latitude"),
    "x": ("x", "easting", "east", "lon", "longitude"),
}


def open_grid(location: Location, options: ReadOptions) -> Survey:
    if not location.local:
        raise PcdaskError(f"{location}: grids are read from disk only. Copy it there.")
    if location.suffix not in (*_SURFACES, ".xyz"):
        import_extra("rioxarray", "grids", "Reading a grid")
    magic = location.read(0, 4)
    netcdf = magic.startswith((b"CDF", b"\x89HDF"))
    options.allow_only("this grid", "crs", "null_value", *(["variable"] if netcdf else []))
    geosoft = location.suffix == ".grd" and not magic.startswith(b"DS")
    # ER Mapper keeps its values in a second file.
    files = [location, *([Location(location.address[:-4])] if location.suffix == ".ers" else [])]
    sources = {file.name: Source(file) for file in files if file.is_file()}
    try:
        if netcdf:
            grid = _netcdf(location, options.variable)
        elif location.suffix in (*_SURFACES, ".xyz"):
            grid = _of_points(location, options.null_value)
        elif location.suffix == ".gxf":
            grid = _gxf(location)
        else:
            grid = _geosoft(location) if geosoft else _placed(*_raster(location, location.address))
    except PcdaskError:
        raise
    except Exception as error:  # each driver has its own errors
        raise PcdaskError(
            f"{location} is not a grid that can be read ({error}). Save it as GeoTIFF."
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


def _raster(location: Location, path: str) -> tuple[xr.DataArray, np.ndarray, Any]:
    import rioxarray

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a grid with no georeferencing is usable
        raster: Any = rioxarray.open_rasterio(
            path, mask_and_scale=True, cache=False, parse_coordinates=False
        )
        t = raster.rio.transform()
    if raster.sizes["band"] != 1:
        raise PcdaskError(
            f"{location} has {raster.sizes['band']} bands. Save the one with the field's values "
            "by itself."
        )
    matrix = np.array([[t.c, t.f], [t.b, t.e], [t.a, t.d]])
    matrix[0] += matrix[1:].sum(axis=0) / 2
    return raster[0], matrix, raster.rio.crs


def _gxf(location: Location) -> xr.Dataset:
    """GDAL takes no quoted numbers, and leaves out the rotation."""
    from rasterio.io import MemoryFile

    parts = re.split(r"(?im)^(#GRID)\b", read_text(location, "cp1252"), maxsplit=1)
    if len(parts) != 3:
        raise ValueError("it has no #GRID line")
    header, mark, body = parts
    header = re.sub(r'(?m)^[ \t]*"?[ \t]*([-+\d.][-+\d.eE, ]*?)[ \t]*"?[ \t]*$', r"\1", header)

    def number(key: str) -> float:
        match = re.search(rf"(?im)^#{key}\w*[ \t]*\n\s*(\S+)", header)
        return float(match[1]) if match else 0.0

    turn = np.radians(number("ROTA"))
    origin = np.array([number("XORI"), number("YORI")])
    upright = re.sub(r"(?im)^(#ROTA\w*)[ \t]*\n\s*\S+", r"\1\n0", header)
    # It would also blank any value that the dummy begins with, such as 9 for 9999999.
    if dummy := re.search(r"(?im)^#DUMM\w*[ \t]*\n\s*(\S+)[^\n]*\n", upright):
        upright = upright.replace(dummy[0], "")
        if not number("GTYP"):  # uncompressed
            body = re.sub(rf"(?<!\S){re.escape(dummy[1])}(\.0*)?(?!\S)", _GDAL_DUMMY, body)
    with MemoryFile(f"{upright}{mark}{body}\n".encode("cp1252", "replace"), ext=".gxf") as file:
        values, matrix, crs = _raster(location, file.name)
        values = values.where(values.load() != np.float32(_GDAL_DUMMY))
    if turn:
        matrix[0] -= origin
        matrix = matrix @ np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
        matrix[0] += origin
    return _placed(values, matrix, crs)


def _of_points(location: Location, null: float | None) -> xr.Dataset:
    is_xyz = location.suffix == ".xyz"
    surface, in_degrees = read_xyz(location, null) if is_xyz else (read_surface(location), False)
    if surface is None:
        raise PcdaskError(f"{location} is not an Irap, ZMAP or CPS-3 grid. Export it as one.")
    values = xr.DataArray(surface.values, dims=("y", "x"))
    return _placed(values, surface.placement, None, "degrees" * in_degrees)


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
