"""Horizons, outlines and sticks are read by their evidence, or refused with what settles it."""

import json

import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr
from support import placed, position

import pcdask
from pcdask._formats.opening import survey_of
from pcdask._structure.horizons.outlines import Outline
from pcdask._survey.grid import Grid

I, J = np.indices((24, 30))  # noqa: E741
X, Y = position(I, J, turn=0)
Z = 1100 + 2.5 * I + 1.5 * J
CUBE = placed(np.zeros((24, 30, 100)), turn=0).assign_coords(
    inline=100 + I[:, 0],
    crossline=300 + J[0],
    depth=("time", 20.0 * np.arange(100), {"units": "m"}),
)
CUBE = CUBE.swap_dims(time="depth")
COUNTED = CUBE.assign_coords(
    {dim: (dim, 1 + np.arange(CUBE.sizes[dim]), {"counted": 1}) for dim in CUBE.dims[:2]}
)


def in_system(code, data=CUBE):
    return data.assign_coords(spatial_ref=((), 0, {"crs_wkt": pyproj.CRS(code).to_wkt()}))


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "f.txt").write_text(text, "utf-8")
        return tmp_path / "f.txt"

    return write


def rows(template, z=Z, **changed):
    columns = {"i": 100 + I, "j": 300 + J, "x": X, "y": Y, "z": z} | changed
    cells = zip(*(each.ravel() for each in columns.values()), strict=True)
    return "".join(template.format(**dict(zip(columns, c, strict=True))) + "\n" for c in cells)


def picks(horizon, cube=CUBE, **options):
    return pcdask.along_horizon(cube, horizon, **options).horizon.values


BOTH = "{i} {j} {x} {y} {z}"
HEAD = "inline crossline x y z\n"


def test_a_horizon_of_another_survey_is_refused(file):
    elsewhere = file(HEAD + rows(BOTH, x=X + 90_000))
    with pytest.raises(pcdask.PcdaskError, match=r"another survey.*inline,crossline,skip,skip,z"):
        picks(elsewhere)
    np.testing.assert_array_equal(picks(elsewhere, columns="inline,crossline,skip,skip,z"), Z)
    array = CUBE.isel(depth=0, drop=True).copy(data=Z)
    with pytest.raises(pcdask.PcdaskError, match=r"8\.0 bins.*another survey"):
        picks(array.assign_coords(cdp_x=array.cdp_x + 200))
    with pytest.raises(pcdask.PcdaskError, match="no picks within"):
        picks(array.drop_vars(["cdp_x", "cdp_y"]).assign_coords(inline=array.inline + 500))


@pytest.mark.parametrize(
    "text",
    [
        HEAD + rows("{i} {j} 0 0 {z}"),
        HEAD + rows("2147483647 2147483647 {x} {y} {z}"),
        "inline crossline lon lat z\n" + rows(BOTH, x=3 + J / 3000, y=54 + I / 4000),
    ],
    ids=["no XY", "no lines", "degrees"],
)
def test_columns_that_say_nothing_do_not_disagree(text, file):
    np.testing.assert_array_equal(picks(file(text)), Z)


def test_line_numbers_that_pcdask_made_up(file):
    theirs = {"i": 11 + I, "j": 11 + J}
    with pytest.raises(pcdask.PcdaskError, match=r"made up.*--columns inline,crossline,z"):
        picks(file(rows("{i} {j} {z}", **theirs)), COUNTED)
    for head in ("", HEAD):
        np.testing.assert_array_equal(picks(file(head + rows(BOTH, **theirs)), COUNTED), Z)
    ours = file(rows("{i} {j} {z}", i=1 + I, j=1 + J))
    np.testing.assert_array_equal(picks(ours, COUNTED, columns="inline,crossline,z"), Z)
    array = CUBE.isel(depth=0, drop=True).copy(data=Z).assign_coords(inline=11 + I[:, 0])
    np.testing.assert_allclose(picks(array, COUNTED), Z)
    with pytest.raises(pcdask.PcdaskError, match="made up"):
        picks(array.drop_vars(["cdp_x", "cdp_y"]), COUNTED)
    with pytest.raises(pcdask.PcdaskError, match="made up"):
        inside(file("2 2\n2 9\n9 9\n"), COUNTED)
    with pytest.raises(pcdask.PcdaskError, match="made up"):
        pcdask.along_line(COUNTED, file("2 2\n2 9\n"))
    sticks = file("INLINE- 12 12 0 0 900 F 1\nINLINE- 12 14 0 0 990 F 1\n")
    with pytest.raises(pcdask.PcdaskError, match="made up"):
        pcdask.read_faults(sticks, like=COUNTED)


