"""Horizons and grids as interpretation programs write them."""

import json
import warnings

import numpy as np
import pytest
import rasterio
import xarray as xr
from support import noise, placed, position, write_cube

import pcdask

I, J = np.indices((9, 11))  # noqa: E741
X, Y = position(I, J)


def plane(x, y):
    return 1040 + 0.04 * (x - 500_000) + 0.07 * (y - 6_000_000)


Z = plane(X, Y)
CLOCK = placed(np.broadcast_to(1000 + 4.0 * np.arange(30), (9, 11, 30))).assign_coords(
    inline=1 + np.arange(9), crossline=1 + np.arange(11), time=1000 + 4.0 * np.arange(30)
)


def rows(template, keep=I >= 0):
    cells = zip(*(each[keep] for each in (I + 1, J + 1, X, Y, Z)), strict=True)
    return "".join(template.format(il=i, xl=j, x=x, y=y, z=z) + "\n" for i, j, x, y, z in cells)


@pytest.fixture
def horizon(tmp_path):
    def read(content, **options):
        if content is not None:
            (tmp_path / "h.txt").write_text(content)
        return pcdask.along_horizon(CLOCK, tmp_path / "h.txt", **options).horizon.values

    return read


IESX = "{x:16.8E}{y:16.8E}  0 14{z:9.2f}{xl:10.2f}{xl:10.2f}{xl:5} 3.4028235E+38 I{il:7} XX"
PROFILE = "PROFILE Top Chalk       TYPE 1  4   3d_ci7m.ifdf     m ms\nSNAPPING PARAMETERS 5  0 1\n"
TABLES = {
    "opendtect, attributes": '# 1: "X"\n# 2: "Y"\n# 3: "Inline"\n# 4: "Crossline"\n# 5: "Z (ms)"\n'
    "# 6: Amplitude\n# 7: Seed Index\n# - - - -\n"
    + rows("{x:.2f}\t{y:.2f}\t{il}\t{xl}\t{z}\t1050\t1"),
    "opendtect, one line": '# "Inline"\t"Crossline"\t"Z"\t"Amplitude"\n# - - - -\n'
    + rows('"Top A"\t{il}\t{xl}\t{z}\t1050'),
    "opendtect, no header": rows("{x:.2f}\t{y:.2f}\t{z}\t-5301.2\t0.8\t1"),
    "opendtect, both and no header": rows("{x:.2f}\t{y:.2f}\t{il}\t{xl}\t{z}\t-5301.2\t0.8"),
    "petrel, attributes": "BEGIN HEADER\nX\nY\nZ\nSTRING,Well\nFLOAT,TWT auto\nEND HEADER\n"
    + rows('{x:.2f} {y:.2f} {z} "A 12 B" 1050'),
    "charisma": rows("INLINE :{il:7} XLINE :{xl:7} {x:15.5f} {y:15.5f} {z:12.5f}"),
    "iesx": PROFILE + rows(IESX) + "EOD\n",
    "iesx of opendtect": PROFILE
    + rows(IESX + "\n\t{z}").replace("\n  5", "\nEOD  5").replace("\n  4", "\nEOD  4"),
    "earthvision": "# Field: 1 x\n# Field: 2 y\n# Field: 3 z milliseconds\n# Field: 4 column\n"
    "# Field: 5 row\n# End:\n" + rows("{x:.2f} {y:.2f} {z} {xl} {il}"),
    "crosslines first": "X Line;In Line;Top Chalk\n" + rows("{xl};{il};{z}"),
    "crosslines first, remarks": "Xline,Inline,Z,Remark\n" + rows("{xl},{il},{z},checked"),
    "crosslines first, spaces": "Cross line  In line  Time\n" + rows("{xl} {il} {z}"),
}


@pytest.mark.parametrize("form", TABLES)
def test_tables(horizon, form):
    np.testing.assert_allclose(horizon(TABLES[form]), Z, atol=0.006)


def test_line_numbers_are_checked_against_xy(horizon):
    np.testing.assert_allclose(horizon(rows("{xl} {il} {x} {y} {z}")), Z)
    shifted = rows("{il} {xl} {x} {y} {z}")
    shifted = "".join(f"{int(row[0]) + 2}{row[1:]}\n" for row in shifted.splitlines())
    with pytest.raises(pcdask.PcdaskError, match=r"disagree, by 2\.0 bins.*skip,skip,x,y,z"):
        horizon(shifted)
    np.testing.assert_allclose(horizon(shifted, columns="skip,skip,x,y,z"), Z)


