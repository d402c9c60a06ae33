"""Whole runs on a real SLURM of two nodes."""

import contextlib
import json
import os
import re
import shlex
import shutil
import stat
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import pytest
from cluster.servers import ask, second_slurm, slurm, write_cluster
from support import HOSTILE, PCDASK, blocks_done, call, command, noise, status, wait_for

import pcdask
from pcdask._cluster import adaptive
from pcdask._cluster.config import choose_cluster
from pcdask._files.outputs import CommandFiles
from pcdask._report import Reporter

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module", autouse=True)
def server(tmp_path_factory):
    with slurm(tmp_path_factory.mktemp("slurm")):
        yield


def jobs(*which):
    return ask("squeue", "-h", "-o", "%i", *which).split()


def kill_the_driver(store):
    """With no warning, as a node's failure would."""
    (record,) = store.glob("_pcdask/runs/*/run.json")
    psutil.Process(json.loads(record.read_text())["process"]["pid"]).kill()


def until_the_queue_is_empty():
    wait_for(lambda: not jobs(), 300, 0.5)


@contextlib.contextmanager
def partition(name, state):
    before = re.search(r"State=(\w+)", ask("scontrol", "show", "partition", name))[1]
    ask("scontrol", "update", f"PartitionName={name}", f"State={state}")
    try:
        yield
    finally:
        ask("scontrol", "update", f"PartitionName={name}", f"State={before}")


def test_a_submitted_run_survives_a_killed_worker_and_driver(tmp_path, slow_disk):
    (folder := tmp_path / HOSTILE).mkdir()
    np.save(folder / "cube.npy", noise((200, 260, 160)))
    (folder / "w.yaml").write_text(
        "input: cube.npy\noutput: out.zarr\nattributes: [pc, fusion]\n"
        "exports: [{variable: fusion, path: f.sgy, interval: 4}]\n"
    )
    # No node has the memory for two of these jobs.
    job = {"job-script-prologue": "echo on $SLURMD_NODENAME", "job-mem": "3500M"}
    write_cluster(folder / "c.yaml", "slurm", least=2, **job)
    command("submit", "w.yaml", "--cluster", "c.yaml", cwd=folder)
    logs = folder / "pcdask-logs"

    wait_for(lambda: blocks_done(folder / "out.zarr", "fusion") >= 1)
    keys = list(logs.glob(".keys-*/*"))
    assert len(keys) == 3
    assert all(
        not path.stat().st_mode & (stat.S_IRWXG | stat.S_IRWXO) for path in (*keys, keys[0].parent)
    )
    family = [p for p in psutil.process_iter(["cwd", "cmdline"]) if p.info["cwd"] == str(folder)]
    assert any(word.startswith("tls://127.0.0.1") for p in family for word in p.info["cmdline"])
    listening = {c.laddr.ip for p in family for c in p.net_connections() if c.status == "LISTEN"}
    assert listening == {"127.0.0.1"}
    ask("scancel", "--signal=KILL", "--full", jobs("-n", "pcdask-worker", "-t", "R")[0])
    done = blocks_done(folder / "out.zarr", "fusion")
    wait_for(lambda: blocks_done(folder / "out.zarr", "fusion") >= done + 2)
    kill_the_driver(folder / "out.zarr")

    until_the_queue_is_empty()
    said = "".join(path.read_text() for path in logs.glob("driver-*.log"))
    assert status(folder / "out.zarr")["finished"], said
    assert "ssh -N -L" in said and "Resuming" in said
    workers = "".join(path.read_text() for path in logs.glob("worker-*.log"))
    assert {"one", "two"} <= set(re.findall(r"(?m)^on (\w+)", workers))
    assert not list(logs.glob(".keys-*"))
    local = pcdask.run(folder / "cube.npy", tmp_path / "local.zarr", ["pc", "fusion"], quiet=True)
    pcdask.export(tmp_path / "local.zarr", "fusion", tmp_path / "local.sgy", interval=4)
    assert (folder / "f.sgy").read_bytes()[3200:] == (tmp_path / "local.sgy").read_bytes()[3200:]
    assert pcdask.open(folder / "out.zarr").pc.values.tobytes() == local.pc.values.tobytes()
    assert not list(tmp_path.rglob("PWNED"))


def test_a_backlog_asks_for_more_jobs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_cluster(Path("c.yaml"), "slurm")
    task = partial(subprocess.check_output, "sleep 1; echo $SLURM_JOB_ID", shell=True)
    used = set()
    with choose_cluster(Reporter(), CommandFiles(), cluster="c.yaml") as cluster:
        for _, job in cluster.run("sleep", [task] * 120, lambda: None):
            used.add(job)
            if len(used) == 2:
                break
    assert len(used) == 2
    until_the_queue_is_empty()


