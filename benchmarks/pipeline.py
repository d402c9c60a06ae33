"""The whole command on F3 after ingest, against its own kernels, and on one and two workers."""

import multiprocessing
import shutil
import statistics
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import xarray as xr

import pcdask
from benchmarks.common import (
    F3_SHAPE,
    MAIN,
    PCDASK,
    Bench,
    cached,
    one_core,
    process,
    remove,
    seconds,
    table,
)

_ROUNDS = 3
_DETECTORS = ("fault", "fault_likelihood", "fault_probability")


def _kernel_seconds(store: Path, part: slice = slice(None)) -> float:
    """The four attributes of slices that are already in memory."""
    amplitude = pcdask.open(store).amplitude[..., part].compute()
    amplitude = amplitude.copy(data=np.moveaxis(np.moveaxis(amplitude.values, 2, 0).copy(), 0, 2))

    def compute(data: xr.DataArray) -> None:
        pcdask.phase_congruency(data, outputs=["pc"])
        pcdask.monogenic_phase_congruency(data, outputs=["monogenic_pc"])
        pcdask.fusion(pcdask.coherence(data))

    compute(amplitude[..., :2])
    return seconds(lambda: compute(amplitude))


def _on_one_core(store: Path) -> float:
    with one_core():
        return _kernel_seconds(store)


def _on_two_cores(store: Path) -> float:
    """Half the slices each, with no Dask: what this machine's second core is worth."""
    halves = slice(F3_SHAPE[2] // 2), slice(F3_SHAPE[2] // 2, None)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        return statistics.mean(pool.map(_kernel_seconds, [store, store], halves))


def measure(bench: Bench) -> None:
    ingested, store = bench.folder / "ingested.zarr", bench.folder / "f3.zarr"
    process(*PCDASK, "ingest", bench.segy(F3_SHAPE, ragged=True), ingested)

    def run(attributes: str, workers: int) -> float:
        remove(store)
        shutil.copytree(ingested, store)
        cached(store)
        command = ["run", store, store, "-a", attributes, "--workers", workers]
        return seconds(lambda: process(*PCDASK, *command))

    process(
        *PCDASK, "run", ingested, store, "-a", ",".join([MAIN, *_DETECTORS]), "--time", "400:420"
    )  # compiles
    rounds = [
        (
            _on_one_core(ingested),
            _on_two_cores(ingested),
            run(MAIN, 2),
            run(MAIN, 1),
            run("fusion", 2),
            *(run(name, 2) for name in _DETECTORS),
        )
        for _ in range(_ROUNDS)
    ]
    kernels, both, two, one, fusion, *detectors = map(statistics.median, zip(*rounds, strict=True))
    table(
        ["F3, 401 x 701 x 252", "Time", "Ratio"],
        [
            ["Kernels of the four main attributes, one core", f"{kernels:.1f} s", ""],
            ["The same on both cores, no Dask", f"{both:.1f} s", f"{kernels / both:.2f}x faster"],
            ["Whole command, two workers", f"{two:.1f} s", f"{2 * two / kernels:.2f}x kernels / 2"],
            ["Whole command, one worker", f"{one:.1f} s", f"two are {one / two:.2f}x faster"],
            ["`fusion` with its coherence, two workers", f"{fusion:.1f} s", ""],
            *(
                [f"`{name}`, two workers", f"{time:.1f} s", f"{time / detectors[0]:.2f}x `fault`"]
                for name, time in zip(_DETECTORS, detectors, strict=True)
            ),
        ],
    )
    starts = [seconds(lambda: process(*PCDASK, "--help")) for _ in range(5)]
    print(f"\n`pcdask --help` answers in {statistics.median(starts):.2f} s.")
