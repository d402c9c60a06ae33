"""A 1.3 GB IBM survey in and out, as whole processes."""

import statistics
import sys
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import segyio
import xarray as xr

import pcdask
from benchmarks.common import PCDASK, Bench, cached, process, remove, seconds, table

SHAPE = (651, 951, 462)


def _race(source: Path, commands: Mapping[str, list[Any]], rounds: int) -> dict[str, float]:
    """Median seconds of commands whose last argument is what they write."""
    times: dict[str, list[float]] = {name: [] for name in commands}
    for _ in range(rounds):
        for name, command in commands.items():
            remove(command[-1])
            cached(source)
            times[name].append(seconds(partial(process, *command)))
    return {name: statistics.median(found) for name, found in times.items()}


def _export_with_segyio(store: str, target: str) -> None:
    """segyio's quickest way, which holds the whole cube in memory and writes no coordinates."""
    segyio.tools.from_array3D(target, xr.open_zarr(store, chunks=None).amplitude.values, format=5)


def measure(bench: Bench) -> None:
    source, store = bench.segy(SHAPE), bench.folder / "pcdask.zarr"
    peer = [bench.peers, Path(__file__).with_name("peer_ingest.py")]
    commands = {name: [*peer, name, source, bench.folder / name] for name in ("segysak", "mdio")}
    others = {
        "pcdask": [*PCDASK, "ingest", source, store],
        "cp": ["cp", source, bench.folder / "copy"],
    }
    found = _race(source, commands | others, bench.rounds)
    ratio = min(found["segysak"], found["mdio"]) / found["pcdask"]
    row = [f"{source.stat().st_size / 1e9:.2f} GB", *(f"{time:.1f} s" for time in found.values())]
    table(["Ingest", "SEGY-SAK", "MDIO", "pcdask", "`cp`", "Ratio"], [[*row, f"{ratio:.1f}x"]])
    ours = pcdask.open(store).amplitude
    for name in commands:  # a race counts only if everyone wrote the same cube
        np.testing.assert_array_equal(pcdask.open(bench.folder / name).amplitude[300], ours[300])
        remove(bench.folder / name)

    target = bench.folder / "out.sgy"
    found = _race(
        store,
        {
            "segyio": [sys.executable, "-m", "benchmarks.ingest", store, target],
            "pcdask": [*PCDASK, "export", store, "amplitude", target],
        },
        bench.rounds,
    )
    row = [
        *(f"{time:.1f} s" for time in found.values()),
        f"{found['segyio'] / found['pcdask']:.1f}x",
    ]
    table(["Export", "segyio", "pcdask", "Ratio"], [["IEEE", *row]])


if __name__ == "__main__":
    _export_with_segyio(*sys.argv[1:])