def test_an_array_on_every_other_line_is_interpolated():
    array = CUBE.isel(depth=0, drop=True).copy(data=Z)[::2, ::-1]
    np.testing.assert_allclose(picks(array), np.where(I < 23, Z, np.nan))


def test_a_zero_is_no_pick_unless_the_horizon_reaches_it(file):
    holed = np.where((I < 6) & (J > 9), 0, Z)
    for horizon in (file(rows("{i} {j} {z}", holed)), xr.DataArray(holed, dims=CUBE.dims[:2])):
        np.testing.assert_array_equal(picks(horizon), np.where(holed, Z, np.nan))
    np.testing.assert_array_equal(picks(file(rows("{i} {j} {z}", Z - 1100))), Z - 1100)


def test_a_grid_in_another_coordinate_system(tmp_path):
    """ED50 and WGS 84 are about 230 m apart here."""
    x, y = np.meshgrid(499_025 + 50.0 * np.arange(60), 6_001_975 - 50.0 * np.arange(60))
    east, north = pyproj.Transformer.from_crs(32631, 23031, always_xy=True).transform(x, y)
    transform = rasterio.Affine(50, 0, 499_000, 0, -50, 6_002_000)
    path = tmp_path / "h.tif"
    with rasterio.open(path, "w", "GTiff", 60, 60, 1, "EPSG:32631", transform, "float32") as file:
        file.write(1100 + (north - Y[0, 0]) / 10 + (east - X[0, 0]) * 0.06, 1)
    np.testing.assert_allclose(picks(path, in_system(23031)), Z, atol=0.01)
    with pytest.raises(pcdask.PcdaskError, match="--crs"):
        picks(path)


def inside(polygon, cube=CUBE):
    grid = Grid.of(survey_of(cube.rename("amplitude")))
    return Outline.of(polygon, grid).on_grid(grid.shape)


def square(row, col, side):
    """Around `side` by `side` traces: its closed corners, and those traces."""
    steps = [(0, 0), (0, side), (side, side), (side, 0), (0, 0)]
    corners = [position(row + i - 0.5, col + j - 0.5, turn=0) for i, j in steps]
    return corners, (row <= I) & (row + side > I) & (col <= J) & (col + side > J)


def lines(corners, row="{x} {y} 0"):
    return "".join(row.format(x=x, y=y) + "\n" for x, y in corners)


A, B, HOLE, ISLAND = square(2, 2, 10), square(7, 7, 10), square(3, 3, 3), square(4, 4, 1)
FAR = square(15, 20, 5)


@pytest.mark.parametrize(
    ("parts", "right"),
    [
        ((A, B), A[1] | B[1]),
        ((A, A), A[1]),
        ((HOLE, A, B), (A[1] | B[1]) & ~HOLE[1]),
        ((A, ISLAND, HOLE), (A[1] & ~HOLE[1]) | ISLAND[1]),
    ],
    ids=["overlap", "twice", "hole", "island"],
)
def test_polygons_that_overlap_are_joined(parts, right, file):
    text = "".join(lines(corners) + "999 999 999\n" for corners, _ in parts)
    np.testing.assert_array_equal(inside(file(text)), right)


