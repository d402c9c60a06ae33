"""Maps as a client gets them: what is drawn, and what a GIS reads."""

import json

import numpy as np
import pyogrio.raw
import pytest
import rasterio
import shapefile
import shapely
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from support import noise, placed, position

import pcdask
from pcdask import PcdaskError

ROWS, COLS = np.indices((90, 120))


def colour_at(figure, x, y):
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    across, up = figure.axes[0].transData.transform((x, y))
    return np.asarray(canvas.buffer_rgba())[-int(up), int(across), :3].astype(int)


@pytest.fixture
def thirds():
    """Each variable is high on a third of a turned map, which has a hole."""
    is_live = np.hypot(ROWS - 70, COLS - 60) > 5
    values = {name: np.where(is_live, n == COLS // 40, np.nan) for n, name in enumerate("abc")}
    return xr.Dataset({name: placed(each) for name, each in values.items()})


@pytest.mark.parametrize("blend", ["rgb", "cmy"])
def test_a_blend_lies_where_its_data_do(thirds, blend, tmp_path):
    path = tmp_path / "blend.tif"
    figure = pcdask.plot(thirds, list("abc"), blend=blend, map_axes=True, output=path)
    with rasterio.open(path) as file:
        assert [each.name for each in file.colorinterp] == ["red", "green", "blue"]
        for n, right in enumerate(255 * (np.eye(3) if blend == "rgb" else 1 - np.eye(3))):
            place = position(30, 20 + 40 * n)
            np.testing.assert_allclose(next(file.sample([place])), right, atol=1)
            np.testing.assert_allclose(colour_at(figure, *place), right, atol=1)
        assert next(file.sample([position(70, 60)], masked=True)).mask.all()


def test_the_scale_bar_is_as_long_as_it_says(thirds):
    figure = pcdask.plot(thirds, "a", map_axes=True)
    (bar,) = figure.axes[0].artists
    assert bar.txt_label.get_text() == "500 m"
    assert bar.size_bar.get_children()[0].get_width() == 500
    assert figure.axes[0].get_aspect() == 1


@pytest.mark.parametrize("sun", [0, 90, 225])
def test_the_sun_lights_the_side_that_faces_it(sun):
    cone = placed(-np.hypot(ROWS - 45, COLS - 60)).rename("height")
    figure = pcdask.plot(cone, sun=sun, cmap="gray", vmin=-60, vmax=20, map_axes=True)
    step = 500 * np.array([np.sin(np.radians(sun)), np.cos(np.radians(sun))])
    lit, dark, side = (
        colour_at(figure, *(position(45, 60) + each))[0]
        for each in (step, -step, step[::-1] * (1, -1))
    )
    assert lit > side + 20 > dark + 40


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"variables": ["amplitude"], "blend": "rgb"}, "three variables"),
        ({"variables": "amplitude", "output": "a.tif"}, "Export one variable"),
        ({"inline": 120, "map_axes": True}, "this is a section"),
        (
            {"features": {"type": "LineString", "coordinates": [[900, 0], [900, 9]]}},
            "outside this map",
        ),
    ],
)
def test_refusals(model, options, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(PcdaskError, match=words):
        pcdask.plot(model[["amplitude"]], **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_lineaments_reach_a_gis_and_a_picture(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    grid = pcdask.synthetic.magnetic_grid().amplitude
    pcdask.run(grid, "m.zarr", ["amplitude", "monogenic_pc"], quiet=True)
    for name in ("a.geojson", "a.shp", "a.gpkg"):
        cli("lineaments", "m.zarr", "-o", name, "--min-length", 100, "--density", "d.tif")
    found = json.loads((tmp_path / "a.geojson").read_text())
    rows = [each["properties"] for each in found["features"]]
    with shapefile.Reader("a.shp") as file:
        assert [record.as_dict() for record in file.records()] == rows
    lengths = shapely.length(shapely.from_wkb(pyogrio.raw.read("a.gpkg")[2]))
    np.testing.assert_allclose(lengths, [row["length"] for row in rows], rtol=1e-5)
    with rasterio.open("d.tif") as file:  # km in each km2, on cells of 50 m
        assert file.read().sum() * 0.05**2 == pytest.approx(lengths.sum() / 1000, rel=0.05)
    for source in (found, "a.gpkg"):
        figure = pcdask.plot(
            "m.zarr", "amplitude", features=source, cmap="gray", vmax=-999, vmin=-1e3
        )
        for each in found["features"]:
            middle = shapely.geometry.shape(each["geometry"]).interpolate(0.5, normalized=True)
            red, green, _ = colour_at(figure, middle.x, middle.y)
            assert green < 140
            assert (red > 200) == (each["properties"]["type"] == "line")
    rose = pcdask.rose_diagram(found)
    assert rose.axes[0].yaxis.get_major_formatter()(5, 0) == "5 km"


@pytest.mark.parametrize("spacing", [(25, 25), (12.5, 25)])
def test_rims_are_outlined_and_lines_are_not(spacing):
    rows, cols = np.indices((160, 120))
    x, y = position(rows, cols, spacing)
    rims = {position(40, 30, spacing): 100, position(100, 80, spacing): 250}
    image = 0.02 * np.abs(noise(rows.shape)) + np.exp(-((cols - 55 + rows / 9) ** 2))
    for (east, north), radius in rims.items():
        is_shown = np.abs(np.arctan2(y - north, x - east)) > 0.4  # a rim is seldom whole
        image += 0.5 * is_shown * np.exp(-(((np.hypot(x - east, y - north) - radius) / 30) ** 2))
    found = [each["properties"] for each in pcdask.outlines(placed(image, spacing))["features"]]
    measured = sorted((each["diameter"], each["x"], each["y"]) for each in found)
    np.testing.assert_allclose(measured, [(2 * r, *at) for at, r in rims.items()], atol=15)


def test_noise_has_no_closed_feature():
    assert not pcdask.outlines(xr.DataArray(np.abs(noise((200, 200)))))["features"]


def test_the_residual_phase_against_time_and_along_a_line():
    time = 4.0 * np.arange(160)
    turn = np.radians(np.where(time < 320, 20, -30) + 40 * (np.arange(64) >= 32)[:, None])
    away = time % 160 - 80
    values = np.exp(-((away / 24) ** 2)) * np.cos(2 * np.pi * 0.03 * away - turn)
    line = xr.DataArray(values, {"trace": np.arange(64), "time": time})
    down = pcdask.residual_phase(line[:32], trends=True).phase_by_z
    np.testing.assert_allclose(down, [20, 20, -30, -30], atol=1)
    along = pcdask.residual_phase(line.chunk(trace=10), window=(0, 316), trends=True)
    np.testing.assert_allclose(along.phase_by_place, [20, 20, 60, 60], atol=1)
