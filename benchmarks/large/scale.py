"""Surveys far larger than the workers' memory, and the plan for one larger than the disk."""

import math
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dask
import psutil
from distributed import Client, LocalCluster

from benchmarks.common import (
    F3_SHAPE,
    PCDASK,
    Bench,
    cached,
    peak_memory,
    process,
    remove,
    seconds,
    table,
)
from pcdask._cluster.distributed import LOOPBACK
from pcdask._cluster.settings import DASK_CONFIG

TEN_TIMES_F3 = (1268, 2217, 252)
_SURVEYS = {"F3": F3_SHAPE, "10 x F3": TEN_TIMES_F3, "8 GB": (2000, 2000, 500)}


def _health(dask_worker: Any) -> tuple[int, float, int]:
    spilled = sum(v for key, v in dask_worker.digests_total.items() if "disk-write" in str(key))
    return psutil.Process().pid, spilled, peak_memory()


def on_own_cluster(run: Callable[[str], Any]) -> list[str]:
    """Calls `run(address)`, and asks the workers for their peak memory, spills and restarts."""
    with (
        dask.config.set(DASK_CONFIG),
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            memory_limit="1.5GB",
            host=LOOPBACK,
            dashboard_address=f"{LOOPBACK}:0",
            worker_dashboard_address=f"{LOOPBACK}:0",
        ) as cluster,
        Client(cluster) as client,
    ):
        before = {pid for pid, *_ in client.run(_health).values()}
        run(cluster.scheduler_address)
        pids, spilled, peaks = zip(*client.run(_health).values(), strict=True)
    return [
        f"{max(peaks) / 1e9:.2f} GB",
        f"{sum(spilled):.0f}",
        str(len(before - set(pids))),
    ]


def _run(source: Path, store: Path) -> tuple[float, list[str]]:
    command, times = (*PCDASK, "run", source, store, "-a", "pc", "--scheduler"), []
    health = on_own_cluster(lambda at: times.append(seconds(lambda: process(*command, at))))
    return times[0], health


def measure(bench: Bench) -> None:
    rows, rates = [], []
    for name, shape in _SURVEYS.items():
        source, store = bench.segy(shape, ibm=False), bench.folder / "out.zarr"
        cached(source)
        taken, health = _run(source, store)
        rates.append(1e9 * taken / math.prod(shape))
        rate = f"{rates[-1]:.0f} ns, {rates[-1] / rates[0]:.2f}x"
        rows.append([f"{name}, {' x '.join(map(str, shape))}", f"{taken:.0f} s", rate, *health])
        remove(source)
        remove(store)
    heads = ["Ingest and `pc`, two workers of 1.5 GB", "Time", "Per sample", "Peak memory"]
    table([*heads, "Spilled", "Restarts"], rows)
    print(process(sys.executable, "-m", "benchmarks.large.terabyte", bench.folder), end="")