def test_a_polygon_in_doubt(file):
    a, b, c, d, _ = A[0]
    for crossed in (file(lines([a, b, d, c])), [a, b, d, c]):
        with pytest.raises(pcdask.PcdaskError, match="crosses itself"):
            inside(crossed)
    slip = [a, b, (c[0], c[1] + 2), (c[0] + 2, c[1]), d]
    np.testing.assert_array_equal(inside(slip), A[1])
    turn = np.linspace(0, 2 * np.pi, 40)[[*range(39), 0]]
    eight = np.column_stack(position(12 + 4 * np.sin(2 * turn), 15 + 12 * np.cos(turn), turn=0))
    assert inside(eight)[12, [6, 24]].all() and not inside(eight)[10, 15]
    with pytest.raises(pcdask.PcdaskError, match="Prospect lies inside Block"):
        inside(file(lines(A[0], "Block {x} {y}") + lines(HOLE[0], "Prospect {x} {y}")))


@pytest.mark.parametrize(
    ("head", "start", "row"),
    [
        ("PROFILE gaps   TYPE 3  1   fbd.ifdf  m ms\n", "", "{x:16.8E}{y:16.8E}10N  3   -12.50"),
        ("", "PROFILE gap N TYPE 3\n", "{x:14.1f}{y:14.1f}  1"),
        ('FFASCI 0 1 "LINES" 0 1e+10\nFFATTR 0 1\n', "->N\n", "{x} {y} 1e+10"),
        ("", "4,1\n", "{x},{y}"),
        ("x,y,Polygon ID\n", "", "{x},{y},N"),
    ],
    ids=["IESX", "IESX with no z", "CPS-3", "Surfer", "numbered"],
)
def test_other_programs_polygons(head, start, row, file):
    parts = (
        (start + lines(c[:4], row)).replace("N", n)
        for n, (c, _) in zip("12", (A, FAR), strict=True)
    )
    np.testing.assert_array_equal(inside(file(head + "".join(parts))), A[1] | FAR[1])


def test_a_polygon_that_states_its_system_needs_the_surveys(file):
    moved = [pyproj.Transformer.from_crs(23031, 32631, always_xy=True).transform(*c) for c in A[0]]
    crs = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32631"}}
    path = file(json.dumps({"type": "Polygon", "crs": crs, "coordinates": [moved]}))
    np.testing.assert_array_equal(inside(path, in_system(23031)), A[1])
    with pytest.raises(pcdask.PcdaskError, match="--crs"):
        inside(path)


def point(row, z, col=6):
    """On a plane that is oblique to the lines."""
    return (*position(row, col + 0.5 * row + (z - 1000) / 50, turn=0), z)


def on_inlines(rows=range(2, 22, 3), depths=(1000, 1100, 1200, 1300), col=6):
    return [[point(row, z, col) for z in depths] for row in rows]


# The plane's area from row 2 to 20 and from 1000 to 1300, by the cross product of its sides.
SIDES = np.subtract([point(20, 1000), point(2, 1300)], point(2, 1000))
NORMAL = np.cross(*SIDES)
AREA, DIP = np.linalg.norm(NORMAL), np.degrees(np.arccos(abs(NORMAL[2]) / np.linalg.norm(NORMAL)))
CHARISMA = "INLINE- 1 1 {x:.3f} {y:.3f} {z} {name} {n}"


def sticks(found, row=CHARISMA, name="East", first=1):
    return "".join(
        row.format(x=x, y=y, z=z, name=name, n=n) + "\n"
        for n, stick in enumerate(found, first)
        for x, y, z in stick
    )


def assert_planes(faults, names):
    assert faults.table.name.tolist() == names
    np.testing.assert_allclose(faults.table[["area", "dip"]], [[AREA, DIP]] * len(names), 1e-3)


ON_SLICES = [[point(row, z) for row in (2, 9, 20)] for z in (1000, 1150, 1300)]
ON_CROSSLINES = [[point(row - (z - 1000) / 25, z) for z in (1000, 1150, 1300)] for row in (15, 19)]
HALVES = [on_inlines([11], depths)[0] for depths in ((1000, 1170), (1130, 1300))]