def test_a_queued_run_is_frozen_and_its_spares_do_nothing_afterwards(workflow, cli):
    write_cluster(Path("c.yaml"), "slurm", 1, {"queue": "late"})
    cli("submit", workflow, "--cluster", "c.yaml", "--overwrite")
    assert "already queued" in cli.refuses("submit", workflow, "--cluster", "c.yaml")
    found = wait_for(lambda: "PartitionDown" in str(now := status("out.zarr")) and now, 30)
    assert (found["state"], found["finished"]) == ("queued", False)
    assert {n: v["state"] for n, v in found["variables"].items()} == dict.fromkeys(
        ("amplitude", "pc"), "queued"
    )
    script = ask("scontrol", "write", "batch_script", jobs()[-1], "-")
    workflow.write_text("input: next.sgy\noutput: next.zarr\n")
    Path("c.yaml").write_text("broken: [")
    with partition("late", "UP"):
        until_the_queue_is_empty()
    assert status("out.zarr")["finished"] and "pc" in pcdask.open("out.zarr")

    pcdask.run("out.zarr", "out.zarr", ["pc"], parameters={"pc.scales": 3}, overwrite=True)
    subprocess.run(
        ["bash"], input=script, text=True, check=True, env=os.environ | {"SLURM_JOB_ID": "0"}
    )
    assert "does nothing" in Path("pcdask-logs/driver-0.log").read_text()
    assert '"scales": 3' in pcdask.open("out.zarr").pc.attrs["parameters"]


def test_waiting_for_workers_cancelling_and_resuming(workflow, cli):
    bystander = ask("sbatch", "--parsable", "-p", "late", "-J", "pcdask-worker", "--wrap", "true")
    write_cluster(Path("c.yaml"), "slurm", 1, {"queue": "main"}, queue="late")
    cli("submit", workflow, "--cluster", "c.yaml")
    said = wait_for(lambda: "PartitionDown" in (now := cli("status", "out.zarr")) and now, 90, 1)
    assert "is waiting for workers" in said and "ssh -N -L" in said
    (run,) = status("out.zarr")["runs"]
    assert "squeue says: PartitionDown" in Path(run["log"]).read_text()
    script = ask("scontrol", "write", "batch_script", run["jobs"]["drivers"][-1], "-")

    cli("cancel", "out.zarr")
    wait_for(lambda: jobs() == bystander.split(), 30)
    ask("scancel", bystander.strip())
    assert status("out.zarr")["state"] == "cancelled"
    assert not list(Path("pcdask-logs").glob(".keys-*"))
    subprocess.run(["bash"], input=script, text=True, env=os.environ | {"SLURM_JOB_ID": "0"})
    assert "was cancelled. This job does nothing" in Path("pcdask-logs/driver-0.log").read_text()

    workflow.unlink()
    with partition("late", "UP"):
        cli(*shlex.split(run["resume"].partition("&& pcdask")[2]))
        until_the_queue_is_empty()
    assert status("out.zarr") == status("out.zarr") | {"finished": True, "runs": []}


def test_jobs_on_another_cluster_are_cancelled_there(workflow, cli, tmp_path_factory):
    """The user's own jobs on the default cluster have the same numbers."""
    on_b = {"job-extra-directives": ["--clusters=b"]}
    hold = ("sbatch", "--parsable", "-p", "late", "--wrap", "true")
    bystanders = [ask(*hold).strip() for _ in range(8)]
    with second_slurm(tmp_path_factory.mktemp("b")):
        for _ in range(int(bystanders[0]) - 1):
            call("sbatch", "--clusters=b", *hold[1:], input="")
        call("scancel", "--clusters=b", "--me")
        write_cluster(Path("c.yaml"), "slurm", 1, **on_b)
        cli("workflow", workflow, "--cluster", "c.yaml")
        assert sorted(jobs()) == sorted(bystanders)
        wait_for(lambda: not jobs("--clusters=b"), 30, 0.5)

        shutil.rmtree("out.zarr")
        write_cluster(Path("c.yaml"), "slurm", 1, {"queue": "main"}, queue="late", **on_b)
        cli("submit", workflow, "--cluster", "c.yaml")
        wait_for(lambda: "PartitionDown" in cli("status", "out.zarr"), 90, 1)
        assert len(own := jobs("--clusters=b")) == 4 and set(own) <= set(bystanders)
        assert Path(status("out.zarr")["runs"][0]["log"]).exists()
        cli("cancel", "out.zarr")
        wait_for(lambda: not jobs("--clusters=b"), 30, 0.5)
    assert sorted(jobs()) == sorted(bystanders)
    call("scancel", *bystanders)


