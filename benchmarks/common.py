"""Data, clocks and tables."""

import contextlib
import functools
import os
import re
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import pcdask

DATA = Path(os.environ.get("PCDASK_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
DATA_NAME = "real F3" if DATA.exists() else "the synthetic survey"
F3_SHAPE = (401, 701, 252)
DIMS = ("inline", "crossline", "time")
MAIN = "pc,monogenic_pc,coherence,fusion"
PCDASK = [sys.executable, "-m", "pcdask"]


@functools.cache
def cube() -> np.ndarray:
    if DATA.exists():
        return (np.load(DATA / "f3/f3.npz")["cube"].astype(np.float32) - 9) * 100  # 9 is zero
    return pcdask.synthetic.faulted_survey(F3_SHAPE).amplitude.values


def mirrored(count: int, size: int) -> np.ndarray:
    return np.pad(np.arange(size), (0, max(0, count - size)), "symmetric")[:count]


@dataclass(frozen=True)
class Bench:
    folder: Path
    peers: str
    pictures: Path
    rounds: int = 3

    def segy(self, shape: tuple[int, int, int], ibm: bool = True, ragged: bool = False) -> Path:
        """The cube, mirrored out to `shape`. A `ragged` one lacks its corners."""
        path = self.folder / f"{'x'.join(map(str, shape))}.sgy"
        picks = dict(zip(DIMS, map(mirrored, shape, F3_SHAPE), strict=True))
        data = xr.DataArray(cube(), dims=DIMS).chunk(inline=128, crossline=128).isel(picks)
        rows, cols = 1 + np.indices(shape[:2])
        data = data.assign_coords(
            inline=rows[:, 0],
            crossline=cols[0],
            time=400.0 + 4 * np.arange(shape[2]),
            cdp_x=(DIMS[:2], 500_000.0 + 25 * cols, {"units": "m"}),
            cdp_y=(DIMS[:2], 6_000_000.0 + 25 * rows, {"units": "m"}),
        )
        inside = np.hypot(rows / shape[0] - 0.5, cols / shape[1] - 0.5) < (0.52 if ragged else 1)
        survey = xr.Dataset({"amplitude": data, "trace_mask": (DIMS[:2], inside)})
        pcdask.export(survey, "amplitude", path, ibm=ibm)
        return path


def seconds(work: Callable[[], Any]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def race(
    entrants: Mapping[str, Callable[[], Any]], rounds: int, least: float = 0.3
) -> dict[str, float]:
    """Median seconds. Entrants take turns, so that a busy moment slows them all alike."""
    times: dict[str, list[float]] = {name: [] for name in entrants}
    for work in entrants.values():
        work()
    for _ in range(rounds):
        for name, work in entrants.items():
            turn = [seconds(work)]
            while sum(turn) < least:
                turn.append(seconds(work))
            times[name] += turn
    return {name: statistics.median(found) for name, found in times.items()}


def process(*command: Any, env: Mapping[str, str] | None = None) -> str:
    arguments = list(map(str, command))
    done = subprocess.run(
        arguments, capture_output=True, text=True, env=os.environ | {**(env or {})}
    )
    if done.returncode:
        sys.exit(f"{' '.join(arguments)} failed:\n{done.stderr}")
    return done.stdout


def peak_memory() -> int:
    """Of this process. getrusage would count what the parent held when it started it."""
    return 1024 * int(re.findall(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[0])


def cached(path: Path) -> None:
    """Bring files into the page cache, and let earlier writes finish."""
    os.sync()
    for file in [path] if path.is_file() else filter(Path.is_file, path.rglob("*")):
        with open(file, "rb", buffering=0) as stream:
            while stream.read(1 << 22):
                pass


def remove(path: Path) -> None:
    shutil.rmtree(path, ignore_errors=True) if path.is_dir() else path.unlink(missing_ok=True)


@contextlib.contextmanager
def one_core() -> Iterator[None]:
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def table(heads: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    print()
    for row in (heads, ["---"] * len(heads), *rows):
        print(f"| {' | '.join(row)} |", flush=True)
