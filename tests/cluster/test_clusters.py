"""Job scripts as text and under bash, and whole runs on a one-node SLURM that the test starts."""

import contextlib
import getpass
import json
import os
import re
import shutil
import socket
import stat
import subprocess
import sys

import numpy as np
import psutil
import pytest
import xarray as xr
import yaml
from support import PCDASK, ROOT, blocks_done, command, noise, wait_for

import pcdask
from pcdask._cluster import adaptive
from pcdask._cluster.config import read_cluster_file
from pcdask._cluster.queues import walltime_seconds
from pcdask._report import Reporter

pytestmark = pytest.mark.slow

HOSTILE = "a b'c\"d $(touch PWNED) `touch PWNED`;&%j"
REQUESTS = {
    "slurm": [
        "#SBATCH --cpus-per-task=8",
        "#SBATCH --mem=30G",
        "#SBATCH -t 02:00:00",
        "#SBATCH -t 24:00:00",
    ],
    "pbs": ["#PBS -l select=1:ncpus=8:mem=30GB", "#PBS -l walltime=02:00:00", "select=1:ncpus=2:"],
    "lsf": ["#BSUB -n 8", "#BSUB -M 32000", "#BSUB -W 02:00", "#BSUB -W 24:00"],
    "sge": ["#$ -pe smp 8", "#$ -l m_mem_free=3815M", "#$ -l h_rt=02:00:00", "#$ -pe smp 2"],
}


@pytest.fixture
def workflow(survey, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "w.yaml").write_text(f"input: {survey}\noutput: out.zarr\nattributes: [pc]\n")
    return tmp_path / "w.yaml"


@pytest.mark.parametrize("kind", REQUESTS)
def test_shipped_configs_render(workflow, cli, kind):
    scripts = cli(
        "submit", workflow, "--cluster", ROOT / f"cluster_configs/{kind}.yaml", "--dry-run"
    )
    for line in (
        *REQUESTS[kind],
        "tls://",
        "--lifetime 6810s",
        "--nworkers 8",
        "-m pcdask workflow",
    ):
        assert line in scripts
    assert os.listdir() == ["w.yaml"]


@pytest.mark.parametrize(
    ("kind", "walltime", "seconds"),
    [
        ("slurm", "30", 1800),
        ("slurm", "30:15", 1815),
        ("slurm", "1-02", 93600),
        ("slurm", "01:00:05", 3605),
        ("lsf", "02:30", 9000),
        ("lsf", 45, 2700),
        ("pbs", 600, 600),
    ],
)
def test_each_queues_walltime(kind, walltime, seconds):
    assert walltime_seconds(kind, walltime) == seconds


@pytest.mark.parametrize("kind", REQUESTS)
def test_paths_stay_text_when_bash_runs_the_scripts(tmp_path, monkeypatch, kind):
    folder = tmp_path / HOSTILE
    (folder / "logs").mkdir(parents=True)
    monkeypatch.chdir(folder)
    (python := folder / "python").write_text(
        f"#!{sys.executable}\nimport json, sys\nprint(json.dumps(sys.argv[1:]))\n"
    )
    python.chmod(0o755)
    job = {
        "cores": 1,
        "memory": "2GB",
        "walltime": "10:00",
        "python": str(python),
        "log-directory": "logs",
        "local-directory": f"$HOME/{HOSTILE}",
    }
    (folder / "c.yaml").write_text(yaml.safe_dump({"jobqueue": {kind: job}}))
    queue = read_cluster_file("c.yaml", Reporter())
    for script in (queue.driver_script(["workflow", HOSTILE + "\nrm x"]), queue.worker_script()):
        subprocess.run(
            ["bash"], input=script, text=True, check=True, cwd=tmp_path, env={"HOME": "/home/me"}
        )
    driver, worker = (json.loads(log.read_text()) for log in sorted((folder / "logs").iterdir()))
    assert driver == ["-m", "pcdask", "workflow", HOSTILE + "\nrm x"]
    assert f"/home/me/{HOSTILE}" in worker
    assert not list(tmp_path.rglob("PWNED"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("jobqueue: {slurm: {cores: 2, memory: 4GB, waltime: 10}}", "Did you mean 'walltime'"),
        ("jobqueue: {slurm: {cores: 2, walltime: 10}}", "needs memory"),
        ("jobqueue: {slurm: {cores: 2, memory: 4GB, walltime: soon}}", "walltime must be"),
        (
            'jobqueue: {slurm: {cores: 2, memory: 4GB, walltime: 10, queue: "a\\nrm -r b"}}',
            "one word",
        ),
        ("jobqueue: {slurm: {cores: 8, memory: 1GB, walltime: 10}}", "Too little memory"),
        ("jobqueue: {slrum: {}}", "Did you mean 'slurm'"),
        ("local: {n_workers: 1}", "no batch queue"),
        ("local: {}\nscheduler: {}", "one of local"),
    ],
)
def test_bad_cluster_files(workflow, tmp_path, cli, text, message):
    (tmp_path / "c.yaml").write_text(text)
    assert message in cli.refuses("submit", workflow, "--cluster", "c.yaml", "--dry-run")


