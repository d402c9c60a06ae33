import json
import re
import shutil
import socket
import subprocess
import sys

import numpy as np
import psutil
import pytest
import xarray as xr
from distributed import Client, LocalCluster, get_task_stream
from interference import DISK_FULL
from support import PCDASK, digest, noise, write_cube

import pcdask
from pcdask._cli.main import main
from pcdask._cluster.base import Threads
from pcdask._files.location import Location
from pcdask._pipeline.driver import Driver
from pcdask._pipeline.job import Job
from pcdask._report import Reporter

MAIN = ["pc", "monogenic_pc", "coherence", "fusion"]


@pytest.mark.slow
def test_the_command_runs_on_loopback_and_matches_threads(survey, store, tmp_path):
    output = tmp_path / "odd [name] $x*::y.zarr"
    with socket.socket() as busy:
        busy.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        busy.bind(("127.0.0.1", 0))
        busy.listen()
        taken = busy.getsockname()[1]
        (tmp_path / "local.yaml").write_text(
            f"local: {{n_workers: 3, dashboard_address: '127.0.0.1:{taken}'}}"
        )
        arguments = [
            "run",
            survey,
            output,
            "-a",
            ",".join(MAIN),
            "--cluster",
            tmp_path / "local.yaml",
        ]
        with subprocess.Popen(
            [*PCDASK, *arguments], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
        ) as process:
            first = next(line for line in process.stderr if line.startswith("Dashboard"))
            family = [
                psutil.Process(process.pid),
                *psutil.Process(process.pid).children(recursive=True),
            ]
            listening = [
                c.laddr.ip
                for member in family
                for c in member.net_connections()
                if c.status == "LISTEN"
            ]
            out, progress = process.communicate(timeout=300)
    assert process.returncode == 0, progress
    assert int(re.fullmatch(r"Dashboard: http://127.0.0.1:(\d+)/status\n", first)[1]) != taken
    assert len(listening) >= 5
    assert set(listening) == {"127.0.0.1"}
    assert " left" in progress
    assert "Warning" not in progress
    assert out == f"{output}: amplitude, pc, monogenic_pc, coherence, fusion\n"
    xr.testing.assert_equal(pcdask.open(output), pcdask.open(store))


@pytest.mark.slow
@pytest.mark.windows
def test_plain_xarray_opens_the_store(store, survey):
    script = (
        "import sys, xarray; print(xarray.open_zarr(sys.argv[1]).fusion.max().values, 'pcdask' "
        "in sys.modules)"
    )
    done = subprocess.run(
        [
            sys.executable,
            "-W",
            "error::UserWarning",
            "-W",
            "error::RuntimeWarning",
            "-c",
            script,
            store,
        ],
        capture_output=True,
        text=True,
    )
    assert done.stdout.split()[1:] == ["False"], done.stderr
    found = xr.open_zarr(store)
    assert found.attrs["pcdask_format"] == 2
    assert (found.cdp_x.dtype, found.trace_mask.dtype, found.time.units) == (np.float64, bool, "ms")
    assert json.loads(found.fusion.parameters)["thresholds"] == [0.4, 0.9]
    assert (found.fusion.source, found.fusion.units, found.fusion.pcdask_version) == (
        "coherence",
        "1",
        pcdask.__version__,
    )
    original = survey.read_bytes()
    assert (
        found.textual_header.values.tobytes() + found.binary_header.values.tobytes()
        == original[:3600]
    )
    assert found.trace_headers[0, 12].values.tobytes() == original[3600:3840]


@pytest.mark.slow
def test_the_callers_client_and_a_scheduler_file(survey, store, tmp_path, cli):
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"scheduler_file": str(tmp_path / "s.json")},
    }
    with LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster:
        with Client(cluster), get_task_stream() as stream:
            found = pcdask.run(survey, tmp_path / "a.zarr", MAIN, quiet=True)
            coherence = pcdask.coherence(pcdask.open(survey).amplitude)
            automatic = pcdask.fusion(coherence, thresholds="auto")
            np.testing.assert_array_equal(automatic, automatic.compute(scheduler="sync"))
            np.testing.assert_array_equal(pcdask.fusion(coherence), found.fusion)
        names = {str(task["key"]).split("-")[0] for task in stream.data}
        assert {"ingest", "pc+monogenic_pc", "coherence", "fusion"} <= names
        cli("run", store, tmp_path / "b.zarr", "-a", "pc", "--scheduler", tmp_path / "s.json")
        address = cluster.scheduler_address
    np.testing.assert_array_equal(pcdask.open(tmp_path / "b.zarr").pc, found.pc)
    (tmp_path / "gone.yaml").write_text(f"scheduler: {{address: '{address}', timeout: 1}}")
    assert "Cannot reach" in cli.refuses(
        "run", store, tmp_path / "c.zarr", "--cluster", tmp_path / "gone.yaml"
    )


