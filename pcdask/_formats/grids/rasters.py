"""Grids that GDAL reads, checked first, since it trusts their headers."""

import math
import re
import warnings
from typing import Any

import numpy as np
import xarray as xr

from pcdask._errors import PcdaskError
from pcdask._files import limits
from pcdask._files.location import Location
from pcdask._formats.gridded import check_count, shape_from
from pcdask._formats.grids import gxf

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

    parts = re.findall(r"(?im)^#(?:UNIT|MAP_).*\n(?:[^#\n].*\n)+", gxf.split(text)[0])
    small = f"#POINTS\n1\n#ROWS\n1\n{''.join(parts)}#GRID\n0\n"
    with (
        warnings.catch_warnings(action="ignore"),
        MemoryFile(small.encode("cp1252", "replace"), ext=".gxf") as file,
        file.open(driver="GXF") as raster,
    ):
        return raster.crs