def test_no_queue_on_this_machine(workflow, cli, monkeypatch):
    monkeypatch.setenv("PATH", "")
    assert "login node" in cli.refuses(
        "submit", workflow, "--cluster", ROOT / "cluster_configs/pbs.yaml"
    )


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.fixture(scope="module")
def slurm(tmp_path_factory):
    """The environment in which sbatch reaches a private SLURM on loopback."""
    if not all(map(shutil.which, ("slurmctld", "slurmd", "sbatch", "munged"))) or os.geteuid():
        pytest.skip("needs root and SLURM's daemons, which .ci/run installs")
    folder, host = tmp_path_factory.mktemp("slurm"), socket.gethostname().split(".")[0]
    (folder / "key").write_bytes(os.urandom(64))
    (folder / "key").chmod(0o600)
    (folder / "slurm.conf").write_text(f"""
        ClusterName=test
        SlurmctldHost={host}(127.0.0.1)
        SlurmctldPort={free_port()}
        SlurmdPort={free_port()}
        CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
        SlurmUser={getpass.getuser()}
        AuthInfo=socket={folder}/munge
        ProctrackType=proctrack/linuxproc
        TaskPlugin=task/none
        MpiDefault=none
        SelectType=select/cons_tres
        SelectTypeParameters=CR_CPU_Memory
        SlurmdParameters=config_overrides
        SchedulerParameters=batch_sched_delay=0
        KillWait=5
        StateSaveLocation={folder}/state
        SlurmdSpoolDir={folder}/spool
        SlurmctldPidFile={folder}/ctld.pid
        SlurmdPidFile={folder}/d.pid
        NodeName={host} NodeAddr=127.0.0.1 CPUs=4 RealMemory=12000
        PartitionName=main Nodes={host} Default=YES State=UP
    """)
    env = os.environ | {"SLURM_CONF": str(folder / "slurm.conf")}
    files = [
        f"--{key}={folder}/{name}"
        for key, name in {
            "socket": "munge",
            "key-file": "key",
            "pid-file": "m.pid",
            "seed-file": "seed",
        }.items()
    ]
    with contextlib.ExitStack() as stack:
        log = stack.enter_context(open(folder / "log", "w"))
        for daemon in (["munged", "-F", "--force", *files], ["slurmctld", "-D"], ["slurmd", "-D"]):
            stack.callback(
                stack.enter_context(
                    subprocess.Popen(daemon, env=env, stdout=log, stderr=log)
                ).terminate
            )
            wait_for((folder / "munge").exists, 20)
        wait_for(lambda: "idle" in ask(env, "sinfo", "-h"), 60, 0.5)
        yield env
        ask(env, "scancel", "--me")
        wait_for(lambda: not ask(env, "squeue", "-h"), 60, 0.5)


def ask(env, *arguments):
    return subprocess.run(arguments, env=env, capture_output=True, text=True).stdout


def write_slurm_config(path, jobs=2, **changes):
    job = {
        "cores": 1,
        "memory": "1GB",
        "walltime": "00:10:00",
        "scheduler-options": {"host": "127.0.0.1"},
        "worker-extra-args": ["--host", "127.0.0.1"],
    }
    path.write_text(
        yaml.safe_dump(
            {
                "jobqueue": {"slurm": job | changes},
                "adapt": {"maximum_jobs": jobs},
                "driver": {"cores": 1, "memory": "2GB"},
            }
        )
    )


