"""Surveys far larger than the workers' memory, and the plan for one larger than the disk."""

import math
import resource
import sys
from pathlib import Path
from typing import Any

import dask
import psutil
from distributed import Client, LocalCluster

from benchmarks.common import F3_SHAPE, PCDASK, Bench, cached, process, remove, seconds, table
from pcdask._cluster.distributed import DASK_CONFIG, LOOPBACK

_SURVEYS = {"F3": F3_SHAPE, "10 x F3": (1268, 2217, 252), "8 GB": (2000, 2000, 500)}


def _health(dask_worker: Any) -> tuple[int, float, int]:
    spilled = sum(v for key, v in dask_worker.digests_total.items() if "disk-write" in str(key))
    return psutil.Process().pid, spilled, 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _run(source: Path, store: Path) -> tuple[float, list[str]]:
    """Ingest and `pc` on a cluster of our own, so that its workers can be asked how they fared."""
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
        command = ["run", source, store, "-a", "pc", "--scheduler", cluster.scheduler_address]
        taken = seconds(lambda: process(*PCDASK, *command))
        pids, spilled, peaks = zip(*client.run(_health).values(), strict=True)
    return taken, [
        f"{max(peaks) / 1e9:.2f} GB",
        f"{sum(spilled):.0f}",
        str(len(before - set(pids))),
    ]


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
    print(process(sys.executable, "-m", "benchmarks.terabyte", bench.folder), end="")
