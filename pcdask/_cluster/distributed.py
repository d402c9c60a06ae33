"""Run tasks on a Dask cluster: the caller's, one on this machine, or one at an address."""

import contextlib
import itertools
import logging
import math
import os
import pickle
import time
import uuid
import warnings
from collections.abc import Iterable, Iterator
from concurrent.futures import CancelledError
from functools import cached_property, partial
from typing import Any, TypeVar

import cloudpickle
import dask
from dask.system import CPU_COUNT
from distributed import (
    Client,
    KilledWorker,
    LocalCluster,
    SpecCluster,
    as_completed,
    get_worker,
    performance_report,
)
from distributed.core import Status
from distributed.security import Security

from pcdask._activity import Cancelled
from pcdask._cluster import dashboard, guard
from pcdask._cluster.base import Capacity, Cluster, ShareListener, Task, TaskResults, machine_memory
from pcdask._cluster.processes import children_ignore_ctrl_c, children_skip_main
from pcdask._cluster.settings import can_hold_files, settings_here
from pcdask._device.choosing import count_of, is_gpu, memory_of
from pcdask._errors import PcdaskError, cause_of, flag
from pcdask._files.location import redact
from pcdask._files.outputs import OutputFile
from pcdask._report import Reporter

T = TypeVar("T", Client, SpecCluster)
LOOPBACK = "127.0.0.1"
_CHECK_SECONDS = 1.0  # between checks on the workers, and updates of the dashboard
_FIRST_PAUSE_SECONDS = 0.01  # between looks for finished tasks; it grows while none finishes
_LONGEST_PAUSE_SECONDS = 0.1
_BATCH = 64  # tasks that are sent together
_WORKER_MEMORY = 2 * 10**9  # fewer workers than cores are started if each would get less
_FILE_KEYS = ("scheduler_file", "tls_ca_file", "tls_client_cert", "tls_client_key")


def _attempt(task: Task) -> tuple[Any, Exception | None]:
    """Bad input and full disks come back as values, so that workers log no traceback."""
    try:
        return task(), None
    except (PcdaskError, OSError) as error:
        return None, error


def _attempt_packed(task: bytes) -> tuple[Any, Exception | None]:
    return _attempt(lambda: pickle.loads(task)())


def _tell_share(topic: str, index: int, share: float) -> None:
    get_worker().log_event(topic, (index, share))


def _close(part: Client | SpecCluster) -> None:
    """On a busy machine Dask tires of waiting for a worker to end. That is no error of the run."""
    try:
        part.close()
    except Exception as error:
        logging.getLogger("pcdask").info("Dask was slow to shut down: %s", cause_of(error))
        if isinstance(part, SpecCluster):  # its workers have been killed, but the rest still runs
            with contextlib.suppress(Exception):
                part.sync(part.scheduler.close)
            part.status = Status.closed


def new_keys() -> Security:
    """For TLS. Only the processes of one cluster will hold them."""
    try:
        return Security.temporary()
    except Exception as error:
        raise PcdaskError(
            f"The package cryptography does not work ({cause_of(error.__context__ or error)}). "
            "Without it, others could run code through this run's workers, so none is started. "
            "Run: pip install --force-reinstall cryptography"
        ) from error


