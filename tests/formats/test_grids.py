import json

import numpy as np
import pytest
import rasterio
import xarray as xr
from rasterio import warp
from scipy import ndimage
from support import angle_between, command, noise

import pcdask

NORTH_UP = rasterio.Affine(50, 0, 400_000, 0, -25, 7_000_000)


def write_raster(path, values, driver="GTiff", transform=NORTH_UP, crs="EPSG:32633", nodata=-9999):
    profile = {"height": len(values), "width": values.shape[1], "count": 1, "dtype": "float32"}
    with rasterio.open(
        path, "w", driver, transform=transform, crs=crs, nodata=nodata, **profile
    ) as file:
        file.write(np.where(np.isnan(values), nodata, values), 1)
    return path


def holed(shape=(30, 41)):
    values = noise(shape)
    values[:4, :7] = np.nan
    return values


def assert_lies_over(exported, original):
    with rasterio.open(exported) as ours, rasterio.open(original) as theirs:
        assert ours.shape == theirs.shape
        assert ours.transform.almost_equals(theirs.transform, 1e-6)
        assert bool(ours.crs) == bool(theirs.crs)
        if theirs.crs:  # GeoTIFF may spell the same projection differently
            x, y = theirs.xy(3, 4)
            np.testing.assert_allclose(
                warp.transform(ours.crs, theirs.crs, [x], [y]), [[x], [y]], rtol=1e-9
            )
        np.testing.assert_array_equal(ours.read_masks(1), theirs.read_masks(1))


@pytest.mark.slow
@pytest.mark.windows
@pytest.mark.parametrize(
    ("name", "cell", "dead"),
    [("brtpgrd.gxf", 50, 0.43), ("mag_aligned.tif", 1000, 0.50), ("mag.asc", 125, 0.36)],
)
def test_public_grids(shared, tmp_path, name, cell, dead):
    path = shared / "magnetic" / name
    found = pcdask.run(path, tmp_path / "out.zarr", ["monogenic_pc"], quiet=True)
    assert (found.x[1] - found.x[0], found.y[1] - found.y[0]) == (cell, -cell)
    assert float(found.amplitude.isnull().mean()) == pytest.approx(dead, abs=0.005)
    with rasterio.open(path) as file:
        np.testing.assert_array_equal(
            found.amplitude, file.read(1, masked=True).astype("f4").filled(np.nan)
        )
    pcdask.export(tmp_path / "out.zarr", "monogenic_pc", tmp_path / "pc.tif")
    assert_lies_over(tmp_path / "pc.tif", path)


@pytest.mark.parametrize(
    "name",
    [
        "byte.grd",
        "short.grd",
        "long.grd",
        "float.grd",
        "double.grd",
        "compress.grd",
        "order.grd",
        "rotate.grd",
        "expected.nc",
    ],
)
def test_geosoft_variants(shared, name):
    (right,) = xr.open_dataset(shared / "magnetic/geosoft/om_expected.nc").values()
    found = pcdask.open(shared / "magnetic/geosoft" / f"om_{name}")
    np.testing.assert_allclose(
        found.amplitude, right, atol={"byte.grd": 0.2, "short.grd": 1e-3}.get(name, 1e-5)
    )
    if name == "rotate.grd":
        assert (found.cdp_x[0, 1], found.cdp_y[0, 1]) == pytest.approx((1 + np.sqrt(0.75), -24.5))
    else:
        np.testing.assert_array_equal(found.y, right.northing)


@pytest.mark.parametrize(
    ("name", "driver"),
    [
        ("g.tif", "GTiff"),
        ("g.ers", "ERS"),
        ("g.grd", "GSAG"),
        ("g.grd", "GSBG"),
        ("g.grd", "GS7BG"),
    ],
)
def test_formats_come_back_over_their_input(tmp_path, name, driver):
    path = write_raster(
        tmp_path / name, holed(), driver, nodata=1.701410009187828e38 if name == "g.grd" else -9999
    )
    found = pcdask.run(path, tmp_path / "out.zarr", ["horizontal_gradient"], quiet=True)
    np.testing.assert_allclose(found.amplitude, holed(), rtol=1e-6)
    assert (found.x[0], found.y[0]) == pytest.approx((400_025, 6_999_987.5), abs=1e-6)
    pcdask.export(tmp_path / "out.zarr", "horizontal_gradient", tmp_path / "out.tif")
    assert_lies_over(tmp_path / "out.tif", path)


