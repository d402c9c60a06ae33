"""The whole command on F3 after ingest, against its own kernels, and on one and two workers."""

import shutil
import statistics
from pathlib import Path

import numpy as np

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


def _kernel_seconds(store: Path) -> float:
    """The four attributes of a cube that is already in memory, on one core."""
    amplitude = pcdask.open(store).amplitude.compute()
    amplitude = amplitude.copy(data=np.moveaxis(np.moveaxis(amplitude.values, 2, 0).copy(), 0, 2))

    def compute(part: slice = slice(None)) -> None:
        data = amplitude[..., part]
        pcdask.phase_congruency(data, outputs=["pc"])
        pcdask.monogenic_phase_congruency(data, outputs=["monogenic_pc"])
        pcdask.fusion(pcdask.coherence(data))

    with one_core():
        compute(slice(2))
        return seconds(compute)


def measure(bench: Bench) -> None:
    ingested, store = bench.folder / "ingested.zarr", bench.folder / "f3.zarr"
    process(*PCDASK, "ingest", bench.segy(F3_SHAPE, ragged=True), ingested)

    def run(attributes: str, workers: int, *flags: str) -> float:
        remove(store)
        shutil.copytree(ingested, store)
        cached(store)
        command = ["run", store, store, "-a", attributes, "--workers", workers, *flags]
        return seconds(lambda: process(*PCDASK, *command))

    process(*PCDASK, "run", ingested, store, "-a", f"{MAIN},fault", "--time", "400:420")  # compiles
    rounds = [
        (_kernel_seconds(ingested), run(MAIN, 1), run(MAIN, 2), run("fusion", 2), run("fault", 2))
        for _ in range(_ROUNDS)
    ]
    kernels, one, two, fusion, fault = map(statistics.median, zip(*rounds, strict=True))
    table(
        ["F3, 401 x 701 x 252", "Time", "Ratio"],
        [
            ["Kernels of the four main attributes, one core", f"{kernels:.1f} s", ""],
            ["Whole command, two workers", f"{two:.1f} s", f"{2 * two / kernels:.2f}x kernels / 2"],
            ["Whole command, one worker", f"{one:.1f} s", f"two are {one / two:.2f}x faster"],
            ["`fusion` with its coherence, two workers", f"{fusion:.1f} s", ""],
            ["`fault`, two workers", f"{fault:.1f} s", f"{fault / fusion:.2f}x `fusion`"],
        ],
    )
    starts = [seconds(lambda: process(*PCDASK, "--help")) for _ in range(5)]
    print(f"\n`pcdask --help` answers in {statistics.median(starts):.2f} s.")
