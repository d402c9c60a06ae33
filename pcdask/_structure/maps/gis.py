"""Features with their properties, as GeoPackage, Shapefile or GeoJSON."""

import contextlib
import json
import shutil
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pcdask._errors import PcdaskError, cause_of, import_extra
from pcdask._files.location import Location
from pcdask._files.outputs import OutputFile
from pcdask._files.text import read_text
from pcdask._formats.opening import files_of

Collection = dict[str, Any]  # a GeoJSON FeatureCollection
_DRIVERS = {".gpkg": "GPKG", ".shp": "ESRI Shapefile"}
SUFFIXES = (*_DRIVERS, ".geojson", ".json")
_BESIDE_SHAPES = (".shx", ".dbf", ".prj", ".cpg")
_MAGICS = (b"SQLite format 3", b"\0\0\x27\x0a")  # GeoPackage and Shapefile
_PURPOSE = "A GeoPackage or a Shapefile"


class Layer(NamedTuple):
    """What a file holds, even if it has no features."""

    name: str
    geometry: str
    fields: Mapping[str, type]  # a Shapefile's have ten letters at most
    lack: str  # why there may be no features


def check_format(path: Location) -> None:
    if path.suffix not in SUFFIXES:
        raise PcdaskError(
            f"Cannot tell the format of {path}. End its name in .gpkg, .shp or .geojson."
        )
    if path.suffix in _DRIVERS:
        import_extra("pyogrio", "grids", _PURPOSE)


def beside(path: Location) -> list[Location]:
    """A Shapefile is several files, and each must pass the rule."""
    stem = path.address[: -len(path.suffix)]
    return [Location(stem + end) for end in _BESIDE_SHAPES if path.suffix == ".shp"]


def write(files: Sequence[OutputFile], collection: Collection, layer: Layer, crs: str) -> None:
    """`files` are the main one, and those `beside` it."""
    main, *sidecars = files
    if not collection["features"]:
        main = main.lacking(layer.lack)
    if main.location.suffix not in _DRIVERS:
        with main.replacing() as partial:
            partial.write_bytes(json.dumps(collection).encode())
        return
    _refuse_sidecars_of_inputs(sidecars)
    with tempfile.TemporaryDirectory(prefix="pcdask-") as folder:
        path = Path(folder, layer.name + main.location.suffix)
        try:
            _write_with_gdal(path, collection["features"], layer, crs)
        except RuntimeError as error:  # as pyogrio's errors are
            raise main.cut_short(f"in {tempfile.gettempdir()}: {cause_of(error)}") from None
        _put_together({each: path.with_suffix(each.location.suffix) for each in (main, *sidecars)})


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


def _write_with_gdal(path: Path, features: Sequence[Any], layer: Layer, crs: str) -> None:
    raw = import_extra("pyogrio.raw", "grids", _PURPOSE)
    import shapely

    shapes = np.array([shapely.geometry.shape(each["geometry"]) for each in features], object)
    columns: list[np.ndarray] = [
        np.array([each["properties"][name] for each in features], object if kind is str else kind)
        for name, kind in layer.fields.items()
    ]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        raw.write(
            path,
            shapely.to_wkb(shapes),
            columns,
            list(layer.fields),
            driver=_DRIVERS[path.suffix],
            layer=layer.name,
            geometry_type=layer.geometry,
            crs=crs or None,
        )
    # GDAL does not always notice that the disk is full.
    _, _, written, _ = raw.read(path)
    if len(written) != len(features) or any(each is None for each in written):
        raise RuntimeError(f"it reads back with fewer {layer.name}")


class Features(NamedTuple):
    """What a file or a collection holds."""

    geometries: list[dict[str, Any]]  # as GeoJSON has them
    properties: list[Mapping[str, Any]]
    crs: str


def is_gis(file: Location) -> bool:
    return _is_for_gdal(file) or read_text(file).lstrip().startswith("{")


def _is_for_gdal(file: Location) -> bool:
    return bool(file.is_file() and file.state().size and file.read(0, 16).startswith(_MAGICS))


def read(given: Location | Collection, kind: str = "") -> Features:
    """Of several layers in a file, only one may have geometries of this `kind`."""
    if isinstance(given, Location) and _is_for_gdal(given):
        return _read_with_gdal(given, kind)
    # GeoJSON does not go through GDAL, which may fetch a CRS that the file links to.
    text = read_text(given) if isinstance(given, Location) else None
    try:
        document = given if text is None else json.loads(text)
        assert not isinstance(document, Location)
        pairs = _flattened(document, {})
        points = [part for geometry, _ in pairs for part in parts_of(geometry)]
        stated = (document.get("crs") or {}).get("properties", {}).get("name", "")
    except (ValueError, KeyError, TypeError, IndexError, AttributeError, RecursionError) as error:
        name = "The collection" if text is None else given
        raise PcdaskError(f"{name} is not GeoJSON ({cause_of(error)}). Export it again.") from None
    is_degrees = all((np.abs(part) <= (180, 90)).all() for part in points)
    crs = str(stated) or ("OGC:CRS84" if is_degrees else "")  # the standard's default
    return Features([pair[0] for pair in pairs], [pair[1] for pair in pairs], crs)


def _flattened(item: Any, properties: Mapping[str, Any]) -> list[tuple[Any, Mapping[str, Any]]]:
    if item["type"] and item.get("coordinates"):
        return [(item, properties)]
    inner = item.get("features") or item.get("geometries") or filter(None, [item.get("geometry")])
    return [
        pair for each in inner for pair in _flattened(each, item.get("properties") or properties)
    ]


def parts_of(geometry: Mapping[str, Any]) -> list[np.ndarray]:
    """Each of its lines or rings, as rows of x and y."""
    parts = [geometry["coordinates"]]
    for _ in range(("Multi" in geometry["type"]) + ("Polygon" in geometry["type"])):
        parts = [inner for part in parts for inner in part]
    return [np.array(part, float, ndmin=2)[:, [0, 1]] for part in parts]


def _read_with_gdal(file: Location, kind: str) -> Features:
    raw = import_extra("pyogrio.raw", "grids", _PURPOSE)
    import pyogrio
    import shapely

    if not file.local:
        raise PcdaskError(f"{file}: GIS files are read from disk only. Copy it there.")
    try:
        listed = pyogrio.list_layers(file.address)
        layers = [name for name, own in listed if own and kind in str(own)]
        about, _, shapes, columns = raw.read(file.address, next(iter(layers), None), force_2d=True)
    except RuntimeError as error:
        raise PcdaskError(f"{file} cannot be read ({cause_of(error)}). Export it again.") from None
    if len(layers) > 1:
        raise PcdaskError(f"{file} has the layers {', '.join(layers)}. Save one of them alone.")
    pairs = []
    for row, shape in enumerate(shapely.from_wkb(shapes)):
        fields = zip(about["fields"], columns, strict=True)
        if shape is not None:
            pairs += _flattened(shape.__geo_interface__, {k: column[row] for k, column in fields})
    return Features([pair[0] for pair in pairs], [pair[1] for pair in pairs], about["crs"] or "")
