"""Millions of picks, read from text and put on a cube's traces, in a process of their own."""

import sys
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr

import pcdask
from benchmarks.common import DIMS, Bench, peak_memory, process, seconds, table

CROSSLINES = 2000


def _z(inlines: int) -> np.ndarray:
    return 1000.0 + np.add(*np.indices((inlines, CROSSLINES))) % 800 / 4


def _read(path: str, inlines: int) -> None:
    axes = (1 + np.arange(inlines), 1 + np.arange(CROSSLINES), 1000 + 4.0 * np.arange(64))
    zeros = da.zeros([len(axis) for axis in axes], dtype="f4")
    cube = xr.DataArray(zeros, dict(zip(DIMS, axes, strict=True)), DIMS)
    found = []
    read = partial(pcdask.along_horizon, cube, path)
    time = seconds(lambda: found.append(read().horizon.values))
    print(time, peak_memory())
    np.testing.assert_array_equal(found[0], _z(inlines))


def measure(bench: Bench) -> None:
    rows = []
    for inlines in (1000, 10_000):
        path = bench.folder / "horizon.txt"
        with path.open("w") as file:
            for inline, line in enumerate(_z(inlines).tolist(), 1):
                file.writelines(f"{inline} {n} {z}\n" for n, z in enumerate(line, 1))
        printed = process(sys.executable, "-m", "benchmarks.horizon", path, inlines)
        time, peak = map(float, printed.split())
        size = f"{path.stat().st_size / 1e6:.0f} MB"
        rows.append([f"{inlines * CROSSLINES:,}", size, f"{time:.1f} s", f"{peak / 1e9:.2f} GB"])
    table(["Picks", "File", "Time", "Peak memory"], rows)


if __name__ == "__main__":
    _read(sys.argv[1], int(sys.argv[2]))
