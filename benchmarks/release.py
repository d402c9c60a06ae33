"""This checkout against the last release, from SEG-Y to the main attributes and to fault sticks."""

import statistics
import sys
import tarfile
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from benchmarks.common import F3_SHAPE, MAIN, Bench, cached, process, remove, seconds, table

_ROOT = Path(__file__).resolve().parents[1]
_SMALL = ("--inline", "150:200", "--crossline", "200:260", "--time", "1200:1400")  # to compile


def _checkout(bench: Bench, commit: str) -> Path:
    process("git", "-C", _ROOT, "archive", "-o", bench.folder / "release.tar", commit, "pcdask")
    with tarfile.open(bench.folder / "release.tar") as archive:
        archive.extractall(bench.folder / commit, filter="data")
    return bench.folder / commit


def _turn(source: Path, attributes: str, code: Path, store: Path, *flags: str) -> float:
    command = partial(process, sys.executable, "-P", "-m", "pcdask", env={"PYTHONPATH": str(code)})
    remove(store)
    cached(source)
    taken = seconds(partial(command, "run", source, store, "-a", attributes, *flags))
    if attributes == "fault_probability":
        remove(sticks := store.with_suffix(".txt"))
        taken += seconds(partial(command, "surfaces", store, "-o", sticks))
    return taken


def measure(bench: Bench) -> None:
    source = bench.segy(F3_SHAPE, ragged=True)
    stores = [bench.folder / name for name in ("then.zarr", "now.zarr")]
    rows = []
    for name, commit, attributes in (
        ("To fault sticks", "93a2e94", "fault_probability"),
        ("To the main attributes", "93a2e94", MAIN),
    ):
        versions = zip((_checkout(bench, commit), _ROOT), stores, strict=True)
        turns = [partial(_turn, source, attributes, code, store) for code, store in versions]
        for turn in turns:
            turn(*_SMALL)
        rounds = [[turn() for turn in turns] for _ in range(bench.rounds)]
        old, new = map(statistics.median, zip(*rounds, strict=True))
        rows.append(
            [f"{name}, against {commit}", f"{old:.1f} s", f"{new:.1f} s", f"{old / new:.2f}x"]
        )
    table(["F3, from SEG-Y", "Then", "Now", "Ratio"], rows)
    then, now = (xr.open_zarr(store) for store in stores)
    names = ["pc", "monogenic_pc"]  # the others have new defaults
    differences = [f"{np.nanmax(np.abs(then[n].values - now[n].values)):.1e}" for n in names]
    table(["Against 93a2e94", *names], [["The largest difference", *differences]])