class DaskCluster(Cluster):
    """Subclasses say how to connect."""

    def __init__(self, reporter: Reporter, report: OutputFile | None = None) -> None:
        super().__init__()
        self._reporter = reporter
        self._report = report
        self._order = itertools.count()
        self._next_check = 0.0
        self._capacity: Capacity | None = None

    def connect(self) -> Client:
        raise NotImplementedError

    def waiting_for(self) -> str:
        """Why there is no worker, or nothing if there is one. Raises if none will come."""
        return "" if self.client.nthreads() else "none has joined the scheduler"

    def _close_at_exit(self, part: T) -> T:
        self._exits.callback(_close, part)
        return part

    def _check_workers(self) -> None:
        """Now and then, while tasks are out: see to the workers, and tell the dashboard."""
        if time.monotonic() < self._next_check:
            return
        self._next_check = time.monotonic() + _CHECK_SECONDS
        activity = self._reporter.activity
        with _connected():
            activity.wait_for(reason := self.waiting_for())
            self._show()
        if reason:
            self._reporter.say(f"Waiting for workers: {reason}.")

    def _show(self, ending: str = "") -> None:
        activity = self._reporter.activity
        run = dashboard.entry(activity, ending, self.client.id)
        self.client.set_metadata([dashboard.KEY, activity.run_id], run)

    def _leave_dashboard(self, kind: Any, error: BaseException | None, _: Any) -> None:
        is_failure = isinstance(error, Exception) and not isinstance(error, Cancelled)
        with contextlib.suppress(Exception):  # the scheduler may be gone
            self._show("finished" if error is None else "failed" if is_failure else "stopped")
            if self.client.run_on_scheduler(dashboard.is_watched):
                time.sleep(2 * dashboard.REFRESH_SECONDS)  # a page keeps what it last heard

    @cached_property
    def client(self) -> Client:
        self._exits.enter_context(dask.config.set(settings_here()))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", r"Port \d+ is already in use")
            client = self.connect()
        if self._report:
            file = self._exits.enter_context(self._report.replacing())
            self._exits.enter_context(client.as_current())
            self._exits.enter_context(performance_report(str(file), mode="inline"))
        with contextlib.suppress(Exception):  # someone else's scheduler may lack pcdask or Bokeh
            client.run_on_scheduler(dashboard.install)
        self._exits.push(self._leave_dashboard)
        self._reporter.activity.tell(dashboard=redact(client.dashboard_link))
        return client

    def start(self) -> None:
        with self._lock:
            self._reporter.say(f"Dashboard: {redact(self.client.dashboard_link)}")

    def capacity(self) -> Capacity:
        """That of the smallest worker, once there is one."""
        while self._capacity is None:
            with self._lock:
                client = self.client
            if not client.nthreads():  # an adaptive cluster starts workers only for tasks
                list(self.run("first-worker", [int], self._reporter.activity.check))
            self._capacity = self._smallest_worker()
        return self._capacity

    def _gpu_bytes(self, device: str) -> int:
        """Those of the smallest."""
        found = self.client.run(_attempt, partial(memory_of, device)).values()
        for _, error in found:
            if error:
                raise error
        return int(min(memory for memory, _ in found))

    def _smallest_worker(self) -> Capacity | None:
        workers = self.client.scheduler_info(n_workers=-1)["workers"].values()
        sizes = [
            Capacity(
                len(workers), w["nthreads"], w["memory_limit"] or machine_memory() // len(workers)
            )
            for w in workers
        ]
        return min(sizes, key=lambda size: size.task_bytes, default=None)

    def on_every_worker(self, check: Task) -> None:
        # A worker that is lost meanwhile is no reason to stop.
        found = self.client.run(_attempt, check, on_error="ignore") if self.spans_hosts else {}
        for _, error in found.values():
            if error:
                raise error

    @contextlib.contextmanager
    def relay(self, listener: ShareListener) -> Iterator[ShareListener]:
        topic = f"pcdask-{uuid.uuid4().hex}"
        with _connected():
            self.client.subscribe_topic(topic, lambda event: listener(*event[1]))
        try:
            yield partial(_tell_share, topic)
        finally:
            with contextlib.suppress(Exception):  # the scheduler may be gone
                self.client.unsubscribe_topic(topic)

    def _submit(self, prefix: str, batch: list[tuple[int, Task]]) -> list[Any]:
        """As bytes, which the scheduler passes on without unpacking them."""
        with _sending():
            packed = [cloudpickle.dumps(task) for _, task in batch]
        keys = [f"{prefix}-{index}" for index, _ in batch]
        priority = -next(self._order)
        return list(
            self.client.map(_attempt_packed, packed, key=keys, priority=priority, retries=2)
        )

    def run(self, label: str, tasks: Iterable[Task], check: Task) -> TaskResults:
        client = self.client
        waiting = enumerate(tasks)
        token = uuid.uuid4().hex
        # Enough for an adaptive cluster to see a backlog, but no whole survey's graph at once.
        limit = max(512, 8 * self._reporter.activity.slots)
        running: dict[Any, int] = {}
        finished = as_completed(loop=client.loop)
        pause = _FIRST_PAUSE_SECONDS
        try:
            while True:
                # One message for many tasks, or the scheduler limits a large cluster.
                has_room = len(running) + _BATCH <= limit
                batch = list(itertools.islice(waiting, _BATCH)) if has_room else []
                if batch:
                    futures = self._submit(f"{label}-{token}", batch)
                    running |= zip(futures, (index for index, _ in batch), strict=True)
                    finished.update(futures)
                if not running:
                    return
                check()
                self._check_workers()
                if not (ready := finished.next_batch(block=False)):
                    time.sleep(0 if batch else pause)
                    pause = min(1.2 * pause, _LONGEST_PAUSE_SECONDS)
                    continue
                pause = _FIRST_PAUSE_SECONDS
                self._reporter.activity.wait_for("")
                for future, (result, error) in zip(ready, _results(client, ready), strict=True):
                    if error:
                        raise error
                    yield running.pop(future), result
                    future.release()
        finally:
            if running and client.status == "running":
                with contextlib.suppress(Exception):
                    client.cancel(list(running))