def test_selection_sources_and_names(store, tmp_path):
    parameters = {"edges": {"source": "coherence", "scales": 3}, "pc_corner.slices": "inline"}
    found = pcdask.run(
        store,
        tmp_path / "out.zarr",
        "edges=pc,pc_corner",
        parameters=parameters,
        select={"inline": "110:150", "time": slice(1020, 1100)},
        quiet=True,
    )
    data, part = pcdask.open(store), {"inline": slice(110, 150), "time": slice(1020, 1100)}
    edges = pcdask.phase_congruency(data.coherence, scales=3).pc
    corners = pcdask.phase_congruency(data.amplitude, slices="inline").pc_corner
    np.testing.assert_array_equal(found.edges, edges.sel(part))
    np.testing.assert_array_equal(found.pc_corner, corners.sel(part))
    np.testing.assert_array_equal(found.trace_headers, data.sel(part).trace_headers)
    assert "amplitude" not in found


def test_fusion_on_steered_coherence(survey, tmp_path):
    found = pcdask.run(
        survey,
        tmp_path / "out.zarr",
        ["fusion"],
        parameters={"coherence.steering": "true"},
        quiet=True,
    )
    np.testing.assert_array_equal(
        found.fusion, pcdask.fusion(pcdask.coherence(found.amplitude, steering=True))
    )


@pytest.mark.slow
@pytest.mark.windows
def test_coherence_that_the_user_brings(model, tmp_path):
    eight_bit = np.rint(255 * pcdask.coherence(model.amplitude).values)
    source, options = (
        write_cube(tmp_path / "coherence.sgy", eight_bit, kind="u1", code=16),
        {"fusion.source": "amplitude"},
    )
    with pytest.raises(pcdask.PcdaskError, match="cannot be coherence"):
        pcdask.run(source, tmp_path / "out.zarr", ["fusion"], parameters=options, quiet=True)
    found = pcdask.run(
        source,
        tmp_path / "out.zarr",
        ["fusion"],
        parameters=options | {"fusion.coherence_range": "0,255"},
        quiet=True,
    )
    np.testing.assert_array_equal(
        found.fusion, pcdask.fusion(found.amplitude, coherence_range=(0, 255))
    )


def test_a_finished_run_repeated_does_nothing(survey, own_store, cli):
    before = {path: path.stat().st_mtime_ns for path in own_store.rglob("*")}
    for source in (survey, own_store):
        cli("run", source, own_store, "--overwrite")
        assert "Nothing to compute" in cli.stderr
        assert "Dashboard" not in cli.stderr
    assert {path: path.stat().st_mtime_ns for path in own_store.rglob("*")} == before


def test_changed_parameters_keep_the_old_cube_until_the_new_is_whole(own_store, cli, interfere):
    old = pcdask.open(own_store).pc.compute()
    assert "scales was 4" in cli.refuses(
        "run", own_store, own_store, "-a", "pc", "--set", "pc.scales=3"
    )
    options = {"parameters": {"pc.scales": 3}, "overwrite": True, "quiet": True}
    with interfere("write shard", DISK_FULL, after=1), pytest.raises(OSError, match="Injected"):
        pcdask.run(own_store, own_store, ["pc"], **options)
    np.testing.assert_array_equal(xr.open_zarr(own_store).pc, old)
    assert "earlier cube stays" in cli("status", own_store)
    pcdask.run(own_store, own_store, ["pc"], **options)
    found = xr.open_zarr(own_store)
    np.testing.assert_array_equal(found.pc, pcdask.phase_congruency(found.amplitude, scales=3).pc)


