"""Runs that meet in one store, with real processes where one must stand still."""

import json
import os
import signal
import subprocess
import sys

import numpy as np
import psutil
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from interference import DISK_FULL
from support import wait_for

import pcdask
from pcdask._store import claims
from pcdask._store.claims import Claim, Scope
from pcdask._store.store import Store

RUN = {"quiet": True}
# A run on "another host", which stops itself just before its nth call of a method.
STALLING = """
import json, os, signal, socket, sys
socket.gethostname = lambda: "node-7"
import pcdask
from pcdask._store import drafts, fence, shards
target, count, arguments, options = json.loads(sys.argv[1])
owner, name = eval(target.rpartition(".")[0]), target.rpartition(".")[2]
real, calls = getattr(owner, name), iter(range(10**6))
def stalling(*a, **k):
    if next(calls) == count:
        os.kill(os.getpid(), signal.SIGSTOP)
    return real(*a, **k)
setattr(owner, name, stalling)
try:
    pcdask.run(*arguments, quiet=True, **options)
except pcdask.PcdaskError as error:
    sys.exit(str(error))
"""


@pytest.fixture
def stalled(monkeypatch):
    monkeypatch.setattr(claims, "PATIENCE_SECONDS", 1.0)
    started = []

    def start(target, count, *arguments, **options):
        job = json.dumps([target, count, list(map(str, arguments)), options])
        started.append(
            psutil.Popen([sys.executable, "-c", STALLING, job], stderr=subprocess.PIPE, text=True)
        )
        wait_for(lambda: started[-1].status() in ("stopped", "zombie"))
        assert started[-1].status() == "stopped", started[-1].stderr.read()
        return started[-1]

    yield start
    for process in started:
        if process.poll() is None:
            process.kill()
            process.communicate()


def woken(process):
    process.send_signal(signal.SIGCONT)
    return process.communicate(timeout=100)[1], process.returncode


def contents(store):
    return {name: (store / name).read() for name in store.files()}


@pytest.mark.slow
@pytest.mark.parametrize(("target", "count"), [("shards.Shards.write", 3), ("fence.Fence.move", 4)])
def test_a_driver_that_wakes_after_a_takeover_changes_nothing(place, segy, stalled, target, count):
    (source, values), store = segy(), place / "s.zarr"
    first = stalled(target, count, source, store, "coherence")
    np.testing.assert_array_equal(
        pcdask.run(source, store.address, "coherence", **RUN).amplitude, values
    )
    finished = contents(store)
    message, status = woken(first)
    assert (status, "took over" in message) == (1, True), message
    assert contents(store) == finished


@pytest.mark.slow
def test_of_two_runs_that_overwrite_the_later_one_stands(place, segy, stalled):
    (old, _), (one, _), (other, values), store = segy(0), segy(1), segy(2), place / "s.zarr"
    pcdask.run(old, store.address, "amplitude", **RUN)
    first = stalled("fence.Fence.move", 2, one, store, "amplitude", overwrite=True)
    pcdask.run(other, store.address, "amplitude", overwrite=True, **RUN)
    assert woken(first)[1] == 1
    np.testing.assert_array_equal(pcdask.open(store.address).amplitude, values)
    assert place.names() == ["s.zarr"]


@pytest.mark.slow
@pytest.mark.windows
@pytest.mark.parametrize("output", ["s.zarr", "o.zarr"])
def test_a_source_cannot_be_replaced_while_it_is_read(place, segy, one_thread, output, interfere):
    (source, _), store, refusals = segy(), (place / "s.zarr").address, []
    coherence = pcdask.run(source, store, "coherence", **RUN).coherence.compute()

    def meanwhile(*_):
        for other, options in (
            (source, {"parameters": {"coherence.window": "3,3,5"}}),
            (segy(1)[0], {}),
        ):
            with pytest.raises(pcdask.PcdaskError, match="Another run") as refused:
                pcdask.run(other, store, "coherence", overwrite=True, **options, **RUN)
            refusals.append(str(refused.value))

    interfere("write shard", meanwhile, at=[0])
    found = pcdask.run(store, (place / output).address, "fusion", **RUN)
    assert "reading coherence" in refusals[0]
    np.testing.assert_array_equal(found.fusion, pcdask.fusion(coherence))


