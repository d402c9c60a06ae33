"""One SLURM job of many nodes, for sites where a job may not submit others.

The driver holds the scheduler, and starts the workers as one step of the job.
"""

import json
import logging
import math
import os
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

from distributed import Client, Scheduler, SpecCluster

from pcdask._cluster.base import MEMORY, Capacity, machine_memory
from pcdask._cluster.distributed import new_keys
from pcdask._cluster.jobqueue import BatchQueue
from pcdask._errors import PcdaskError
from pcdask._files.outputs import OutputFile
from pcdask._report import Reporter

_WORKERS_SHARE = 0.9  # of a node's memory; the rest is for the driver and the nannies
_LEAST_MEMORY = 1.5e9  # a worker takes several cores' shares if one would give it less
_STOP_SECONDS = 20
# The job's own layout of tasks, which srun would take for the step's.
_LAYOUT = re.compile(r"SLURM_(NTASKS|NPROCS|CPUS_PER_TASK|TRES_PER_TASK|DISTRIBUTION)|SRUN_CPUS")


def cores_of_each_node() -> list[int]:
    """Of the job that this process is in. SLURM writes `72(x2),36` for three nodes."""
    listed = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_JOB_CPUS_PER_NODE", ""))
    return [int(cores) for cores, nodes in listed for _ in range(int(nodes or 1))]


def _memory_of_a_core(cores: list[int]) -> float:
    if each := int(os.environ.get("SLURM_MEM_PER_CPU", "0")):
        return each * 2**20
    node = int(os.environ.get("SLURM_MEM_PER_NODE", "0")) * 2**20
    return (node or machine_memory()) / max(cores)


def job_here() -> dict[str, Any]:
    """One node of the job that this process is in, in dask-jobqueue's keys."""
    cores = cores_of_each_node()
    each = _memory_of_a_core(cores)
    taken = min(math.ceil(_LEAST_MEMORY / (_WORKERS_SHARE * each)), *cores)
    return {"cores": taken, "processes": 1, "memory": f"{int(taken * each)}B", "walltime": "1"}


class Allocation(BatchQueue):
    """`job` describes each node. Within a job, its own nodes count, and not `nodes`."""

    def __init__(
        self,
        job: dict[str, Any],
        nodes: int,
        driver: dict[str, Any],
        reporter: Reporter,
        report: OutputFile | None,
    ) -> None:
        super().__init__("slurm", job, {}, driver, reporter, report)
        self._nodes = nodes
        self._step: subprocess.Popen[bytes] | None = None

    def capacity(self) -> Capacity:
        job = self._job
        threads = job["cores"] // job["processes"]
        nodes = cores_of_each_node() or [job["cores"]] * self._nodes
        memory = _WORKERS_SHARE * MEMORY.read("memory", job["memory"]) / job["processes"]
        return Capacity(max(sum(cores // threads for cores in nodes), 1), threads, int(memory))

    def driver_script(self, arguments: list[str]) -> str:
        return self._scripts.driver(arguments, self._nodes)

    def scripts_with(self, driver: str) -> dict[str, str]:
        return {"driver": driver}

    def connect(self) -> Client:
        if not cores_of_each_node():
            raise PcdaskError(
                "This cluster file asks for one job of many nodes. Queue it with pcdask submit, or "
                "repeat this command within such a job."
            )
        options = self._prepared_options()
        folder = Path(options["shared_temp_directory"])
        keys = new_keys() if options["security"] else None
        own = options["scheduler_options"]
        listening = {"protocol": "tls" if keys else "tcp", "security": keys, "port": 0}
        if "host" not in own:
            listening["interface"] = self._job.get("interface")
        listening["scheduler_file"] = str(folder / "scheduler.json")
        scheduler = {"cls": Scheduler, "options": listening | {"dashboard": True} | own}
        cluster = SpecCluster(scheduler=scheduler, security=keys, silence_logs=logging.ERROR)
        self._close_at_exit(cluster)
        self._start_workers(folder, keys.get_tls_config_for_role("worker") if keys else None)
        return self._client_of(cluster)

    def _start_workers(self, folder: Path, keys: dict[str, str] | None) -> None:
        capacity = self.capacity()
        worker = {key: self._job.get(key) for key in ("interface", "local_directory")}
        worker |= {"nthreads": capacity.threads, "memory_limit": capacity.memory}
        settings = folder / "workers.json"
        settings.touch(0o600)
        settings.write_text(json.dumps({"worker": worker, "keys": keys}))
        command = [
            *("srun", "--overlap", "--no-kill", "--kill-on-bad-exit=0", "--wait=0"),
            f"--ntasks={capacity.workers}",
            f"--cpus-per-task={capacity.threads}",
            *(self._job.get("python") or sys.executable, "-P", "-m", "pcdask._cluster.rank"),
            str(settings),
        ]
        environment = {name: value for name, value in os.environ.items() if not _LAYOUT.match(name)}
        with open(self.logs.of("worker", os.environ["SLURM_JOB_ID"]), "ab") as log:
            self._step = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=environment | {"SLURM_EXPORT_ENV": "ALL"},
                start_new_session=True,  # Ctrl-C is for the driver, which then ends the step
            )
        self._exits.callback(_end, self._step)

    def keep_workers(self, keep: bool) -> None:
        """They stay as long as the job does."""

    def waiting_for(self) -> str:
        if self.client.nthreads():
            return ""
        if self._step and self._step.poll() is not None:
            words = self.logs.last_words("worker", os.environ["SLURM_JOB_ID"])
            raise PcdaskError(f"All the job's workers have ended. {words}")
        return "they are starting"


def _end(step: "subprocess.Popen[bytes]") -> None:
    step.terminate()
    try:
        step.wait(_STOP_SECONDS)
    except subprocess.TimeoutExpired:
        step.kill()
