"""Whatever is put on a survey is converted to its z, or refused."""

import numpy as np
import pytest
import rasterio
import xarray as xr
from support import placed, position

import pcdask

FOOT = 0.3048
I, J = np.indices((6, 7))  # noqa: E741
X, Y = position(I, J, turn=0)
Z = 1200 + 12.5 * I + 3.0 * J


def cube(name, units, step, start=0):
    """Each sample holds its own z, and the axis is long enough for a misread to land on it."""
    z = start + step * np.arange(250)
    data = placed(np.broadcast_to(z, (6, 7, 250)), turn=0).rename(time=name)
    lines = {"inline": 1 + np.arange(6), "crossline": 1 + np.arange(7)}
    return data.assign_coords(lines | {name: (name, z, {"units": units})})


# Each has the factor from ms or m to its own units.
TIME = [(cube("time", "ms", 20), 1), (cube("time", "s", 0.02), 1e-3)]
DEPTH = [(cube("depth", "m", 20), 1), (cube("depth", "ft", 20), 1 / FOOT)]
MS, METRES = TIME[0][0], DEPTH[0][0]


def table(head, row="{x} {y} {z}"):
    def write(folder, z):
        cells = zip(*(each.ravel() for each in (I + 1, J + 1, X, Y, z)), strict=True)
        rows = (row.format(i=i, j=j, x=x, y=y, z=z) for i, j, x, y, z in cells)
        (folder / "h.txt").write_text("\n".join([head, *rows]))
        return folder / "h.txt"

    return write


def iesx(units):
    head = f"PROFILE 12    TYPE 1  4    3d_ci7m.ifdf     m  {units}\nSNAPPING PARAMETERS 5  0 1"
    return table(head, "{x:16.8E}{y:16.8E}  0 14{z:9.2f}{j:10.2f}{j:10.2f}{j:5} 0.0 I{i:7} XX")


def array(name=None, **attrs):
    return lambda _, z: xr.DataArray(z, dims=MS.dims[:2], name=name, attrs=attrs)


def zmap(comment):
    def write(folder, z):
        limits = f"6, 7, {X.min()}, {X.max()}, {Y.min()}, {Y.max()}"
        values = "\n".join(map(str, z[::-1].T.ravel()))
        text = f"! {comment}\n@top, GRID, 1\n15, 1E+30, , 4, 1\n{limits}\n0, 0, 0\n@\n{values}\n"
        (folder / "h.zmap").write_text(text)
        return folder / "h.zmap"

    return write


def geotiff(units):
    def write(folder, z):
        transform = rasterio.Affine(25, 0, X.min() - 12.5, 0, -25, Y.max() + 12.5)
        with rasterio.open(
            folder / "h.tif", "w", "GTiff", 7, 6, 1, None, transform, "float64"
        ) as file:
            file.write(z[::-1], 1)
            file.units = [units]
        return folder / "h.tif"

    return write


CSV = "{x},{y},{z}"
IN_FEET = {
    "z[ft]": table("x y z[ft]"),
    "apart": table("X (m)  Y (m)  Z (feet)"),
    "a word apart": table("X Y Depth ft"),
    "suffix": table("x,y,depth_ft", CSV),
    "camel case": table("x,y,DepthFt", CSV),
    "US feet": table("x,y,TVDSS (US survey feet)", CSV),
    "the horizon's name": table("x,y,Top Sand (ft)", CSV),
    "a row of units": table("Inline,Crossline,Z\n,,ft", "{i},{j},{z}"),
    "a row in brackets": table("X Y Z\n(m) (m) (ft)"),
    "a column of units": table("x,y,z,unit", CSV + ",ft"),
    "a title": table("Top Sand, depths are in feet"),
    "three words": table("Depth in feet"),
    "a comment": table("# XY units: m\n# Z units: ft"),
    "a preamble": table("NORTH3D\nTop_Sand\nMS\nDEPTH\nfeet\n", "{i},{j},{x},{y},{z}"),
    "jewelsuite": table("OBJECT POINTSET Top\nUNITS m m ft deg deg\nTYPE 2\nPOINTS"),
    "opendtect": table('# 1: "X"\n# 2: "Y"\n# 3: "Z (ft)"\n# - - -'),
    "earthvision": table("# Field: 1 x meters\n# Field: 2 y meters\n# Field: 3 z feet"),
    "iesx": iesx("ft"),
    "zmap": zmap("Z unit: feet"),
    "geotiff": geotiff("ft"),
    "array": array(units="feet"),
    "an array's name": array("depth_ft"),
}
IN_TIME = {
    "twt": (table("x y TWT"), 1),
    "ms": (table("x,y,Top Sand [ms]", CSV), 1),
    "seconds": (table("x y time(s)"), 1e-3),
    "petrel": (table("x,y,Elevation time [ms]", CSV), -1),
    "a comment": (table("# Domain: TIME"), 1),
    "a column": (table("x,y,z,Domain", CSV + ",TIME"), 1),
    "iesx": (iesx("ms"), 1),
    "zmap": (zmap("Time in seconds"), 1e-3),
    "array": (array(units="s"), 1e-3),
    "an array's name": (array("twt"), 1),
}