def test_two_replacements_are_not_built_at_once(place, segy):
    store = place / "s.zarr"
    pcdask.run(segy(0)[0], store.address, "amplitude", **RUN)
    with (
        Claim(Store(store), Scope(frozenset([claims.REPLACEMENT]))),
        pytest.raises(pcdask.PcdaskError, match="replacing"),
    ):
        pcdask.run(segy(1)[0], store.address, "amplitude", overwrite=True, **RUN)


@pytest.mark.slow
@pytest.mark.windows
@pytest.mark.parametrize("moves", [0, 4])
def test_a_replacement_cut_short_is_finished_by_the_next_run(place, segy, cli, moves, interfere):
    store, (source, values) = (place / "s.zarr").address, segy(1)
    pcdask.run(segy(0)[0], store, "coherence", **RUN)
    swaps = interfere("swap stores").calls
    failure = interfere("move", DISK_FULL, after=moves, only=lambda *_: swaps)
    with failure, pytest.raises(OSError, match="Injected"):
        pcdask.run(source, store, "amplitude", overwrite=True, **RUN)
    assert "unfinished" in cli.refuses("info", store)
    assert not json.loads(cli("status", store, "--json"))["finished"]
    interfere("write shard", DISK_FULL)
    found = pcdask.run(source, store, "amplitude", overwrite=True, **RUN)
    np.testing.assert_array_equal(found.amplitude, values)
    assert "coherence" not in xr.open_zarr(store)
    assert cli("verify", store) == "amplitude: sound\n"
    assert place.names() == ["s.zarr"]


@pytest.mark.posix
def test_links_neither_hide_an_input_nor_get_replaced(segy, tmp_path, cli):
    real, link = tmp_path / "real.zarr", tmp_path / "link.zarr"
    cli("ingest", segy(0)[0], real)
    link.symlink_to(real)
    inside, _ = segy(1, real / "inside.sgy")
    (tmp_path / "outside.sgy").symlink_to(inside)
    for source, output in (
        (tmp_path / "outside.sgy", real),
        (inside, link),
        (link / inside.name, real),
    ):
        assert "lies inside the output" in cli.refuses("ingest", source, output, "--overwrite")
    source, values = segy(2)
    cli("ingest", source, link, "--overwrite")
    assert link.is_symlink() and inside.exists()
    np.testing.assert_array_equal(pcdask.open(real).amplitude, values)
    assert "is the input" in cli.refuses(
        "export", inside, "amplitude", tmp_path / "outside.sgy", "--overwrite"
    )


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it needs /proc")
def test_paths_that_are_local_to_each_worker(segy, tmp_path, monkeypatch, cli):
    """/proc/self/cwd is one name for another folder in each process."""
    here, there, own = tmp_path / "driver", tmp_path / "worker", "/proc/self/cwd"
    for seed, folder in enumerate((here, there)):
        folder.mkdir()
        segy(seed, folder / "in.sgy")
    monkeypatch.chdir(here)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        client.run(os.chdir, str(there))
        # With --scheduler workers are asked first. Otherwise each task checks.
        for flags in (["--scheduler", cluster.scheduler_address], []):
            assert "does not see the output" in cli.refuses(
                "ingest", here / "in.sgy", f"{own}/o.zarr", *flags
            )
        assert "does not see the input" in cli.refuses("ingest", f"{own}/in.sgy", here / "p.zarr")
    assert not json.loads(cli("status", here / "o.zarr", "--json"))["finished"]
    assert [path.name for path in there.iterdir()] == ["in.sgy"]
