"""A hundred wells against F3's faults, and a lazy conversion to depth on small workers."""

import sys
import warnings

import numpy as np

import pcdask
from benchmarks.common import F3_SHAPE, PCDASK, Bench, process, seconds, table

_WELLS = 100
_VELOCITY = "v0=1700,k=0.6"
_CONVERSION = """
import sys, time, distributed, pcdask
from benchmarks.common import peak_memory
if __name__ == "__main__":
    where = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": "1.5GB"}
    with distributed.Client(n_workers=2, threads_per_worker=1, **where) as client:
        workers = client.run(lambda: __import__("os").getpid())
        started = time.perf_counter()
        deep = pcdask.to_depth(pcdask.open(sys.argv[1]).amplitude, sys.argv[3])
        deep.to_dataset().to_zarr(sys.argv[2], consolidated=False)
        assert client.run(lambda: __import__("os").getpid()) == workers, "A worker was restarted."
        print(time.perf_counter() - started, max(client.run(peak_memory).values()))
"""


def _wells(bench: Bench, faults: pcdask.FaultSurfaces) -> list[str]:
    """They turn to 50 degrees, each its own way, from heads all over the survey."""
    rng = np.random.default_rng(0)
    heads = faults.grid.xyz(rng.uniform((50, 50, 0), (350, 650, 0), (_WELLS, 3)))
    files = []
    for count, (x, y, _) in enumerate(heads):
        azimuth = rng.uniform(0, 360)
        rows = (f"{md} {np.clip(md / 15 - 30, 0, 50)} {azimuth}" for md in range(0, 1801, 30))
        head = [f"# Well head X: {x}", f"# Well head Y: {y}", "# Rig floor: 30", "md inc azi"]
        (file := bench.folder / f"W{count}.txt").write_text("\n".join([*head, *rows]))
        files.append(str(file))
    return files


def measure(bench: Bench) -> None:
    store = bench.folder / "f3.zarr"
    process(
        *PCDASK, "run", bench.segy(F3_SHAPE, ibm=False), store, "-a", "amplitude,fault_probability"
    )
    surfaces = [*PCDASK, "surfaces", store, "-o", bench.folder / "faults.txt"]
    process(*surfaces, "--min-size", "4000")  # it compiles the kernels
    rows = [
        ["`surfaces` on F3", f"{seconds(lambda: process(*surfaces, '--min-size', '400')):.1f} s"]
    ]
    with warnings.catch_warnings(action="ignore"):
        files = _wells(bench, pcdask.read_faults(store))
    wells = [*PCDASK, "wells", store, *files, "--velocity", _VELOCITY, "-o", bench.folder / "c.csv"]
    taken = seconds(lambda: process(*wells, "--distances", bench.folder / "d.csv"))
    rows.append([f"`wells`: crossings and distances of {_WELLS}", f"{taken:.1f} s"])

    large = bench.folder / "large.zarr"
    process(*PCDASK, "ingest", segy := bench.segy((1268, 2217, 252), ibm=False), large)
    segy.unlink()
    (script := bench.folder / "convert.py").write_text(_CONVERSION)
    said = process(sys.executable, script, large, bench.folder / "deep.zarr", _VELOCITY)
    taken, peak = map(float, said.split())
    label = "`to_depth` and `to_zarr` of ten times F3, on two workers of 1.5 GB"
    rows.append([label, f"{taken:.0f} s, and {peak / 1e9:.2f} GB a worker"])
    table(["Wells and depth", "Time"], rows)
