"""Errors that pass, errors that last, and long passes that resume."""

import errno
import os
import subprocess
import threading

import numpy as np
import pytest
import xarray as xr
from support import PCDASK, digest, noise, write_cube

import pcdask
from pcdask._cluster.base import Capacity, Threads
from pcdask._files import resumable
from pcdask._files.outputs import CommandFiles
from pcdask._formats.segy import reader, writer


def run(source, output, names=("envelope", "coherence"), **options):
    return pcdask.run(source, output, names, quiet=True, **options)


@pytest.mark.parametrize("step", ["write block", "move", "save manifest", "read headers"])
@pytest.mark.parametrize("code", [errno.EIO, errno.ESTALE])
@pytest.mark.slow
def test_errors_that_pass_on_workers_and_in_the_driver(survey, tmp_path, step, code, interfere):
    run(survey, tmp_path / "right.zarr")
    calls = interfere(step, OSError(code, os.strerror(code)), at=(0, 4)).calls
    run(survey, tmp_path / "out.zarr")
    assert len(calls) > 1
    assert digest(tmp_path / "out.zarr") == digest(tmp_path / "right.zarr")


@pytest.mark.parametrize(
    ("code", "tries", "message"),
    [
        (errno.ENOSPC, 1, "disk is full"),
        (errno.EACCES, 1, "permissions"),
        (errno.EIO, 4, "4 tries"),
    ],
)
def test_errors_that_last(survey, tmp_path, cli, code, tries, message, interfere):
    calls = interfere("write block", OSError(code, os.strerror(code))).calls
    assert message in cli.refuses("ingest", survey, tmp_path / "out.zarr")
    assert len(calls) == tries
    assert message in cli("status", tmp_path / "out.zarr")


@pytest.mark.slow
def test_a_killed_export_resumes_and_leaves_nothing(store, tmp_path, interfere, monkeypatch):
    program = f"""
import itertools, os, pcdask
from pcdask._files import resumable
from pcdask._formats.segy import writer
writer._TILE_BYTES, resumable._SYNC_SECONDS = 400 * 90 * 10, 0
count, lines = itertools.count(), writer._Writer.lines
writer._Writer.lines = lambda *a: os._exit(9) if next(count) == 4 else lines(*a)
pcdask.export({str(store)!r}, "pc", "out.sgy")
"""
    monkeypatch.setattr(writer, "_TILE_BYTES", 400 * 90 * 10)
    tiles = interfere("export tile").calls
    for name, is_resumed in (("pc", True), ("fusion", False)):
        (folder := tmp_path / name).mkdir()
        tiles.clear()
        pcdask.export(store, name, right := tmp_path / f"{name}.sgy")
        every = len(tiles)
        assert subprocess.run([PCDASK[0], "-c", program], cwd=folder).returncode == 9
        assert os.listdir(folder) == ["out.sgy.pcdask.partial"]
        tiles.clear()
        pcdask.export(store, name, folder / "out.sgy")
        assert (len(tiles) < every) == is_resumed
        assert os.listdir(folder) == ["out.sgy"]
        assert (folder / "out.sgy").read_bytes() == right.read_bytes()


def test_two_exports_to_one_name_do_not_mix(store, tmp_path, cli):
    with resumable.in_pieces(CommandFiles().output(tmp_path / "out.sgy"), 10, "other", False):
        assert "Another run is writing" in cli.refuses("export", store, "pc", tmp_path / "out.sgy")


def test_a_scan_resumes(tmp_path, monkeypatch, interfere):
    source = write_cube(tmp_path / "in.sgy", noise((90, 100, 4)))
    monkeypatch.setattr(reader, "_SCAN_TRACES", 300)
    right = run(source, tmp_path / "right.zarr", ["amplitude"])
    calls = interfere("scan headers", KeyboardInterrupt(), at=[20]).calls
    with pytest.raises(KeyboardInterrupt):
        run(source, tmp_path / "out.zarr", ["amplitude"])
    xr.testing.assert_equal(run(source, tmp_path / "out.zarr", ["amplitude"]), right)
    assert len(calls) < 30 + 10
    assert digest(tmp_path / "out.zarr") == digest(tmp_path / "right.zarr")


@pytest.mark.slow
@pytest.mark.parametrize("step", ["summarise", "measure noise"])
def test_first_passes_resume(tmp_path, monkeypatch, step, interfere):
    np.save(source := tmp_path / "in.npy", noise((900, 900, 2)))
    monkeypatch.setattr(Threads, "capacity", lambda _: Capacity(1, 1, 680_000_000))
    options = {
        "names": ["fusion"],
        "parameters": {"fusion": {"thresholds": "auto", "noise": "median"}},
    }
    calls = interfere(step).calls
    right, whole_pass = run(source, tmp_path / "right.zarr", **options), len(calls)
    interfere("compute", KeyboardInterrupt(), at=[0])
    with pytest.raises(KeyboardInterrupt):
        run(source, tmp_path / "out.zarr", **options)
    xr.testing.assert_equal(run(source, tmp_path / "out.zarr", **options), right)
    assert len(calls) == 2 * whole_pass > 0


def test_workers_go_on_with_the_next_stage_while_one_is_published(survey, tmp_path, interfere):
    names, computing = ("envelope", "coherence"), set()
    both = threading.Event()

    def slow_publish(draft, *_):
        assert draft.name not in names or both.wait(30)

    def noted_write(draft, *_):
        computing.add(draft.name)
        if computing >= set(names):
            both.set()

    interfere("publish", slow_publish)
    interfere("write block", noted_write)
    assert set(names) <= set(run(survey, tmp_path / "out.zarr"))
