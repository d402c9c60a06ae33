"""Faults that a store keeps: choosing, editing, and finding them again."""

import json
import shutil
from pathlib import Path

import cloudpickle
import numpy as np
import pandas as pd
import pytest
import shapefile
import xarray as xr
from support import digest, position
from surfaces.shapes import plane, ridges, seismic

import pcdask
from pcdask._cli.main import main
from pcdask._cluster.base import Threads
from pcdask._report import Reporter
from pcdask._structure.faults import stored
from pcdask._workflow.files import read_workflow

LONG, SHORT, DEEP = "Fault_001", "Fault_002", "Fault_003"


@pytest.fixture(scope="module")
def linked(tmp_path_factory):
    """A long fault, a shorter one on the first inlines, and a small deep one on the last."""
    truths = plane(56, 25, 0, 0.15), plane(56, 60, 0, -0.15), plane(56, 95, 0, 0.15)
    short = lambda i, j, k: np.where(i < 60, truths[1](i, j, k), 99)
    deep = lambda i, j, k: np.where((i > 70) & (k > 50), truths[2](i, j, k), 99)
    cubes = {
        "amplitude": seismic(truths, (6, -3, 2)),
        "fault_probability": ridges(truths[0], short, deep),
    }
    store = tmp_path_factory.mktemp("framework") / "s.zarr"
    pcdask.run(xr.Dataset(cubes), store, ["amplitude"], quiet=True)
    assert main(["surfaces", str(store), "-o", f"{store}.csv", "--min-size", "300"]) == 0
    return store


