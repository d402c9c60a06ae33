"""Job scripts as text and under bash, and the queues that have no server here."""

import json
import os
import subprocess
import sys

import dask
import pytest
import yaml
from support import HOSTILE, ROOT

from pcdask._cluster import queues
from pcdask._cluster.config import choose_cluster, read_cluster_file
from pcdask._cluster.queues import QUEUES, Refusal, walltime_seconds
from pcdask._cluster.settings import DASK_CONFIG
from pcdask._files.outputs import CommandFiles
from pcdask._report import Reporter

REQUESTS = {
    "slurm": [
        "#SBATCH --cpus-per-task=8",
        "#SBATCH --mem=30G",
        "#SBATCH -t 02:00:00",
        "#SBATCH -t 24:00:00",
    ],
    "pbs": ["#PBS -l select=1:ncpus=8:mem=30GB", "#PBS -l walltime=02:00:00", "select=1:ncpus=2:"],
    "lsf": [
        "#BSUB -n 8",
        "#BSUB -M 32000",
        "#BSUB -W 02:00",
        "#BSUB -W 24:00",
        '#BSUB -R "rusage[mem=30518MB]"',
    ],
    "sge": [
        "#$ -pe smp 8",
        "#$ -l mem_free=30518M",
        "#$ -S /bin/bash",
        "#$ -l h_rt=02:00:00",
        "#$ -pe smp 2",
    ],
}


@pytest.fixture(autouse=True)
def commands(tmp_path_factory, monkeypatch):
    """Makes a queue's command, as a shell script. No real one can be found."""
    folder = tmp_path_factory.mktemp("bin")
    monkeypatch.setenv("PATH", str(folder))

    def make(name, body):
        (folder / name).write_text(f"#!/bin/sh\nPATH=/usr/bin:/bin\n{body}\n")
        (folder / name).chmod(0o755)

    for question in (queues._sge_environment, queues._sge_memory):
        question.cache_clear()
    return make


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
            ["/bin/bash"],
            input=script,
            text=True,
            check=True,
            cwd=tmp_path,
            env={"HOME": "/home/me"},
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


def test_no_queue_on_this_machine(workflow, cli):
    assert "login node" in cli.refuses(
        "submit", workflow, "--cluster", ROOT / "cluster_configs/pbs.yaml"
    )
    assert not os.path.exists("out.zarr")


def scripts_of(cli, workflow, kind, **changes):
    job = {"cores": 8, "memory": "32GiB", "walltime": "02:00"} | changes
    document = {"jobqueue": {kind: job}, "driver": {"cores": 2, "memory": "16GiB"}}
    workflow.with_name("c.yaml").write_text(yaml.safe_dump(document))
    return cli("submit", workflow, "--cluster", "c.yaml", "--dry-run").split("# ---- ")[1:]


@pytest.mark.parametrize(
    ("kind", "changes", "of_driver", "of_worker"),
    [
        ("pbs", {"resource-spec": "nodes=1:ppn=8,mem=32gb"}, "nodes=1:ppn=2,mem=16384mb", "ppn=8"),
        ("pbs", {"resource-spec": "nodes=1:ppn=8,pmem=4gb"}, "ppn=2,pmem=8192mb", "pmem=4gb"),
        ("pbs", {"resource-spec": "nodes=1:ncpus=8:mpiprocs=8"}, "=2:mpiprocs=2", "mpiprocs=8"),
        ("sge", {"job-extra-directives": ["-pe openmp 8"]}, "-pe openmp 2", "-pe openmp 8"),
        ("sge", {"resource-spec": "h_vmem=5G,gpu=0"}, "-l h_vmem=10240M,gpu=0", "-l h_vmem=5G"),
    ],
)
def test_a_sites_own_request_reaches_the_driver_at_its_size(
    workflow, cli, kind, changes, of_driver, of_worker
):
    driver, worker = scripts_of(cli, workflow, kind, **changes)
    assert of_driver in driver and of_worker in worker
    assert "select=" not in driver and driver.count("-pe ") == (kind == "sge")
    assert "/dev/null" not in driver + worker


