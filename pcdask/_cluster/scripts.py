"""The scripts of a run's batch jobs. Whatever the user wrote stays text in them."""

import os
import re
import shlex
import shutil
import sys
from typing import Any

import dask

from pcdask._cluster import guard, settings
from pcdask._cluster.distributed import LOOPBACK
from pcdask._cluster.queues import (
    QUEUES,
    Options,
    has_only_single_cores,
    on_one_core,
    queue_class,
    resized,
    walltime_seconds,
    with_requests,
)

# These take the place of a worker's when the driver's job is described.
_WORKER_ONLY = ("job_cpu", "job_mem", "ncpus", "mem", "processes")
_DRIVER_DEFAULTS = {"cores": 2, "memory": "8GB", "job_name": "pcdask-driver"}
_STARTUP_SECONDS = 30  # of a job's walltime go by before its worker runs


class Scripts:
    """`job` and `driver` hold dask-jobqueue's own keys."""

    def __init__(self, kind: str, job: Options, driver: Options, log_directory: str) -> None:
        self._kind = kind
        self._given = job
        self._driver = driver
        self._logs = log_directory
        self.job = on_one_core(job) if has_only_single_cores(kind, job) else job

    def _preamble(self, role: str, options: Options) -> list[str]:
        """Each queue has its own rules for paths in directives; the shell's are safe on all."""
        job_id = "${SLURM_JOB_ID:-${PBS_JOBID:-${LSB_JOBID:-${JOB_ID:-$$}}}}"
        return [
            f'exec >> {shlex.quote(os.path.join(self._logs, role))}-"{job_id}".log 2>&1',
            f"cd {shlex.quote(os.getcwd())} || exit 1",
            *options.get("job_script_prologue", []),
        ]

    def _complete(self, options: Options, *directives: str) -> Options:
        options = with_requests(self._kind, options)
        own = [*QUEUES[self._kind].directives, *directives]
        return options | {"job_extra_directives": [*own, *options["job_extra_directives"]]}

    def worker_options(self) -> Options:
        options = self._complete(self.job)
        extra = [str(argument) for argument in options.get("worker_extra_args", [])]
        if not any(argument.startswith("--lifetime") for argument in extra):
            # Retire in good order before the queue kills the job; adapting replaces it.
            walltime = walltime_seconds(self._kind, options["walltime"])
            stagger = min(120, walltime // 30)
            lifetime = max(walltime - 3 * stagger - _STARTUP_SECONDS, walltime // 2)
            extra += ["--lifetime", f"{lifetime}s", "--lifetime-stagger", f"{stagger}s"]
        if not any(argument.startswith("--dashboard-address") for argument in extra):
            extra += ["--dashboard-address", f"{LOOPBACK}:0"]
        for module in guard.preloads("worker"):
            extra += ["--preload", module]
        prologue = [*settings.as_exports(), *self._preamble("worker", options)]
        return options | {"worker_extra_args": extra, "job_script_prologue": prologue}

    def job_class(self) -> Any:
        class QuotingJob(queue_class(self._kind, "Job")):  # type: ignore[misc]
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

    def worker(self, scheduler: str) -> str:
        return str(self.job_class()(scheduler, name="NAME", **self.worker_options()).job_script())

    def _driver_options(self) -> Options:
        """What the driver does not set comes from the worker job, at the driver's size."""
        worker = self._given
        shared = {key: value for key, value in worker.items() if key not in _WORKER_ONLY}
        options: Options = shared | _DRIVER_DEFAULTS | self._driver
        if has_only_single_cores(self._kind, options):
            options["cores"] = 1
        if "resource_spec" in worker and "resource_spec" not in self._driver:
            options["resource_spec"] = resized(self._kind, worker["resource_spec"], worker, options)
        if "job_extra_directives" not in self._driver:
            lines = worker.get("job_extra_directives", [])
            options["job_extra_directives"] = [
                resized(self._kind, line, worker, options) for line in lines
            ]
        return options

    def _on_nodes(self, nodes: int) -> Options:
        options = self._given | {"job_name": "pcdask"} | self._driver
        directives = [f"--nodes={nodes}", "--ntasks-per-node=1", "--no-kill"]
        return options | {
            "job_extra_directives": [*directives, *options.get("job_extra_directives", [])],
            "job_directives_skip": ["-n 1", *options.get("job_directives_skip", [])],
        }

    def driver(self, arguments: list[str], nodes: int = 0) -> str:
        """With `nodes`, it is the run's only job, and has so many of a worker job's size."""
        options = self._on_nodes(nodes) if nodes else self._driver_options()
        is_sge = self._kind == "sge"
        walltime_seconds(self._kind, options["walltime"])
        # Without a warning, Grid Engine kills a driver before it can cancel its workers.
        directives = ["-notify"] if is_sge else []
        complete = self._complete(options, *directives)
        # A site's own values for these are of a worker's size.
        unset = {f"jobqueue.{self._kind}.{key}": None for key in _WORKER_ONLY if not nodes}
        with dask.config.set(unset):
            job = self.job_class()("unused", name="driver", **complete)
        lines = [job.shebang, job.job_header, "", *self._preamble("driver", options)]
        if is_sge:
            lines.append("trap '' USR1")  # the same warning before a suspension
        if self._kind == "slurm" and not nodes:  # worker jobs would inherit this job's requests
            lines.append('unset "${!SLURM_MEM_@}" SLURM_CPUS_PER_TASK SLURM_TRES_PER_TASK')
        if submit := shutil.which(QUEUES[self._kind].submit_command):  # PBS and SGE reset PATH
            lines.append(f'export PATH="$PATH":{shlex.quote(os.path.dirname(submit))}')
        command = [options.get("python") or sys.executable, "-m", "pcdask", *arguments]
        return "\n".join([*lines, f"exec {shlex.join(command)}", ""])


def _quote_keeping_variable(path: str) -> str:
    """Quote a path, leaving a leading $TMPDIR or the like for the worker's shell to fill in."""
    match = re.fullmatch(r"(\$\w+|\$\{\w+\})(/.*)?", path)
    return (
        f'"{match[1]}"{shlex.quote(match[2]) if match[2] else ""}' if match else shlex.quote(path)
    )
