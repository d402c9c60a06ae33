"""Real processes, killed at seeded random moments."""

import contextlib
import json
import os
import random
import resource
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
import xarray as xr
from support import PCDASK, blocks_done, command, digest, noise, wait_for

import pcdask
from pcdask._store.store import Store

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """A command's arguments for any output, and the store that an unbroken run leaves."""
    folder = tmp_path_factory.mktemp("faults")
    np.save(folder / "cube.npy", noise((260, 520, 64)))
    pcdask.export(
        pcdask.open(folder / "cube.npy", interval=4).compute(), "amplitude", folder / "in.sgy"
    )

    def arguments(output):
        return [
            "run",
            folder / "in.sgy",
            output,
            "-a",
            "pc,coherence",
            "--set",
            "coherence.steering=false",  # so that both are begun together, in the same blocks
            "--workers",
            "2",
            "--memory-limit",
            "640MB",
        ]

    command(*arguments(folder / "right.zarr"))
    return arguments, folder / "right.zarr"


@contextlib.contextmanager
def started(arguments, **options):
    process = subprocess.Popen(
        [*PCDASK, *arguments],
        stderr=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        text=True,
        start_new_session=True,
        **options,
    )
    try:
        yield process
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.communicate()


def reach_a_random_moment(output, name, seed):
    rng = random.Random(seed)
    blocks = rng.randint(1, 2)
    wait_for(lambda: blocks_done(output, name) >= blocks, interval=0.002)
    time.sleep(rng.uniform(0, 0.02))


def finished_blocks(output, name):
    """A draft's first shard, and the time that a rewrite would change."""
    (array,) = output.glob(f"_pcdask/drafts/{name}/*/array")
    shard = min(path for path in array.glob("c/**/*") if path.is_file())
    return shard.relative_to(array), shard.stat().st_mtime_ns


def test_killing_the_driver_in_ingest_and_again_later(job, tmp_path, cli):
    arguments, right = job
    output, kept = tmp_path / "out.zarr", {}
    for seed, name in enumerate(("amplitude", "pc")):
        with started(arguments(output)) as driver:
            reach_a_random_moment(output, name, seed)
            driver.kill()
        kept[name] = finished_blocks(output, name)
        assert (
            json.loads(cli("status", output, "--json"))["variables"][name]["state"] == "interrupted"
        )
        assert "unfinished" in cli.refuses("export", output, name, tmp_path / "out.sgy")
        assert name not in xr.open_zarr(output, consolidated=name == "pc")
    with pytest.warns(pcdask.PcdaskWarning, match="unfinished"):
        assert "pc" not in pcdask.open(output)
    assert "begun with other parameters" in cli.refuses(*arguments(output), "--set", "pc.scales=3")
    assert "Resuming" in command(*arguments(output)).stderr
    assert digest(output) == digest(right)
    for name, (key, written) in kept.items():
        assert (output / name / key).stat().st_mtime_ns == written


def test_killing_a_worker(job, tmp_path):
    arguments, right = job
    with started(arguments(tmp_path / "out.zarr")) as driver:
        reach_a_random_moment(tmp_path / "out.zarr", "pc", seed=2)
        family = psutil.Process(driver.pid).children(recursive=True)
        max(family, key=lambda child: child.num_threads()).kill()
        assert driver.wait(200) == 0
    assert digest(tmp_path / "out.zarr") == digest(right)


def test_a_second_run_is_refused_and_ctrl_c_is_resumed(job, tmp_path, cli):
    arguments, right = job
    output = tmp_path / "out.zarr"
    with started(arguments(output)) as driver:
        reach_a_random_moment(output, "pc", seed=3)
        os.killpg(driver.pid, signal.SIGSTOP)
        assert f"process {driver.pid}" in cli.refuses(*arguments(output))
        assert "running" in cli("status", output)
        os.killpg(driver.pid, signal.SIGCONT)
        os.killpg(driver.pid, signal.SIGINT)  # a terminal signals the whole group
        messages = driver.communicate(timeout=100)[1]
    assert driver.returncode == 130
    assert "Repeat the command" in messages
    assert "Traceback" not in messages, messages
    # Other workers and memory finish the blocks that were begun.
    pcdask.run(
        *arguments(output)[1:3],
        ["pc", "coherence"],
        parameters={"coherence.steering": False},
        quiet=True,
    )
    assert digest(output) == digest(right)


def test_a_full_disk(job, tmp_path):
    """A limit on file size makes writes fail as they do on a full disk, with no need for root."""
    arguments, right = job
    output = tmp_path / "out.zarr"
    with started(arguments(output)) as driver:
        reach_a_random_moment(output, "pc", seed=4)
        for child in psutil.Process(driver.pid).children(recursive=True):
            child.rlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
        messages = driver.communicate(timeout=100)[1]
    assert driver.returncode == 1
    assert "disk is full" in messages
    assert "Traceback" not in messages, messages
    command(*arguments(output))
    assert digest(output) == digest(right)


def test_runs_of_different_variables_share_a_store(job, tmp_path):
    arguments, _ = job
    source, output = arguments(tmp_path / "out.zarr")[1:3]
    pcdask.run(source, output, ["amplitude"], select={"time": (0, 28)}, quiet=True)
    with ThreadPoolExecutor(3) as pool:
        names = ("envelope", "coherence", "pc")
        list(pool.map(lambda name: pcdask.run(output, output, [name], quiet=True), names))
    found = xr.open_zarr(output)
    assert {"envelope", "coherence", "pc"} <= set(found)
    np.testing.assert_array_equal(found.envelope, pcdask.envelope(found.amplitude))


def test_a_variable_that_is_published_during_a_look_is_no_damage(own_store, monkeypatch):
    real = Store.arrays

    def then_publish(store):
        before = real(store)
        monkeypatch.undo()
        pcdask.run(own_store, own_store, ["envelope"], quiet=True)
        return before

    monkeypatch.setattr(Store, "arrays", then_publish)
    assert "envelope" in pcdask.open(own_store)
