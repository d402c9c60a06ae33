"""What a zone saves on ten times F3, and what one command saves on twenty 2D lines."""

import math
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

import pcdask
from benchmarks.common import PCDASK, Bench, cached, cube, process, remove, seconds, table
from benchmarks.large.scale import TEN_TIMES_F3

_LINES = 20


def _size(store: Path) -> int:
    return sum(path.stat().st_size for path in store.rglob("*") if path.is_file())


def zone(bench: Bench) -> None:
    rows, cols, _ = TEN_TIMES_F3
    # A hexagon that is turned against the grid, with a tenth of its area.
    radius = math.sqrt(0.1 * rows * cols / (1.5 * math.sqrt(3)))
    turns = 0.3 + np.arange(6) * np.pi / 3
    corners = radius * np.column_stack([np.cos(turns), np.sin(turns)]) + (0.45 * rows, 0.4 * cols)
    np.savetxt(polygon := bench.folder / "licence.txt", corners)
    source = bench.segy(TEN_TIMES_F3, ibm=False)
    store = bench.folder / "zone.zarr"
    pcdask.fault_probability(pcdask.synthetic.faulted_survey((48, 64, 32)).amplitude)  # compiles
    found = []
    for flags in (("--polygon", polygon), ()):
        cached(source)
        command = (*PCDASK, "run", source, store, "-a", "fault_probability", *flags)
        found.append((seconds(partial(process, *command)), _size(store) / 1e9))
        remove(store)
    remove(source)
    pairs = zip(("Time, s", "Disk, GB"), *found, strict=True)
    table(
        ["`fault_probability` on ten times F3", "In a tenth of it", "Whole", "Share"],
        [[name, f"{a:.3g}", f"{b:.3g}", f"{a / b:.2f}"] for name, a, b in pairs],
    )


def lines(bench: Bench) -> None:
    files = [bench.folder / f"line{n}.sgy" for n in range(_LINES)]
    for n, file in enumerate(files):
        section = xr.DataArray(cube()[20 * n], {"time": 4.0 * np.arange(252)}, ("trace", "time"))
        pcdask.export(section.to_dataset(name="amplitude"), "amplitude", file)
    out = bench.folder / "lines"

    def run(*paths: Path) -> float:
        remove(out)
        return seconds(partial(process, *PCDASK, "run", *paths, "-a", "fault_probability"))

    run(files[0], out / "first.zarr")  # compiles
    apart = sum(run(file, out / "one.zarr") for file in files)
    together = run(*files, out)
    table(
        [
            f"`fault_probability` of {_LINES} inlines of F3",
            "One command",
            "A command each",
            "Share",
        ],
        [["Time, s", f"{together:.3g}", f"{apart:.3g}", f"{together / apart:.2f}"]],
    )


def measure(bench: Bench) -> None:
    lines(bench)
    zone(bench)
