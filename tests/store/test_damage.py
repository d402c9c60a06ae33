"""Damage is named by every read, and a repair recomputes only what was lost."""

import contextlib
import json
import os
import re
import shutil

import numpy as np
import pytest
import xarray as xr
import zarr
from interference import DISK_FULL
from support import digest

import pcdask
from pcdask._cli.main import main
from pcdask._cluster.base import Threads
from pcdask._files.location import Location
from pcdask._report import Reporter
from pcdask._workflow.files import read_workflow

RUN = {"quiet": True}


def flip(file):
    data = bytearray(file.read())
    data[len(data) // 2] ^= 4
    file.write(bytes(data))


DAMAGE = {
    "deleted": lambda array: (array / "c/1/0/0").remove(),
    "flipped": lambda array: flip(array / "c/1/0/0"),
    "cut": lambda array: (array / "c/1/0/0").write((array / "c/1/0/0").read()[:-9]),
    "misplaced": lambda array: (array / "c/1/0/0").write((array / "c/0/0/0").read()),
}


def verdict(capsys, *arguments):
    status = main(["verify", *map(str, arguments)])
    return status, "".join(capsys.readouterr())


@pytest.mark.slow
@pytest.mark.windows
@pytest.mark.parametrize(
    ("place", "kind"),
    [
        *(("disk", kind) for kind in DAMAGE),
        *(pytest.param("s3", kind, marks=pytest.mark.slow) for kind in ("deleted", "flipped")),
    ],
    indirect=["place"],
)
def test_a_bad_shard_is_refused_named_and_made_again(
    place, segy, kind, cli, capsys, tmp_path, interfere
):
    (source, values), store = segy(), place / "s.zarr"
    pcdask.run(source, store.address, "coherence", **RUN)
    assert verdict(capsys, store) == (0, "amplitude: sound\ncoherence: sound\n")
    DAMAGE[kind](store / "amplitude")
    piece = str(store / "amplitude/c/1/0/0")
    assert piece in cli.refuses("export", store, "amplitude", tmp_path / "out.sgy")
    assert not list(tmp_path.glob("out.sgy*"))
    with pytest.raises(pcdask.PcdaskError, match=re.escape(piece)):
        pcdask.open(store.address).amplitude.compute()
    with pytest.raises(pcdask.PcdaskError, match=re.escape(piece)):
        pcdask.run(store.address, store.address, "envelope", **RUN)
    if kind != "flipped":
        assert (
            json.loads(cli("status", store, "--json"))["variables"]["amplitude"]["state"]
            == "damaged"
        )
    for flags in ([], ["--repair"]):
        status, said = verdict(capsys, store, *flags)
        assert (status, said.count(f"{os.sep}c{os.sep}")) == (1, 1), said
        assert piece in said
    assert "unfinished" in cli.refuses("export", store, "amplitude", tmp_path / "out.sgy")
    written = interfere("write shard").calls
    found = pcdask.run(source, store.address, "coherence", **RUN)
    assert [call[2] for call in written] == ["c/1/0/0"]
    np.testing.assert_array_equal(found.amplitude, values)
    cli("run", store, store, "-a", "coherence")


def test_a_repeated_run_does_not_call_a_damaged_cube_finished(own_store, survey, cli):
    flip(Location.of(own_store / "fusion/c/0/0/0"))
    assert f"{os.path.normpath('fusion/c/0/0/0')} is damaged" in cli.refuses(
        "run", survey, own_store
    )


@pytest.mark.slow
def test_the_loss_or_damage_of_any_file_is_found_and_mended(segy, tmp_path, capsys):
    (source, _), right = segy(), tmp_path / "right.zarr"
    values = pcdask.run(source, right, "coherence", **RUN).compute()
    # The index is only a cache, and the other file only keeps Zarr from warning of a stray folder.
    files = sorted(set(digest(right)) - {"_pcdask/trace_index.npz", "_pcdask/zarr.json"})
    assert len(files) > 30
    for number, name in enumerate(files):
        store = shutil.copytree(right, tmp_path / f"{number}.zarr")
        (store / name).unlink() if number % 2 else (store / name).write_bytes(b"\0" * 40)
        with contextlib.suppress(pcdask.PcdaskError):
            xr.testing.assert_equal(pcdask.open(store).compute(), values)
        assert verdict(capsys, store, "--repair")[0] == 1, name
        xr.testing.assert_equal(pcdask.run(source, store, "coherence", **RUN), values)
        assert verdict(capsys, store)[0] == 0, name


WRONG_INDEX = {
    "lacks a variable": lambda index: index.pop("coherence"),
    "lacks an axis": lambda index: index.pop("time"),
    "swaps two axes": lambda index: index["coherence"].update(
        dimension_names=["crossline", "inline", "time"]
    ),
    "scales the values": lambda index: index["coherence"]["attributes"].update(scale_factor=2),
}


@pytest.mark.parametrize("mended_by", ["repair", "run"])
@pytest.mark.parametrize("kind", WRONG_INDEX)
@pytest.mark.slow
def test_an_index_that_would_mislead_xarray_is_found(segy, tmp_path, capsys, kind, mended_by):
    (source, _), store = segy(), tmp_path / "s.zarr"
    pcdask.run(source, store, "coherence", **RUN)
    right, root = xr.open_zarr(store).compute(), json.loads((store / "zarr.json").read_text())
    WRONG_INDEX[kind](root["consolidated_metadata"]["metadata"])
    (store / "zarr.json").write_text(json.dumps(root))
    status, said = verdict(capsys, store, *["--repair"] * (mended_by == "repair"))
    assert status == 1
    assert f"{store}/zarr.json misdescribes" in said
    if mended_by == "run":
        pcdask.run(source, store, "coherence", **RUN)
    assert verdict(capsys, store)[0] == 0
    xr.testing.assert_identical(xr.open_zarr(store).compute(), right)


@pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:Object at")
def test_an_index_that_zarr_wrote_is_sound(own_store, capsys):
    zarr.consolidate_metadata(own_store)
    assert verdict(capsys, own_store)[0] == 0


def test_a_store_without_its_manifests_is_not_trusted(own_store, cli):
    for file in own_store.glob("_pcdask/manifest*"):
        file.unlink()
    assert "nothing in the store can be checked" in cli.refuses("info", own_store)


def test_a_damaged_shard_of_a_draft_is_not_published(segy, tmp_path, interfere):
    (source, values), store = segy(), tmp_path / "s.zarr"
    with interfere("publish", DISK_FULL), pytest.raises(OSError, match="Injected"):
        pcdask.run(source, store, "amplitude", **RUN)
    flip(Location.of(next(store.glob("_pcdask/drafts/amplitude/*/array/c/0/0/0"))))
    np.testing.assert_array_equal(pcdask.run(source, store, "amplitude", **RUN).amplitude, values)


def test_a_shard_that_vanishes_before_publication(segy, tmp_path, interfere):
    def losing(draft, *_):
        (draft.shards.folder / min(draft.done())).remove()

    interfere("publish", losing)
    with pytest.raises(pcdask.PcdaskError, match="missing or cut short"):
        pcdask.run(segy()[0], tmp_path / "s.zarr", "amplitude", **RUN)


def test_an_export_made_before_a_repair_is_out_of_date(segy, tmp_path, cli, capsys):
    flow, export = tmp_path / "flow.yaml", tmp_path / "out.sgy"
    flow.write_text(f"{{input: {segy()[0]}, output: s.zarr, exports: {{path: out.sgy}}}}")

    def carry_out():
        read_workflow(flow).run(Threads(), Reporter(quiet=True))
        return export.stat().st_ino, export.stat().st_mtime_ns

    first = carry_out()
    assert carry_out() == first
    (tmp_path / "s.zarr/cdp_x/c/0/0").unlink()
    assert "out of date" in verdict(capsys, tmp_path / "s.zarr", "--repair")[1]
    assert carry_out() != first


def test_a_variable_whose_folder_was_deleted_is_made_again(own_store, store, cli):
    shutil.rmtree(own_store / "pc")
    assert not json.loads(cli("status", own_store, "--json"))["finished"]
    assert "pc is missing" in cli.refuses("export", own_store, "pc", own_store.with_suffix(".sgy"))
    np.testing.assert_array_equal(
        pcdask.run(own_store, own_store, "pc", **RUN).pc, pcdask.open(store).pc
    )


@pytest.mark.parametrize("left", [[], ["zarr.json"]], ids=["no _pcdask", "a part of it"])
@pytest.mark.parametrize("name", ["coherence", "trace_mask"])
@pytest.mark.parametrize("cut_to", [None, 0, 100])
def test_a_half_copied_store(own_store, tmp_path, cli, left, name, cut_to):
    shutil.rmtree(own_store / "_pcdask", ignore_errors=True)
    for file in left:
        (own_store / "_pcdask").mkdir()
        shutil.copy(own_store / "zarr.json", own_store / "_pcdask" / file)
    assert "coherence: all there, but its record is missing" in cli("verify", own_store)
    cli("export", own_store, "coherence", tmp_path / "whole.sgy")
    shard = max(path for path in (own_store / name / "c").rglob("*") if path.is_file())
    shard.unlink() if cut_to is None else os.truncate(shard, cut_to)
    before = digest(own_store)
    for command in (
        ("verify", own_store),
        ("verify", own_store, "--repair"),
        ("export", own_store, "coherence", tmp_path / "a.sgy"),
        *[("run", own_store, tmp_path / "b.zarr", "-a", "fusion")] * (name == "coherence"),
    ):
        assert "Copy the whole store again" in cli.refuses(*command)
    assert not json.loads(cli("status", own_store, "--json"))["finished"]
    assert digest(own_store) == before


def test_a_half_copied_store_that_lacks_a_whole_variable(own_store, cli):
    for name in ("_pcdask", "pc"):
        shutil.rmtree(own_store / name)
    assert "incomplete" in cli.refuses("verify", own_store)
