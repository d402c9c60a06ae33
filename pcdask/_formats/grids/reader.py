"""Magnetic and other map grids, through rioxarray and Harmonica.

A grid's format is told from its content, since one ending is used for many. What GDAL reads is
checked first, since it trusts the headers.
"""

import math
import re
import struct
import warnings
from typing import Any
from xml.etree import ElementTree

import numpy as np
import xarray as xr

from pcdask._errors import PcdaskError, cause_of, flag, import_extra, unknown
from pcdask._files import limits
from pcdask._files.identity import Source
from pcdask._files.location import Location
from pcdask._files.text import decode, read_text
from pcdask._formats.crs import located
from pcdask._formats.grids.text import check_count, read_surface, read_xyz, shape_from
from pcdask._formats.groups import open_netcdf
from pcdask._formats.options import ReadOptions
from pcdask._survey.dataset import DatasetSurvey
from pcdask._survey.placement import apply_affine
from pcdask._survey.roles import evened, roles_of
from pcdask._survey.samples import Meaning, mapped, probed_cells
from pcdask._survey.survey import Survey
from pcdask._survey.units import METRES, canonical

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
_ROW = re.compile(r"(?m)\d[^\w\n]+\d+[^\w\n]+[\d.]+(?:[^\w\n]+[A-Za-z]\w*)?[^\w\n]*$")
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


def gxf_crs(text: str, is_in_metres: bool) -> Any:
    """GDAL knows the format's names for projections, so it is given those with one cell."""
    from rasterio.io import MemoryFile

    parts = re.findall(r"(?im)^#(?:UNIT|MAP_).*\n(?:[^#\n].*\n)+", re.split("(?im)^#GRID", text)[0])
    if is_in_metres:  # its X and Y were converted from the unit that it names
        parts = [part for part in parts if not part.upper().startswith("#UNIT")]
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
    options.allow_only("this grid", "crs", "xy_units", "null_value", *variable)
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
    try:
        probe = probed_cells(grid.amplitude.variable)
    except (OSError, RuntimeError) as error:
        raise PcdaskError(
            f"{location} is damaged or cut short ({cause_of(error.__cause__ or error)}). Copy or "
            "export it again."
        ) from None
    meaning = Meaning.of_map(probe, options.null_value)
    notes = meaning.notes(probe)
    grid["amplitude"] = mapped(grid.amplitude.variable, meaning)
    grid = located(f"{location} ({grid.encoding.get('kind', kind)})", grid, options, notes)[0]
    survey = DatasetSurvey(location, grid, ("y", "x"), options.given())
    survey.sources = sources
    survey.notes = notes
    return survey


def _dataset(
    values: xr.DataArray, x: np.ndarray, y: np.ndarray, crs: Any, stated: str = ""
) -> xr.Dataset:
    """`x` and `y` are the axes, or, for a turned grid, every cell's position."""
    variable = values.variable.copy(deep=False)
    kept = (key for key in ("units", "long_name", "positive") if key in values.attrs)
    variable.attrs = {key: values.attrs[key] for key in kept if isinstance(values.attrs[key], str)}
    variable.encoding = {}
    if crs and (crs.is_geographic or stated not in METRES):
        stated = ""  # they are the system's own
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
        crs = gxf_crs(text, surface.units == "m")
    values = xr.DataArray(surface.values, dims=("y", "x"))
    if surface.z.units:
        values.attrs["units"] = surface.z.units
    return _placed(values, surface.placement, crs, surface.units)


def _geosoft(location: Location) -> xr.Dataset:
    grid = import_extra("harmonica", "grids", "Reading a Geosoft grid").load_oasis_montaj_grid(
        location.address
    )
    values = xr.DataArray(grid.values, dims=("y", "x"))
    return _dataset(values, grid.easting.values, grid.northing.values, *_geosoft_system(location))


def _geosoft_system(location: Location) -> tuple[Any, str]:
    """The CRS and the units in the XML file beside a grid."""
    import pyproj
    import rasterio

    beside = Location(f"{location.address}.xml")
    if not beside.is_file():
        return None, ""
    system = ElementTree.parse(beside.address).find(".//{*}georeference/{*}projection")
    if system is None or system.get("type") == "UNKNOWN":
        return None, ""
    unit = system.find("{*}units")
    units = "" if unit is None else canonical(unit.get("name"))
    units = "degrees" if system.get("type") == "GEOGRAPHIC" else units
    code = system.get("wellknown_epsg")
    try:
        crs = pyproj.CRS(f"EPSG:{code}" if code else system.get("name"))
    except pyproj.exceptions.CRSError:
        return None, units
    # PROJ answers a name that it does not know with the nearest one.
    is_found = code or crs.name == system.get("name")
    return rasterio.CRS.from_wkt(crs.to_wkt()) if is_found else None, units


def _old_gmt(dataset: xr.Dataset) -> xr.Dataset:
    """Its values are one list, from the north-west corner. GDAL no longer has a driver for it."""
    cols, rows = dataset["dimension"].values.tolist()
    check_count(dataset.z.size, math.prod(shape_from(rows, cols)))
    inset = 0.5 if dataset.z.attrs.get("node_offset") else 0  # the ranges are then the cells' edges
    dx, dy = dataset["spacing"].values
    x = dataset["x_range"].values[0] + dx * (inset + np.arange(cols))
    y = dataset["y_range"].values[1] - dy * (inset + np.arange(rows))
    units = canonical(dataset["x_range"].attrs.get("units"))
    if re.search("(?i)degree|longitude", units):
        units = "degrees"
    values = xr.DataArray(dataset.z.values.reshape(rows, cols), dims=("y", "x"))
    grid = _dataset(values, x, y, None, units if units in (*METRES, "degrees") else "")
    grid.encoding["kind"] = "GMT's old netCDF"
    return grid


def _netcdf(location: Location, wanted: str | None) -> xr.Dataset:
    dataset = open_netcdf(location, wanted).dataset
    if {"x_range", "y_range", "spacing", "dimension", "z"} <= set(dataset.variables):
        return _old_gmt(dataset)
    edges = [axis.attrs["bounds"] for axis in dataset.coords.values() if "bounds" in axis.attrs]
    dataset = dataset.drop_vars(edges, errors="ignore").squeeze(drop=False)
    maps = [str(key) for key, variable in dataset.data_vars.items() if variable.ndim == 2]
    name = wanted and wanted.rpartition("/")[2]
    if name is None and len(maps) != 1:
        raise PcdaskError(
            f"{location} holds {len(maps)} grids ({', '.join(maps)}). Choose one with "
            f"{flag('variable')}."
        )
    if name is not None and name not in maps:
        raise unknown("variable", name, maps)
    grid = dataset[name or maps[0]]
    roles = roles_of(grid)
    if roles.names != ("y", "x"):
        raise PcdaskError(
            f"{location}: cannot tell which of {grid.dims} runs east. Name them x and y, or name "
            "a section's trace and time."
        )
    rows, cols = roles.lateral
    units = canonical(grid[cols].attrs.get("units"))
    if cols.lower().startswith("lon"):
        units = "degrees"
    # The rounding of float32 must be judged before it is widened.
    stored = (grid[dim].values for dim in (cols, rows))
    x, y = (np.asarray(axis if (even := evened(axis)) is None else even, float) for axis in stored)
    values = grid.transpose(rows, cols).rename({rows: "y", cols: "x"})
    if not str(grid.name).startswith("__"):  # a horizon's name may say its domain
        values.attrs = {"long_name": str(grid.name)} | values.attrs
    return _dataset(values, x, y, grid.rio.crs, units)
