"""A store of a released format must open in every later release. Never rewrite an archive."""

import json
import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import segyio
import xarray as xr
import zarr
from scipy import ndimage
from support import DIMS, ROOT, digest, position, write_cube

import pcdask
from pcdask._attributes.complex_trace import ENVELOPE
from pcdask._attributes.discontinuity import COHERENCE


@pytest.fixture
def first_coherence(monkeypatch):
    """Coherence as the archives' releases defined it, so that their work on it counts as done."""
    defaults = {"method": "eigen", "window": (3, 3, 9), "steering": False}
    parameters = tuple(replace(p, default=defaults[p.name]) for p in COHERENCE.parameters)
    monkeypatch.setitem(vars(COHERENCE), "parameters", parameters)
    monkeypatch.setitem(vars(COHERENCE), "revision", 1)


def unsteered(amplitude):
    return pcdask.coherence(amplitude, steering=False)


def unpacked(name, tmp_path):
    shutil.unpack_archive(ROOT / f"tests/released/{name}.zip", tmp_path / "old.zarr")
    return tmp_path / "old.zarr"


@pytest.mark.parametrize("name", ["format1", "format2"])
def test_a_store_opens_exports_and_takes_more(name, tmp_path, cli, first_coherence):
    store = unpacked(name, tmp_path)
    i, j, k = np.indices((4, 5, 6))
    right = np.where(i + j, 100 * i + 10 * j + k, np.nan)
    found = pcdask.open(store)
    np.testing.assert_array_equal(found.amplitude, right)
    np.testing.assert_array_equal(found.time, 1000 + 4 * np.arange(6))
    np.testing.assert_allclose([found.cdp_x, found.cdp_y], position(i[..., 0], j[..., 0]), atol=0.1)
    np.testing.assert_allclose(found.coherence, unsteered(found.amplitude), atol=1e-5)
    cli("export", store, "amplitude", tmp_path / "out.sgy")
    with segyio.open(tmp_path / "out.sgy", ignore_geometry=True) as file:
        np.testing.assert_array_equal(file.trace.raw[:], right.reshape(-1, 6)[1:])
        assert (file.header[0][189], file.header[0][193]) == (100, 301)
    before = digest(store)
    cli("verify", store)
    cli("run", store, store, "-a", "coherence")
    assert digest(store) == before
    assert np.isfinite(pcdask.run(store, store, ["envelope"], quiet=True).envelope).sum() == 19 * 6
    assert "envelope: sound" in cli("verify", store)
    np.testing.assert_array_equal(xr.open_zarr(store).amplitude, right)


