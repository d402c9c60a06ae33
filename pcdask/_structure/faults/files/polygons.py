"""Fault polygons as GIS files, or as lines for Petrel and RMS."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pcdask._errors import PcdaskError
from pcdask._files.location import Location
from pcdask._files.outputs import MARK, OutputFile
from pcdask._formats.crs import with_crs
from pcdask._structure.faults.files.writing import digits_of
from pcdask._structure.maps import gis
from pcdask._survey.grid import Grid

_LINES = (".zmap", ".xyz", ".txt", ".dat")
_LINES_OF_A_FAULT = 1000  # at most, in a ZMAP file
_ZMAP_COMMENTS = 10  # lines, as RMS writes, since some readers skip a fixed number
MEASURES = ("throw", "max_throw", "heave", "max_heave", "length")
# GDAL takes a GeoJSON's "id" for its own.
_FIELDS = {"name": str, "fault_id": np.int32, **dict.fromkeys(MEASURES, float)}
_LAYER = gis.Layer(
    "faults",
    "MultiPolygon",
    _FIELDS | {"z_units": str, "xy_units": str},
    "No fault cuts the horizon",
)
Rings = Mapping[str, Sequence[np.ndarray]]


def check_format(path: Location) -> None:
    if path.suffix in gis.SUFFIXES:
        gis.check_format(path)
    elif path.suffix not in _LINES:
        raise PcdaskError(
            f"Cannot tell the format of {path}. End its name in .gpkg, .shp, .geojson, .zmap "
            "or .xyz."
        )


def write(files: Sequence[OutputFile], table: pd.DataFrame, rings: Rings, world: Grid) -> None:
    suffix = files[0].location.suffix
    if suffix not in _LINES:
        gis.write(files, _collection(table, rings, world), _LAYER, world.crs)
        return
    lines = (
        _zmap(table.sort_values("id"), rings, world) if suffix == ".zmap" else _xyz(rings, world)
    )
    (files[0].lacking(_LAYER.lack) if table.empty else files[0]).write_lines(lines)


def _collection(table: pd.DataFrame, rings: Rings, world: Grid) -> gis.Collection:
    import shapely

    is_in_seconds = world.xy_units == "arcseconds"

    def geometry(name: str) -> Any:
        parts = (
            shapely.Polygon(ring[:, :2] / (3600 if is_in_seconds else 1)) for ring in rings[name]
        )
        whole = shapely.union_all([shapely.make_valid(part) for part in parts])
        polygons = [p for p in shapely.get_parts(whole) if p.geom_type == "Polygon"]
        return shapely.MultiPolygon(polygons).__geo_interface__

    fields = table.rename(columns={"id": "fault_id"}).round(2)
    fields = fields.assign(z_units=world.z_units, xy_units=world.length_units)
    features = [
        {"type": "Feature", "properties": row, "geometry": geometry(row["name"])}
        for row in fields.to_dict("records")
    ]
    collection = {"type": "FeatureCollection", "name": _LAYER.name, "features": features}
    return with_crs(collection, world.crs, "degrees" if is_in_seconds else world.xy_units)


def _zmap(table: pd.DataFrame, rings: Rings, world: Grid) -> Iterator[str]:
    """The format has no names, so each line's number holds its fault's id."""
    lines = [
        (_LINES_OF_A_FAULT * row.id + count, ring)
        for row in table.itertuples()
        for count, ring in enumerate(rings[row.name])
    ]
    comments = [
        f"! {MARK}",
        f"! Fault polygons. SEG I.D. over {_LINES_OF_A_FAULT} is the fault's id.",
        *(remark.replace("#", "!") for remark in world.remarks),
    ]
    yield from comments + ["!"] * (_ZMAP_COMMENTS - len(comments))
    yield "@FREE POINT        , DATA, 80, 1"
    # Each field has its name, number, kind, columns, null and decimals.
    fields = (("X (EASTING)", 1, 1, 20), ("Y (NORTHING)", 2, 21, 40), ("Z VALUE", 3, 41, 60))
    for number, (name, kind, first, last) in enumerate((*fields, ("SEG I.D.", 35, 61, 70)), 1):
        decimals = 0 if kind == 35 else 4
        place = f"{number}, {kind}, 1, {first:13d}, {last}"
        yield f"{name:<19}, {place},,{'1.0E+30':>16},,,{decimals:8d}, 0"
    yield "@"
    for number, ring in lines:
        yield from (f"{x:20.6f}{y:20.6f}{z:20.6f}{number:10d}" for x, y, z in ring.tolist())


def _xyz(rings: Rings, world: Grid) -> Iterator[str]:
    digits, z_digits = digits_of(world)
    yield from world.remarks
    for ring in (ring for each in rings.values() for ring in each):
        yield from (f"{x:.{digits}f} {y:.{digits}f} {z:.{z_digits}f}" for x, y, z in ring.tolist())
        yield "999.000000 999.000000 999.000000"
