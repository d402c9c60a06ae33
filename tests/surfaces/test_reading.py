"""Interpreters' sticks, and pcdask's own files."""

import numpy as np
import pandas as pd
import pytest
from support import position
from surfaces.shapes import plane, ridges

import pcdask

LIKE = ridges(plane(56, 60, 0, 0.25))
# A plane that moves 0.25 traces with each sample, on inlines that were picked out of order.
STICKS = [[(i, 49 + 0.25 * k, k) for k in (8, 40, 80)] for i in (50, 10, 90)]


def rows(z=lambda k: 1000 + 4 * k):
    for stick, points in enumerate(STICKS):
        for node, (i, j, k) in enumerate(points):
            yield stick, node, 100 + i, round(j), *position(i, j), z(k)


def charisma(name="Main fault 2", lines=None, **options):
    return "".join(
        f"INLINE- {lines or i:10d} {lines or j:10d} {x:15.5f} {y:15.5f} {z:15.5f} "
        f"{name} {stick + 1}\n"
        for stick, _, i, j, x, y, z in rows(**options)
    )


def opendtect(**options):
    return "".join(f"{x:.3f}\t{y:.3f}\t{z}\t{s}\t{n}\n" for s, n, _, _, x, y, z in rows(**options))


def landmark(domain="TIME", **options):
    return "".join(
        f"{x:12.3f}{y:12.3f}{z:12.3f}163 129 237  1 {node + 1}"
        f"{'Main fault 2':<50} UNKNOWN   STAT {domain}\n"
        for _, node, _, _, x, y, z in rows(**options)
    )


def read(text, folder, **options):
    (path := folder / "Main fault 2.txt").write_bytes(text.encode())
    return pcdask.read_faults(path, **options)


@pytest.mark.parametrize("write", [charisma, opendtect, landmark])
@pytest.mark.parametrize("scale", [1, -1, 0.001, -0.001])
def test_each_format_with_negative_z_and_seconds(write, scale, tmp_path):
    faults = read(write(z=lambda k: scale * (1000 + 4 * k)), tmp_path, like=LIKE, velocity=2000)
    (fault,) = faults
    assert fault.name == "Main fault 2"
    right = np.reshape(STICKS, (-1, 3)) * (1, 1, 4) + (100, 0, 1000)
    np.testing.assert_allclose(fault.lines, right, 0, 0.01)
    assert (fault.length, fault.height, fault.area) == pytest.approx(
        (2000, 288, 2000 * 534.3), 0.001
    )
    assert (fault.dip, fault.dip_azimuth) == pytest.approx((32.6, 70), abs=0.1)
    assert float(LIKE.where(faults.fault_id == 1).min()) > 0.8
    assert int(faults.fault_id.sum()) == fault.size >= 81 * 73


@pytest.mark.parametrize("lines", [2147483647, 1])
def test_line_numbers_that_are_missing_or_wrong(lines, tmp_path):
    assert read(charisma(lines=lines), tmp_path, like=LIKE)[0].lines[0, 0] == pytest.approx(
        150, abs=0.01
    )
    alone = read(charisma(lines=lines), tmp_path)
    assert np.isnan(alone[0].inline) and alone[0].dip_azimuth == pytest.approx(70, abs=0.1)
    alone.save(tmp_path / "again.txt")
    assert (tmp_path / "again.txt").read_text().split()[1] == "2147483647"


def test_sticks_that_a_spreadsheet_has_saved(tmp_path):
    text = "INLINE-;1;2;606 955,07;8 149 742,78;{};F 1;1\r\n"
    (fault,) = read("\ufeff" + text.format("653,2") + text.format("1 003"), tmp_path)
    assert fault.name == "F 1"
    np.testing.assert_allclose(fault.points, [[606955.07, 8149742.78, z] for z in (653.2, 1003)])
    with pytest.warns(pcdask.PcdaskWarning, match="holds no faults"):
        assert not read("", tmp_path)


@pytest.mark.parametrize(
    "row",
    [
        "INLINE- 1 2 606,955.07 8,149,742.78 {} {} 1",
        "INLINE-\t1\t2\t606955.07\t8149742.78\t{}\t{}\t1",
        'INLINE-,1,2,606955.07,8149742.78,"{}",{},1',
        "INLINE-;1;2;606955.07;8149742.78;{};{};1",
    ],
)
@pytest.mark.parametrize("name", ["F 1", "12"])
def test_a_comma_between_thousands_is_no_decimal_mark(row, name, tmp_path):
    (fault,) = read("\n".join(row.format(z, name) for z in ("980", "1,080")), tmp_path)
    assert fault.name == name
    np.testing.assert_allclose(fault.points, [[606955.07, 8149742.78, z] for z in (980, 1080)])


def test_a_comma_that_may_be_either_is_refused(tmp_path):
    with pytest.raises(pcdask.PcdaskError, match="'1,080' may be decimal"):
        read("606955;8149742;1,080;0;0\n606965;8149742;1,120;0;1\n", tmp_path)