@contextlib.contextmanager
def _connected() -> Iterator[None]:
    try:
        yield
    except (CancelledError, OSError):
        raise PcdaskError(
            "The connection to the Dask scheduler was lost. Repeat the command to resume."
        ) from None


@contextlib.contextmanager
def _sending() -> Iterator[None]:
    """The message of a task that cannot be pickled may be wrapped in other errors."""
    try:
        yield
    except Exception as error:
        cause: BaseException | None = error
        while cause and not isinstance(cause, PcdaskError):
            cause = cause.__cause__ or cause.__context__
        raise (cause or error) from None


def _results(client: Client, futures: list[Any]) -> list[tuple[Any, Exception | None]]:
    try:
        with _connected():
            return list(client.gather(futures))
    except KilledWorker:
        raise PcdaskError(
            "Workers keep dying on one task, most likely for lack of memory. Raise their memory "
            "limit or walltime, and repeat the command to resume."
        ) from None


class CallersClient(DaskCluster):
    """The Dask Client that the calling program has already made."""

    def __init__(self, client: Client, reporter: Reporter, report: OutputFile | None) -> None:
        super().__init__(reporter, report)
        self._given = client
        self.spans_hosts = not isinstance(client.cluster, LocalCluster)

    def connect(self) -> Client:
        return self._given


class Local(DaskCluster):
    """One single-threaded worker process for each core, on loopback and closed to other users."""

    def __init__(
        self, options: dict[str, Any], reporter: Reporter, report: OutputFile | None
    ) -> None:
        super().__init__(reporter, report)
        self._options = options

    def expect(self, device: str) -> None:
        """A worker for each GPU. One of its threads reads and packs while another computes."""
        super().expect(device)
        if is_gpu(device):
            self._options = {"n_workers": count_of(device), "threads_per_worker": 2} | self._options

    def _gpu_bytes(self, device: str) -> int:
        sharing = math.ceil(self.capacity().workers / count_of(device))
        return memory_of(device) // sharing

    def capacity(self) -> Capacity:
        threads = self._options.get("threads_per_worker", 1)
        limit = self._options.get("memory_limit")
        memory = machine_memory()
        workers = self._options.get("n_workers") or max(
            1, min(CPU_COUNT // threads, memory // (limit or _WORKER_MEMORY))
        )
        self._options |= {
            "n_workers": workers,
            "threads_per_worker": threads,
            "memory_limit": limit or memory // workers,
        }
        return Capacity(workers, threads, self._options["memory_limit"])

    def connect(self) -> Client:
        self.capacity()
        options = {
            "dashboard_address": f"{LOOPBACK}:8787",
            "worker_dashboard_address": f"{LOOPBACK}:0",
        } | self._options
        if (folder := options.get("local_directory")) and not can_hold_files(folder):
            raise PcdaskError(f"local_directory {folder} cannot be written. Name another folder.")
        self._exits.enter_context(children_skip_main())  # for as long as workers may restart
        with children_ignore_ctrl_c():
            cluster = LocalCluster(
                host=LOOPBACK,
                silence_logs=logging.CRITICAL,
                security=new_keys(),
                scheduler_kwargs={"preload": guard.preloads("scheduler")},
                preload=guard.preloads("worker"),
                **options,
            )
            self._close_at_exit(cluster)
        return self._close_at_exit(Client(cluster, set_as_default=False))


class Existing(DaskCluster):
    """A scheduler that someone else started: Kubernetes, MPI or by hand."""

    spans_hosts = True

    def __init__(
        self, options: dict[str, Any], reporter: Reporter, report: OutputFile | None
    ) -> None:
        super().__init__(reporter, report)
        self._options = options
        self.files = [options[key] for key in _FILE_KEYS if key in options]

    def connect(self) -> Client:
        options = self._options
        where: dict[str, Any] = {
            key: options[key] for key in ("address", "scheduler_file") if key in options
        }
        if options.get("address", "").startswith("gateway://"):
            raise PcdaskError(
                "A Dask Gateway cluster needs keys that only its server hands out. Name the server "
                f"and the cluster in the gateway section of a file, and pass {flag('cluster')}."
            )
        for key in _FILE_KEYS:
            if key in options and not os.path.isfile(options[key]):
                raise PcdaskError(
                    f"The {key.replace('_', ' ')} {options[key]} does not exist. Check the path."
                )
        if tls := {key: value for key, value in options.items() if key.startswith("tls_")}:
            where["security"] = Security(require_encryption=True, **tls)
        try:
            client = Client(**where, timeout=options.get("timeout", 15), set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            name = options.get("address") or options["scheduler_file"]
            raise PcdaskError(
                f"Cannot reach the Dask scheduler at {redact(name)} ({redact(cause_of(error))}). "
                "Check that it runs, and the address and TLS files."
            ) from None
        return self._close_at_exit(client)