def test_a_copy_of_a_store_has_no_say_over_the_jobs(workflow, cli, survey, tmp_path):
    elsewhere = {"job-extra-directives": [f"--chdir={tmp_path}"]}
    write_cluster(Path("c.yaml"), "slurm", 1, {"queue": "late"}, **elsewhere)
    cli("submit", workflow, "--cluster", "c.yaml")
    shutil.copytree("out.zarr", "copy.zarr")
    assert "left alone" in cli("cancel", "copy.zarr")
    pcdask.run(survey, "copy.zarr", ["pc"], quiet=True)
    assert len(jobs()) == 3 and status("copy.zarr")["finished"]
    os.rename("out.zarr", "moved.zarr")
    cli("cancel", "moved.zarr")
    assert not jobs()


def test_a_users_own_defaults_for_slurms_commands_hide_no_job(workflow, cli, monkeypatch):
    parsable = {"job-extra-directives": ["--parsable"]}
    write_cluster(Path("c.yaml"), "slurm", 1, {"queue": "late"}, **parsable)
    with monkeypatch.context() as patch:
        for name in ("SQUEUE_PARTITION", "SCANCEL_PARTITION", "SQUEUE_ACCOUNT"):
            patch.setenv(name, "main")
        patch.setenv("SQUEUE_USERS", "nobody")
        cli("submit", workflow, "--cluster", "c.yaml")
        assert "is queued" in cli("status", "out.zarr")
        assert "already queued" in cli.refuses("submit", workflow, "--cluster", "c.yaml")
        cli("cancel", "out.zarr")
    assert not jobs()


def test_a_driver_killed_with_no_spare_is_cleared_up_after(workflow, cli):
    write_cluster(Path("c.yaml"), "slurm", 1, {"queue": "main", "attempts": 1}, queue="late")
    cli("submit", workflow, "--cluster", "c.yaml")
    wait_for(lambda: "waiting" in cli("status", "out.zarr"), 90, 0.5)
    kill_the_driver(Path("out.zarr"))
    wait_for(lambda: "was interrupted" in cli("status", "out.zarr"), 30, 0.5)
    assert jobs("-n", "pcdask-worker") and list(Path("pcdask-logs").glob(".keys-*"))
    pcdask.run(workflow.read_text().split()[1], "out.zarr", ["pc"], quiet=True)
    assert not jobs("-n", "pcdask-worker") and not list(Path("pcdask-logs").glob(".keys-*"))
    assert status("out.zarr")["finished"]


def test_a_driver_that_cannot_start(workflow, cli):
    write_cluster(Path("c.yaml"), "slurm", driver={"python": "/no/such/python", "attempts": 1})
    cli("submit", workflow, "--cluster", "c.yaml")
    until_the_queue_is_empty()
    said = cli("status", "out.zarr")
    assert "has failed" in said and "/no/such/python: No such file" in said


def test_jobs_of_several_workers_are_replaced_when_they_end(tmp_path, slow_disk):
    """With one job at a time, only replacements can finish the run."""
    np.save(tmp_path / "cube.npy", noise((200, 260, 128)))
    # The first job's workers retire at once, as they would before their walltime.
    first_only = "[ -e started ] || export DASK_DISTRIBUTED__WORKER__LIFETIME__DURATION=1s"
    changes = {"worker-extra-args": ["--host", "127.0.0.1", "--lifetime-stagger", "0s"]}
    changes["job-script-prologue"] = [first_only, "touch started"]
    write_cluster(tmp_path / "c.yaml", "slurm", jobs=1, cores=2, memory="2GB", **changes)
    arguments = [*PCDASK, "run", "cube.npy", "out.zarr", "-a", "fusion", "--cluster", "c.yaml"]
    with subprocess.Popen(arguments, cwd=tmp_path) as driver:
        try:
            (first,) = wait_for(lambda: jobs("-t", "R"), interval=0.2)
            wait_for(lambda: jobs("-t", "R") not in ([], [first]), interval=0.2)
            done = blocks_done(tmp_path / "out.zarr", "fusion")
            wait_for(lambda: blocks_done(tmp_path / "out.zarr", "fusion") > done)
            ask("scancel", "--signal=KILL", "--full", *jobs("-t", "R"))
            assert driver.wait(150) == 0
        finally:
            driver.terminate()
    logs = [path.read_text() for path in sorted((tmp_path / "pcdask-logs").glob("worker-*.log"))]
    assert len(logs) == 3
    assert "lifetime" in "".join(logs)