@pytest.mark.parametrize(
    ("kind", "site", "of_driver", "of_worker"),
    [
        ("pbs", {"resource-spec": "nodes=1:ppn=8,mem=32gb"}, "ppn=2,mem=16384mb", "ppn=8,mem=32gb"),
        ("slurm", {"job-cpu": 16}, "--cpus-per-task=2", "--cpus-per-task=16"),
        ("slurm", {"job-extra-directives": ["--qos=long"]}, "--qos=long", "--qos=long"),
        ("lsf", {"job-script-prologue": ["module purge\nml py"]}, "\nml py\n", "\nml py\n"),
    ],
)
def test_a_sites_jobqueue_yaml_counts(workflow, cli, kind, site, of_driver, of_worker):
    queues.queue_class(kind, "Job")
    with dask.config.set({f"jobqueue.{kind}.{key}": value for key, value in site.items()}):
        driver, worker = scripts_of(cli, workflow, kind)
    assert of_driver in driver and of_worker in worker


def test_batch_workers_get_pcdasks_settings(workflow, cli):
    _, worker = scripts_of(cli, workflow, "slurm")
    exports = [line for line in worker.splitlines() if line.startswith("export DASK_")]
    shown = f"{sys.executable} -c 'import dask, json; print(json.dumps(dask.config.config))'"
    found = json.loads(subprocess.check_output(["/bin/bash", "-c", "\n".join([*exports, shown])]))
    assert {key: dask.config.get(key, config=found) for key in DASK_CONFIG} == DASK_CONFIG


@pytest.mark.parametrize(
    ("said", "job"),
    [
        ("Submitted batch job 7 on cluster b", "7@b"),
        ("sbatch: Warning: job 3 of yours is held\n7", "7"),
        ("7;b", "7@b"),
    ],
)
def test_sbatchs_ways_of_giving_a_number(commands, tmp_path, said, job):
    commands("sbatch", f"cat <<'END'\n{said}\nEND")
    assert QUEUES["slurm"].submit("", str(tmp_path)) == job


@pytest.mark.parametrize(
    ("settings", "workers", "gigabytes"),
    [
        ({"CPUS": "72(x2),36", "SLURM_MEM_PER_CPU": "4096"}, 180, 3.87),
        ({"CPUS": "8(x2)", "SLURM_MEM_PER_NODE": "8192"}, 8, 1.93),  # two cores for each
    ],
)
def test_a_command_within_a_job_plans_for_all_its_nodes(
    workflow, cli, commands, monkeypatch, settings, workers, gigabytes
):
    commands("srun", "exit 1")
    monkeypatch.setenv("SLURM_JOB_CPUS_PER_NODE", settings.pop("CPUS"))
    for name, value in (settings | {"SLURM_JOB_NUM_NODES": "2", "SLURMD_NODENAME": "a"}).items():
        monkeypatch.setenv(name, value)
    capacity = choose_cluster(Reporter(), CommandFiles()).capacity()
    assert (capacity.workers, round(capacity.memory / 1e9, 2)) == (workers, gigabytes)
    assert "Workers: 1," in cli("workflow", workflow, "--dry-run", "--workers", "1")


def test_the_shipped_allocation_is_one_job(workflow, cli):
    file = ROOT / "cluster_configs/slurm_allocation.yaml"
    script = cli("submit", workflow, "--cluster", file, "--dry-run")
    assert "#SBATCH --nodes=4" in script and "Workers: 128," in script
    assert "-n 1" not in script and "worker job" not in script
    assert "pcdask submit" in cli.refuses("workflow", workflow, "--cluster", file)


def test_grid_engine_is_asked_for_its_own_names(workflow, cli, commands):
    commands(
        "qconf",
        """case "$*" in
        -spl) echo mpi; echo threads;;
        "-sp mpi") echo 'allocation_rule $fill_up';;
        "-sp threads") echo 'allocation_rule $pe_slots';;
        -sc) echo 'mem_free mf MEMORY <= YES NO 0 0'; echo 'h_vmem h_vmem MEMORY <= YES YES 1G 0';;
        esac""",
    )
    _, worker = scripts_of(cli, workflow, "sge")
    assert "#$ -pe threads 8" in worker and "#$ -l h_vmem=4096M" in worker


def test_what_bsub_says_of_a_worker_job_is_quoted(workflow, cli, commands):
    commands("bsub", "echo 'Bad resource requirement syntax. Job not submitted.' >&2; exit 255")
    job = {
        "cores": 1,
        "memory": "2GB",
        "walltime": "10",
        "scheduler-options": {"host": "127.0.0.1"},
    }
    workflow.with_name("c.yaml").write_text(yaml.safe_dump({"jobqueue": {"lsf": job}}))
    assert "Bad resource requirement" in cli.refuses("workflow", workflow, "--cluster", "c.yaml")


