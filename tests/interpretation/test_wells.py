"""Wells as programs save them, and against faults whose shape is known."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import trimesh
import xtgeo
from support import placed

import pcdask
from pcdask import PcdaskError, PcdaskWarning

LIKE = placed(np.zeros((80, 80, 150), "f4"), turn=0).assign_coords(time=600 + 8.0 * np.arange(150))
X, Y = float(LIKE.cdp_x.min()) + 500, float(LIKE.cdp_y.min()) + 1000
HEAD = (X, Y, 30)
GRADIENT = pcdask.velocity(v0=1700, k=0.6)
# Straight down to 500 m, and then a quarter circle of 1000 m to the east.
TURN = np.radians([0, 0, 30, 60, 90])
MD = np.r_[0, 500 + 1000 * TURN[1:]]
EAST = 1000 * (1 - np.cos(TURN))
TVD = np.r_[0, 500 + 1000 * np.sin(TURN[1:])]
INC, AZI, ZERO = np.degrees(TURN), np.full(5, 90), np.zeros(5)
FT = 0.3048


def table(heading, *columns, separator=" ", start=""):
    rows = (start + separator.join(f"{v:.4f}" for v in row) for row in zip(*columns, strict=True))
    return "\n".join([heading, *rows]).lstrip("\n") + "\n"


FILES = {
    "angles": (table("md,inc,azi", MD, INC, AZI, separator=","), {"head": HEAD}),
    "azimuth first": (
        table("Depth;Azimuth;Inclination", MD, AZI, INC, separator=";"),
        {"head": HEAD},
    ),
    "unordered": (
        table("MD INCL AZIM", *np.array([MD, INC, AZI])[:, [0, 2, 1, 2, 3, 4]]),
        {"head": HEAD},
    ),
    "feet": (table("MD(ft) Inc(deg) Azi(deg)", MD / FT, INC, AZI), {"head": (X, Y, 30 / FT)}),
    "a row of units": (table("MD INC AZI\n(m) (deg) (deg)", MD, INC, AZI), {"head": HEAD}),
    "units in headings": (table("md_m x_m y_m z_m", MD, X + EAST, Y + ZERO, TVD - 30), {}),
    "no headings": (table("", MD, INC, AZI), {"head": HEAD, "columns": "md,inc,azi"}),
    "head in remarks": (
        table(f"# Well head X: {X}\n# Well head Y: {Y}\n# Rig floor: 30\nmd inc azi", MD, INC, AZI),
        {},
    ),
    "OpendTect": (table("", X + EAST, Y + ZERO, TVD - 30, MD, separator="\t"), {}),
    "offsets": (table("MD TVD NS EW", MD, TVD, ZERO, EAST), {"head": HEAD}),
    "OpenWorks": (table("MD TVD TVDSS X Y", MD, TVD, 30 - TVD, X + EAST, Y + ZERO), {}),
    "Petrel in feet": (
        table(
            f"# WELL HEAD X-COORDINATE: {X} (m)\n# DEPTH (Z, tvd_z) GIVEN IN ft-UNITS\nMD X Y Z",
            *(MD / FT, X + EAST, Y + ZERO, (30 - TVD) / FT),
        ),
        {},
    ),
    "RMS": (
        table(
            f"1.0\nUnknown\nA 12 {X} {Y} 30\n2\nZone DISC 1 a 2 b\nMDepth UNK lin",
            X + EAST,
            Y + ZERO,
            TVD - 30,
            ZERO,
            MD,
        ),
        {},
    ),
}


def read(tmp_path, text, **options):
    (tmp_path / "A.txt").write_text(text)
    return pcdask.read_well(tmp_path / "A.txt", **options)


@pytest.mark.parametrize("name", FILES)
def test_every_layout_gives_the_same_well(tmp_path, name):
    text, options = FILES[name]
    well = read(tmp_path, text, **options)
    np.testing.assert_allclose(well.table, np.c_[MD, X + EAST, Y + ZERO, TVD - 30], atol=0.01)
    assert well.name == ("A 12" if name == "RMS" else "A")


def test_a_well_of_xtgeo_with_no_measured_depth_is_read(tmp_path):
    rows = pd.DataFrame({"X_UTME": X + EAST, "Y_UTMN": Y, "Z_TVDSS": TVD - 30, "Poro": 0.2})
    xtgeo.Well(30, X, Y, "OP 1", rows).to_file(tmp_path / "w.rmswell")
    well = pcdask.read_well(tmp_path / "w.rmswell")
    assert well.name == "OP 1"
    assert well.table.md.values == pytest.approx(MD, rel=0.015)  # its chords cut the corners
    assert well.table.z.values == pytest.approx(TVD - 30, abs=0.01)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (FILES["angles"][0], {}, "where its well head is"),
        (table("", MD, INC, AZI * 0), {"head": HEAD}, "does not say what its columns are"),
        (table("md inc azi", MD, INC + 100, AZI), {"head": HEAD}, "line 6, has an inclination"),
        (table("md inc azi", MD[2:], INC[2:], AZI[2:]), {"head": HEAD}, "leans already"),
        ("md inc azi\n0 0 0\n500 0 0\n500 9 0\n", {"head": HEAD}, "line 4, repeats"),
        (table("md inc azim_tn", MD, INC, AZI), {"head": HEAD}, "true north"),
        (table("md x y z", MD, X + EAST / FT, Y + ZERO, TVD), {}, "units differ"),
    ],
)
def test_a_doubtful_well_is_refused(tmp_path, text, options, message):
    with pytest.raises(PcdaskError, match=message):
        read(tmp_path, text, **options)


@pytest.mark.parametrize(("azimuth", "crs"), [("AZIM_GN", None), ("AZIM_TN", "EPSG:23031")])
def test_volves_well_follows_from_its_angles(shared, tmp_path, azimuth, crs):
    file = shared / "wells/well_f12_deviation.asc"
    petrel = pd.read_csv(file, comment="#", sep=r"\s+")
    positions = np.c_[petrel.MD, petrel.X, petrel.Y, -petrel.Z]
    np.testing.assert_allclose(pcdask.read_well(file).table, positions, atol=1e-6, rtol=0)
    angles = petrel[["MD", azimuth, "INCL"]].to_csv(index=False)
    well = read(tmp_path, angles, head=(435050.21, 6478566.23, 54.9), crs=crs)
    assert np.linalg.norm(well.table - positions, axis=1).max() < 0.25


def surfaces(tmp_path, velocity=GRADIENT, like=LIKE, bend=0):
    """In time. In depth, `West` stands upright, `East` dips at 45 degrees, and `Far` is apart."""
    shapes = {"West": lambda z: 134, "East": lambda z: 500 + 1366.025 - z, "Far": lambda z: -400}
    rows = [
        f"INLINE- 1 1 {X + east(z) + bend * np.sin(y / 90 + z / 70)} {Y + y} "
        f"{GRADIENT.time(z - 30)} {name} {n}"
        for name, east in shapes.items()
        for n, y in enumerate(range(-400, 401, 50), 1)
        for z in range(700, 1600, 50)
    ]
    (tmp_path / "faults.txt").write_text("\n".join(rows))
    return pcdask.read_faults(tmp_path / "faults.txt", like=like, velocity=velocity)


@pytest.fixture
def well(tmp_path):
    return read(tmp_path, FILES["angles"][0], head=HEAD)


def test_crossings_and_distances_are_those_of_the_planes(tmp_path, well):
    faults = surfaces(tmp_path)
    for found in (faults, pcdask.to_depth(faults)):
        crossings = found.crossings(well)
        assert list(crossings.name) == ["West", "East"]
        np.testing.assert_allclose(crossings.md, MD[2:4], atol=0.1)
        np.testing.assert_allclose(crossings.z, TVD[2:4] - 30, atol=0.1)
        np.testing.assert_allclose(crossings.angle, [30, 75], atol=0.3)
        along = found.distance(well)
        assert np.diff(along.md).max() <= 10
        assert (along.distance[0], along.name[0]) == (
            pytest.approx(np.hypot(134, 700), abs=0.01),
            "West",
        )
    assert faults.crossings(well).time.values == pytest.approx(
        GRADIENT.time(TVD[2:4] - 30), abs=0.1
    )
    assert list(faults.select(near=well).table.name) == ["West", "East"]
    assert [len(faults.select(near=well, within=reach)) for reach in (410, 430)] == [2, 3]
    with pytest.raises(PcdaskError, match="needs their depth"):
        surfaces(tmp_path, None).crossings(well)


def test_bent_faults_agree_with_trimesh(tmp_path):
    deep = pcdask.to_depth(surfaces(tmp_path, bend=40))
    origin = np.array([X, Y, 0])
    mesh = trimesh.util.concatenate([trimesh.Trimesh(f.points - origin, f.triangles) for f in deep])
    hits = 0
    for east, north in np.random.default_rng(0).uniform((-450, -500), (1400, 500), (8, 2)):
        ends = np.array([(0, 0, 0), (east, north, 1700)])
        well = read(tmp_path, table("x y z", *(ends + origin).T))
        places = mesh.ray.intersects_location(ends[:1], ends[1:])[0].reshape(-1, 3)
        found = deep.crossings(well)[["x", "y", "z"]] - origin
        np.testing.assert_allclose(found, places[np.argsort(places[:, 2])], atol=0.01)
        hits += len(places)
        along = deep.distance(well)
        nearest = trimesh.proximity.closest_point(mesh, along[["x", "y", "z"]] - origin)[1]
        np.testing.assert_allclose(along.distance, nearest, atol=0.01)
    assert hits > 5


def test_what_a_model_does_not_reach_is_not_called_clear(tmp_path, well):
    depths = np.arange(100, 1101, 50)
    (tmp_path / "td.txt").write_text(table("z_m twt", depths, GRADIENT.time(depths)))
    faults = surfaces(tmp_path, tmp_path / "td.txt")
    with pytest.warns(PcdaskWarning, match="beyond the velocity model between 11"):
        assert list(faults.crossings(well).name) == ["West"]
    along = faults.distance(well)
    assert along.distance[along.z > 1100].isna().all()
    assert along.distance[along.z < 900].notna().all()


def test_a_well_elsewhere_is_converted_or_refused(tmp_path, well):
    with pytest.raises(PcdaskError, match="lies outside the survey"):
        surfaces(tmp_path).crossings(read(tmp_path, FILES["angles"][0], head=(X + 9e3, Y, 30)))
    like = LIKE.assign_coords(spatial_ref=((), 0, {"crs_wkt": pyproj.CRS(23031).to_wkt()}))
    x, y = pyproj.Transformer.from_crs(23031, 32631, always_xy=True).transform(X, Y)
    assert np.hypot(x - X, y - Y) > 100
    moved = read(tmp_path, FILES["angles"][0], head=(x, y, 30), crs="EPSG:32631")
    np.testing.assert_allclose(surfaces(tmp_path, like=like).crossings(moved).md, MD[2:4], atol=0.5)


def test_a_survey_in_feet_takes_wells_that_state_their_units(tmp_path):
    metric = surfaces(tmp_path)
    rows = (
        f"INLINE- 1 1 {x / FT} {y / FT} {z} {f.name} {n}"
        for f in metric
        for n, stick in enumerate(f.sticks())
        for _, _, x, y, z in stick
    )
    (tmp_path / "feet.txt").write_text("\n".join(rows))
    like = LIKE.assign_coords(
        {n: (LIKE[n] / FT).assign_attrs(units="ft") for n in ("cdp_x", "cdp_y")}
    )
    faults = pcdask.read_faults(tmp_path / "feet.txt", like=like, velocity=GRADIENT)
    head = np.divide(HEAD, FT)
    for text, options in (
        (FILES["feet"][0], {"head": head}),
        (
            FILES["head in remarks"][0].replace(f"head X: {X}", f"head X-coordinate: {X} (m)"),
            {"units": "m"},
        ),
    ):
        np.testing.assert_allclose(
            faults.crossings(read(tmp_path, text, **options)).md, MD[2:4], atol=0.1
        )
    with pytest.raises(PcdaskError, match="states no units"):
        faults.crossings(read(tmp_path, FILES["angles"][0], head=head))


@pytest.mark.slow
def test_the_command_writes_crossings_and_draws_them(cli, own_store, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cli("run", own_store, own_store, "-a", "fault_probability")
    cli("surfaces", own_store, "-o", "f.csv")
    fault = pcdask.read_faults(own_store)[0]
    vertex = np.linalg.norm(fault.points - (fault.x, fault.y, fault.z), axis=1).argmin()
    x, y, time = fault.points[vertex]
    east, north = 100 * np.sin(np.radians([fault.dip_azimuth, fault.dip_azimuth + 90]))
    path = table(
        "# Well name: =A\nx y z",
        [x - east, x + east],
        [y - north, y + north],
        [1.25 * time - 5, 1.25 * time + 5],
    )
    (tmp_path / "A.txt").write_text(path)
    cli("wells", own_store, "A.txt", "--velocity", 2500, "-o", "c.csv", "--plot", "w.png")
    (row,) = pd.read_csv("c.csv").query("name == 'Fault_001'").itertuples()
    assert (row.well, row.time, row.throw) == (
        "'=A",
        pytest.approx(time, abs=0.1),
        pytest.approx(1.25 * fault.throws[vertex], abs=0.1),
    )
    assert "=A crosses" in cli.stderr

    figure = pcdask.plot(
        own_store, "amplitude", inline=round(fault.lines[vertex, 0]), wells="A.txt"
    )
    marks = [line.get_xydata() for line in figure.axes[0].lines if line.get_marker() == "X"]
    assert marks[0][0] == pytest.approx(fault.lines[vertex, 1:], abs=0.05)
    cli("report", own_store, "--wells", "A.txt", "-o", "r.html")
    assert "<td>=A</td><td>Fault_001</td>" in (tmp_path / "r.html").read_text()
