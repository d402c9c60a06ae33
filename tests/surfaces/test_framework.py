"""Faults that a store keeps: choosing, editing, and finding them again."""

import json
import shutil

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
from pcdask._faults.finding import tasks
from pcdask._store import faults as stored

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
def no_linking(monkeypatch):
    monkeypatch.setattr(tasks, "find_crests", None)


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
    assert faults[:2] + faults[2:] == list(faults) and isinstance(faults[::-1], list)
    with pytest.raises(pcdask.PcdaskError, match="3 values, for 2 faults"):
        faults[1:][table.throw > 1]
    with pytest.raises(pcdask.PcdaskError, match="Did you mean 'Fault_00"):
        faults["Falt_001"]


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
    before, found = digest(store), pcdask.read_faults(store)
    ids, table = found.fault_id.values, found.table
    for edit in (f"merge {SHORT} {DEEP}", f"split {LONG} inline=150", f"rename {SHORT} Main"):
        cli("edit", store, *edit.split())
    faults = pcdask.read_faults(store)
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
    assert "--min-size 300" in cli.refuses("surfaces", store, "-o", "f.csv")
    cli("surfaces", store, "-o", "f.csv", "--overwrite")
    folder = cli.stderr.partition("opens them at ")[2].partition(",")[0]
    assert names(pcdask.read_faults(store))[0] == LONG
    assert names(pcdask.read_faults(folder))[0] == "Main"
    cli("surfaces", store, "-o", "f.csv", "--min-size", 300)
    assert pd.read_csv("f.csv").name[0] == "Main"
    cli("ingest", survey, store, "--overwrite")  # another survey altogether
    assert "set aside" in cli.stderr
    assert pcdask.read_faults(folder)["Main"].points.shape[1] == 3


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
    cli("surfaces", store, "-o", "f.txt", "--min-size", 300)
    assert digest(store / "_pcdask/faults") == before
    cli("verify", store)


@pytest.mark.slow
@pytest.mark.windows
def test_faults_on_object_storage(linked, s3, cli, tmp_path):
    s3.put(str(linked), "bucket/framework.zarr", recursive=True)
    url = "s3://bucket/framework.zarr"
    cli("surfaces", url, "-o", tmp_path / "f.txt")
    cli("edit", url, "drop", LONG)
    assert names(pcdask.read_faults(url)) == [SHORT, DEEP]
