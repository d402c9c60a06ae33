"""This checkout against the first release, on the four main attributes and on slice reads."""

import statistics
import sys
import tarfile
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.common import F3_SHAPE, MAIN, Bench, cached, process, remove, seconds, table

RELEASE = "88b9973"
_ROOT = Path(__file__).resolve().parents[1]
# It runs under both versions, so it uses nothing but what was released.
_READ_SLICES = """
import statistics, sys, time, pcdask
amplitude = pcdask.open(sys.argv[1]).amplitude
for dim, size in amplitude.sizes.items():
    times = []
    for index in range(5, size, size // 15):
        started = time.perf_counter()
        amplitude.isel({dim: index}).compute()
        times.append(time.perf_counter() - started)
    print(statistics.median(times))
"""


def measure(bench: Bench) -> None:
    process("git", "-C", _ROOT, "archive", "-o", bench.folder / "release.tar", RELEASE, "pcdask")
    with tarfile.open(bench.folder / "release.tar") as archive:
        archive.extractall(bench.folder / "release", filter="data")
    source, store = bench.segy(F3_SHAPE, ragged=True), bench.folder / "f3.zarr"

    def turn(code: Path, *flags: str) -> list[float]:
        env = {"PYTHONPATH": str(code), "NUMBA_CACHE_DIR": str(bench.folder / "compiled")}
        python = partial(process, sys.executable, "-P", env=env)
        remove(store)
        cached(source)
        job = seconds(lambda: python("-m", "pcdask", "run", source, store, "-a", MAIN, *flags))
        if flags:
            return [job]
        cached(store)
        files = 1 + len(list((store / "amplitude").rglob("*")))
        return [job, *(1000 * float(t) for t in python("-c", _READ_SLICES, store).split()), files]

    versions = (bench.folder / "release", _ROOT)
    first = [turn(code, "--time", "400:404") for code in versions]
    rounds = [[turn(code) for code in versions] for _ in range(bench.rounds)]
    old, new = (
        [statistics.median(c) for c in zip(*v, strict=True)] for v in zip(*rounds, strict=True)
    )
    reads = [f"One {dim}, ms" for dim in ("inline", "crossline", "time slice")]
    labels = ["SEG-Y to the main attributes, s", *reads, "The amplitude's files and folders"]
    rows = [
        *zip(labels, old, new, strict=True),
        ("A first run, of two slices, s", *np.ravel(first)),
    ]
    table(
        ["F3", RELEASE, "Now", "Ratio"],
        [[n, f"{a:.3g}", f"{b:.3g}", f"{a / b:.2f}x"] for n, a, b in rows],
    )