@pytest.mark.parametrize(
    ("transform", "crs"),
    [
        (NORTH_UP * rasterio.Affine.rotation(30), "EPSG:32633"),
        (rasterio.Affine(50, 0, 400_000, 0, 50, 7_000_000), "EPSG:32633"),
        (rasterio.Affine(1 / 1200, 0, 15.123456789, 0, -1 / 1200, 60.5), "EPSG:4326"),
    ],
)
def test_turned_south_up_and_geographic_grids(tmp_path, transform, crs):
    path = write_raster(tmp_path / "in.tif", holed(), transform=transform, crs=crs)
    pcdask.run(path, tmp_path / "out.zarr", ["pc"], quiet=True)
    pcdask.export(tmp_path / "out.zarr", "pc", tmp_path / "out.tif")
    assert_lies_over(tmp_path / "out.tif", path)


def test_a_degree_of_longitude_is_shorter(tmp_path):
    eastwards = np.indices((30, 41))[1].astype("f4")
    path = write_raster(
        tmp_path / "in.tif",
        eastwards,
        transform=rasterio.Affine(1e-3, 0, 15, 0, -1e-3, 60),
        crs="EPSG:4326",
    )
    gradient = pcdask.horizontal_gradient(pcdask.open(path).amplitude)
    np.testing.assert_allclose(gradient, 1 / 55.6, rtol=2e-3)
    assert gradient.units == "1/m"


def test_netcdf_with_two_grids(tmp_path, cli):
    coords = {"easting": 10.0 * np.arange(41), "northing": 5.0 * np.arange(30)}
    xr.Dataset(
        {name: (("easting", "northing"), holed().T) for name in ("tmi", "rtp")}, coords
    ).to_netcdf(tmp_path / "in.nc")
    assert "--variable" in cli.refuses("info", tmp_path / "in.nc")
    np.testing.assert_array_equal(
        pcdask.open(tmp_path / "in.nc", variable="rtp").amplitude, holed()
    )
    (tmp_path / "bad.tif").write_text("not a picture")
    assert "not a grid" in cli.refuses("info", tmp_path / "bad.tif")


@pytest.mark.slow
def test_a_grid_larger_than_memory_is_tiled(tmp_path):
    values = ndimage.gaussian_filter(noise((1500, 1700)), 2) + (
        np.add(*np.indices((1500, 1700))) > 1600
    )
    values[:300, :500] = np.nan
    arguments = (
        "run",
        write_raster(tmp_path / "in.tif", values),
        tmp_path / "out.zarr",
        "-a",
        "monogenic_pc",
        "--memory-limit",
        "700MB",
        "--workers",
        2,
    )
    assert "(tiled)" in command(*arguments, "--dry-run").stdout
    command(*arguments)
    found = pcdask.open(tmp_path / "out.zarr").compute()
    np.testing.assert_allclose(
        found.monogenic_pc,
        pcdask.monogenic_phase_congruency(found.amplitude).monogenic_pc,
        atol=0.02,
    )


def test_a_contact_and_a_dyke_twenty_times_weaker():
    grid = pcdask.synthetic.magnetic_grid().amplitude
    lines = pcdask.lineaments(pcdask.monogenic_phase_congruency(grid).monogenic_pc)["features"]
    longest = sorted(lines, key=lambda line: -line["properties"]["length"])
    assert all(line["properties"]["length"] < 1500 for line in longest[2:])
    for line, (fraction, strike) in zip(
        sorted(longest[:2], key=lambda line: line["properties"]["azimuth"]),
        ((0.25, 20), (0.75, 160)),
        strict=True,
    ):
        x, y = (
            np.array(line["geometry"]["coordinates"])
            - (400_000 + fraction * 259 * 50, 7_000_000 + 199 * 25)
        ).T
        assert np.abs(x * np.cos(np.radians(strike)) - y * np.sin(np.radians(strike))).max() <= 50
        assert angle_between(line["properties"]["azimuth"], strike) < 3
        assert line["properties"]["length"] == pytest.approx(
            199 * 50 / np.cos(np.radians(20)), rel=0.05
        )


