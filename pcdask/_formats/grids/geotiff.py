"""Write a map as GeoTIFF."""

import numpy as np

from pcdask._errors import import_extra
from pcdask._files.outputs import MARK, OutputFile
from pcdask._regions import blocks
from pcdask._survey.axes import step_of
from pcdask._survey.placement import apply_affine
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
    with target.replacing() as partial, rasterio.open(partial, "w", **profile) as file:
        file.update_tags(
            origin=MARK, attribute=name, parameters=str(described.attrs.get("parameters", {}))
        )
        for region in blocks(survey.shape, (2 * _TIFF_TILE, 2 * _TIFF_TILE)):
            window = tuple((part.start, part.stop) for part in region)
            file.write(survey.fetch([name], region)()[name], 1, window=window)
