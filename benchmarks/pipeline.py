"""Whole commands after ingest: against their kernels, their dry runs, and a single worker."""

import multiprocessing
import re
import shutil
import statistics
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import pcdask
from benchmarks.common import (
    F3_SHAPE,
    MAIN,
    PCDASK,
    Bench,
    cached,
    process,
    remove,
    seconds,
    table,
)
from benchmarks.large.scale import TEN_TIMES_F3

_DETECTORS = ("fault", "fault_likelihood", "fault_probability")
_BARE_SLICES = 96  # of ten times F3, since plain processes hold theirs in memory


def _kernel_seconds(store: Path, part: slice) -> float:
    """The four attributes of slices that are already in memory."""
    amplitude = pcdask.open(store).amplitude[..., part].compute()

    def compute(slices: slice) -> None:
        data = amplitude[..., slices]
        pcdask.phase_congruency(data, outputs=["pc"])
        pcdask.monogenic_phase_congruency(data, outputs=["monogenic_pc"])
        pcdask.fusion(pcdask.coherence(data))

    compute(slice(2))
    return seconds(partial(compute, slice(None)))


def _bare(store: Path, slices: int, processes: int) -> float:
    """The slices shared between plain processes, with no Dask, no store and no start-up."""
    share = slices // processes
    parts = [slice(start, start + share) for start in range(0, slices, share)]
    with ProcessPoolExecutor(processes, multiprocessing.get_context("spawn")) as pool:
        return max(pool.map(partial(_kernel_seconds, store), parts))


def _run(ingested: Path, attributes: str, workers: int) -> tuple[float, float]:
    """The command's seconds, and those that its dry run gave."""
    store = ingested.with_name("run.zarr")
    remove(store)
    shutil.copytree(ingested, store)
    cached(store)
    command = (*PCDASK, "run", store, store, "-a", attributes, "--workers", workers)
    ((count, unit),) = re.findall(r"estimate: (\d+) (\w+)", process(*command, "--dry-run"))
    return seconds(lambda: process(*command)), int(count) * {"s": 1, "min": 60}[unit]


def _on_f3(bench: Bench) -> None:
    ingested, jobs = bench.folder / "f3.zarr", (MAIN, "fusion", *_DETECTORS)
    process(*PCDASK, "ingest", bench.segy(F3_SHAPE, ragged=True), ingested)
    small = bench.segy((40, 40, 40))
    process(*PCDASK, "run", small, bench.folder / "compiling.zarr", "-a", ",".join(jobs))
    rounds = [
        [(_bare(ingested, F3_SHAPE[2], 2), 0), *(_run(ingested, job, 2) for job in jobs)]
        for _ in range(bench.rounds)
    ]
    bare, *times = (statistics.median(t for t, _ in each) for each in zip(*rounds, strict=True))
    rows = [["The four main attributes' kernels, in two bare processes", f"{bare:.1f} s", ""]]
    for job, time, (_, estimate) in zip(jobs, times, rounds[0][1:], strict=True):
        rows.append([f"`{job}`", f"{time:.1f} s", f"{estimate:.0f} s"])
    table(["F3 on two workers", "Time", "Its dry run"], rows)


def _second_worker(bench: Bench) -> None:
    ingested = bench.folder / "large.zarr"
    source = bench.segy(TEN_TIMES_F3, ibm=False, ragged=True)
    process(*PCDASK, "ingest", source, ingested)
    remove(source)
    bare, runs = [], []
    for count in (1, 2):
        bare.append(_bare(ingested, _BARE_SLICES, count))
        runs.append(_run(ingested, MAIN, count))
    rows = [
        [name, *(f"{time:.0f} s" for time in times), f"{times[0] / times[1]:.2f}x"]
        for name, times in (
            (f"Bare processes, on {_BARE_SLICES} slices", bare),
            *zip(("`pcdask run`", "Its dry run"), zip(*runs, strict=True), strict=True),
        )
    ]
    table(["Ten times F3", "One", "Two", "Gain"], rows)


def measure(bench: Bench) -> None:
    _on_f3(bench)
    _second_worker(bench)
    starts = [seconds(lambda: process(*PCDASK, "--help")) for _ in range(5)]
    print(f"\n`pcdask --help` answers in {statistics.median(starts):.2f} s.")