def converts(source, surveys, **options):
    for survey, factor in surveys:
        found = pcdask.along_horizon(survey, source, **options)
        np.testing.assert_allclose([found, found.horizon], [Z * factor] * 2, rtol=1e-5)


def refuses(source, surveys):
    for survey, _ in surveys:
        with pytest.raises(pcdask.PcdaskError, match=r"is in \w+, and the survey in \w+\."):
            pcdask.along_horizon(survey, source)


@pytest.mark.parametrize("form", IN_FEET)
def test_a_horizon_in_feet(form, tmp_path):
    source = IN_FEET[form](tmp_path, Z / FOOT)
    converts(source, DEPTH)
    refuses(source, TIME)


@pytest.mark.parametrize("form", IN_TIME)
def test_a_horizon_in_time(form, tmp_path):
    write, factor = IN_TIME[form]
    converts(source := write(tmp_path, Z * factor), TIME)
    refuses(source, DEPTH)


@pytest.mark.parametrize(
    "write",
    [
        table("Exported time: 12:30\nPre-stack depth migration\nx y z"),
        table("# XY units: ft"),
        table("x[ft] y[ft] z"),
        table("x,y,Ft Union S", CSV),
        table("x,y,z,Velocity (ft/s)", CSV + ",9000"),
        array("horizon"),
        array("cdp_x", units="ft"),
    ],
)
def test_what_says_nothing_of_z_is_in_the_surveys_units(write, tmp_path):
    converts(write(tmp_path, Z), [*TIME, DEPTH[0]])


def test_petrels_unit_of_depth_does_not_say_that_points_are_in_depth(tmp_path):
    write = table(
        "# Unit in X and Y direction: m\n# Unit in depth: ft\nBEGIN HEADER\nX\nY\nZ\nEND HEADER"
    )
    converts(write(tmp_path, -Z), TIME)
    converts(write(tmp_path, -Z / FOOT), DEPTH)


@pytest.mark.parametrize("write", [table(""), array(), zmap("top")])
@pytest.mark.parametrize("factor", [1e-3, -1e-3, -1])
def test_seconds_and_elevations_show_in_their_values(write, factor, tmp_path):
    converts(write(tmp_path, Z * factor), TIME)


def test_the_users_scale_is_not_applied_on_top_of_the_files_units(tmp_path):
    converts(IN_FEET["z[ft]"](tmp_path, Z / FOOT), DEPTH[:1], z_scale=FOOT)
    converts(IN_FEET["z[ft]"](tmp_path, -Z / FOOT), DEPTH, z_scale=-1)
    converts(IN_FEET["z[ft]"](tmp_path, Z), DEPTH[:1], z_scale=1)
    with pytest.raises(pcdask.PcdaskError, match="is in depth"):
        pcdask.along_horizon(MS, tmp_path / "h.txt", columns="x,y,z", z_scale=-1)


def test_above_the_datum(tmp_path):
    land = cube("depth", "m", 20, start=-1500)
    converts(table("x y Elevation")(tmp_path, Z), [(land, -1)])
    converts(array(positive="down")(tmp_path, -Z), [(land, -1)])
    with pytest.raises(pcdask.PcdaskError, match=r"elevations, pass z_scale=-1"):
        pcdask.along_horizon(land, table("x y z")(tmp_path, -Z))


@pytest.mark.parametrize(
    ("survey", "write", "factor", "message"),
    [
        (MS, array(units="ms"), 1e-3, "in seconds, pass z_scale=1000"),
        (METRES, table(""), 1e-3, "in kilometres, pass z_scale=1000"),
        (MS, array(), 10, "runs from 12000 to 12805"),
        (MS, array(units="samples"), 0.05, "only one counts samples"),
        (MS.drop_vars("time"), array(units="ms"), 0.1, "only one counts samples"),
        (MS, table("x,y,z,unit\n1,2,3,s", CSV + ",ms"), 1, "has z in 'ms' and in 's'"),
    ],
)
def test_a_doubtful_z_is_refused(survey, write, factor, message, tmp_path):
    with pytest.raises(pcdask.PcdaskError, match=message):
        pcdask.along_horizon(survey, write(tmp_path, Z * factor))