PBS = "Job Id: 7.head\n    job_state = {}\n    Output_Path = head:/logs/run-ab\n\tcd/x.o7\n{}\n"
LSF = "Job <7>, User <u>, Status <{}>, CWD </logs/run-ab\n" + " " * 21 + "cd>;\n{}\n"


@pytest.mark.parametrize(
    ("kind", "answer", "state", "quote"),
    [
        ("pbs", PBS.format("R", ""), "running", ""),
        ("pbs", PBS.format("C", ""), "ended", ""),
        ("pbs", PBS.format("Q", "comment = Not Running: Insufficient"), "pending", "Insufficient"),
        ("pbs", PBS.format("Q", "comment = Can Never Run: ncpus"), "stuck", "Never Run: ncpus"),
        ("pbs", PBS.format("H", "comment = job held, too many failed attempts"), "stuck", "held"),
        ("pbs", PBS.format("R", "").replace("ab", "zz"), "ended", ""),
        ("pbs", PBS.format("M", "queue = q@far\n    substate = 92"), "ended", ""),
        ("pbs", "qstat: Unknown Job Id 7.head", "ended", ""),
        ("slurm", "PENDING|InvalidAccount|/logs/run-abcd", "pending", "InvalidAccount"),
        ("slurm", "PENDING|InvalidQOS|/logs/run-abcd", "stuck", "InvalidQOS"),
        ("lsf", LSF.format("RUN", ""), "running", ""),
        ("lsf", LSF.format("EXIT", ""), "ended", ""),
        ("lsf", LSF.format("PEND", " PENDING REASONS:\n Job slot limit;"), "pending", "slot limit"),
        ("lsf", "Job <7> is not found", "ended", ""),
    ],
)
def test_answers_in_the_form_of_the_manuals(commands, kind, answer, state, quote):
    commands(QUEUES[kind].ask[0], f"cat <<'END'\n{answer}\nEND")
    found = QUEUES[kind].look("7", "abcd")
    assert found.state == state and quote in found.quote


@pytest.mark.parametrize("kind", QUEUES)
@pytest.mark.parametrize("answer", ["echo /home/me/other", "echo timed out; exit 1"])
def test_a_job_that_is_not_shown_to_be_the_runs_is_not_cancelled(commands, tmp_path, kind, answer):
    queue = QUEUES[kind]
    commands(queue.cancel_command, f"touch {tmp_path}/cancelled")
    commands(queue.ask[0], answer)
    assert queue.cancel("7", "abcd").state != "cancelled"
    assert not (tmp_path / "cancelled").exists()
    commands(queue.ask[0], "echo /logs/run-abcd")
    assert queue.cancel("7", "abcd").state == "cancelled"
    assert (tmp_path / "cancelled").exists()


def test_no_scheduler_starts_without_tls(workflow, cli, survey, monkeypatch):
    monkeypatch.setitem(sys.modules, "cryptography", None)
    slurm = ROOT / "cluster_configs/slurm.yaml"
    for words in (
        ("run", survey, "out.zarr", "-a", "envelope", "--workers", "1"),
        ("workflow", workflow, "--cluster", slurm),
        ("submit", workflow, "--cluster", slurm),
    ):
        assert "cryptography does not work" in cli.refuses(*words)


def test_a_moved_job_is_followed_to_its_server(commands):
    here, there = PBS.format("M", "queue = q@far"), PBS.format("R", "")
    commands("qstat", f'if [ "$2" = 7@far ]; then echo "{there}"; else echo "{here}"; fi')
    assert QUEUES["pbs"].look("7", "abcd").state == "running"


@pytest.mark.parametrize(
    ("said", "will_pass"),
    [
        ("qsub: would exceed queue generic's per-user limit of jobs in 'Q' state", True),
        ("qsub: Maximum number of jobs already in queue for user", True),
        ("sbatch: error: QOSMaxSubmitJobPerUserLimit", True),
        ("qsub: Job violates queue and/or server resource limits", False),
    ],
)
def test_a_limit_on_a_users_jobs_will_pass(said, will_pass):
    assert Refusal(said).is_transient == will_pass
