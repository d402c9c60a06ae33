"""Magnetic and other map grids, through rioxarray and Harmonica.

A grid's format is told from its content, since one ending is used for many. What GDAL reads is
checked first, since it trusts the headers.
"""

import math
import re
import struct
import warnings
from typing import Any

import numpy as np
import xarray as xr

from pcdask._errors import PcdaskError, cause_of, flag, import_extra, unknown
from pcdask._files import limits
from pcdask._files.identity import Source
from pcdask._files.location import Location
from pcdask._files.text import decode, read_text
from pcdask._formats.crs import Crs
from pcdask._formats.foreign_zarr import evenly_spaced
from pcdask._formats.grids.text import check_count, read_surface, read_xyz, shape_from
from pcdask._formats.options import ReadOptions
from pcdask._survey.dataset import DatasetSurvey
from pcdask._survey.placement import apply_affine
from pcdask._survey.survey import Survey
from pcdask._survey.units import canonical

_HEAD_BYTES = 1 << 18  # comments may be long
_MAGICS = {
    "Irap": (b"\0\0\0\x20\xff\xff\xfc\x1c",),  # a record of 32 bytes that begins with -996
    "netCDF": (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"),
    "GeoTIFF": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "Surfer text": (b"DSAA",),
    "Surfer 6": (b"DSBB",),
    "Surfer 7": (b"DSRB",),
}
_HEADERS = {
    "Irap": r"\A-996\s+\d+\s+\S+\s+\S+ *\n",
    "ZMAP": r"(?i)\A@.*,\s*GRID\s*,",
    "CPS-3": r"(?m)^FSASCI\b",
    "GXF": r"(?im)^#(POIN(TS)?|ROWS) *\n[\s\"]*\S",
    "Esri": r"(?i)\A(ncols|nrows|[xy]llc[a-z]+|cellsize)\s+\S+\s+(ncols|nrows|[xy]llc|cellsize)",
    "ER Mapper": r"(?m)^DatasetHeader\s+Begin",
}
_ROW = re.compile(r"(?m)\d[^\w\n]+\d+[^\w\n]+[\d.]+[^\w\n]*$")
TABLE = "XYZ"
SURFACES = ("Irap", "ZMAP", "CPS-3", "GXF")  # which pcdask reads by itself

# GDAL is told the driver. Left to choose, it would follow a file that points to a server.
DRIVERS = {
    "GeoTIFF": "GTiff",
    "Esri": "AAIGrid",
    "ER Mapper": "ERS",
    "Surfer text": "GSAG",
    "Surfer 6": "GSBG",
    "Surfer 7": "GS7BG",
}
_TEXT_HEADERS = {
    "Esri": rb"(?i)\s*(?:(?!nan|null|inf)[a-z]\w+[ \t]+\S+\s+)+",
    "Surfer text": rb"\s*DSAA\s+(?:\S+\s+){8}",
}
_READ_BYTES = 1 << 24

_AXIS_NAMES = {
    "y": ("y", "northing", "north", "lat", "latitude"),
    "x": ("x", "easting", "east", "lon", "longitude"),
}


def kind_of(location: Location) -> str | None:
    """None if the file is no grid, and no table of numbers."""
    size = location.state().size if location.is_file() else 0
    data = location.read(0, min(size, _HEAD_BYTES)) if size else b""
    for kind, magics in _MAGICS.items():
        if data.startswith(magics):
            return kind
    if _is_geosoft(data):
        return "Geosoft"
    text = decode(data)
    if "\0" in text[:4000]:  # SEG-Y's binary header has zeros, whatever its text says
        return None
    lines = (line.strip() for line in text.split("\n"))
    head = "\n".join(line for line in lines if not line.startswith("!")).strip()
    for kind, pattern in _HEADERS.items():
        if re.search(pattern, head):
            return kind
    return TABLE if location.suffix == ".xyz" or len(_ROW.findall(head[-2000:])) > 3 else None


def _is_geosoft(data: bytes) -> bool:
    """It has no signature. It begins with the size and the kind of a value, and its shape."""
    if len(data) < 512:
        return False
    size, kind, points, rows, sense = struct.unpack_from("<5i", data)
    is_value = size in (1, 2, 4, 8, 1025, 1026, 1028, 1032) and 0 <= kind <= 3
    steps = struct.unpack_from("<2d", data, 20)
    return is_value and min(points, rows) > 0 and abs(sense) == 1 and min(steps) > 1e-12


def read_raster(location: Location, kind: str, size: int) -> tuple[xr.DataArray, np.ndarray, Any]:
    """The lazy values, the placement of the cells' centres and the CRS. Its files take `size`."""
    import rioxarray

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a grid with no georeferencing is usable
        raster: Any = rioxarray.open_rasterio(
            location.address,
            mask_and_scale=True,
            cache=False,
            parse_coordinates=False,
            driver=DRIVERS[kind],
        )
        t = raster.rio.transform()
    if raster.sizes["band"] != 1:
        raise PcdaskError(
            f"{location} has {raster.sizes['band']} bands. Save the one with the field's values "
            "by itself."
        )
    rows, cols = shape_from(raster.shape[1], raster.shape[2], most=math.inf)
    cells = rows * cols
    if kind in _TEXT_HEADERS:
        check_count(_count_values(location, _TEXT_HEADERS[kind]), cells)
    elif kind != "GeoTIFF" and size < cells * np.dtype(raster.encoding["dtype"]).itemsize:
        raise ValueError(f"its {size} bytes are too few for the {cells} cells that it claims")
    matrix = np.array([[t.c, t.f], [t.b, t.e], [t.a, t.d]])
    if not (np.abs(matrix) < limits.COORDINATE).all() or not np.linalg.det(matrix[1:]):
        raise ValueError("its origin or its cell size is absurd")
    matrix[0] += matrix[1:].sum(axis=0) / 2
    return raster[0], matrix, raster.rio.crs


def _count_values(location: Location, header: bytes) -> int:
    """GDAL would read a word that is no number as 0."""
    match = re.match(header, location.read(0, 4096))
    count = 0
    was_space = True
    for start in range(match.end() if match else 0, location.state().size, _READ_BYTES):
        data = location.read(start, start + _READ_BYTES)
        if odd := data.lower().translate(None, b"0123456789+-.,enaulif \t\r\n\x1a\0"):
            raise ValueError(f"{odd[:1].decode('latin-1')!r} is not part of a number")
        is_space = np.r_[was_space, np.frombuffer(data, np.uint8) <= ord(" ")]
        count += int((is_space[:-1] & ~is_space[1:]).sum())
        was_space = is_space[-1]
    return count


def gxf_crs(text: str) -> Any:
    """GDAL knows the format's names for projections, so it is given those with one cell."""
    from rasterio.io import MemoryFile

    parts = re.findall(r"(?im)^#(?:UNIT|MAP_).*\n(?:[^#\n].*\n)+", re.split("(?im)^#GRID", text)[0])
    small = f"#POINTS\n1\n#ROWS\n1\n{''.join(parts)}#GRID\n0\n"
    with (
        warnings.catch_warnings(action="ignore"),
        MemoryFile(small.encode("cp1252", "replace"), ext=".gxf") as file,
        file.open(driver="GXF") as raster,
    ):
        return raster.crs


def open_grid(location: Location, kind: str, options: ReadOptions) -> Survey:
    if not location.local:
        raise PcdaskError(f"{location}: grids are read from disk only. Copy it there.")
    is_own = kind in (*SURFACES, TABLE)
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
    surface = read_xyz(location, null) if kind == TABLE else read_surface(location, kind)
    crs = None
    if kind == "GXF" and "#MAP_PROJ" in (text := read_text(location)).upper():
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
            f"{location} holds {len(maps)} grids ({', '.join(maps)}). Choose one with "
            f"{flag('variable')}."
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