@pytest.fixture
def store(linked, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return shutil.copytree(linked, tmp_path / "s.zarr")


@pytest.fixture
def no_linking(interfere):
    interfere("find crests", AssertionError("It searched again"))


def names(faults):
    return [fault.name for fault in faults]


@pytest.mark.slow
@pytest.mark.windows
def test_the_store_has_what_the_function_finds_and_opens_lazily(store, monkeypatch):
    data = pcdask.open(store)
    right = pcdask.fault_surfaces(data.fault_probability, amplitude=data.amplitude, min_size=300)
    read, read_arrays = [], stored.read_arrays
    monkeypatch.setattr(stored, "read_arrays", lambda f: read.append(f.name) or read_arrays(f))
    faults = pcdask.read_faults(store)
    pd.testing.assert_frame_equal(faults.table, right.table)
    assert set(read) == {"catalogue.npz"}
    np.testing.assert_array_equal(faults[DEEP].points, right[2].points)
    np.testing.assert_array_equal(faults.fault_id, right.fault_id)
    assert pcdask.read_faults(store, velocity=4000)[0].dip == pytest.approx(
        np.degrees(np.arctan2(8, 3.75)), abs=1
    )


def test_with_no_velocity_the_slope_stands_in_for_the_dip(store, cli):
    cli("surfaces", store, "--keep", "slope=1000:1150", "-o", "a.csv")
    assert "Dips and areas are blank. They need a velocity" in cli.stderr
    table = pd.read_csv("a.csv")
    assert table.slope.tolist() == pytest.approx([4 / (0.15 * 0.025)] * 3, rel=0.05)
    assert table[["dip", "area"]].isna().all(axis=None)
    assert "--velocity" in cli.refuses("surfaces", store, "--keep", "dip=40:", "-o", "b.csv")
    cli("report", store, "-o", "r.html")
    page = Path("r.html").read_text("utf-8")
    assert ">slope<" in page and ">dip<" not in page and "2000 m/s" not in page


def test_parts_do_all_that_the_whole_does(store):
    faults = pcdask.read_faults(store)
    table = faults.table
    assert faults["Fault_2"].strike == table.strike[1] and SHORT in faults
    parts = (
        faults[table.throw < 18],
        faults[table.sort_values("length").throw < 18],
        faults[[SHORT, DEEP]],
        faults[table.query("id > 1")],
        faults[1:],
        faults.select(throw=(None, 18)),
    )
    for part in parts:
        assert part.table.name.tolist() == [SHORT, DEEP]
        assert np.unique(part.fault_id).tolist() == [0, 2, 3]
        assert names(part[part.table.length > 1200]) == [SHORT]
        part.save("part.txt")
        assert names(pcdask.read_faults("part.txt")) == [SHORT, DEEP]
    pcdask.plot(pcdask.open(store).amplitude, surfaces=faults[1:])
    assert [*faults[:2], *faults[2:]] == list(faults) == list(faults[::-1])[::-1]
    with pytest.raises(pcdask.PcdaskError, match="3 values, for 2 faults"):
        faults[1:][table.throw > 1]
    with pytest.raises(pcdask.PcdaskError, match="Did you mean 'Fault_00"):
        faults["Falt_001"]
    with pytest.raises(pcdask.PcdaskError, match="Say where to split"):
        faults.split(LONG, z=200)
    with pytest.raises(pcdask.PcdaskError, match="The cut is in depth, and the survey in time"):
        faults.split(LONG, depth=200)


def outline(i, j):
    return [position(i[a], j[b]) for a, b in ((0, 0), (0, 1), (1, 1), (1, 0), (0, 0))]


@pytest.mark.parametrize(
    ("flags", "kept"),
    [
        ("--keep length=1200:", [LONG, SHORT]),
        ("--keep length=:2000 --keep z=1000:1200", [SHORT]),
        ("--keep name=Fault_003,Fault_1", [LONG, DEEP]),
        ("--keep name=*2 --keep sense=normal", [SHORT]),
        ("--keep id=1,3", [LONG, DEEP]),
        ("--keep dip_azimuth=350:100", [LONG, DEEP]),
        ("--inline 180: --time :1100", [LONG]),
        ("--crossline 50: --time 1301:1302", [SHORT, DEEP]),
        ("--top 1000 --base h.txt", [LONG, SHORT]),
        *[(f"--polygon p.{end}", [DEEP]) for end in ("txt", "geojson", "shp", "zmap")],
        ("--polygon lines.txt", [SHORT]),
    ],
)
def test_choosing_does_not_link_again(store, tmp_path, cli, no_linking, flags, kept):
    picks = (f"{i} {j} 1120\n" for i in range(100, 212, 3) for j in range(0, 121, 3))
    (tmp_path / "h.txt").write_text("inline crossline time\n" + "".join(picks))
    rings = [
        outline((65, 120), (5, 115)),
        outline((65.1, 119), (10, 40)),
    ]  # a hole for the long one
    (tmp_path / "p.txt").write_text(
        "".join(f"{x} {y} 0\n" for r in rings for x, y in [*r, (999, 999)])
    )
    (tmp_path / "p.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": rings}))
    rows = (f"{x} {y} 0 {n}\n" for n, ring in enumerate(rings) for x, y in ring)
    (tmp_path / "p.zmap").write_text("@FREE POINT, DATA, 80, 1\n@\n" + "".join(rows))
    with shapefile.Writer("p") as writer:
        writer.field("name")
        writer.poly([rings[0][::-1], rings[1]])
        writer.record("licence")
    (tmp_path / "lines.txt").write_text("inline,crossline\n110,50\n110,70\n130,60\n")
    before = digest(store)
    cli("surfaces", store, "-o", "f.csv", *flags.split())
    assert pd.read_csv("f.csv").name.tolist() == kept
    assert digest(store) == before


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--keep lenght=1:", "Did you mean 'length'"),
        ("--keep length=1500", "write length=1500:"),
        ("--keep length=9:1", "smaller number first"),
        ("--keep length", "such as length=1500:"),
        ("--keep length=1: --keep length=:9", "each name once"),
        ("--keep name=Fault_009", "Unknown fault"),
        ("--polygon absent.txt", "not a file"),
        ("--polygon far.txt", "outside the survey"),
    ],
)
def test_a_bad_choice_is_named(store, tmp_path, cli, flags, message):
    (tmp_path / "far.txt").write_text("900000 100000\n900100 100000\n900000 100100\n")
    assert message in cli.refuses("surfaces", store, "-o", "f.csv", *flags.split())