@pytest.mark.parametrize(
    "text",
    [
        sticks([*on_inlines(), ON_SLICES[1]]),
        sticks(ON_SLICES),
        sticks([*on_inlines(), *ON_CROSSLINES]),
        sticks(on_inlines()) + sticks(ON_CROSSLINES),
        sticks([*on_inlines([2, 5]), *HALVES, *on_inlines([20])]),
        sticks(on_inlines([2, 5, 8])) + sticks(on_inlines([14, 17, 20])),
    ],
    ids=["a slice", "slices", "both lines", "two passes", "two on a line", "merged files"],
)
def test_one_plane_however_it_is_picked(text, file):
    assert_planes(pcdask.read_faults(file(text), like=CUBE), ["East"])


def test_a_name_is_the_same_however_it_is_spaced_or_composed(file):
    text = sticks(on_inlines(), "{x},{y},{z},{name},{n}", "Rhône 1").replace("ô", "o\u0302", 1)
    faults = pcdask.read_faults(file(text.replace("e 1,", "e  1 ,", 2)), like=CUBE)
    assert_planes(faults, ["Rhône 1"])
    assert len(faults[0].sticks()) == 7


def test_two_faults_of_one_name(file):
    beside = on_inlines(col=13)
    assert_planes(
        pcdask.read_faults(file(sticks(on_inlines()) + sticks(beside)), like=CUBE),
        ["East", "East_2"],
    )
    far = sticks(on_inlines([0, 1, 2])) + sticks(on_inlines([20, 21, 22]))
    assert len(pcdask.read_faults(file(far), like=CUBE)) == 2
    with pytest.warns(pcdask.PcdaskWarning, match="side by side"):
        (both,) = pcdask.read_faults(file(sticks(on_inlines() + beside)), like=CUBE)
    assert len(both.sticks()) == 14
    assert np.isnan([both.dip, both.area, both.strike]).all()


@pytest.mark.parametrize(
    ("head", "row"),
    [
        (
            "PROFILE NAME    TYPE 2  1   fault_gf.ifdf  m  m\n",
            "{x:16.8E}{y:16.8E}{n:3}  3{z:9.2f} L7",
        ),
        ("# X Y Depth Fault Segment\n", "{x} {y} {z} {name} {n}"),
        ("", "{x} {y} {z} {name} {n}"),
        ("", "{name},{n},{x},{y},{z}"),
        ("", "101 301 {x} {y} {z} {name} {n}"),
    ],
)
def test_other_layouts_of_sticks(head, row, file):
    both = (("East", on_inlines()), ("West", on_inlines(col=13)))
    text = "".join(head.replace("NAME", name) + sticks(each, row, name, 99) for name, each in both)
    assert_planes(pcdask.read_faults(file(text), like=CUBE), ["East", "West"])


def test_a_horizon_or_a_polygon_is_no_fault(file):
    with pytest.raises(pcdask.PcdaskError, match="holds no sticks"):
        pcdask.read_faults(file(rows("{x} {y} {z} {j}")), like=CUBE)
    with pytest.raises(pcdask.PcdaskError, match="closed outline"):
        pcdask.read_faults(file(lines(A[0], "{x} {y} 1200 1")), like=CUBE)


VERTICES = "".join(
    f"PVRTX {n} {x} {y} {z} 0.5 CNXYZ\n"
    for n, (x, y, z) in enumerate(np.concatenate(on_inlines([2, 20], (1000, 1300))))
)
TRIANGLES = "TRGL 0 1 2 7\nTRGL 1 3 2 7\n"
PROPERTY = "PROPERTY_CLASS_HEADER Z {\nname: Z\n}\n"
TSURF = 'GOCAD TSurf 1\nHEADER {\n*solid*color_name: red\nname: "East"\n}\n' + PROPERTY + "TFACE\n"
WHOLE = f"{TSURF}{VERTICES}{TRIANGLES}END\n"
PLINE = "".join("ILINE\n" + sticks([stick], "VRTX {n} {x} {y} {z}") for stick in on_inlines())


