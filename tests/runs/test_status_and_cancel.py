"""What `status` says of local runs, and what `cancel` does to them."""

import json
import os
import shutil
import signal
import subprocess
import threading

import numpy as np
import psutil
import pytest
import xarray as xr
from support import PCDASK, blocks_done, noise, wait_for

import pcdask
from pcdask._files.location import Location
from pcdask._files.objects import MayNotDelete
from pcdask._report import Reporter
from pcdask._runs import record
from pcdask._runs.journal import Journal


@pytest.fixture
def status(cli, tmp_path):
    return lambda: json.loads(cli("status", tmp_path / "out.zarr", "--json"))


def states(found):
    return {name: entry["state"] for name, entry in found["variables"].items()}


def run_in_python(survey, folder, *names):
    return pcdask.run(survey, folder / "out.zarr", names, quiet=True)


def killed_before_an_attribute(survey, folder, host=None):
    """A real process, which dies between the ingest and the first attribute."""
    program = f"""
import os, socket, pcdask
from pcdask._pipeline.stages.attributes import AttributeWork
socket.gethostname = lambda real=socket.gethostname(): {host!r} or real
AttributeWork.prepare = lambda _: os._exit(9)
pcdask.run({str(survey)!r}, "out.zarr", ["envelope", "coherence"], quiet=True)
"""
    assert subprocess.run([PCDASK[0], "-c", program], cwd=folder).returncode == 9


@pytest.mark.parametrize("host", [None, "elsewhere"])
@pytest.mark.slow
def test_killed_before_an_attribute_began(survey, tmp_path, status, monkeypatch, host):
    monkeypatch.setattr(record, "WATCH_SECONDS", 0.5)
    monkeypatch.setattr("pcdask._store.claims.PATIENCE_SECONDS", 0.5)
    killed_before_an_attribute(survey, tmp_path, host)
    found = status()
    assert not found["finished"]
    waiting = dict.fromkeys(("envelope", "coherence"), "interrupted")
    assert states(found) == {"amplitude": "finished"} | waiting
    assert "was killed" in found["runs"][0]["reason"]

    run_in_python(survey, tmp_path, "envelope")  # a part of what was asked for
    assert states(status())["coherence"] == "interrupted"
    run_in_python(survey, tmp_path, "envelope", "coherence")
    assert status()["finished"] and not (tmp_path / "out.zarr/_pcdask/runs").exists()


@pytest.mark.slow
def test_a_failure_is_given_with_its_reason_and_the_command(survey, tmp_path, cli, status):
    arguments = ["run", survey, tmp_path / "out.zarr", "-a", "fusion", "--workers", "1"]
    message = cli.refuses(*arguments, "--set", "fusion.source=amplitude").strip()
    found = status()
    assert (found["state"], states(found)["fusion"]) == ("failed", "failed")
    assert found["runs"][0]["error"] == message
    assert f"pcdask run {survey}" in cli("status", tmp_path / "out.zarr")


@pytest.fixture
def held_run(survey, tmp_path, interfere, monkeypatch):
    """A run in a thread, as in a notebook, whose first attribute waits to be let go."""
    reached, go, outcome = threading.Event(), threading.Event(), []

    def waiting(*_):
        reached.set()
        go.wait(60)

    def run():
        try:
            outcome.append(run_in_python(survey, tmp_path, "coherence", "envelope"))
        except pcdask.PcdaskError as error:
            outcome.append(error)

    interfere("compute", waiting)
    monkeypatch.setattr("pcdask._store.claims.socket.gethostname", lambda: "elsewhere")
    (thread := threading.Thread(target=run)).start()
    assert reached.wait(60)
    monkeypatch.setattr("pcdask._store.claims.socket.gethostname", lambda: "here")
    yield go, thread, outcome
    go.set()
    thread.join()


@pytest.mark.slow
def test_a_live_run_on_another_host_lists_all_that_was_asked_for(held_run, status):
    found = wait_for(lambda: (now := status())["runs"][0]["now"].count("of") and now)
    assert found["state"] == "running" and found["runs"][0]["seconds_left"] is not None
    assert sorted(states(found).values()) == ["finished", "pending", "running"]


@pytest.mark.slow
def test_cancelling_a_call_from_python_spares_its_process(held_run, survey, tmp_path, cli, status):
    go, thread, outcome = held_run
    threading.Timer(5, go.set).start()
    assert "Cancelled" in cli("cancel", tmp_path / "out.zarr")
    thread.join()
    assert "cancelled" in str(outcome[0]) and status()["state"] == "cancelled"
    assert "envelope" in run_in_python(survey, tmp_path, "coherence", "envelope")
    assert "No run" in cli("cancel", tmp_path / "out.zarr")


@pytest.mark.slow
def test_cancelling_a_command_stops_its_workers_even_if_it_is_suspended(
    tmp_path, cli, status, slow_disk
):
    np.save(tmp_path / "in.npy", noise((200, 260, 96)))
    arguments = ["run", "in.npy", "out.zarr", "-a", "fusion", "--workers", "1"]
    options = {"cwd": tmp_path, "stderr": subprocess.PIPE, "text": True, "start_new_session": True}
    with subprocess.Popen([*PCDASK, *arguments], **options) as driver:
        wait_for(lambda: blocks_done(tmp_path / "out.zarr", "fusion"))
        family = psutil.Process(driver.pid).children(recursive=True)
        os.killpg(driver.pid, signal.SIGSTOP)
        copy = shutil.copytree(tmp_path / "out.zarr", tmp_path / "copy.zarr")
        assert "left alone" in cli("cancel", copy)
        assert "copied from" in cli("status", copy)
        assert psutil.Process(driver.pid).status() == psutil.STATUS_STOPPED
        cli("cancel", tmp_path / "out.zarr")
        assert "was cancelled" in driver.communicate(timeout=30)[1]
    assert driver.returncode == 1
    wait_for(lambda: not any(p.is_running() and p.status() != "zombie" for p in family), 30)
    assert states(status())["fusion"] == "cancelled"
    resumed = run_in_python(tmp_path / "in.npy", tmp_path, "fusion")
    whole = pcdask.run(tmp_path / "in.npy", tmp_path / "whole.zarr", ["fusion"], quiet=True)
    xr.testing.assert_equal(resumed, whole)


@pytest.mark.parametrize("name", ["status", "cancel"])
def test_no_store(tmp_path, cli, name):
    assert "not a pcdask store" in cli.refuses(name, tmp_path / "nothing.zarr")


@pytest.mark.parametrize("may_delete", [True, False])
def test_a_run_keeps_no_record_that_it_could_not_remove(tmp_path, monkeypatch, may_delete):
    def refuse(_):
        raise MayNotDelete("Injected")

    if not may_delete:
        monkeypatch.setattr(Location, "refuse_undeletable", refuse)
    with Journal(Location.of(tmp_path), Reporter(quiet=True)) as journal:
        journal.expect(["faults.csv"])
        journal.begin({}, ())
        assert bool(list(tmp_path.rglob("run.json"))) == may_delete
