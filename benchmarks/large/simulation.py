"""The 1 TB plan on many simulated workers: python -m benchmarks.large.simulation FOLDER SLOTS.

The driver, the scheduler, the tasks' messages, the claims and the records are real. On a worker, a
task sleeps for its planned time, and then writes an empty shard.
"""

import asyncio
import json
import logging
import sys
import time
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import dask
import numpy as np
import psutil
from distributed import Client, Worker

from benchmarks.common import MAIN, Bench, peak_memory, process, remove, table
from benchmarks.large.terabyte import SHAPE, scanned, sparse_segy
from pcdask._cluster.base import Capacity, Task, TaskResults
from pcdask._cluster.distributed import LOOPBACK, Local
from pcdask._engine.definition import Step
from pcdask._files.location import Location
from pcdask._formats.segy import index
from pcdask._pipeline.driver import Driver
from pcdask._pipeline.job import Job
from pcdask._pipeline.stages import attributes, work
from pcdask._pipeline.stages.work import Destination
from pcdask._report import Reporter
from pcdask._runs.journal import Journal
from pcdask._store.scratch import Arrays
from pcdask._store.shards import Written

_MODULE = "benchmarks.large.simulation"
_THREADS = 4  # slots in each worker, so that two cores can host them all
_SLOT_BYTES = 4 * 10**9
_SCAN_SECONDS = 1.6  # for the 540 MB that one task spans, at the rate of an ingest
_POOL_SECONDS = 15  # to read the 170 tiles of a slab, and add up their histograms
_NOISE_SHARE = 0.5  # of a task's time, for the first pass over tiled slices
# The workers' own chores would fill the cores that they share.
_QUIET = {
    "distributed.admin.tick.interval": "20s",
    "distributed.admin.tick.limit": "1h",
    "distributed.admin.system-monitor.interval": "20s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.worker.profile.enabled": False,
}


def _write_nothing(to: Destination) -> dict[str, Written]:
    written = {}
    for name, draft in to.drafts.items():
        nothing = np.empty((0,) * len(draft.record.layout.shape))
        size, _ = draft.write(to.fence, to.region, nothing, durable=False)
        written[name] = Written(size, draft.absent(to.region).checksums)
    return written


def _levels(steps: Sequence[Step], tiles: object) -> Arrays:
    """As many as the real pass gives for a slab."""
    rows = [[step.label, n, c, 1.0, 0.0] for step in steps for n, c in np.ndindex(48, 25)]
    return {"levels": np.array(json.dumps(rows))}


async def _host_workers(scheduler: str, slots: int) -> None:
    work._copy = lambda fetch, originals, to: _write_nothing(to)
    attributes.BlockTask.compute = lambda task, kept, to, *_: _write_nothing(to)
    attributes.BlockTask.survey_noise = lambda task: {}
    attributes._pool = _levels
    index.scan_batch = lambda layout, addressing, scaling, span, counts: scanned(span)
    attributes._uncompiled = lambda names: []
    dask.config.set(_QUIET)
    logging.disable(logging.WARNING)
    options = {"host": LOOPBACK, "dashboard_address": f"{LOOPBACK}:0", "memory_limit": 0}
    workers = [Worker(scheduler, nthreads=_THREADS, **options) for _ in range(slots // _THREADS)]
    for worker in workers:
        await worker
    await workers[0].finished()


def _after(seconds: float, task: Task) -> Any:
    time.sleep(seconds)
    return task()


class _Simulated(Local):
    """The scheduler runs in the driver's process, as it does on a batch queue."""

    spans_hosts = True

    def __init__(self, slots: int, reporter: Reporter) -> None:
        super().__init__({}, reporter, None)
        self._slots = slots
        self.seconds: dict[str, float] = {}  # of a task of each pass
        self.busy = 0.0
        self.spans: dict[str, tuple[float, float]] = {}

    def capacity(self) -> Capacity:
        return Capacity(self._slots, 1, _SLOT_BYTES)

    def connect(self) -> Client:
        options = {"host": LOOPBACK, "dashboard_address": f"{LOOPBACK}:0", "protocol": "tcp"}
        client = self._close_at_exit(Client(n_workers=0, set_as_default=False, **options))
        arguments = [sys.executable, "-m", _MODULE, client.scheduler.address, str(self._slots)]
        self.host = psutil.Popen(arguments)
        self._exits.callback(self.host.kill)
        client.wait_for_workers(self._slots // _THREADS)
        return client

    def run(self, label: str, tasks: Iterable[Task], check: Task) -> TaskResults:
        seconds = self.seconds.get(label, 0)
        began = time.perf_counter()
        for result in super().run(label, (partial(_after, seconds, t) for t in tasks), check):
            self.busy += seconds
            self.spans[label] = began, time.perf_counter()
            yield result


def _simulate(folder: Path, slots: int) -> None:
    source = folder / "huge.sgy"
    sparse_segy(source)
    job = Job.of(source, folder / "huge.zarr", MAIN)
    reporter = Reporter(quiet=True)
    cluster = _Simulated(slots, reporter)
    with mock.patch.object(Location, "free_bytes", lambda _: None), cluster:
        driver = Driver(job, cluster, reporter)
        stages = driver.plan().stages
        for stage in stages:
            cut = stage.cut
            # Blocks at the far edges are smaller, so this is the mean.
            share = np.prod(SHAPE, dtype=float) / np.prod(cut.block, dtype=float) / cut.tasks
            cluster.seconds[stage.label] = cut.seconds * share
        cluster.seconds["noise"] = _NOISE_SHARE * cluster.seconds[stages[-1].label]
        cluster.seconds |= {"scan": _SCAN_SECONDS, "levels": _POOL_SECONDS}
        cluster.start()  # the wait for a queue's jobs is not counted
        processes = (psutil.Process(), cluster.host)
        for each in processes:
            each.cpu_percent()  # its next answer is for the time since
        started = time.perf_counter()
        with Journal(job.output, reporter) as journal:
            driver.run(journal)
        taken = time.perf_counter() - started
        loads = [f"{each.cpu_percent():.0f}%" for each in processes]
    for label, (began, ended) in cluster.spans.items():
        seconds = cluster.seconds.get(label, 0)
        print(
            f"{label}: tasks of {seconds:.1f} s, from {began - started:.0f} s to "
            f"{ended - started:.0f} s",
            file=sys.stderr,
        )
    busy = f"{cluster.busy / slots / taken:.1%}"
    print(slots, f"{taken:.0f} s", busy, f"{peak_memory() / 1e9:.2f} GB", *loads, sep="|")
    remove(folder / "huge.zarr")
    remove(source)


def measure(bench: Bench) -> None:
    simulate = partial(process, sys.executable, "-m", _MODULE, bench.folder)
    rows = [simulate(slots).strip().split("|") for slots in (64, 256, 1024)]
    heads = ["Simulated slots, 1 TB", "Time", "Workers busy", "The driver's peak memory"]
    table([*heads, "Of a core: the driver", "The workers' one process"], rows)


if __name__ == "__main__":
    from benchmarks.large import simulation  # so that tasks name this module, and not __main__

    place, count = sys.argv[1], int(sys.argv[2])
    if "://" in place:
        asyncio.run(simulation._host_workers(place, count))
    else:
        simulation._simulate(Path(place), count)
