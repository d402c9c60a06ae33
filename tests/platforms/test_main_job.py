"""What Windows' rules on open files could break. These run on every system."""

import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import psutil
import pytest
import segyio
import xarray as xr
from support import PCDASK, blocks_done, command, noise, status, wait_for

import pcdask
from pcdask._files import system
from pcdask._files.location import Location
from pcdask._files.resumable import _open_alone

pytestmark = pytest.mark.windows
on_windows = pytest.mark.skipif(sys.platform != "win32", reason="only Windows has this rule")


@on_windows  # elsewhere the manual's tests run it
def test_the_demo(tmp_path):
    command("demo", tmp_path / "demo")
    assert "Fault_001" in (tmp_path / "demo/report.html").read_text("utf-8")


def test_an_export_is_read_by_segyio(store, tmp_path, cli):
    for _ in range(2):  # the second replaces the first
        cli("export", store, "coherence", tmp_path / "out.sgy")
    right = pcdask.open(store).coherence.values[-1, -1]
    with segyio.open(tmp_path / "out.sgy", ignore_geometry=True) as file:
        np.testing.assert_array_equal(file.trace[-1], right)
    assert [path.name for path in tmp_path.iterdir()] == ["out.sgy"]


def test_uploads_pass_through_a_closed_file(survey, store, cli):
    found = pcdask.run(survey, "memory://windows/out.zarr", ["coherence"], quiet=True)
    cli("export", "memory://windows/out.zarr", "coherence", "memory://windows/out.sgy")
    np.testing.assert_array_equal(found.coherence, pcdask.open(store).coherence)
    np.testing.assert_array_equal(
        pcdask.open("memory://windows/out.sgy").amplitude, found.coherence
    )


@on_windows  # tests/pipeline kills runs in more ways elsewhere
def test_a_killed_run_resumes(tmp_path):
    np.save(tmp_path / "in.npy", samples := noise((200, 200, 400)))
    store = tmp_path / "out.zarr"
    arguments = ["run", tmp_path / "in.npy", store, "-a", "pc", "--workers", "1"]
    with psutil.Popen([*PCDASK, *map(str, arguments)], stderr=subprocess.DEVNULL) as run:
        wait_for(lambda: blocks_done(store, "pc"), 600)
        for process in [run, *run.children(recursive=True)]:
            process.kill()
    assert status(store)["state"] == "interrupted"
    assert "Resuming pc" in command(*arguments).stderr
    right = pcdask.phase_congruency(xr.DataArray(samples[..., -1])).pc
    np.testing.assert_allclose(pcdask.open(store).pc[..., -1], right, atol=1e-5)


def test_a_scanner_that_opens_every_file_does_not_end_the_run(survey, store, tmp_path, interfere):
    def scanned(*_):
        for path in filter(Path.is_file, (tmp_path / "out.zarr").rglob("*.json")):
            threading.Timer(0.3, path.open("rb").close).start()

    interfere("publish", scanned)
    found = pcdask.run(survey, tmp_path / "out.zarr", ["coherence"], quiet=True)
    np.testing.assert_array_equal(found.coherence, pcdask.open(store).coherence)


@on_windows
def test_a_file_that_stays_open_is_named_and_kept(store, tmp_path, cli, monkeypatch):
    monkeypatch.setattr(system, "PATIENCE_SECONDS", 0.3)
    cli("export", store, "coherence", path := tmp_path / "out.sgy")
    before = path.read_bytes()
    with path.open("rb"):
        assert f"{path} is open in another program" in cli.refuses("export", store, "pc", path)
    assert path.read_bytes() == before


def test_two_writers_of_one_export_are_noticed(tmp_path):
    path = str(tmp_path / "out.partial")
    with _open_alone(path, Location(path)), pytest.raises(pcdask.PcdaskError, match="Another run"):
        _open_alone(path, Location(path))


def test_an_input_inside_the_output_is_refused(own_store, cli):
    np.save(own_store / "in.npy", noise((9, 9, 9)))
    output = str(own_store).upper() if sys.platform == "win32" else own_store
    assert "inside the output" in cli.refuses("ingest", own_store / "in.npy", output, "--overwrite")


@on_windows
def test_names_that_differ_only_in_case_are_refused(own_store, cli):
    assert "only in case" in cli.refuses("run", own_store, own_store, "-a", "Amplitude=envelope")


def test_commands_are_quoted_for_powershell(monkeypatch):
    monkeypatch.setattr(system, "IS_WINDOWS", True)
    typed = system.quoted("pcdask", r"C:\a\b.sgy", "-a", "pc,fusion", "it's $(x)")
    assert typed == r"pcdask C:\a\b.sgy -a 'pc,fusion' 'it''s $(x)'"
