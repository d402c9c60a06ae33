"""python -m benchmarks NAME ...: print each benchmark's tables as Markdown."""

import argparse
import importlib
import platform
import sys
import tempfile
from pathlib import Path

import psutil
from dask.system import CPU_COUNT

from benchmarks.common import DATA_NAME, Bench

_OWN = (
    "kernels",
    "ingest",
    "horizon",
    "pipeline",
    "viewer",
    "quality",
    "edges",
    "conditioning",
    "tracking",
    "wells",
    "release",
)
MODULES = (
    {name: name for name in _OWN}
    | {
        name: f"large.{name}"
        for name in ("scale", "lazy", "surfaces", "zones", "hosts", "simulation")
    }
    | {name: f"faults.{name}" for name in ("framework", "adapting")}
)


def processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor())


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="+", choices=MODULES)
    parser.add_argument("--peers", default=sys.executable, help="a Python with SEGY-SAK and MDIO")
    parser.add_argument("--work", type=Path, help="where to put up to 30 GB of scratch files")
    parser.add_argument("--pictures", type=Path, default=Path("build"), help="where to draw")
    parser.add_argument("--rounds", type=int, default=3, help="turns of each whole process")
    arguments = parser.parse_args()
    memory = psutil.virtual_memory().total / 1e9
    print(f"{processor()}, {CPU_COUNT} cores, {memory:.0f} GB. Data: {DATA_NAME}.")
    for name in arguments.names:
        with tempfile.TemporaryDirectory(prefix="pcdask-bench-", dir=arguments.work) as folder:
            bench = Bench(Path(folder), arguments.peers, arguments.pictures, arguments.rounds)
            importlib.import_module(f"benchmarks.{MODULES[name]}").measure(bench)


if __name__ == "__main__":
    main()
