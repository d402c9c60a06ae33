"""Fault surfaces: against the probability that they come from, on F3 and on 8 GB."""

import math
import os
import re
import statistics
import subprocess
import sys
import tempfile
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
from benchmarks.large.scale import on_own_cluster

_SURVEYS = {"F3": F3_SHAPE, "8 GB": (2000, 2000, 500)}
_KILL_SECONDS = 90  # into the large search, which then resumes
_DEEP_AND_LONG = ("--keep", "length=1500:", "--keep", "z=1000:1400", "--sticks", "lines")


def _watched(command: list[str], most_seconds: float = math.inf) -> tuple[int, str]:
    """Its peak memory, and what it said. It is killed if it takes longer."""
    deadline = time.monotonic() + most_seconds
    with tempfile.TemporaryFile("w+") as log:
        child = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=log)
        # The peak that the system reports for a child would include its parent's.
        peak = 0
        while child.poll() is None:
            lines = Path(f"/proc/{child.pid}/status").read_text().splitlines()
            peak = max([peak, *(1024 * int(n.split()[1]) for n in lines if n.startswith("VmHWM"))])
            if time.monotonic() > deadline:
                child.kill()
            time.sleep(0.05)
        log.seek(0)
        said = log.read()
    assert child.returncode == os.EX_OK or time.monotonic() > deadline, said
    return peak, said


def _timed(*command: object, kill_after: float = 0) -> tuple[float, float, list[str]]:
    """On two workers of 1.5 GB: the time, the driver's peak memory and how the workers fared."""
    found = []

    def run(scheduler: str) -> None:
        started = time.perf_counter()
        arguments = list(map(str, (*PCDASK, *command, "--scheduler", scheduler)))
        first = _watched(arguments, kill_after)[0] if kill_after else 0
        peak, said = _watched(arguments)
        found.extend([time.perf_counter() - started, max(first, peak)])
        if kill_after:
            kept = re.findall(r"crests: .* (\d+)/(\d+) tasks", said)[0]
            print(f"\nKilled after {kill_after} s, it resumed at tile {kept[0]} of {kept[1]}.")

    health = on_own_cluster(run)
    return found[0], found[1], health


def measure(bench: Bench) -> None:
    sticks = bench.folder / "faults.txt"
    rows = []

    def row(name: str, store: Path, shape: tuple[int, ...], *command: object) -> None:
        is_killed = command[0] == "surfaces" and shape != F3_SHAPE
        taken, driver, health = _timed(*command, kill_after=_KILL_SECONDS * is_killed)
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