def test_changed_input_replaces_the_whole_store(tmp_path, cli, interfere):
    source, output = write_cube(tmp_path / "in.sgy", noise((9, 9, 9))), tmp_path / "out.zarr"
    pcdask.run(source, output, ["pc"], quiet=True)
    before = digest(output)
    write_cube(source, noise((9, 9, 9), seed=1))  # the same size and headers
    assert "another input" in cli.refuses("ingest", source, output)
    with interfere("write shard", DISK_FULL, after=2):
        cli.refuses("ingest", source, output, "--overwrite")
    assert digest(output).items() >= before.items()  # with the failed run's record
    cli("ingest", source, output, "--overwrite")
    np.testing.assert_array_equal(xr.open_zarr(output).amplitude, noise((9, 9, 9), seed=1))
    assert "pc" not in xr.open_zarr(output)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.sgy", "out.zarr"]


@pytest.mark.parametrize("operation", ["move", "write", "remove"])
@pytest.mark.slow
def test_a_failure_at_any_step_of_publishing_is_resumed(tmp_path, operation, interfere):
    source = write_cube(tmp_path / "in.sgy", noise((9, 9, 9)), xy=None)
    pcdask.run(source, tmp_path / "right.zarr", ["fusion", "coherence"], quiet=True)
    for calls in range(0, 100, 1 if operation == "move" else 3):
        output = tmp_path / f"{calls}.zarr"
        with interfere(operation, DISK_FULL, after=calls):
            try:
                pcdask.run(source, output, ["fusion", "coherence"], quiet=True)
                break
            except OSError:
                pass
        pcdask.run(source, output, ["fusion", "coherence"], quiet=True)
        assert digest(output) == digest(tmp_path / "right.zarr")
    assert 3 < calls < 95


@pytest.mark.parametrize("kind", ["file", "folder"])
def test_a_foreign_path_is_never_overwritten(survey, tmp_path, cli, kind):
    output = tmp_path / "thesis"
    (output if kind == "file" else output.mkdir() or output / "chapter.txt").write_text(
        "years of work"
    )
    before = digest(tmp_path)
    assert "not a pcdask store" in cli.refuses("run", survey, output, "--overwrite")
    assert digest(tmp_path) == before


def test_the_memory_that_a_refusal_asks_for_is_enough(survey, tmp_path, cli):
    needed = re.search(
        r"needs (\d+) MB",
        cli.refuses("run", survey, tmp_path / "out.zarr", "-a", "pc", "--memory-limit", "100MB"),
    )[1]
    assert "tasks" in cli(
        "run",
        survey,
        tmp_path / "out.zarr",
        "-a",
        "pc",
        "--memory-limit",
        f"{needed}MB",
        "--dry-run",
    )


def test_too_little_disk(survey, tmp_path, cli, monkeypatch):
    monkeypatch.setattr(
        shutil, "disk_usage", lambda path: psutil.disk_usage(str(path))._replace(free=2_000_000)
    )
    assert "needs up to 7 MB" in cli.refuses("run", survey, tmp_path / "out.zarr")


def test_a_newer_store_is_refused(own_store, cli):
    root = own_store / "zarr.json"
    root.write_text(root.read_text().replace('"pcdask_format": 2', '"pcdask_format": 3'))
    assert "Upgrade" in cli.refuses("info", own_store)


def test_a_kill_between_two_variables_of_a_block_keeps_them_in_one_pass(own_store, interfere):
    names, parameters = ["pc_corner", "plain=coherence"], {"plain.steering": False}
    with interfere("write shard", DISK_FULL, after=1), pytest.raises(OSError, match="Injected"):
        pcdask.run(own_store, own_store, names, parameters=parameters, quiet=True)
    job = Job.of(own_store, own_store, names, parameters=parameters)
    assert len(Driver(job, Threads(), Reporter(quiet=True)).plan().stages) == 1


@pytest.mark.parametrize("road", ["run", "several", "workflow"])
def test_a_dry_run_shows_the_plan_that_does_not_fit(survey, tmp_path, monkeypatch, capsys, road):
    monkeypatch.setattr(Location, "free_bytes", lambda _: 1000)
    flow = {"input": str(survey), "output": "s.zarr", "attributes": ["envelope"]}
    (tmp_path / "w.yaml").write_text(json.dumps(flow))
    words = {
        "run": ["run", survey, tmp_path / "s.zarr", "-a", "envelope"],
        "several": ["run", survey, tmp_path / "{input}.zarr", "-a", "envelope"],
        "workflow": ["workflow", tmp_path / "w.yaml"],
    }
    assert main([*map(str, words[road]), "--dry-run"]) == 1
    out, error = capsys.readouterr()
    assert "memory per task" in out
    assert "Too little disk" in error