def source_of_the_unfinished_store(path, change=0):
    values = np.sin(np.arange(130 * 3 * 8, dtype="f4") // 5).round(1).reshape(130, 3, 8)
    values[70, 1, 4] += change
    os.utime(write_cube(path, values), (1e9, 1e9))
    return path, xr.DataArray(values, dims=DIMS)


def test_an_ingest_that_format_1_began_is_made_again(tmp_path, cli):
    """Its run was killed with one of two tiles done."""
    store = unpacked("format1_unfinished", tmp_path)
    source, right = source_of_the_unfinished_store(tmp_path / "in.sgy")
    status = json.loads(cli("status", store, "--json"))
    assert status["variables"]["amplitude"]["state"] == "interrupted"
    found = pcdask.run(source, store, ["coherence"], quiet=True)
    np.testing.assert_array_equal(found.amplitude, right)
    np.testing.assert_array_equal(found.coherence, pcdask.coherence(right))
    assert cli("verify", store) == "amplitude: sound\ncoherence: sound\n"
    for same in (store, shutil.copy(source, tmp_path / "copy.sgy")):
        cli("run", same, store, "-a", "coherence")
        assert "Nothing to compute" in cli.stderr
    source_of_the_unfinished_store(source, change=1)
    assert "another input" in cli.refuses("ingest", source, store)


@pytest.fixture
def carried(tmp_path, monkeypatch):
    """Stores that 88b9973 began, and their inputs.

    It made `one` of in.sgy, with coherence, envelope, and `twice` from that envelope. It made
    `beside` of `one`, and `part` of a selection. 9a69c99 added to a copy of `one` from the input
    (`from_input`), and 93a2e94 to another from itself and a user's variable (`from_itself`). Each
    added to `both`. 93a2e94 made `later_beside` of `one`. Their envelope counts as today's.
    """
    monkeypatch.setitem(vars(ENVELOPE), "revision", 1)
    shutil.unpack_archive(ROOT / "tests/released/format1_carried.zip", tmp_path)
    monkeypatch.chdir(tmp_path)


CARRIED_ON = ["one.zarr", "from_input.zarr", "from_itself.zarr", "both.zarr"]


def run(source, store, names, **options):
    return pcdask.run(source, store, names, quiet=True, **options)


def add_more(source, store):
    return run(source, store, ["more=envelope"], parameters={"more.source": "envelope"})


def cubes_of(store):
    return {name: cube.values for name, cube in xr.open_zarr(store).items() if "time" in cube.dims}


def assert_keeps(store, cubes):
    found = pcdask.open(store)
    for name, values in cubes.items():
        np.testing.assert_array_equal(found[name], values)


def assert_reuses_its_envelope(source, store):
    before = digest(store)
    run(source, store, ["envelope"])
    assert digest(store) == before


def change_a_byte(path, at):
    """Its size and time stay, which is all that format 1 knew of it."""
    with open(path, "r+b") as file:
        file.seek(at % os.path.getsize(path))
        file.write(b"A")
    os.utime(path, (1e9, 1e9))


@pytest.mark.parametrize("store", CARRIED_ON)
def test_reading_a_store_that_format_1_began_writes_nothing(carried, cli, store):
    before, cubes = digest(store), cubes_of(store)
    assert_keeps(store, cubes)
    for name in cubes:
        pcdask.export(store, name, f"{name}.sgy")
    assert json.loads(cli("status", store, "--json"))["finished"]
    cli("info", store)
    assert "amplitude: all there" in cli("verify", store)
    add_more(store, "other.zarr")
    assert digest(store) == before
    assert_reuses_its_envelope("in.sgy", store)


@pytest.mark.parametrize("first", ["in.sgy", "itself"])
@pytest.mark.parametrize("store", CARRIED_ON)
def test_a_migration_keeps_every_variable_and_its_input(carried, cli, store, first):
    cubes = cubes_of(store)
    found = add_more(store if first == "itself" else first, store)
    assert_keeps(store, cubes)
    np.testing.assert_array_equal(found.more, pcdask.envelope(found.envelope))
    assert xr.open_zarr(store).attrs["pcdask_format"] == 2
    assert "more: sound" in cli("verify", store)
    assert "outdated" not in cli("status", store)
    for source in (store, "in.sgy"):
        assert_reuses_its_envelope(source, store)
    change_a_byte("in.sgy", -3)
    with pytest.raises(pcdask.PcdaskError, match="another input"):
        run("in.sgy", store, ["envelope"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Left out as unfinished")
def test_a_migration_that_is_stopped_at_any_write_loses_nothing(carried, interfere, cli):
    store = "one.zarr"
    cubes = cubes_of(store)
    is_of_store = lambda _, target, *rest: "/claims/" not in target.address
    with interfere("write", only=is_of_store) as every:
        right = add_more("in.sgy", shutil.copytree(store, "whole.zarr"))
    assert len(every.calls) > 3
    for number in range(len(every.calls)):
        copy = shutil.copytree(store, f"{number}.zarr")
        stopping = interfere("write", KeyboardInterrupt(), after=number, only=is_of_store)
        with stopping, pytest.raises(KeyboardInterrupt):
            add_more("in.sgy", copy)
        assert_keeps(copy, cubes)
        xr.testing.assert_equal(add_more("in.sgy", copy), right)
        cli("verify", copy)


@pytest.mark.parametrize(
    ("at", "cause"),
    [(-3, "samples differ"), (3600 + 235, "trace headers differ"), (100, "textual_header differs")],
)
def test_format_1_is_not_migrated_to_another_input(carried, cli, at, cause):
    before = digest("one.zarr")
    change_a_byte("in.sgy", at)
    assert "holds only if" in cli("run", "in.sgy", "one.zarr", "-a", "envelope", "--dry-run")
    with pytest.raises(pcdask.PcdaskError, match=f"another input.*{cause}"):
        add_more("in.sgy", "one.zarr")
    assert digest("one.zarr") == before
    found = run("in.sgy", "one.zarr", ["amplitude"], overwrite=True)
    assert "envelope" not in found
    xr.testing.assert_equal(found.amplitude, pcdask.open("in.sgy").amplitude)


@pytest.mark.parametrize(
    ("source", "store"),
    [("in.npy", "npy.zarr"), ("one.zarr", "beside.zarr"), ("one.zarr", "later_beside.zarr")],
)
def test_format_1_knows_each_kind_of_input(carried, cli, source, store):
    """Even once an input store has been migrated too."""
    add_more("in.sgy", "one.zarr")
    assert_reuses_its_envelope(source, store)
    run(source, store, ["quadrature"])
    assert_reuses_its_envelope(source, store)
    assert "outdated" not in cli("status", store)


def test_a_selection_of_format_1_is_migrated(carried, cli):
    found = run("in.sgy", "part.zarr", ["coherence"], select={"time": (8, 20)})
    right = pcdask.coherence(pcdask.open("in.sgy").amplitude).sel(time=slice(8, 20))
    np.testing.assert_array_equal(found.coherence, right)
    assert "amplitude: all there" in cli("verify", "part.zarr")


def test_what_no_copy_vouches_for_is_kept_but_not_reused(carried):
    """These stores hold no amplitude, so nothing shows which one their envelope is of."""
    with pytest.raises(pcdask.PcdaskError, match="another input"):
        run("in.sgy", "beside.zarr", ["envelope"])
    cubes = cubes_of("of_foreign.zarr")
    run("foreign.zarr", "of_foreign.zarr", ["coherence"])
    with pytest.raises(pcdask.PcdaskError, match=r"envelope in .*overwrite=True"):
        run("foreign.zarr", "of_foreign.zarr", ["envelope"])
    assert_keeps("of_foreign.zarr", cubes)


def test_format_1_is_out_of_date_once_its_source_is_replaced(carried, cli, first_coherence):
    replacing = {"parameters": {"envelope.source": "coherence"}, "overwrite": True}
    with pytest.warns(pcdask.PcdaskWarning, match="twice in .* is out of date"):
        run("in.sgy", "one.zarr", ["envelope"], **replacing)
    assert "another envelope" in cli.refuses("export", "one.zarr", "twice", "twice.sgy")


@pytest.mark.parametrize("name", ["amplitude", "envelope", "trace_headers"])
def test_an_array_of_format_1_is_repaired_whole(carried, cli, name):
    cubes = cubes_of("one.zarr")
    chunk = min(Path("one.zarr", name).glob("c/*/*/*"))
    chunk.unlink()
    exported = "envelope" if name == "envelope" else "amplitude"
    assert f"{chunk} is missing" in cli.refuses("export", "one.zarr", exported, "a.sgy")
    cli.refuses("verify", "one.zarr", "--repair")
    other = shutil.copy("in.sgy", "other.sgy")
    change_a_byte(other, -3)
    with pytest.raises(pcdask.PcdaskError, match="samples differ"):
        run(other, "one.zarr", ["envelope"])
    found = run("in.sgy", "one.zarr", ["envelope"])
    np.testing.assert_array_equal(found.amplitude, cubes["amplitude"])
    np.testing.assert_allclose(found.envelope, cubes["envelope"], atol=1e-5)
    cli("verify", "one.zarr")
    assert "outdated" not in cli("status", "one.zarr")


@pytest.mark.filterwarnings("ignore::UserWarning:zarr")
def test_a_format_1_store_whose_root_attributes_were_emptied(tmp_path, cli):
    store = unpacked("format1", tmp_path)
    cli("export", store, "coherence", tmp_path / "before.sgy")
    zarr.open_group(store).attrs.put({})
    cli("export", store, "coherence", tmp_path / "after.sgy")
    assert (tmp_path / "before.sgy").read_bytes()[80:] == (tmp_path / "after.sgy").read_bytes()[80:]
    assert "fusion" in pcdask.run(store, store, ["coherence", "fusion"], overwrite=True, quiet=True)


@pytest.mark.slow
@pytest.mark.windows
@pytest.mark.parametrize(
    ("name", "cause"),
    [
        (
            "depth",
            "it had inline 1 to 4, crossline 1 to 5, time 0 to 20 ms, and now has .* depth 0",
        ),
        ("nulls", "its samples differ"),
        ("floats", "its X and Y differ"),
    ],
)
@pytest.mark.filterwarnings("ignore::pcdask.PcdaskWarning")
def test_a_store_whose_input_is_now_read_differently(tmp_path, cli, name, cause):
    """The archive holds three inputs, and the stores that 88b9973 made of them."""
    shutil.unpack_archive(ROOT / "tests/released/format1_misread.zip", tmp_path)
    source, store = tmp_path / f"{name}.sgy", tmp_path / f"{name}.zarr"
    os.utime(source, (1e9, 1e9))
    before = pcdask.open(store).compute()
    with pytest.raises(pcdask.PcdaskError, match=f"out of date.*{cause}.*overwrite=True"):
        pcdask.run(source, store, ["coherence"], quiet=True)
    xr.testing.assert_identical(pcdask.open(store), before)
    found = pcdask.run(source, store, ["coherence"], overwrite=True, quiet=True)
    xr.testing.assert_equal(found.amplitude, pcdask.open(source).amplitude)
    cli("run", source, store, "-a", "coherence")
    assert "Nothing to compute" in cli.stderr


@pytest.fixture
def released(tmp_path):
    """A survey, and the stores and files that 9a69c99 made of it."""
    shutil.unpack_archive(ROOT / "tests/released/format2_faults.zip", tmp_path)
    return tmp_path


@pytest.mark.slow
@pytest.mark.windows
def test_a_store_with_faults_opens_and_exports(released, cli):
    store = released / "faults.zarr"
    found = pcdask.open(store)
    plain = xr.open_zarr(store)
    for name in ("amplitude", "coherence", "fusion", "fault_probability", "fault_id"):
        np.testing.assert_array_equal(found[name], plain[name])
    _, crossline, sample = np.nonzero(found.fault_id.values)
    assert found.fault_id.dtype == np.int32
    assert np.median(abs(crossline - (9.5 + 0.2 * sample))) < 1  # where the fault was planted
    cli("verify", store)
    earlier = (released / "fault_id.sgy").read_bytes()
    cli("export", store, "fault_id", released / "again.sgy")
    assert (released / "again.sgy").read_bytes()[3200:] == earlier[3200:]
    cli("ingest", released / "in.sgy", store)
    assert "Nothing to compute" in cli.stderr
    assert "Warning" not in cli.stderr


@pytest.mark.slow
def test_older_fusion_is_what_the_changelog_says_and_is_replaced_only_if_asked(released, cli):
    store = released / "faults.zarr"
    old = pcdask.open(store).compute()
    again = pcdask.fusion(unsteered(old.amplitude), noise="median", scales=4, min_wavelength=3)
    np.testing.assert_allclose(again, old.fusion, atol=2e-3)
    command = ("run", released / "in.sgy", store, "-a", "fusion")
    assert "--overwrite" in cli.refuses(*command)
    xr.testing.assert_identical(pcdask.open(store).compute(), old)
    cli(*command, "--overwrite")
    right = pcdask.fusion(pcdask.coherence(old.amplitude))
    np.testing.assert_allclose(pcdask.open(store).fusion, right, atol=1e-5)


def test_blocks_of_an_older_revision_are_not_resumed(released):
    found = pcdask.run(released / "in.sgy", released / "unfinished.zarr", ["coherence"], quiet=True)
    np.testing.assert_array_equal(found.coherence, pcdask.coherence(found.amplitude))


def test_an_attribute_that_9a69c99_began_is_resumed(released, capsys, first_coherence):
    """Its run was killed with one of two blocks done."""
    found = pcdask.run(released / "in.sgy", released / "unfinished.zarr", ["coherence"])
    assert "1 of 2 blocks are done" in capsys.readouterr().err
    np.testing.assert_allclose(found.coherence, unsteered(found.amplitude), atol=1e-5)


def test_a_half_copied_store_of_format_1(tmp_path, cli):
    store = unpacked("format1", tmp_path)
    shutil.rmtree(store / "_pcdask")
    cli("export", store, "amplitude", tmp_path / "a.sgy")
    (store / "amplitude/c/0/0/0").unlink()
    assert "is missing" in cli.refuses("export", store, "amplitude", tmp_path / "a.sgy")
    assert "incomplete" in cli.refuses("verify", store)


def test_the_files_that_9a69c99_wrote(released, cli):
    """Its sticks may have been edited, and its faults were not kept, so they are found again."""
    store, sticks = released / "faults.zarr", released / "faults.txt"
    earlier = pd.read_csv(released / "faults.csv")
    before = sticks.read_bytes()
    with pytest.raises(pcdask.PcdaskError, match="keeps no faults"):
        pcdask.read_faults(store)
    assert "--overwrite" in cli.refuses("surfaces", store, "--min-size", 100, "-o", sticks)
    assert sticks.read_bytes() == before
    cli("surfaces", store, "--min-size", 100, "-o", released / "faults.csv", "--overwrite")
    table = pd.read_csv(released / "faults.csv")
    assert set(earlier) <= set(table)
    # That release assumed metres and 2000 m/s, and now each has to be given.
    assert np.isnan(pcdask.read_faults(store, velocity=2000)["Fault_001"].dip)
    assert "new one" in cli.refuses("run", store, store, "--xy-units", "m")
    assert "gives m or ft" in cli.refuses("info", store, "--xy-units", "degrees")
    data = pcdask.open(store, xy_units="m")
    found = pcdask.fault_surfaces(data.fault_probability, min_size=100, velocity=2000)
    for faults in (found, pcdask.read_faults(sticks, like=data.amplitude, velocity=2000)):
        assert faults["Fault_001"].dip == pytest.approx(earlier.dip[0], abs=3)
    assert "--overwrite" in cli.refuses("export", store, "amplitude", released / "fault_id.sgy")


def test_a_selection_of_9a69c99_has_no_record_of_its_margin(released, capsys, first_coherence):
    source, options = released / "in.sgy", {"select": {"time": (1040, 1080)}}
    right = unsteered(pcdask.open(source).amplitude).sel(time=slice(1040, 1080))
    with pytest.warns(pcdask.PcdaskWarning, match="another margin.*It is kept"):
        pcdask.run(source, released / "selection.zarr", ["coherence"], **options)
    assert "Nothing to compute" in capsys.readouterr().err
    store = released / "unfinished_selection.zarr"
    assert list(store.glob("_pcdask/margin-*"))
    found = pcdask.run(source, store, ["coherence"], **options)
    np.testing.assert_array_equal(found.coherence, right)
    assert not list(store.glob("_pcdask/margin-*"))


@pytest.fixture
def edited(tmp_path, monkeypatch):
    """What 93a2e94 made: a tuned model, a store with edited faults, and what it read of them."""
    shutil.unpack_archive(ROOT / "tests/released/format2_edits.zip", tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path / "s.zarr"


def assert_same_table(faults, file):
    earlier = pd.read_csv(file)
    pd.testing.assert_frame_equal(faults.table[list(earlier)], earlier, rtol=1e-3)


def test_a_store_of_93a2e94_opens_with_every_kind_of_edit(edited, cli):
    before = digest(edited)
    faults = pcdask.read_faults(edited)
    actions = [said.split()[0] for said in faults.history]
    assert actions == ["rename", "split", "merge", "drop", "split", "keep"]
    assert_same_table(faults, "expected/table.csv")
    found = pcdask.open(edited)
    with np.load("expected/arrays.npz") as expected:
        np.testing.assert_array_equal(found.fault_id, expected["fault_id"])
        for fault in faults:
            np.testing.assert_allclose(fault.points, expected[fault.name], 0, 1e-3)
    aside = edited / "_pcdask/faults/0d2ba1feaf2a396b"  # they were found with no velocity
    assert pcdask.read_faults(aside).table.dip.isna().all()
    assert_same_table(pcdask.read_faults(aside, velocity=2000), "expected/aside.csv")
    for name in ("amplitude", "coherence", "fusion", "fault_probability", "tuned"):
        cli("export", edited, name, f"{name}.sgy")
        for values in (found[name], pcdask.open(f"{name}.sgy").amplitude):
            np.testing.assert_array_equal(values, xr.open_zarr(edited)[name])
    cli("verify", edited)
    cli("surfaces", edited, "-o", "f.csv", "--overwrite")
    assert pd.read_csv("f.csv").name.tolist() == faults.table.name.tolist()
    assert digest(edited) == before
    for _ in actions:
        faults.undo()
    assert pcdask.read_faults(edited).table.name.tolist() == [f"F00{n}" for n in range(1, 7)]


def test_a_model_of_93a2e94_loads_and_gives_what_it_gave(edited):
    found = pcdask.open(edited).compute()
    assert abs(found.tuned - found.fault_probability).max() > 0.5
    again = pcdask.fault_probability(found.amplitude, model="model.npz")
    np.testing.assert_allclose(again, found.tuned, atol=0.02)


def test_the_faults_of_93a2e94_keep_their_edits_through_a_repair(edited, cli):
    shutil.rmtree(edited / "fault_id/c")
    cli.refuses("verify", edited, "--repair")
    cli("surfaces", edited, "-o", "f.csv")
    assert "An earlier pcdask found these faults" in cli.stderr
    assert_same_table(pcdask.read_faults(edited), "expected/table.csv")
    assert pd.read_csv("f.csv")[["confidence", "support", "throw_coverage"]].isna().all(axis=None)
    np.testing.assert_array_equal(xr.open_zarr(edited).fault_id, pcdask.open(edited).fault_id)


def test_lost_meshes_of_93a2e94_are_not_replaced_by_others_unasked(edited, cli):
    (edited / "_pcdask/faults/d2777e701f44fad0/part-0.npz").unlink()
    assert "Restore it from a copy" in cli.refuses("surfaces", edited, "-o", "f.csv")
    cli("surfaces", edited, "-o", "f.csv", "--overwrite")
    assert pd.read_csv("f.csv").confidence.notna().all()


def test_the_next_edit_draws_the_fault_id_of_93a2e94_from_its_meshes(edited, cli):
    crests = pcdask.open(edited).fault_id.values
    faults = pcdask.read_faults(edited)
    faults.rename(faults[0], "First")
    drawn = xr.open_zarr(edited).fault_id.values
    np.testing.assert_array_equal(drawn, pcdask.open(edited).fault_id)
    for fault in faults:
        distance = ndimage.distance_transform_edt(crests != fault.id)
        assert np.mean(distance[drawn == fault.id] < 2) > 0.9
    assert set(np.unique(drawn)) == set(np.unique(crests))
    assert "fault_id: sound" in cli("verify", edited)
