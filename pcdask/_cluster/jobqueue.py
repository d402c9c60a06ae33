"""Batch queues, through dask-jobqueue: worker jobs, and the job that drives them."""

import asyncio
import contextlib
import getpass
import logging
import os
import shutil
import socket
import tempfile
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import dask
from distributed import Client
from distributed.core import Status

from pcdask._cluster import guard
from pcdask._cluster.adaptive import WholeJobs
from pcdask._cluster.base import MEMORY, Capacity
from pcdask._cluster.distributed import LOOPBACK, DaskCluster, new_keys
from pcdask._cluster.logs import Logs
from pcdask._cluster.queues import QUEUES, Refusal, queue_class
from pcdask._cluster.scripts import Scripts
from pcdask._device.choosing import is_gpu, usable
from pcdask._errors import PcdaskError, flag
from pcdask._files.outputs import OutputFile
from pcdask._report import Reporter

CLUSTER_KEYS = ("scheduler_options", "security", "shared_temp_directory")


class BatchQueue(DaskCluster):
    """`job` holds dask-jobqueue's own keys; `adapt` and `driver` are the file's other sections."""

    spans_hosts = True
    gpu_memory = 0  # of each GPU, if its file says that worker jobs have some

    def __init__(
        self,
        kind: str,
        job: dict[str, Any],
        adapt: dict[str, int],
        driver: dict[str, Any],
        reporter: Reporter,
        report: OutputFile | None,
    ) -> None:
        super().__init__(reporter, report)
        self.kind = kind
        self._queue = QUEUES[kind]
        self._cluster_options = {"security": True} | {k: job[k] for k in CLUSTER_KEYS if k in job}
        job = {"processes": job["cores"], "job_name": "pcdask-worker"} | {
            key: value for key, value in job.items() if key not in CLUSTER_KEYS
        }
        self._log_directory = os.path.abspath(job.pop("log_directory", "pcdask-logs"))
        self._attempts = driver.pop("attempts", 3)
        self._scripts = Scripts(kind, job, driver, self._log_directory)
        self._job = self._scripts.job
        split = job["cores"] // self._job["cores"]
        limits = {"minimum_jobs": 0, "maximum_jobs": 4} | adapt
        self._limits = {key: count * split for key, count in limits.items()}
        if split > 1:
            reporter.say(
                f"Grid Engine has no parallel environment for one host, so each worker job "
                f"becomes {split} jobs of one core."
            )
        if self._cluster_options["security"] is True:
            new_keys()  # refuses before anything is queued
        self.worker_script()  # refuses what no script can be made of

    @property
    def logs(self) -> Logs:
        return Logs(Path(self._log_directory), self._reporter.activity.run_id)

    def capacity(self) -> Capacity:
        processes = self._job["processes"]
        memory = MEMORY.read("memory", self._job["memory"])
        return Capacity(
            self._limits["maximum_jobs"] * processes,
            self._job["cores"] // processes,
            memory // processes,
        )

    def expect(self, device: str) -> None:
        if is_gpu(device):
            self._gpu_bytes(device)

    def _gpu_bytes(self, device: str) -> int:
        """A plan is made before any job has started, so the file must say."""
        if not self.gpu_memory:
            raise PcdaskError(
                f"{flag('device', device)} needs worker jobs that have GPUs. Give the cluster file "
                "a gpus section with their count and memory, as in cluster_configs/slurm_gpu.yaml."
            )
        return usable(self.gpu_memory)

    def worker_script(self) -> str:
        scheme = "tls" if self._cluster_options["security"] else "tcp"
        return self._scripts.worker(f"{scheme}://SCHEDULER:PORT")

    def driver_script(self, arguments: list[str]) -> str:
        return self._scripts.driver(arguments)

    def scripts_with(self, driver: str) -> dict[str, str]:
        """The script of each kind of job."""
        return {"worker": self.worker_script(), "driver": driver}

    def _refused(self, role: str, refusal: Refusal) -> PcdaskError:
        command = self._queue.submit_command
        if not shutil.which(command):
            return PcdaskError(
                f"{command} was not found. Submit from a {self._queue.name} login node."
            )
        fix = "Try again later" if refusal.is_transient else "Correct the cluster file"
        return PcdaskError(f"{command} refused the {role} job: {refusal}. {fix}.")

    def submit(self, script: str) -> list[str]:
        """Queue the driver, and spares that each start only once the one before it has ended."""
        queue = self._queue
        folder = self.logs.make()
        job_ids = list[str]()
        for role, text in self.scripts_with(script).items():
            try:
                queue.try_out(text)
            except Refusal as refusal:
                raise self._refused(role, refusal) from None
        for _ in range(self._attempts):
            flags = queue.flags_to_follow(job_ids[-1]) if job_ids else ""
            try:
                job_ids.append(queue.submit(script, folder, flags))
            except Refusal as refusal:
                if not job_ids:
                    raise self._refused("driver", refusal) from None
                self._reporter.say(
                    f"Warning: the driver is queued, but {queue.submit_command} refused a spare: "
                    f"{refusal}."
                )
                break
        return job_ids

    def _job_class(self) -> Any:
        queue = self._queue
        folder = self.logs.make()
        activity = self._reporter.activity
        as_file = self._job.get("use_stdin") is False
        queued = set[str]()

        class RecordedJob(self._scripts.job_class()):  # type: ignore[misc]
            """It keeps what the queue said, and its number is known to whoever must cancel it."""

            refusal: Refusal | None = None

            async def start(self) -> None:
                try:
                    self.job_id = await asyncio.to_thread(
                        queue.submit, self.job_script(), folder, as_file=as_file
                    )
                    queued.add(self.job_id)
                    activity.tell(workers=sorted(queued))
                except Refusal as refusal:
                    self.refusal = refusal
                self.status = Status.running

            async def close(self) -> None:
                if self.job_id in queued:
                    left = await asyncio.to_thread(queue.cancel, self.job_id, activity.run_id)
                    if left.state != "unknown":  # else it stays on record, for `cancel`
                        queued.discard(self.job_id)
                        activity.tell(workers=sorted(queued))
                self.status = Status.closed

        return RecordedJob

    def _prepared_options(self) -> dict[str, Any]:
        """Makes the run's folders, and gives the options of its cluster."""
        options: dict[str, Any] = dict(self._cluster_options)
        logs = self.logs
        activity = self._reporter.activity
        logs.make()
        activity.tell(queue=self.kind, log_directory=self._log_directory)
        self._exits.callback(logs.tidy)
        # The folder has mode 700, and the keys in it 600.
        parent = options.get("shared_temp_directory", self._log_directory)
        keys = os.path.abspath(tempfile.mkdtemp(prefix=logs.key_prefix, dir=parent))
        self._exits.callback(logs.remove_keys, keys)
        options["shared_temp_directory"] = keys
        activity.tell(keys=keys)
        options["security"] = options["security"] or None
        usual = {"dashboard_address": f"{LOOPBACK}:8787", "preload": guard.preloads("scheduler")}
        options["scheduler_options"] = usual | options.get("scheduler_options", {})
        return options

    def connect(self) -> Client:
        options = self._prepared_options()
        # WholeJobs replaces lost jobs; Dask's own attempt would race with it.
        self._exits.enter_context(
            dask.config.set({"distributed.deploy.lost-worker-timeout": "365d"})
        )
        cluster = queue_class(self.kind, "Cluster")(
            job_cls=self._job_class(),
            silence_logs=logging.ERROR,
            **options,
            **self._scripts.worker_options(),
        )
        self._exits.callback(_close_quietly, cluster)
        self._try_one_job(cluster)
        self._adaptive = cluster.adapt(
            Adaptive=WholeJobs,
            minimum=self._limits["minimum_jobs"],
            maximum=self._limits["maximum_jobs"],
            queue=self._queue,
            logs=self.logs,
            processes=self._job["processes"],
        )
        return self._client_of(cluster)

    def _client_of(self, cluster: Any) -> Client:
        client = self._close_at_exit(Client(cluster, set_as_default=False))
        port = urlsplit(client.dashboard_link).port
        user = getpass.getuser()
        tunnel = (
            f"ssh -N -L 8787:{LOOPBACK}:{port} -J {user}@LOGIN_NODE {user}@{socket.gethostname()}"
        )
        self._reporter.activity.tell(tunnel=tunnel)
        self._reporter.say(
            "To see the dashboard, run this on your own computer and open "
            f"http://{LOOPBACK}:8787/status\n  {tunnel}"
        )
        return client

    def keep_workers(self, keep: bool) -> None:
        self._adaptive.keeps_idle = keep

    def waiting_for(self) -> str:
        if reason := self._adaptive.hopeless:
            raise PcdaskError(f"{reason} Correct the cluster file, and resume.")
        if refusals := self._adaptive.refusals[-1:]:
            self._reporter.say(f"{self._queue.submit_command} refused a job: {refusals[0]}.")
        return self._adaptive.waiting_for if super().waiting_for() else ""

    def _try_one_job(self, cluster: Any) -> None:
        """A first refusal is a mistake in the cluster file, so it is not tried again."""

        async def start() -> None:
            cluster.scale(jobs=1)
            await cluster

        cluster.sync(start)
        for job in cluster.workers.values():
            if job.refusal and not job.refusal.is_transient:
                raise self._refused("worker", job.refusal)


def _close_quietly(cluster: Any) -> None:
    with contextlib.suppress(Exception):  # cancelling a job that has already gone is no failure
        cluster.close()
    # dask-jobqueue leaves its key files to the garbage collector, which would find them gone.
    for name in ("_job_ca_file", "_job_cert", "_job_key"):
        if file := getattr(cluster, name, None):
            with contextlib.suppress(FileNotFoundError):
                file.close()