def test_a_number_may_have_units():
    def ends(survey, top, base):
        return pcdask.between_horizons(survey, top, base, slices=2)[0, 0].values

    np.testing.assert_allclose(ends(MS, "1.2s", "1300 ms"), [1200, 1300])
    np.testing.assert_allclose(ends(METRES, 10, "4000ft"), [10, 1219.2])
    with pytest.raises(pcdask.PcdaskError, match="The base is in depth, and the survey in time"):
        ends(MS, 1000, "1500 m")


POINTS = [(X[0, 0] + 20 + 10 * n, Y[0, 0] + y, 1000.0 + 50 * n) for y in (25, 100) for n in (0, 1)]


def tsurf(units, factor, name="East", positive="Depth"):
    head = f'GOCAD TSurf 1\nHEADER {{\nname: {name}\n}}\nAXIS_UNIT "m" "m" "{units}"\n'
    rows = "".join(f"VRTX {n} {x} {y} {z * factor}\n" for n, (x, y, z) in enumerate(POINTS))
    return f"{head}ZPOSITIVE {positive}\n{rows}TRGL 0 1 2\nTRGL 1 3 2\nEND\n"


def sticks(head, row, factor):
    return head + "".join(
        row.format(x=x, y=y, z=z * factor, stick=n // 2, node=n % 2, mark=1 + n % 2 * 2) + "\n"
        for n, (x, y, z) in enumerate(POINTS)
    )


LANDMARK = (
    "{x:12.3f}{y:12.3f}{z:12.3f}  0 153   0  1 {mark}East     ME   STAT DEPTH  N3D  meters  ft"
)


@pytest.mark.parametrize(
    "text",
    [
        tsurf("ft", 1 / FOOT),
        tsurf("km", -1e-3, positive="Elevation"),
        tsurf("ft", 1 / FOOT) + tsurf("m", 1, "West"),
        sticks("", LANDMARK, 1 / FOOT),
        sticks("# Z unit: ft\n", "INLINE- 1 1 {x} {y} {z} East {stick}", 1 / FOOT),
        sticks("Kind IL XL X Y Z(ft) Name Stick\n", "INLINE- 1 1 {x} {y} {z} F {stick}", 1 / FOOT),
        sticks("x y depth_ft stick node\n", "{x} {y} {z} {stick} {node}", 1 / FOOT),
        sticks("Fault;Stick;Y;X;Z [m]\n", "East;{stick};{y};{x};{z}", 1),
    ],
    ids=range(8),
)
def test_faults_in_depth(text, tmp_path):
    (file := tmp_path / "f.txt").write_text(text)
    for survey, factor in DEPTH:
        for fault in pcdask.read_faults(file, like=survey):
            np.testing.assert_allclose(fault.points, np.multiply(POINTS, (1, 1, factor)), 0, 0.01)
    with pytest.raises(pcdask.PcdaskError, match="is in depth, and the survey in time"):
        pcdask.read_faults(file, like=MS)


def test_faults_keep_their_units_until_they_meet_a_survey(tmp_path):
    (file := tmp_path / "f.ts").write_text(tsurf("ft", 1 / FOOT))
    alone = pcdask.read_faults(file)
    assert alone.table.attrs["z_units"] == "ft"
    assert alone[0].dip == pytest.approx(np.degrees(np.arctan(5)))
    with pytest.raises(pcdask.PcdaskError, match="is in depth, and the survey in time"):
        pcdask.compare(MS, alone)
    with pytest.raises(pcdask.PcdaskError, match="range of time is in time"):
        pcdask.read_faults(file, like=METRES).select(window={"time": (0, 2000)})


def test_an_axis_whose_units_were_kept_through_arithmetic():
    tone = np.cos(2 * np.pi * MS[:, :, :100] / 200).assign_coords(time=MS.time[:100] / 5)
    seconds = tone.assign_coords(time=("time", tone.time.values / 1000, {"units": "ms"}))
    with pytest.raises(pcdask.PcdaskError, match="seconds and ms"):
        pcdask.instantaneous_frequency(seconds)
    axes = {"inline": "inline", "crossline": "crossline", "vertical": "time"}
    found = pcdask.instantaneous_frequency(pcdask.name_axes(seconds, **axes, units="s"))
    assert float(found.median()) == pytest.approx(25, abs=0.5)
