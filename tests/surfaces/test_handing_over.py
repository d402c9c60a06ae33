"""Sticks, polygons and maps, read back by libraries that are not ours."""

import json
import sqlite3

import numpy as np
import pandas as pd
import pytest
import rasterio
import shapefile
import shapely
import xarray as xr
import xtgeo
from support import position
from surfaces.shapes import I, J, plane, ridges

import pcdask
from pcdask._cli.main import main

THROW, LEAN = 10, 0.4  # samples, and traces a sample
NORMAL, UPRIGHT = plane(56, 40, 0, LEAN), plane(56, 90.5, 0, 0)
STICK = ["mark", "inline", "crossline", "x", "y", "z", "name", "stick"]


def in_indices(rows):
    return (np.asarray(rows, float) - (100, 0, 1000)) / (1, 1, 4)


@pytest.mark.parametrize("direction", ["strike", "inline", "crossline", "lines"])
def test_sticks_lie_on_the_fault_with_few_points(direction, tmp_path):
    listric = lambda i, j, k: (j - 30 - 0.004 * k**2 - 0.6 * (i - 56)) / np.hypot(1, 0.6)
    faults = pcdask.fault_surfaces(ridges(listric))
    faults.save(tmp_path / "f.txt", sticks=direction, spacing=10)
    rows = pd.read_csv(tmp_path / "f.txt", sep=r"\s+", names=STICK)
    assert 6 <= rows.stick.max() <= 16 and len(rows) <= 7 * rows.stick.max()
    for stick in faults[0].sticks(10, direction):
        points = in_indices(stick[:, [0, 1, 4]])
        assert (np.diff(points[:, 2]) > 0).all()
        assert abs(listric(*((points[1:] + points[:-1]) / 2).T)).max() < 1
    if direction != "strike":
        lines = rows.groupby("stick")[direction.replace("lines", "inline")]
        assert (lines.nunique() == 1).all()
        assert (lines.first().iloc[1:-1] % 10 == 0).all()


def test_a_fault_along_the_inlines_gets_its_sticks_on_crosslines(tmp_path):
    faults = pcdask.fault_surfaces(ridges(plane(56.3, 60, 90, 0.1)))
    with pytest.warns(pcdask.PcdaskWarning, match="run along the inlines.*Fault_001"):
        faults.save(tmp_path / "f.txt", sticks="inline")
    rows = pd.read_csv(tmp_path / "f.txt", sep=r"\s+", names=STICK)
    assert (rows.groupby("stick").crossline.nunique() == 1).all() and rows.stick.max() > 12


def horizon(has_gap):
    """At sample 35 on the footwall. Each fault drops it, and it dips a little along the inlines."""
    level = 35 + 0.03 * I[..., 0]
    z = np.clip(44 + (J[..., 0] - 40) / LEAN, level, level + THROW)
    z = np.where(has_gap & (z > level) & (z < level + THROW), np.nan, z) + 3 * (J[..., 0] > 90)
    return xr.DataArray(1000 + 4 * z, {"inline": 100 + I.ravel(), "crossline": J.ravel()})


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    folder = tmp_path_factory.mktemp("polygons")
    cube = ridges(NORMAL, UPRIGHT).assign_coords(spatial_ref=((), 0, {"crs_wkt": CRS.to_wkt()}))
    pcdask.run(
        cube.to_dataset().assign(amplitude=0 * cube), folder / "s.zarr", "amplitude", quiet=True
    )
    pcdask.export(horizon(has_gap=True), "z", folder / "h.txt")
    assert main(["surfaces", str(folder / "s.zarr"), "-o", str(folder / "f.csv")]) == 0
    return folder / "s.zarr"


CRS = rasterio.CRS.from_epsg(23031)


@pytest.mark.slow
@pytest.mark.windows
@pytest.mark.parametrize("has_gap", [True, False])
def test_a_polygon_is_the_gap_between_the_cutoffs(store, has_gap):
    polygons = pcdask.read_faults(store).polygons(horizon(has_gap))
    table = polygons.table.sort_values("heave", ascending=False)
    assert table.throw.tolist() == pytest.approx([4 * THROW, 12], abs=1.5)
    assert table.heave.tolist() == pytest.approx([25 * THROW * LEAN, 0], abs=6)
    assert table.length.tolist() == pytest.approx([111 * 25] * 2, rel=0.04)
    (ring,) = polygons.rings[table.name.iloc[0]]
    edge = lambda i, down: position(i, 40 + LEAN * (35 + 0.03 * i + down - 44))
    right = shapely.Polygon([edge(0, 0), edge(111, 0), edge(111, THROW), edge(0, THROW)])
    found = shapely.Polygon(ring)
    assert found.intersection(right).area > 0.9 * found.union(right).area
    assert len(pcdask.read_faults(store)[:0].polygons(horizon(has_gap))) == 0
    with pytest.raises(pcdask.PcdaskError, match="Check the domain"):
        pcdask.read_faults(store).polygons(horizon(has_gap) + 1000)