def test_one_of_several_horizons(horizon):
    both = rows('"Top A"\t{il}\t{xl}\t1001') + rows('"Top B"\t{il}\t{xl}\t{z}')
    with pytest.raises(pcdask.PcdaskError, match="Top A, Top B with `name`"):
        horizon(both)
    np.testing.assert_allclose(horizon(both, name="Top B"), Z)


@pytest.mark.parametrize("columns", ["{il} {xl} {z}", "{x:.2f} {y:.2f} {z}"])
def test_a_coarser_horizon_is_filled_in_but_not_across_a_gap(horizon, columns):
    picked = (I % 2 == 0) & (J % 2 == 0) & ~((I == 4) & (J == 6))
    right = np.where((abs(I - 4) < 2) & (abs(J - 6) < 2), np.nan, Z)
    np.testing.assert_allclose(horizon(rows(columns, picked)), right)


@pytest.mark.parametrize("null", [None, "-999.25"])
def test_points_on_a_turned_grid_leave_a_fault_gap_open(horizon, null):
    x, y = np.meshgrid(np.arange(499_800.0, 500_400, 20), np.arange(5_999_900.0, 6_000_400, 20))
    is_gap = (x > 500_050) & (x < 500_070)  # one column of points
    points = zip(x.ravel(), y.ravel(), np.where(is_gap, null, plane(x, y)).ravel(), strict=True)
    found = horizon("".join(f"{x} {y} {z}\n" for x, y, z in points if z is not None))
    np.testing.assert_allclose(found, np.where(abs(X - 500_060) < 19.5, np.nan, Z))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("form", "rotation"), [("irap_ascii", 35), ("irap_binary", 35), ("zmap_ascii", 0)]
)
def test_surfaces_that_xtgeo_writes(horizon, tmp_path, form, rotation):
    import xtgeo

    origin = {"xori": 499_900 if rotation else 499_800, "yori": 5_999_700}
    surface = xtgeo.RegularSurface(30, 24, 30.0, 40.0, rotation=rotation, values=0.0, **origin)
    x, y = surface.get_xy_values()
    surface.values = np.ma.masked_where(np.hypot(x - X[4, 5], y - Y[4, 5]) < 30, plane(x, y))
    surface.to_file(tmp_path / "h.txt", fformat=form)
    found = horizon(None)
    theirs = [surface.get_value_from_xy(point) for point in zip(X.ravel(), Y.ravel(), strict=True)]
    assert 4 < np.isnan(found).sum() < 40
    np.testing.assert_array_equal(np.isnan(found).ravel(), [each is None for each in theirs])
    np.testing.assert_allclose(found[~np.isnan(found)], Z[~np.isnan(found)], atol=0.01)


CPS3 = """FSASCI 0 1 COMPUTED 0 0.1E+31
FSATTR 0 0
FSLIMI 499000 501000 5999000 6001000 0 2000
FSNROW 3 2
FSXINC 2000 1000
->MSMODL: Surface of z1
1070 1000 930
1150 1080 1010
"""
ZMAP = "@top, GRID, 4\n8, , 1E+30, 2, 1\n3, 2, 499000, 501000, 5999000, 6001000\n0, 0, 0\n@\n"


def test_cps3_and_zmap_by_hand(horizon):
    np.testing.assert_allclose(horizon(CPS3), Z)
    touching = ZMAP + "-1070.00-1000.00 -930.00\n-1150.00-1080.00-1010.00\n"
    np.testing.assert_allclose(horizon(touching), Z)
    for damaged in (CPS3.replace(" 930", ""), CPS3.replace("1150", "115O")):
        with pytest.raises(pcdask.PcdaskError, match="not a whole CPS-3 grid"):
            horizon(damaged)


def test_a_polyline_file(store, tmp_path, cli):
    right = pcdask.along_line(pcdask.open(store).amplitude, [(120, 310), (150, 340)])
    xy = "".join("{} {} 0\n".format(*position(*cell)) for cell in [(20, 10), (50, 40)])
    for text in ("120 310\n150 340\n", "Xline,Inline\n310,120\n340,150\n", xy + "999 999 999\n"):
        (tmp_path / "line.txt").write_text(text)
        cli("extract", store, tmp_path / "l.zarr", "--line", tmp_path / "line.txt", "--overwrite")
        np.testing.assert_allclose(
            pcdask.open(tmp_path / "l.zarr").amplitude, right, atol=0.02 * float(right.std())
        )


