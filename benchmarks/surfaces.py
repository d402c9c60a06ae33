"""Fault surfaces: against the probability that they come from, on F3 and on 8 GB."""

import math
import os
import statistics
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import pcdask
from benchmarks.common import (
    F3_SHAPE,
    PCDASK,
    Bench,
    process,
    remove,
    seconds,
    table,
)
from benchmarks.scale import on_own_cluster

_SURVEYS = {"F3": F3_SHAPE, "8 GB": (2000, 2000, 500)}
_DEEP_AND_LONG = ("--keep", "length=1500:", "--keep", "z=1000:1400", "--sticks", "lines")


def _timed(*command: object) -> tuple[float, float, list[str]]:
    """On two workers of 1.5 GB: the time, the driver's peak memory and how the workers fared."""
    found = []

    def run(scheduler: str) -> None:
        started, arguments = time.perf_counter(), map(str, (*PCDASK, *command))
        child = subprocess.Popen(
            [*arguments, "-q", "--scheduler", scheduler], stdout=subprocess.DEVNULL
        )
        # The peak that the system reports for a child would include its parent's.
        peak = 0
        while child.poll() is None:
            lines = Path(f"/proc/{child.pid}/status").read_text().splitlines()
            peak = max([peak, *(1024 * int(n.split()[1]) for n in lines if n.startswith("VmHWM"))])
            time.sleep(0.05)
        assert child.returncode == os.EX_OK
        found.extend([time.perf_counter() - started, peak])

    health = on_own_cluster(run)
    return found[0], found[1], health


def measure(bench: Bench) -> None:
    sticks = bench.folder / "faults.txt"
    rows = []

    def row(name: str, store: Path, shape: tuple[int, ...], *command: object) -> None:
        taken, driver, health = _timed(*command)
        count = f"{len(pcdask.read_faults(store)):,}" if command[0] == "surfaces" else ""
        rate = f"{1e9 * taken / math.prod(shape):.0f} ns"
        rows.append([name, count, f"{taken:.0f} s", rate, f"{driver / 1e9:.2f} GB", *health])
        print(rows[-1], file=sys.stderr, flush=True)  # the large survey takes many minutes

    model = pcdask.synthetic.faulted_survey().amplitude
    pcdask.fault_surfaces(pcdask.fault_probability(model), amplitude=model)  # compiles
    for name, shape in _SURVEYS.items():
        store = bench.folder / "survey.zarr"
        process(*PCDASK, "ingest", source := bench.segy(shape, ibm=False), store)
        remove(source)
        row(
            f"{name}: `fault_probability`",
            store,
            shape,
            "run",
            store,
            store,
            "-a",
            "fault_probability",
        )
        row(f"{name}: `surfaces`", store, shape, "surfaces", store, "-o", sticks)
        if shape == F3_SHAPE:
            choosing = partial(process, *PCDASK, "surfaces", store, *_DEEP_AND_LONG, "-o", sticks)
            taken = statistics.median(seconds(choosing) for _ in range(bench.rounds))
            count = len(pcdask.read_faults(sticks))
            print(
                f"\nChoosing F3's {count} deep faults over 1.5 km long takes {taken:.1f} s.",
                flush=True,
            )
        remove(store)
    heads = ["Two workers of 1.5 GB", "Faults", "Time", "Per sample", "Driver", "A worker"]
    table([*heads, "Spilled", "Restarts"], rows)
