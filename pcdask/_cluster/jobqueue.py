"""Batch queues, through dask-jobqueue: worker jobs, and the job that drives them."""

import contextlib
import getpass
import glob
import logging
import math
import os
import re
import shlex
import socket
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import dask
from distributed import Client

from pcdask._cluster.adaptive import WholeJobs
from pcdask._cluster.base import MEMORY, Capacity
from pcdask._cluster.distributed import LOOPBACK, DaskCluster
from pcdask._cluster.queues import QUEUES, queue_class, walltime_seconds
from pcdask._errors import PcdaskError, import_extra
from pcdask._files.location import Location
from pcdask._report import Reporter

CLUSTER_KEYS = ("scheduler_options", "security", "shared_temp_directory")
# These take the place of a worker's when the driver's job is described.
_WORKER_ONLY = ("job_cpu", "job_mem", "ncpus", "mem", "resource_spec", "processes")
_DRIVER_DEFAULTS = {"cores": 2, "memory": "8GB", "job_name": "pcdask-driver"}
_STARTUP_SECONDS = 30


class BatchQueue(DaskCluster):
    """`job` holds dask-jobqueue's own keys; `adapt` and `driver` are the file's other sections."""

    spans_hosts = True

    def __init__(
        self, kind: str, job: dict[str, Any], adapt: dict[str, int], driver: dict[str, Any],
        reporter: Reporter, report: Location | None,
    ) -> None:  # fmt: skip
        super().__init__(reporter, report)
        self.kind, self._adapt = kind, {"minimum_jobs": 0, "maximum_jobs": 4} | adapt
        self._cluster_options = {key: job[key] for key in CLUSTER_KEYS if key in job}
        self._job = {key: value for key, value in job.items() if key not in CLUSTER_KEYS}
        self._job.setdefault("processes", job["cores"])
        self._job.setdefault("job_name", "pcdask-worker")
        self.attempts = driver.get("attempts", 3)
        self._driver = {key: value for key, value in driver.items() if key != "attempts"}
        self.log_directory = os.path.abspath(self._job.pop("log_directory", "pcdask-logs"))
        self.worker_script()  # refuses what no script can be made of

    def capacity(self) -> Capacity:
        processes = self._job["processes"]
        memory = MEMORY.read("memory", self._job["memory"])
        return Capacity(
            self._adapt["maximum_jobs"] * processes,
            self._job["cores"] // processes,
            memory // processes,
        )

    def _job_options(self, options: dict[str, Any]) -> dict[str, Any]:
        """Options with the resource requests that dask-jobqueue leaves to the user."""
        options = dict(options)
        directives = list(options.get("job_extra_directives", []))
        if self.kind == "sge":
            if not any(directive.startswith("-pe") for directive in directives):
                directives.append(f"-pe smp {options['cores']}")
            per_slot = math.ceil(
                MEMORY.read("memory", options["memory"]) / options["cores"] / 2**20
            )
            options.setdefault("resource_spec", f"m_mem_free={per_slot}M")
        # The script sends its own output to the log folder; see `_log_to`.
        return options | {"job_extra_directives": [QUEUES[self.kind].no_output, *directives]}

    def _log_to(self, name: str) -> str:
        """Each queue has its own rules for paths in directives; the shell's are safe on all."""
        job_id = "${SLURM_JOB_ID:-${PBS_JOBID:-${LSB_JOBID:-${JOB_ID:-$$}}}}"
        return f'exec >> {shlex.quote(os.path.join(self.log_directory, name))}-"{job_id}".log 2>&1'

    def _worker_options(self) -> dict[str, Any]:
        options = self._job_options(self._job)
        extra = [str(argument) for argument in options.get("worker_extra_args", [])]
        if not any(argument.startswith("--lifetime") for argument in extra):
            # Retire in good order before the queue kills the job; adapting replaces it.
            walltime = walltime_seconds(self.kind, options["walltime"])
            stagger = min(120, walltime // 30)
            lifetime = max(walltime - 3 * stagger - _STARTUP_SECONDS, walltime // 2)
            extra += ["--lifetime", f"{lifetime}s", "--lifetime-stagger", f"{stagger}s"]
        if not any(argument.startswith("--dashboard-address") for argument in extra):
            extra += ["--dashboard-address", f"{LOOPBACK}:0"]
        prologue = [self._log_to("worker"), *options.get("job_script_prologue", [])]
        return options | {"worker_extra_args": extra, "job_script_prologue": prologue}

    def _job_class(self) -> Any:
        class QuotingJob(queue_class(self.kind, "Job")):  # type: ignore[misc]
            """dask-jobqueue joins the worker's arguments with spaces and no quotes."""

            def __init__(
                self, scheduler: str, *args: Any, security: Any = None, **options: Any
            ) -> None:
                extra = list(options.get("worker_extra_args", []))
                for key, path in (
                    security.get_tls_config_for_role("worker") if security else {}
                ).items():
                    extra += [] if key == "ciphers" else [f"--tls-{key.replace('_', '-')}", path]
                options["worker_extra_args"] = [shlex.quote(argument) for argument in extra]
                options["python"] = shlex.quote(options.get("python") or sys.executable)
                if options.get("local_directory"):
                    options["local_directory"] = _quote_keeping_variable(options["local_directory"])
                super().__init__(shlex.quote(scheduler), *args, **options)

        return QuotingJob

    def worker_script(self) -> str:
        scheme = "tls" if self._cluster_options.get("security", True) else "tcp"
        return str(
            self._job_class()(
                f"{scheme}://SCHEDULER:PORT", name="NAME", **self._worker_options()
            ).job_script()
        )

    def driver_script(self, arguments: list[str]) -> str:
        shared = {key: value for key, value in self._job.items() if key not in _WORKER_ONLY}
        options: dict[str, Any] = shared | _DRIVER_DEFAULTS | self._driver
        walltime_seconds(self.kind, options["walltime"])
        job = self._job_class()("unused", name="driver", **self._job_options(options))
        command = [options.get("python") or sys.executable, "-m", "pcdask", *arguments]
        lines = [job.shebang, job.job_header, "", self._log_to("driver")]
        lines += [
            *options.get("job_script_prologue", []),
            f"cd {shlex.quote(os.getcwd())} || exit 1",
        ]
        if self.kind == "slurm":  # worker jobs would inherit this job's memory and core requests
            lines.append('unset "${!SLURM_MEM_@}" SLURM_CPUS_PER_TASK SLURM_TRES_PER_TASK')
        lines.append(f"exec {shlex.join(command)}")
        return "\n".join(lines) + "\n"

    def submit(self, script: str) -> list[str]:
        """Queue the driver, and spares that each start only if the one before it fails."""
        queue = QUEUES[self.kind]
        job_ids: list[str] = []
        os.makedirs(self.log_directory, exist_ok=True)
        for _ in range(self.attempts):
            command = [
                queue.submit,
                *(queue.after_failure.format(job_ids[-1]).split() if job_ids else []),
            ]
            try:
                done = subprocess.run(
                    command, input=script, capture_output=True, text=True, check=False
                )
            except FileNotFoundError:
                raise PcdaskError(
                    f"{queue.submit} was not found. Submit from a {self.kind.upper()} login node."
                ) from None
            if done.returncode or not (match := re.search(queue.job_id, done.stdout)):
                problem = (
                    f"{queue.submit} refused the job: "
                    f"{' '.join((done.stderr or done.stdout).split())}."
                )
                if not job_ids:
                    raise PcdaskError(f"{problem} Correct the cluster file.")
                self._reporter.say(
                    f"Warning: the driver is queued, but with fewer spares. {problem}"
                )
                break
            job_ids.append(match[1])
        return job_ids

    def connect(self) -> Client:
        options: dict[str, Any] = {"security": True} | self._cluster_options
        os.makedirs(self.log_directory, exist_ok=True)
        if options["security"]:
            import_extra("cryptography", "cluster", "TLS")
            # The folder has mode 700 and the keys in it 600.
            parent = options.get("shared_temp_directory", self.log_directory)
            keys = tempfile.TemporaryDirectory(
                prefix=".keys-", dir=parent, ignore_cleanup_errors=True
            )
            options["shared_temp_directory"] = self._exits.enter_context(keys)
        options["security"] = options["security"] or None
        options["scheduler_options"] = {"dashboard_address": f"{LOOPBACK}:8787"} | options.get(
            "scheduler_options", {}
        )
        # WholeJobs replaces lost jobs; Dask's own attempt would race with it.
        self._exits.enter_context(
            dask.config.set({"distributed.deploy.lost-worker-timeout": "365d"})
        )
        cluster = queue_class(self.kind, "Cluster")(
            job_cls=self._job_class(),
            silence_logs=logging.ERROR,
            **options,
            **self._worker_options(),
        )
        self._exits.callback(_close_quietly, cluster)
        self._try_one_job(cluster)
        self._adaptive = cluster.adapt(
            Adaptive=WholeJobs,
            minimum=self._adapt["minimum_jobs"],
            maximum=self._adapt["maximum_jobs"],
            queue=QUEUES[self.kind],
            processes=self._job["processes"],
        )
        client = self._exits.enter_context(Client(cluster, set_as_default=False))
        port = urlsplit(client.dashboard_link).port
        self._reporter.say(
            "To see the dashboard, run this on your own computer and open "
            f"http://127.0.0.1:8787/status\n  ssh -N -L 8787:{LOOPBACK}:{port} -J "
            f"{getpass.getuser()}@LOGIN_NODE {getpass.getuser()}@{socket.gethostname()}"
        )
        return client

    def check(self) -> None:
        if not self._adaptive.hopeless:
            return
        job_id = self._adaptive.failed_starts[-1]
        logs = list(Path(self.log_directory).glob(f"worker-{glob.escape(job_id)}[.]*"))
        lines = logs[0].read_text(errors="replace").strip().splitlines() if logs else []
        cause = f"{logs[0]} ends with: {lines[-1]}" if lines else f"Job {job_id} left no log."
        raise PcdaskError(
            f"Worker jobs keep ending before they reach the scheduler. {cause}\n"
            "Check python, job-script-prologue and interface in the cluster file, "
            "and repeat the command to resume."
        )

    def _try_one_job(self, cluster: Any) -> None:
        """An adaptive cluster whose jobs the queue refuses would wait for ever."""

        async def start() -> None:
            cluster.scale(jobs=1)
            await cluster._correct_state_internal()
            await cluster

        try:
            cluster.sync(start)
        except (RuntimeError, OSError) as error:
            reason = " ".join(str(error.__cause__ or error).split("stderr:")[-1].split())
            raise PcdaskError(
                f"{QUEUES[self.kind].submit} did not take a worker job: {reason}. Correct the "
                "cluster file."
            ) from None


def _close_quietly(cluster: Any) -> None:
    with contextlib.suppress(Exception):  # cancelling a job that has already gone is no failure
        cluster.close()
    # dask-jobqueue leaves its key files to the garbage collector, which would find them gone.
    for name in ("_job_ca_file", "_job_cert", "_job_key"):
        if file := getattr(cluster, name, None):
            file.close()


def _quote_keeping_variable(path: str) -> str:
    """Quote a path, leaving a leading $TMPDIR or the like for the worker's shell to fill in."""
    match = re.fullmatch(r"(\$\w+|\$\{\w+\})(/.*)?", path)
    return (
        f'"{match[1]}"{shlex.quote(match[2]) if match[2] else ""}' if match else shlex.quote(path)
    )
