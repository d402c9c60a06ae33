"""Whole jobs on F3 against the last release, which takes turns with this code. And fewer bits."""

import statistics
import sys
from pathlib import Path

import numpy as np

import pcdask
from benchmarks.common import F3_SHAPE, MAIN, Bench, cached, process, remove, seconds, table

_RELEASE = "93a2e94"
_ROOT = Path(__file__).parents[1]


def _job(name: str, source: Path, store: Path, code: Path) -> None:
    pcdask = (sys.executable, "-P", "-m", "pcdask")
    own = {"PYTHONPATH": str(code)}
    remove(store)
    process(
        *pcdask,
        "run",
        source,
        store,
        "-a",
        MAIN if name == "main" else "fault_probability",
        env=own,
    )
    if name != "main":
        process(*pcdask, "surfaces", store, "-o", store.with_suffix(".txt"), "--overwrite", env=own)


def _against_release(bench: Bench, source: Path) -> None:
    (release := bench.folder / "release").mkdir()
    process("git", "-C", _ROOT, "archive", "-o", release / "code.tar", _RELEASE, "pcdask")
    process("tar", "-xf", release / "code.tar", "-C", release)
    small = bench.segy((64, 64, 64))
    store = bench.folder / "timed.zarr"
    rows = []
    for name, label in (("main", "the four main attributes"), ("sticks", "sticks")):
        times: dict[Path, list[float]] = {release: [], _ROOT: []}
        for code in times:
            _job(name, small, store, code)  # it compiles the kernels
        for _ in range(bench.rounds):
            for code, own in times.items():
                own.append(seconds(lambda name=name, code=code: _job(name, source, store, code)))
        before, now = map(statistics.median, times.values())
        rows.append([f"To {label}", f"{before:.1f} s", f"{now:.1f} s", f"{before / now:.2f}x"])
    table(["F3 from SEG-Y", _RELEASE, "Now", "Ratio"], rows)


def _fewer_bits(bench: Bench, source: Path) -> None:
    names = [*MAIN.split(","), "fault_probability"]
    stores = [bench.folder / f"{bits}.zarr" for bits in ("all", 8)]
    exact, few = (
        pcdask.run(source, store, names, keep_bits=bits, quiet=True)
        for store, bits in zip(stores, (None, 8), strict=True)
    )
    rows = []
    for name in names:
        sizes = [sum(f.stat().st_size for f in (s / name).rglob("*")) / 1e6 for s in stores]
        error = np.nanmax(abs(few[name] - exact[name]).values)
        rows.append(
            [
                f"`{name}`",
                *(f"{n:.0f} MB" for n in sizes),
                f"{sizes[0] / sizes[1]:.1f}x",
                f"{error:.4f}",
            ]
        )
    table(["F3 on disk", "Exact", "`--keep-bits 8`", "Ratio", "Largest change"], rows)


def measure(bench: Bench) -> None:
    cached(source := bench.segy(F3_SHAPE))
    _against_release(bench, source)
    _fewer_bits(bench, source)