def test_choosing_in_a_workflow(store, tmp_path, cli, no_linking):
    entry = {"min_size": 300, "keep": {"length": [1200, None]}, "window": {"crossline": "50:"}}
    flow = {"input": "s.zarr", "output": "s.zarr", "surfaces": entry | {"path": "ts/{name}.ts"}}
    (tmp_path / "w.yaml").write_text(json.dumps(flow))
    cli("workflow", "w.yaml")
    assert [file.name for file in (tmp_path / "ts").iterdir()] == [f"{SHORT}.ts"]


@pytest.mark.slow
@pytest.mark.windows
def test_edits_are_kept_shown_everywhere_and_undone(store, cli, no_linking):
    before, found = digest(store), pcdask.read_faults(store, velocity=2000)
    ids, table = found.fault_id.values, found.table
    for edit in (f"merge {SHORT} {DEEP}", f"split {LONG} inline=150", f"rename {SHORT} Main"):
        cli("edit", store, *edit.split())
    faults = pcdask.read_faults(store, velocity=2000)
    assert names(faults) == [LONG, "Main", f"{LONG}_2"]
    assert faults["Main"].area == pytest.approx(table.area[1:].sum())
    assert faults[0].area + faults[2].area == pytest.approx(table.area[0])
    assert (faults[0].lines[:, 0].max(), faults[2].lines[:, 0].min()) == pytest.approx((150, 150))
    assert faults[2].throw == pytest.approx(24, abs=2)
    right = np.where(ids == 3, 2, ids)
    right[51:][right[51:] == 1] = 4
    cli("export", store, "fault_id", "id.sgy")
    for values in (
        faults.fault_id,
        pcdask.open(store).fault_id,
        pcdask.open("id.sgy").amplitude.fillna(0),
    ):
        np.testing.assert_array_equal(values, right)
    np.testing.assert_array_equal(pcdask.open(store).fault_id[1::7, ::3], right[1::7, ::3])
    found.drop(LONG)  # it was opened before the other edits
    cli("surfaces", store, "-o", "f.csv", "--min-size", 300)
    assert pd.read_csv("f.csv").name.tolist() == ["Main", f"{LONG}_2"]
    assert cli("edit", store, "history").splitlines()[-1] == f"drop {LONG}"
    for _ in range(4):
        cli("edit", store, "undo")
    assert digest(store) == before
    for edit, message in {
        "undo": "no edit",
        f"merge {LONG}": "two or more",
        f"split {DEEP} inline=120": "reaches from 17",
        f"split {DEEP} 120": "Write it as",
        f"rename {LONG} fault_002": "Another fault",
        f"rename {LONG} =1+1": "a letter",
    }.items():
        assert message in cli.refuses("edit", store, *edit.split())
    assert digest(store) == before


def test_a_store_with_edited_faults_can_be_sent_to_workers(store):
    faults = pcdask.read_faults(store)
    found = faults.fault_id.compute(scheduler="sync")
    faults.drop(SHORT)
    for lazy in (faults.fault_id, pcdask.open(store).fault_id):
        np.testing.assert_array_equal(
            cloudpickle.loads(cloudpickle.dumps(lazy)), found.where(found != 2, 0)
        )


def test_edits_are_never_lost_when_the_faults_are_found_again(store, survey, cli):
    pcdask.read_faults(store).rename(LONG, "Main")
    assert "--min-size 300" in cli.refuses("surfaces", store, "-o", "f.csv", "--min-size", 400)
    cli("surfaces", store, "-o", "f.csv", "--min-size", 400, "--overwrite")
    folder = cli.stderr.partition("opens them at ")[2].partition(",")[0]
    assert names(pcdask.read_faults(store))[0] == LONG
    pcdask.read_faults(folder).rename(SHORT, "Second")
    assert names(pcdask.read_faults(folder))[:2] == ["Main", "Second"]
    cli("surfaces", store, "-o", "f.csv", "--min-size", 300)
    assert pd.read_csv("f.csv").name.tolist()[:2] == ["Main", "Second"]
    cli("ingest", survey, store, "--overwrite")  # another survey altogether
    assert "set aside" in cli.stderr
    assert pcdask.read_faults(folder)["Main"].points.shape[1] == 3
    pcdask.read_faults(shutil.copytree(folder, "copied")).drop("Second")
    assert names(pcdask.read_faults("copied")) == ["Main", DEEP]