def from_geopackage(path):
    """By the format's own description: a header, an envelope, and then well-known binary."""
    with sqlite3.connect(path) as database:
        rows = database.execute("select name, throw, geom from faults").fetchall()
        (code,) = database.execute("select srs_id from gpkg_contents").fetchone()
    return [(n, t, shapely.from_wkb(g[8 + (0, 32, 48)[g[3] >> 1 & 7] :])) for n, t, g in rows], code


def from_shapefile(path):
    with shapefile.Reader(path) as reader:
        rows = [
            (r.record["name"], r.record["throw"], shapely.geometry.shape(r.shape)) for r in reader
        ]
    return rows, rasterio.CRS.from_wkt(path.with_suffix(".prj").read_text()).to_epsg()


def from_geojson(path):
    document = json.loads(path.read_text())
    features = (
        (f["properties"], shapely.geometry.shape(f["geometry"])) for f in document["features"]
    )
    code = int(document["crs"]["properties"]["name"].rpartition(":")[2])
    return [(p["name"], p["throw"], shape) for p, shape in features], code


@pytest.mark.slow
@pytest.mark.windows
@pytest.mark.parametrize("read", [from_geopackage, from_shapefile, from_geojson])
def test_gis_files(store, tmp_path, cli, read):
    path = tmp_path / f"f.{ {from_geopackage: 'gpkg', from_shapefile: 'shp'}.get(read, 'geojson') }"
    for _ in range(2):
        cli("polygons", store, "--horizon", store.parent / "h.txt", "-o", path)
    rows, code = read(path)
    right = pcdask.read_faults(store).polygons(store.parent / "h.txt")
    assert code == 23031 and [row[0] for row in rows] == right.table.name.tolist()
    for (name, throw, shape), expected in zip(rows, right.table.throw, strict=True):
        assert shape.is_valid and throw == pytest.approx(expected, abs=0.01)
        assert shape.area == pytest.approx(shapely.Polygon(right.rings[name][0]).area, rel=0.01)


def test_a_shapefiles_other_files_are_guarded(store, tmp_path, cli):
    (tmp_path / "f.dbf").write_text("mine")
    arguments = ("polygons", store, "--horizon", store.parent / "h.txt", "-o", tmp_path / "f.shp")
    assert "f.dbf exists" in cli.refuses(*arguments)
    assert [file.name for file in tmp_path.iterdir()] == ["f.dbf"]


@pytest.mark.parametrize("kind", ["zmap", "xyz"])
def test_lines_for_petrel(store, tmp_path, kind):
    polygons = pcdask.read_faults(store).polygons(horizon(True))
    polygons.save(tmp_path / f"f.{kind}")
    lines = xtgeo.polygons_from_file(tmp_path / f"f.{kind}", fformat=kind).get_dataframe()
    for (_, line), (ring,) in zip(lines.groupby("POLY_ID"), polygons.rings.values(), strict=True):
        np.testing.assert_allclose(line.values[:, :3], ring, 0, 0.01)


@pytest.mark.slow
@pytest.mark.windows
def test_maps_of_density_and_distance(store, tmp_path, cli):
    files = {key: tmp_path / f"{key}.tif" for key in ("density", "distance")}
    flags = [word for key, file in files.items() for word in (f"--{key}", file)]
    common = ("polygons", store, "--horizon", store.parent / "h.txt", "-o", tmp_path / "f.xyz")
    cli(*common, *flags, "--radius", 400, "--plot", tmp_path / "map.png", "--keep", "slope=5700:")
    with rasterio.open(files["distance"]) as distance, rasterio.open(files["density"]) as density:
        assert distance.crs == CRS
        places = [position(56, j) for j in (90.4, 70, 115)]
        assert np.ravel(list(distance.sample(places))) == pytest.approx([0, 512, 612], abs=15)
        # A straight fault through the middle of a disc: 2 r over pi r squared, in km.
        assert np.ravel(list(density.sample(places))) == pytest.approx(
            [2 / np.pi / 0.4, 0, 0], abs=0.1
        )
    (polygon,) = pcdask.plot(pcdask.read_faults(store)[:1].polygons(horizon(True))).axes[0].patches
    assert len(polygon.get_xy()) > 50