@pytest.mark.parametrize(
    ("changes", "quote"),
    [
        ({"python": "/no/such/python"}, "/no/such/python: No such file"),
        # SLURM says PartitionConfig, and PartitionTimeLimit once its scheduler has seen the job.
        ({"queue": "short"}, "cannot start; squeue says: Partition(Config|TimeLimit)"),
    ],
)
def test_workers_that_cannot_start(workflow, cli, monkeypatch, changes, quote):
    write_cluster(Path("c.yaml"), "slurm", 3, **changes)
    monkeypatch.setattr(adaptive, "_FIRST_ASK_SECONDS", 0)
    assert re.search(quote, cli.refuses("workflow", workflow, "--cluster", "c.yaml"))
    assert re.search(quote, cli("status", "out.zarr"))
    until_the_queue_is_empty()


def test_later_jobs_that_are_refused_end_the_run(workflow, cli, monkeypatch):
    """The first job closes the partition, and ends."""
    closing = ["scontrol update PartitionName=main State=INACTIVE", "exit"]
    write_cluster(Path("c.yaml"), "slurm", 1, **{"job-script-prologue": closing})
    monkeypatch.setattr(adaptive, "_FIRST_PAUSE_SECONDS", 0)
    with partition("main", "UP"):
        message = cli.refuses("workflow", workflow, "--cluster", "c.yaml")
    assert "keeps refusing" in message and "partition not available" in message


def test_a_job_that_the_queue_refuses(workflow, cli):
    write_cluster(Path("c.yaml"), "slurm", driver={"queue": "main"}, queue="nowhere")
    for name in ("submit", "workflow"):
        assert "partition" in cli.refuses(name, workflow, "--cluster", "c.yaml")
        assert not jobs()


def test_one_job_of_two_nodes_is_cancelled_and_resumed(tmp_path, monkeypatch, cli, slow_disk):
    (folder := tmp_path / HOSTILE).mkdir()
    monkeypatch.chdir(folder)
    np.save("cube.npy", noise((200, 260, 96)))
    Path("w.yaml").write_text("input: cube.npy\noutput: out.zarr\nattributes: [pc]\n")
    node = {"cores": 1, "memory": "1GB", "walltime": "00:10:00", "interface": "lo"}
    document = {"jobqueue": {"slurm": node}, "allocation": {"nodes": 2}, "driver": {"attempts": 1}}
    Path("c.yaml").write_text(json.dumps(document))
    cli("submit", "w.yaml", "--cluster", "c.yaml")
    wait_for(lambda: blocks_done("out.zarr", "pc"))
    assert ask("squeue", "-h", "-o", "%D").split() == ["2"]
    assert "is running" in cli("status", "out.zarr")
    cli("cancel", "out.zarr")
    until_the_queue_is_empty()
    assert "cancelled" in cli("status", "out.zarr")

    cli("submit", "w.yaml", "--cluster", "c.yaml")
    until_the_queue_is_empty()
    logs = folder / "pcdask-logs"
    said = "".join(path.read_text() for path in logs.glob("*.log"))
    assert "Resuming pc" in said and "Traceback" not in said, said
    assert not list(logs.glob(".keys-*"))
    found = pcdask.open("out.zarr").compute()
    np.testing.assert_array_equal(found.pc, pcdask.phase_congruency(found.amplitude).pc)


def test_a_command_in_a_job_of_ones_own_uses_every_node_over_tls(survey, tmp_path):
    (tmp_path / "job.py").write_text("""
import os
from pcdask._cluster.config import choose_cluster
from pcdask._files.outputs import CommandFiles
from pcdask._report import Reporter
with choose_cluster(Reporter(), CommandFiles()) as cluster:
    cluster.client.wait_for_workers(4, 120)
    found = cluster.client.run(lambda: os.environ["SLURMD_NODENAME"])
    print(*sorted(address.rpartition(":")[0] + "@" + node for address, node in found.items()))
""")
    script = f"{sys.executable} job.py && {shlex.join(PCDASK)} run {survey} out.zarr -a envelope"
    request = ("--wait", "--nodes=2", "--ntasks-per-node=2", "--mem=4G", "--output=log")
    on_loopback = os.environ | {"DASK_JOBQUEUE__SLURM__INTERFACE": "lo"}
    subprocess.run(["sbatch", *request, "--wrap", script], cwd=tmp_path, env=on_loopback)
    said = (tmp_path / "log").read_text()
    assert " ".join(f"tls://127.0.0.1@{n}" for n in ("one", "one", "two", "two")) in said, said
    assert "out.zarr: amplitude, envelope" in said, said