@pytest.mark.parametrize("file", ["catalogue.npz", "part-0.npz"])
def test_damaged_faults_are_named_and_found_again_with_their_edits(store, cli, file):
    pcdask.read_faults(store).rename(LONG, "Main")
    before = digest(store / "_pcdask/faults")
    (path,) = store.glob(f"_pcdask/faults/*/{file}")
    data = bytearray(path.read_bytes())
    data[100] ^= 1  # in the first array
    path.write_bytes(data)
    with pytest.raises(pcdask.PcdaskError, match=f"{file} is missing or damaged"):
        pcdask.read_faults(store).save("f.txt")
    cli.refuses("verify", store, "--repair")
    assert "been edited" in cli.refuses("surfaces", store, "-o", "f.txt", "--threshold", 0.6)
    cli("surfaces", store, "-o", "f.txt")
    assert digest(store / "_pcdask/faults") == before
    cli("verify", store)


@pytest.mark.parametrize("lost", ["fault_id", "fault_id/c", "_pcdask/tables"])
def test_edits_outlast_the_loss_of_fault_id(store, cli, lost):
    pcdask.read_faults(store).rename(LONG, "Main")
    if lost == "_pcdask/tables":
        manifest = json.loads((store / "_pcdask/manifest.json").read_text())
        (store / lost / manifest["records"]["fault_id"]["table"]).unlink()
    else:
        shutil.rmtree(store / lost)
    cli.refuses("verify", store, "--repair")
    cli("surfaces", store, "-o", "f.csv")
    assert pd.read_csv("f.csv").name.tolist() == ["Main", SHORT, DEEP]


def test_faults_are_not_found_again_without_an_amplitude_that_awaits_its_repair(store, cli):
    (store / "amplitude/c/0/0/0").unlink()
    cli.refuses("verify", store, "--repair")
    assert "amplitude in" in cli.refuses("surfaces", store, "-o", "f.csv")


def test_measures_are_stored_by_name(store):
    """As a release would leave them that has one column more and one less, in another order."""
    right = pcdask.read_faults(store).table
    (file,) = store.glob("_pcdask/faults/*/catalogue.npz")
    with np.load(file) as opened:
        arrays = dict(opened)
    about = json.loads(str(arrays["about"]))
    columns = dict(zip(about["measures"], arrays["measures"].T, strict=True))
    columns["novel"] = 7 * columns.pop("length")
    about["measures"] = sorted(columns)
    measures = np.column_stack([columns[name] for name in about["measures"]])
    np.savez(file, **arrays | {"about": json.dumps(about), "measures": measures})
    pd.testing.assert_frame_equal(pcdask.read_faults(store).table, right, rtol=1e-3)


def test_undo_leaves_the_edits_of_another_editor(store):
    mine, theirs = pcdask.read_faults(store), pcdask.read_faults(store)
    mine.rename(LONG, "Mine")
    theirs.merge(SHORT, DEEP)
    mine.undo()
    with pytest.raises(pcdask.PcdaskError, match="no edit to undo"):
        mine.undo()
    assert pcdask.read_faults(store).history == [f"merge {SHORT} {DEEP}"]
    mine.split(LONG, inline=150)
    theirs.rename(f"{LONG}_2", "Theirs")
    with pytest.raises(pcdask.PcdaskError, match=r"built on it with 'rename .* Theirs'"):
        mine.undo()
    for _ in range(2):
        pcdask.read_faults(store).undo()
    with pytest.raises(pcdask.PcdaskError, match=r"undone 'split.* already"):
        mine.undo()
    assert names(pcdask.read_faults(store)) == [LONG, SHORT]


def test_an_edit_acts_on_the_fault_that_its_editor_saw(store):
    mine, theirs = pcdask.read_faults(store), pcdask.read_faults(store)
    seen = mine[DEEP]
    theirs.rename(LONG, "Main")
    theirs.rename(SHORT, LONG)
    theirs.drop(DEEP)
    mine.drop(LONG)
    theirs.rename(LONG, DEEP)
    with pytest.raises(pcdask.PcdaskError, match="dropped or merged since"):
        mine.drop(seen)
    assert [fault.id for fault in pcdask.read_faults(store)] == [2]