@pytest.mark.parametrize(
    ("text", "names"),
    [
        (WHOLE, ["East"]),
        (f"{TSURF}{TRIANGLES}{VERTICES}END\n", ["East"]),
        (
            f"GOCAD HomogeneousGroup 1\nBEGIN_MEMBERS\n{WHOLE * 2}END_MEMBERS\nEND\n",
            ["East", "East_2"],
        ),
        (f"GOCAD VSet 1\n{VERTICES}END\n{WHOLE}", ["East"]),
        (f"GOCAD PLine 1\nHDR name: East\n{PLINE}END\n", ["East"]),
    ],
    ids=["properties", "triangles first", "a group", "other objects", "lines"],
)
def test_valid_gocad(text, names, file):
    assert_planes(pcdask.read_faults(file(text), like=CUBE), names)


TIME = CUBE.rename(depth="time").assign_coords(time=("time", CUBE.depth.values, {"units": "ms"}))


def with_units(cube, units):
    return cube.assign_coords({n: cube[n].assign_attrs(units=units) for n in ("cdp_x", "cdp_y")})


@pytest.mark.parametrize("velocity", [None, 2000, 4500])
def test_the_slope_needs_no_velocity_and_the_dip_does(velocity, file):
    path = file(sticks(on_inlines()))
    slope = 1000 * np.tan(np.radians(DIP))  # a unit of z is a millisecond here
    for cube, right in ((TIME, slope), (with_units(TIME, "ft"), slope / 0.3048)):
        (fault,) = pcdask.read_faults(path, like=cube, velocity=velocity)
        assert fault.slope == pytest.approx(right, 1e-4)
        dip = np.degrees(np.arctan(right * (velocity or np.nan) / 2e6))
        assert fault.dip == pytest.approx(dip, 1e-4, nan_ok=True)
        assert np.isnan(fault.area) == (velocity is None)


@pytest.mark.parametrize(
    ("cube", "velocity", "fix"),
    [
        (TIME, None, "--velocity"),
        (with_units(TIME, "unknown"), 2400, "--xy-units"),
        (CUBE.assign_coords(depth=CUBE.depth.assign_attrs(units="unknown")), None, "--units"),
        (
            TIME.drop_vars(["cdp_x", "cdp_y"]).assign_coords(inline=I[:, 0], crossline=J[0]),
            2400,
            "--x-byte",
        ),
        (None, 2400, "`like`"),
    ],
)
def test_no_dip_rests_on_a_guess(cube, velocity, fix, file, tmp_path):
    text = sticks(on_inlines([2, 20]), "INLINE- {n} {z} {x} {y} {z} F {n}").replace("00 5", " 5")
    faults = pcdask.read_faults(file(text), like=cube, velocity=velocity)
    assert faults.table[["dip", "area"]].isna().all(axis=None)
    assert fix in faults.table.attrs["notes"][-1]
    for column in ("dip", "area"):
        with pytest.raises(pcdask.PcdaskError, match=f"Choosing by {column} needs.*{fix}"):
            faults.select({column: (30, None)})


def test_units_that_nothing_states_are_not_called_metres(file, tmp_path):
    faults = pcdask.read_faults(file(sticks(on_inlines())))
    assert [faults.table.attrs[key] for key in ("length_units", "z_units")] == ["unknown"] * 2
    unknown = CUBE.assign_coords(depth=CUBE.depth.assign_attrs(units="unknown"))
    pcdask.read_faults(tmp_path / "f.txt", like=unknown).save(tmp_path / "f.ts")
    with pytest.raises(pcdask.PcdaskError, match="is in depth, and the survey in time"):
        pcdask.read_faults(tmp_path / "f.ts", like=TIME)
    with pytest.raises(pcdask.PcdaskError, match=r"is in ft.*no stated unit.*--units"):
        picks(file("x y z[ft]\n" + rows("{x} {y} {z}")), unknown)
