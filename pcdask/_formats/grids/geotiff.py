"""Write a map as GeoTIFF."""

from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np

from pcdask._errors import cause_of, import_extra
from pcdask._files.outputs import MARK, OutputFile
from pcdask._regions import Region, blocks
from pcdask._survey.placement import apply_affine
from pcdask._survey.roles import step_of
from pcdask._survey.survey import Survey

_TIFF_TILE = 512  # cells along a tile's side, as in a cloud-optimised GeoTIFF


def write_geotiff(survey: Survey, name: str, target: OutputFile) -> None:
    """Write a map cell for cell, under the transform that places it."""
    rasterio = import_extra("rasterio", "grids", "Writing GeoTIFF")
    described = survey.variable(name)
    matrix = survey.geometry.placement
    if matrix is None:  # no coordinates: place it by its line numbers
        rows, cols = (survey.frame[dim].values for dim in survey.dims)
        steps = [step_of(axis) for axis in (rows, cols)]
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
        "driver": "GTiff",
        "height": survey.shape[0],
        "width": survey.shape[1],
        "count": 1,
        "dtype": "float32",
        "nodata": np.nan,
        "crs": crs,
        "transform": transform,
        "compress": "deflate",
        "bigtiff": "if_safer",
        "tiled": True,
        "blockxsize": _TIFF_TILE,
        "blockysize": _TIFF_TILE,
    }
    tags = {"attribute": name, "parameters": str(described.attrs.get("parameters", {}))}
    regions = list(blocks(survey.shape, (2 * _TIFF_TILE, 2 * _TIFF_TILE)))
    checksums = []
    with target.replacing() as partial:
        try:
            with rasterio.open(partial, "w", **profile) as file:
                file.update_tags(origin=MARK, **tags)
                for region in regions:
                    values = survey.fetch([name], region)()[name]
                    file.write(values, 1, window=_window(region))
                    checksums.append(_checksum(values))
            # GDAL only logs a write that fails as the file is closed.
            is_whole = _read_back(rasterio, partial, regions) == checksums
        except rasterio.errors.RasterioError as error:
            raise target.cut_short(cause_of(error.__cause__ or error)) from None
        if not is_whole:
            raise target.cut_short("it reads back with other values")


def _window(region: Region) -> tuple[tuple[int, int], ...]:
    return tuple((part.start, part.stop) for part in region)


def _checksum(values: np.ndarray) -> int:
    """Every NaN counts alike, since GDAL fills an empty tile with its own."""
    plain = np.where(np.isnan(values), np.nan, values).astype(np.float32)
    return int(google_crc32c.value(plain.tobytes()))


def _read_back(rasterio: Any, path: Path, regions: list[Region]) -> list[int]:
    with rasterio.open(path) as file:
        return [_checksum(file.read(1, window=_window(region))) for region in regions]
