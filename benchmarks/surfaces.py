"""Fault surfaces: against the probability that they come from, and on ten times F3."""

import math
import os
import subprocess
import time
import warnings
from pathlib import Path

import xarray as xr

import pcdask
from benchmarks.common import (
    DIMS,
    F3_SHAPE,
    PCDASK,
    Bench,
    cached,
    mirrored,
    process,
    remove,
    table,
)
from benchmarks.scale import TEN_TIMES_F3, on_own_cluster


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


def _store_of(
    bench: Bench, shape: tuple[int, int, int], probability: xr.DataArray, quiet: bool
) -> Path:
    """F3 and its probability, mirrored out to `shape`. If `quiet`, only F3 itself has faults."""
    store = bench.folder / "tiled.zarr"
    if not quiet:
        remove(store)
        process(*PCDASK, "ingest", source := bench.segy(shape, ibm=False), store)
        remove(source)
    tiled = probability.chunk(inline=128, crossline=128)
    if quiet:
        tiled = tiled.pad(
            {d: (0, n - m) for d, n, m in zip(DIMS, shape, F3_SHAPE, strict=True)},
            constant_values=0,
        )
    else:
        tiled = tiled.isel(dict(zip(DIMS, map(mirrored, shape, F3_SHAPE), strict=True)))
    with warnings.catch_warnings(action="ignore"):
        encoding = None if quiet else {"fault_probability": {"chunks": (128, 128, 16)}}
        tiled.chunk(inline=128, crossline=128).to_dataset().to_zarr(
            store, mode="a", encoding=encoding
        )
    cached(store)
    return store


def measure(bench: Bench) -> None:
    store, rows = bench.folder / "f3.zarr", []
    outputs = [word for end in ("txt", "csv") for word in ("-o", bench.folder / f"faults.{end}")]

    def row(name: str, shape: tuple[int, ...], *command: object) -> None:
        taken, driver, health = _timed(*command)
        table_file = bench.folder / "faults.csv"
        count = len(table_file.read_text().splitlines()) - 1 if command[0] == "surfaces" else ""
        rate = f"{1e9 * taken / math.prod(shape):.0f} ns"
        rows.append([name, str(count), f"{taken:.1f} s", rate, f"{driver / 1e9:.2f} GB", *health])

    process(*PCDASK, "ingest", bench.segy(F3_SHAPE), store)
    model = pcdask.synthetic.faulted_survey().amplitude
    pcdask.fault_surfaces(pcdask.fault_probability(model), amplitude=model)  # compiles
    row("`fault_probability` of F3", F3_SHAPE, "run", store, store, "-a", "fault_probability")
    row("Its surfaces", F3_SHAPE, "surfaces", store, *outputs)
    probability = pcdask.open(store).fault_probability.reset_coords(drop=True).drop_vars(DIMS)
    probability = probability.drop_attrs().compute()
    for name, shape, quiet in (
        ("The same, added by xarray", F3_SHAPE, False),
        ("Mirrored out to ten times F3", TEN_TIMES_F3, False),
        ("That size, with only F3's faults", TEN_TIMES_F3, True),
    ):
        row(name, shape, "surfaces", _store_of(bench, shape, probability, quiet), *outputs)
    heads = ["Two workers of 1.5 GB", "Faults", "Time", "Per sample", "Driver", "A worker"]
    table([*heads, "Spilled", "Restarts"], rows)