def test_a_submitted_run_survives_a_cancelled_worker_and_driver(slurm, tmp_path):
    folder = tmp_path / HOSTILE
    folder.mkdir()
    np.save(folder / "cube.npy", noise((200, 260, 160)))
    (folder / "w.yaml").write_text(
        "input: cube.npy\noutput: out.zarr\nattributes: [pc, fusion]\n"
        "exports: [{variable: fusion, path: f.sgy}]\n"
    )
    write_slurm_config(folder / "slurm.yaml")
    driver = re.search(
        r"job (\d+)",
        command("submit", "w.yaml", "--cluster", "slurm.yaml", cwd=folder, env=slurm).stdout,
    )[1]

    wait_for(lambda: blocks_done(folder / "out.zarr", "fusion") >= 1)
    keys = list((folder / "pcdask-logs").glob(".keys-*/*"))
    assert len(keys) == 3
    assert all(
        not path.stat().st_mode & (stat.S_IRWXG | stat.S_IRWXO) for path in (*keys, keys[0].parent)
    )
    family = [p for p in psutil.process_iter(["cwd", "cmdline"]) if p.info["cwd"] == str(folder)]
    assert any(word.startswith("tls://127.0.0.1") for p in family for word in p.info["cmdline"])
    assert {c.laddr.ip for p in family for c in p.net_connections() if c.status == "LISTEN"} == {
        "127.0.0.1"
    }
    ask(
        slurm,
        "scancel",
        "--signal=KILL",
        "--full",
        ask(slurm, "squeue", "-h", "-n", "pcdask-worker", "-t", "R", "-o", "%i").split()[0],
    )
    done = blocks_done(folder / "out.zarr", "fusion")
    wait_for(lambda: blocks_done(folder / "out.zarr", "fusion") >= done + 2)
    ask(slurm, "scancel", driver)  # as its walltime would

    wait_for(lambda: not ask(slurm, "squeue", "-h"), 300, 1)
    logs = "".join(path.read_text() for path in (folder / "pcdask-logs").glob("driver-*.log"))
    assert (folder / "f.sgy").exists(), logs
    assert "ssh -N -L" in logs
    assert "Resuming" in logs
    local = pcdask.run(folder / "cube.npy", tmp_path / "local.zarr", ["pc", "fusion"], quiet=True)
    xr.testing.assert_equal(pcdask.open(folder / "out.zarr"), local)
    assert not list(tmp_path.rglob("PWNED"))


def test_jobs_of_several_workers_are_replaced_when_they_end(slurm, tmp_path):
    """With one job at a time, only replacements can finish the run."""

    def jobs():
        return ask(slurm, "squeue", "-h", "-t", "R", "-o", "%i").split()

    np.save(tmp_path / "cube.npy", noise((200, 260, 128)))
    # The first job's workers retire at once, as they would before their walltime.
    first_only = "[ -e started ] || export DASK_DISTRIBUTED__WORKER__LIFETIME__DURATION=1s"
    changes = {"worker-extra-args": ["--host", "127.0.0.1", "--lifetime-stagger", "0s"]}
    changes["job-script-prologue"] = [first_only, "touch started"]
    write_slurm_config(tmp_path / "slurm.yaml", jobs=1, cores=2, memory="2GB", **changes)
    arguments = [*PCDASK, "run", "cube.npy", "out.zarr", "-a", "fusion", "--cluster", "slurm.yaml"]
    with subprocess.Popen(arguments, cwd=tmp_path, env=slurm) as driver:
        try:
            (first,) = wait_for(jobs, interval=0.2)
            wait_for(lambda: jobs() not in ([], [first]), interval=0.2)
            done = blocks_done(tmp_path / "out.zarr", "fusion")
            wait_for(lambda: blocks_done(tmp_path / "out.zarr", "fusion") > done)
            ask(slurm, "scancel", "--signal=KILL", "--full", *jobs())
            assert driver.wait(150) == 0
        finally:
            driver.terminate()
    logs = [path.read_text() for path in sorted((tmp_path / "pcdask-logs").glob("worker-*.log"))]
    assert len(logs) == 3
    assert "lifetime" in "".join(logs)


def test_workers_that_cannot_start(slurm, workflow, tmp_path, cli, monkeypatch):
    write_slurm_config(tmp_path / "slurm.yaml", python="/no/such/python")
    monkeypatch.setenv("SLURM_CONF", slurm["SLURM_CONF"])
    monkeypatch.setattr(adaptive, "_FIRST_ASK_SECONDS", 0)
    message = cli.refuses("workflow", workflow, "--cluster", "slurm.yaml")
    assert "/no/such/python: No such file" in message


def test_a_job_that_the_queue_refuses(slurm, workflow, tmp_path, cli, monkeypatch):
    write_slurm_config(tmp_path / "slurm.yaml", queue="nowhere")
    monkeypatch.setenv("SLURM_CONF", slurm["SLURM_CONF"])
    for name in ("submit", "workflow"):
        assert "partition" in cli.refuses(name, workflow, "--cluster", "slurm.yaml")