def test_a_survey_with_no_xy_goes_by_line_numbers(tmp_path):
    bare = LIKE.drop_vars(["cdp_x", "cdp_y"])
    assert read(charisma(), tmp_path, like=bare)[0].lines[0].tolist() == [150, 51, 1032]
    with pytest.raises(pcdask.PcdaskError, match="lacks line numbers"):
        read(opendtect(), tmp_path, like=bare)


@pytest.mark.parametrize(
    ("text", "like", "message"),
    [
        (charisma(), LIKE.assign_coords(cdp_x=LIKE.cdp_x + 90_000), "another survey"),
        (charisma(z=lambda k: 3000 + k), LIKE, "runs from 3008 to 3080"),
        (landmark("DEPTH"), LIKE, "is in depth, and the survey in time"),
        (charisma() + "INLINE- 1 2 3\n", None, "line 10: expected 7 numbers"),
        (charisma().replace("1160.00000", "1e30"), None, "far from all the others"),
        (landmark().split("\n", 1)[1], None, "has not begun"),
        ("100 300 500000.0 6000000 1040\n100 301 500025.0 6000000 1044\n", None, "no sticks"),
        ("500000.0 6000000 1040 7 0\n500025.0 6000000 1044 7 5\n", None, "nodes"),
        ("y x z stick node\n" + opendtect(), LIKE, "another survey"),
        ("#N/A" + opendtect()[10:], None, "line 1, has no number for x"),
        ("about " + opendtect(), None, "line 1: expected 5 numbers"),
        ("INLINE- 1 2 606 955.07 8 149 742.78 653.2 F 1\n", None, "holds no sticks"),
        ("name,id,inline,crossline\n", None, "table of faults"),
        ("GOCAD TSurf 1\nVRTX 1 0 0 0\nTRGL 1 2 3\nEND\n", None, "known vertices"),
        ("GOCAD TSurf 1\nVRTX 1 0 0 0\n", None, "whole TSurf"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_what_is_wrong_is_named(text, like, message, tmp_path):
    with pytest.raises(pcdask.PcdaskError, match=message):
        read(text, tmp_path, like=like)


def test_our_own_files_come_back(tmp_path):
    found = pcdask.fault_surfaces(
        ridges(plane(56, 30, 20, 0.2), plane(56, 90, -30, -0.1)), velocity=2400
    )
    for written, path in (("f.txt",) * 2, ("f.ts",) * 2, ("each/{name}.ts", "each")):
        found.save(tmp_path / written)
        for like in (LIKE, None):
            table = pcdask.read_faults(tmp_path / path, like=like, velocity=2400).table
            has_units = like is not None or path != "f.txt"
            columns = [
                "name",
                "strike",
                "length",
                "height",
                *(["dip", "slope"] if has_units else []),
            ]
            pd.testing.assert_frame_equal(table[columns], found.table[columns], rtol=0.03)


def test_picks_are_edited_and_their_names_stay_text(tmp_path):
    faults = read(charisma("=cmd|' /C calc'!A0,") + charisma("../up"), tmp_path, like=LIKE)
    faults.save(tmp_path / "f.csv")
    assert pd.read_csv(tmp_path / "f.csv").name[0] == "'=cmd|' /C calc'!A0,"
    faults.save(tmp_path / "each/{name}.ts")
    assert len(list((tmp_path / "each").iterdir())) == 2
    first, second = faults.split("../up", inline=170)
    assert (len(first.sticks()), len(second.sticks())) == (2, 1)
    assert len(faults.merge(first, second).sticks()) == 3
    with pytest.raises(pcdask.PcdaskError, match="is ever replaced"):
        faults.save(tmp_path / "Main fault 2.txt", overwrite=True)


@pytest.mark.parametrize(
    ("file", "names", "points", "last"),
    [
        ("charisma_petrel_head.ascii", ["WC_1"], 9, (606745.63474, 8150520.76636, 1071.0135)),
        ("opendtect_head.txt", ["opendtect_head"], 4, (624536.0625, 6074129, 509.341)),
        ("charisma_no_lines.txt", ["Example_fault"], 23, None),
        (
            "landmark_head.dat",
            ["ST10010_2013b_171013_a_update", "Volve_F19_2011"],
            7,
            (434658.283, 6481063.525, 2987.701),
        ),
    ],
)
def test_real_exports(shared, file, names, points, last):
    faults = pcdask.read_faults(shared / "sticks" / file)
    assert faults.table.name.tolist() == names
    assert sum(len(fault.points) for fault in faults) == points
    assert last is None or faults[-1].points[-1] == pytest.approx(last, abs=0.001)
    with pytest.raises(pcdask.PcdaskError, match="another survey"):
        pcdask.read_faults(shared / "sticks" / file, like=LIKE)
