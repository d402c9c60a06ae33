"""Fault polygons as GIS files, or as lines for Petrel and RMS."""

import contextlib
import json
import shutil
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from pcdask._errors import PcdaskError, cause_of, import_extra
from pcdask._files.location import Location
from pcdask._files.outputs import MARK, OutputFile
from pcdask._formats.crs import with_crs
from pcdask._formats.opening import files_of
from pcdask._structure.faults.files.writing import digits_of
from pcdask._survey.grid import Grid

_DRIVERS = {".gpkg": "GPKG", ".shp": "ESRI Shapefile", ".geojson": "GeoJSON", ".json": "GeoJSON"}
_LINES = (".zmap", ".xyz", ".txt", ".dat")
_BESIDE_SHAPES = (".shx", ".dbf", ".prj", ".cpg")
_LINES_OF_A_FAULT = 1000  # at most, in a ZMAP file
_ZMAP_COMMENTS = 10  # lines, as RMS writes, since some readers skip a fixed number
_PURPOSE = "Writing GeoPackage, Shapefile or GeoJSON"
Rings = Mapping[str, Sequence[np.ndarray]]


def check_format(path: Location) -> None:
    if path.suffix not in (*_DRIVERS, *_LINES):
        raise PcdaskError(
            f"Cannot tell the format of {path}. End its name in .gpkg, .shp, .geojson, .zmap "
            "or .xyz."
        )
    if path.suffix in _DRIVERS:
        for module in ("pyogrio", "shapely"):
            import_extra(module, "grids", _PURPOSE)


def beside(path: Location) -> list[Location]:
    """A Shapefile is several files, and each must pass the rule."""
    stem = path.address[: -len(path.suffix)]
    return [Location(stem + end) for end in _BESIDE_SHAPES if path.suffix == ".shp"]


def write(files: Sequence[OutputFile], table: pd.DataFrame, rings: Rings, world: Grid) -> None:
    if table.empty:
        files = [files[0].lacking("No fault cuts the horizon"), *files[1:]]
    suffix = files[0].location.suffix
    if suffix in _LINES:
        files[0].write_lines(
            _zmap(table.sort_values("id"), rings) if suffix == ".zmap" else _xyz(rings, world)
        )
        return
    _refuse_sidecars_of_inputs(files[1:])
    with tempfile.TemporaryDirectory(prefix="pcdask-") as folder:
        path = Path(folder, f"faults{suffix}")
        try:
            _write_gis(path, table, rings, world)
        except RuntimeError as error:  # as pyogrio's errors are
            raise files[0].cut_short(f"in {tempfile.gettempdir()}: {cause_of(error)}") from None
        if _DRIVERS[suffix] == "GeoJSON":  # GDAL states only a CRS that has an EPSG code
            units = "degrees" if world.xy_units == "arcseconds" else world.xy_units
            document = with_crs(json.loads(path.read_bytes()), world.crs, units)
            path.write_text(json.dumps(document), "utf-8")
        _put_together({file: path.with_suffix(file.location.suffix) for file in files})


def _refuse_sidecars_of_inputs(sidecars: Sequence[OutputFile]) -> None:
    """A horizon's grid may have the same stem, and so the same .prj."""
    for file in sidecars:
        if file.location.is_file() and not file.is_as_written:
            for source in file.sources:
                if any(map(file.location.is_same, files_of(source))):
                    raise PcdaskError(
                        f"{file} belongs to the input {source}, and nothing that a command reads "
                        "is ever replaced. Choose another name."
                    )


def _put_together(made: Mapping[OutputFile, Path]) -> None:
    """No file is replaced until all are on its disk, and have passed the rule."""
    with contextlib.ExitStack() as stack:
        copies = {}
        for file, path in made.items():
            if path.exists():
                copies[file] = shutil.copyfile(path, stack.enter_context(file.location.partial()))
            file.check(copies.get(file))
        for file in made:
            if file in copies:
                file.put_in_place(copies[file])
            else:  # an earlier .prj would give these the wrong place
                file.remove()


def _write_gis(path: Path, table: pd.DataFrame, rings: Rings, world: Grid) -> None:
    raw = import_extra("pyogrio.raw", "grids", _PURPOSE)
    shapely = import_extra("shapely", "grids", _PURPOSE)
    per_degree = 3600 if world.xy_units == "arcseconds" else 1

    def shape(name: str) -> object:
        parts = (shapely.Polygon(ring[:, :2] / per_degree) for ring in rings[name])
        whole = shapely.union_all([shapely.make_valid(part) for part in parts])
        polygons = [p for p in shapely.get_parts(whole) if p.geom_type == "Polygon"]
        return polygons[0] if len(polygons) == 1 else shapely.MultiPolygon(polygons)

    # A Shapefile's fields have ten letters, and GDAL takes a GeoJSON's "id" for its own.
    fields = table.rename(columns={"id": "fault_id"}).round(2)
    fields = fields.assign(z_units=world.z_units, xy_units=world.length_units)
    numbers = dict.fromkeys(table.columns[2:], float) | {"fault_id": np.int32}
    columns = [fields[name].to_numpy(numbers.get(name, object)) for name in fields]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        raw.write(
            path,
            shapely.to_wkb(np.array([shape(name) for name in table.name], object)),
            columns,
            list(fields),
            driver=_DRIVERS[path.suffix],
            layer="faults",
            geometry_type="MultiPolygon",
            promote_to_multi=True,
            crs=world.crs or None,
        )
    # GDAL does not always notice that the disk is full.
    _, _, shapes, _ = raw.read(path)
    if len(shapes) != len(table) or any(each is None for each in shapes):
        raise RuntimeError("it reads back with fewer faults")


def _zmap(table: pd.DataFrame, rings: Rings) -> Iterator[str]:
    """The format has no names, so each line's number holds its fault's id."""
    lines = [
        (_LINES_OF_A_FAULT * row.id + count, ring)
        for row in table.itertuples()
        for count, ring in enumerate(rings[row.name])
    ]
    comments = [
        f"! {MARK}",
        f"! Fault polygons. SEG I.D. over {_LINES_OF_A_FAULT} is the fault's id.",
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
    for ring in (ring for each in rings.values() for ring in each):
        yield from (f"{x:.{digits}f} {y:.{digits}f} {z:.{z_digits}f}" for x, y, z in ring.tolist())
        yield "999.000000 999.000000 999.000000"