@pytest.mark.parametrize("quote", ["", '"'])
def test_a_turned_gxf(tmp_path, quote):
    keys = {
        "POINTS": 3,
        "ROWS": 2,
        "PTSEPARATION": 10,
        "RWSEPARATION": 20,
        "XORIGIN": 1000,
        "YORIGIN": 5000,
        "ROTATION": 90,
        "DUMMY": 99999,
    }
    header = "".join(f"#{key}\n{quote}{value}{quote}\n" for key, value in keys.items())
    (tmp_path / "g.gxf").write_text(f"{header}#GRID\n1 2 9\n4 99999 99\n")
    grid = pcdask.open(tmp_path / "g.gxf").amplitude.compute()
    found = np.transpose([each.values.ravel() for each in (grid, grid.cdp_x, grid.cdp_y)])
    right = [
        [1, 1000, 5000],
        [2, 1000, 5010],
        [4, 980, 5000],
        [9, 1000, 5020],
        [99, 980, 5020],
        [np.nan, 980, 5010],
    ]
    np.testing.assert_allclose(found[np.argsort(found[:, 0])], right)


@pytest.mark.parametrize("turn", [0, 20])
def test_xyz_grids(tmp_path, cli, turn):
    x, y = position(I, J, (25, 50), turn)
    table = np.column_stack([each.ravel() for each in (y, x, Z)])[1:]
    table = table if turn else np.random.default_rng(0).permutation(table)
    np.savetxt(path := tmp_path / "g.xyz", table, "%.3f", ",", header="Northing,Easting,TMI")
    grid = pcdask.open(path).amplitude.compute()
    np.testing.assert_allclose(grid, np.where(I + J, Z, np.nan), atol=1e-3)
    np.testing.assert_allclose(grid.cdp_x if turn else grid.x, x if turn else x[0], atol=1e-2)
    np.savetxt(path, noise((40, 3)))
    assert "regular grid" in cli.refuses("info", path)


def test_a_ridge_on_a_grid_of_latitude_and_longitude(tmp_path):
    lat, lon = np.linspace(69.8, 70.2, 70), np.linspace(20, 21.2, 90)
    north, east = lat[:, None] - 70, (lon - 20.6) * np.cos(np.radians(70))
    ridge = xr.DataArray(np.exp(-(((east - north) / 0.015) ** 2)), {"lat": lat, "lon": lon})
    ridge.rename("z").to_netcdf(tmp_path / "g.nc")
    for data in (ridge, ridge.T, pcdask.open(tmp_path / "g.nc").amplitude):
        found = pcdask.lineaments(pcdask.monogenic_phase_congruency(data).monogenic_pc)
        assert found["features"][-1]["properties"]["azimuth"] == pytest.approx(45, abs=1)


@pytest.mark.slow
def test_a_crs_reaches_geotiff_and_geojson(survey, model, tmp_path, cli):
    cli(
        "run",
        survey,
        store := tmp_path / "s.zarr",
        "-a",
        "coherence",
        "--crs",
        "EPSG:23031",
        "--workers",
        1,
    )
    pcdask.export(model, "horizon", tmp_path / "h.txt")
    cli("extract", store, tmp_path / "m.zarr", "--horizon", tmp_path / "h.txt")
    cli("export", tmp_path / "m.zarr", "coherence", tmp_path / "m.tif")
    with rasterio.open(tmp_path / "m.tif") as file:
        assert file.crs.to_epsg() == 23031
    cli("lineaments", store, "--variable", "coherence", "--time", 1080, "-o", tmp_path / "l.json")
    name = json.loads((tmp_path / "l.json").read_text())["crs"]["properties"]["name"]
    assert rasterio.CRS.from_user_input(name).to_epsg() == 23031
    assert "EPSG:23031" in cli.refuses("info", survey, "--crs", "the north sea")
    in_feet = write_cube(tmp_path / "ft.sgy", noise((3, 3, 4)), binary={3255: ("h", 2)})
    with pytest.raises(pcdask.PcdaskError, match="X and Y in ft"):
        pcdask.open(in_feet, crs="EPSG:23031")


def test_the_public_cases(shared):
    i, j = np.mgrid[1:9, 1:11]
    coords = {
        "cdp_x": (CLOCK.dims[:2], 600_000.0 + 25 * j),
        "cdp_y": (CLOCK.dims[:2], 6_070_000.0 + 25 * i),
    }
    coords |= {"inline": i[:, 0], "crossline": j[0], "time": 500 + 10.0 * np.arange(30)}
    cube = xr.DataArray(np.zeros((8, 10, 30)), coords, CLOCK.dims)
    names = ("crossline_first*", "every*", "earth*", "petrel*", "opendtect*", "surface*")
    files = [file for name in names for file in shared.glob(f"cases/{name}")]
    assert len(files) == 9
    for file in files:
        with warnings.catch_warnings(action="ignore"):
            found = pcdask.along_horizon(cube, file).horizon
        assert found.count() == (63 if file.name.startswith("e") else 80), file
        assert abs(found - (500 + 30 * i + j)).max() < 1e-6, file