def test_crossing_lines_stay_whole_and_are_ranked():
    y, x = np.indices((120, 120))
    strength = np.max(
        [
            peak * np.exp(-(distance**2) / 2)
            for peak, distance in ((0.9, x - 60), (0.3, y - 30), (0.6, (x - y + 20) / np.sqrt(2)))
        ],
        axis=0,
    )
    lines = [line["properties"] for line in pcdask.lineaments(xr.DataArray(strength))["features"]]
    assert [(line["rank"], line["class"]) for line in lines] == [
        (1, "weak"),
        (2, "moderate"),
        (3, "strong"),
    ]
    assert angle_between([line["azimuth"] for line in lines], [90, 45, 0]).max() < 1
    assert pcdask.lineaments(xr.DataArray(0 * strength))["features"] == []


@pytest.mark.slow
@pytest.mark.windows
def test_dykes_of_a_real_grid_come_out_and_its_edge_does_not(shared, tmp_path, cli):
    found = pcdask.run(
        shared / "magnetic/mag.asc", tmp_path / "out.zarr", ["monogenic_pc"], quiet=True
    ).compute()
    cli(
        "lineaments",
        tmp_path / "out.zarr",
        "-o",
        tmp_path / "lines.geojson",
        "--rose",
        tmp_path / "rose.png",
    )
    lines = json.loads((tmp_path / "lines.geojson").read_text())["features"]
    inland = found.amplitude.copy(
        data=ndimage.distance_transform_edt(np.pad(found.amplitude.notnull(), 1))[1:-1, 1:-1]
    )
    assert (
        found.monogenic_pc.where((inland > 0) & (inland <= 2)).mean()
        < 1.2 * found.monogenic_pc.where(inland > 8).mean()
    )
    along_edge = 0
    for line in lines:
        x, y = map(xr.DataArray, np.array(line["geometry"]["coordinates"]).T)
        along_edge += line["properties"]["length"] * bool(
            inland.sel(x=x, y=y, method="nearest").max() <= 3
        )
    assert along_edge < 0.02 * sum(line["properties"]["length"] for line in lines)
    assert sum(line["properties"]["length"] > 5000 for line in lines) >= 5


def test_lineaments_of_a_seismic_slice(store, tmp_path, cli):
    assert "Give its time" in cli.refuses("lineaments", store, "-o", tmp_path / "lines.geojson")
    cli(
        "lineaments",
        store,
        "--variable",
        "fusion",
        "--time",
        1080,
        "--threshold",
        0.8,
        "-o",
        tmp_path / "lines.geojson",
    )
    lines = [
        line["properties"]
        for line in json.loads((tmp_path / "lines.geojson").read_text())["features"]
    ]
    # The model's main faults, from their ends on a grid whose inline axis points to 340 degrees.
    for right in 340 + np.degrees(np.arctan([0.2 * 90 / 98, -0.16 * 90 / 98])):
        assert any(
            angle_between(line["azimuth"], right) < 3 and line["length"] > 1000 for line in lines
        )


@pytest.mark.slow
@pytest.mark.windows
def test_absolute_classes_find_nothing_strong_in_smoothed_noise():
    field = xr.DataArray(ndimage.gaussian_filter(noise((200, 260)), 2), dims=("y", "x"))
    congruency = pcdask.monogenic_pc(field).monogenic_pc

    def classes(data, **options):
        return [f["properties"]["class"] for f in pcdask.lineaments(data, **options)["features"]]

    assert "strong" in classes(congruency, threshold=0.15, classes="thirds")
    assert set(classes(congruency, threshold=0.15)) == {"weak"}
    ridges = xr.zeros_like(field)
    ridges[[40, 100, 160], 20:200] = [[0.3], [0.5], [0.9]]
    assert classes(ridges) == ["weak", "moderate", "strong"]
    assert classes(ridges * 0.7, threshold=0.2) == ["weak", "moderate", "moderate"]


def test_a_contact_is_an_edge_and_a_dyke_is_a_line(tmp_path, cli):
    field = pcdask.synthetic.magnetic_grid().amplitude
    pcdask.run(field, tmp_path / "m.zarr", ["monogenic_pc"], quiet=True)
    cli("lineaments", tmp_path / "m.zarr", "--min-length", 100, "-o", tmp_path / "l.geojson")
    found = pcdask.monogenic_pc(-field)
    turned = pcdask.lineaments(found.monogenic_pc, min_length=100, phase=found.monogenic_phase.T)
    for lines in (json.loads((tmp_path / "l.geojson").read_text()), turned):
        rows = (line["properties"] for line in lines["features"])
        assert {(round(r["azimuth"]), r["type"]) for r in rows} == {(20, "edge"), (160, "line")}