def test_a_slice_has_the_edits_that_are_made_after_it(store):
    part = pcdask.read_faults(store)[:2]
    part.rename(LONG, "Main")
    part.drop(SHORT)
    part.save("f.csv")
    assert pd.read_csv("f.csv").name.tolist() == names(part) == ["Main"]


def test_a_new_prefix_gives_no_two_faults_one_name(store, cli):
    cli("edit", store, "rename", LONG, "f002")
    cli("surfaces", store, "--prefix", "F", "-o", "f.csv")
    assert pd.read_csv("f.csv").name.tolist() == ["f002", "F002_2", "F003"]
    cli("edit", store, "undo")
    assert names(pcdask.read_faults(store)) == ["F001", "F002", "F003"]


def test_a_long_chain_of_merges(tmp_path):
    corners = [(i, z) for i in (1, 2) for z in (1000, 1100)]
    rows = (
        f"INLINE- {i} {n} {25 * i} {25 * n} {z} F{n} {i}\n" for n in range(600) for i, z in corners
    )
    (tmp_path / "p.txt").write_text("".join(rows))
    faults = pcdask.read_faults(tmp_path / "p.txt")
    for n in range(1, 600):
        faults.merge("F0", f"F{n}")
    assert (len(faults.table), len(faults[0].points)) == (1, 2400)
    faults.undo()
    assert names(faults) == ["F0", "F599"]


@pytest.mark.slow
@pytest.mark.windows
def test_the_store_remembers_how_its_faults_were_found_and_measured(store, tmp_path, cli):
    usual = pcdask.read_faults(store, velocity=2000).table
    cli("surfaces", store, "--threshold", 0.8, "-o", "a.csv")
    cli("surfaces", store, "--velocity", 4000, "-o", "a.csv")
    right = pd.read_csv("a.csv")
    assert min(right.dip) > max(usual.dip) + 5
    assert min(right.mean_probability) > 0.8 and right.area[0] != usual.area[0]
    before = digest(store)
    cli("surfaces", store, "-o", "b.csv")
    assert "remembers --threshold 0.8 --min-size 300 --velocity 4000" in cli.stderr
    flow = {"input": "s.zarr", "output": "s.zarr", "surfaces": {"path": "c.csv"}}
    (tmp_path / "w.yaml").write_text(json.dumps(flow))
    read_workflow("w.yaml").run(Threads(), Reporter(quiet=True))
    pcdask.read_faults(store).save("d.csv")
    for name in ("b.csv", "c.csv", "d.csv"):
        pd.testing.assert_frame_equal(pd.read_csv(name), right)
    assert digest(store) == before
    cli("surfaces", store, "--variable", "amplitude", "--min-size", 10**8, "-o", "e.csv")
    assert json.loads(pcdask.open(store).fault_id.parameters)["threshold"] is None
    for level in (0.8, "auto"):
        cli("surfaces", store, "--variable=fault_probability", "--threshold", level, "-o", "e.csv")
    assert json.loads(pcdask.open(store).fault_id.parameters)["threshold"] is None
    assert "--velocity 4000" in cli.stderr


@pytest.mark.slow
def test_a_workflow_of_two_searches_means_the_same_when_it_is_repeated(store, tmp_path):
    entries = [{"path": "a.csv"}, {"path": "b.csv", "min_size": 5000, "velocity": 4000}]
    flow = {"input": "s.zarr", "output": "s.zarr", "surfaces": entries}
    (tmp_path / "w.yaml").write_text(json.dumps(flow))
    for _ in range(2):
        read_workflow("w.yaml").run(Threads(), Reporter(quiet=True))
        every, large = pd.read_csv("a.csv"), pd.read_csv("b.csv")
        assert (len(every), len(large)) == (3, 2)
        assert every.dip[0] == large.dip[0]


@pytest.mark.slow
@pytest.mark.windows
def test_faults_on_object_storage(linked, s3, cli, tmp_path):
    s3.put(str(linked), "bucket/framework.zarr", recursive=True)
    url = "s3://bucket/framework.zarr"
    cli("surfaces", url, "-o", tmp_path / "f.txt")
    cli("edit", url, "drop", LONG)
    assert names(pcdask.read_faults(url)) == [SHORT, DEEP]
