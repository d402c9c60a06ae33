"""What the lazy path costs before it reads, and how much it reads, at 10 GB, 100 GB and 1 TB."""

import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import psutil
import xarray as xr

import pcdask
from benchmarks.common import DIMS, Bench, peak_memory, process, table
from pcdask._survey.survey import FieldArray

_SHAPES = {"10 GB": (1600, 1600, 1000), "100 GB": (3600, 3600, 2000), "1 TB": (8000, 8000, 4000)}
_WINDOW = np.s_[700:732, 700:732, 500:532]
_SEGY_SHAPE = (256, 256, 2000)


class _StartedError(Exception):
    """The first block is being read."""


def _empty_store(path: Path, shape: tuple[int, int, int]) -> None:
    axes: dict[str, Any] = {dim: 1 + np.arange(n) for dim, n in zip(DIMS, shape, strict=True)}
    axes["time"] = ("time", 4.0 * np.arange(shape[2]), {"units": "ms"})
    blank = xr.DataArray(da.zeros(shape, chunks=-1, dtype="f4"), axes, DIMS, "amplitude")
    encoding = {"amplitude": {"chunks": (64, 64, 16)}}
    blank.to_zarr(path, compute=False, safe_chunks=False, encoding=encoding, consolidated=False)


def _until_the_first_read(work: Callable[[], Any]) -> str:
    """The processor's time, and the memory that it adds."""

    def refuse(*_: Any) -> None:
        raise _StartedError

    FieldArray.__getitem__ = refuse
    memory = peak_memory()
    started = time.process_time()
    try:
        work()
    except _StartedError:
        return f"{time.process_time() - started:.2f} s, {(peak_memory() - memory) / 1e6:.0f} MB"
    raise AssertionError("nothing was read")


def _window(amplitude: xr.DataArray, _: Path) -> str:
    return _until_the_first_read(
        lambda: pcdask.fusion(pcdask.coherence(amplitude))[_WINDOW].compute()
    )


def _tasks(amplitude: xr.DataArray, _: Path) -> str:
    values = pcdask.coherence(amplitude).data
    return f"{len(values.dask):,} for {values.npartitions:,} blocks"


def _to_zarr(amplitude: xr.DataArray, store: Path) -> str:
    target = store.with_name("written.zarr")
    return _until_the_first_read(lambda: pcdask.coherence(amplitude).to_zarr(target, mode="w"))


def _one_trace(amplitude: xr.DataArray, _: Path) -> str:
    boxes = []
    read = FieldArray.__getitem__

    def recording(field: FieldArray, key: Any) -> np.ndarray:
        boxes.append(values := read(field, key))
        return values

    FieldArray.__getitem__ = recording
    pcdask.envelope(amplitude)[700, 700].compute()
    return str(sum(box.size for box in boxes) // amplitude.shape[2])


_CASES = {
    "A window of `fusion(coherence(a))`, up to its first read": _window,
    "Tasks of `coherence(a)`": _tasks,
    "`to_zarr` of that, up to its first read": _to_zarr,
    "Traces that one trace of `envelope` asks for": _one_trace,
}


def _passes_over_segy(folder: Path) -> list[list[str]]:
    path = folder / "long.sgy"
    pcdask.export(pcdask.synthetic.large_survey(_SEGY_SHAPE), "amplitude", path)
    amplitude = pcdask.open(path).amplitude
    jobs = {
        "`a.sum()`": lambda: amplitude.sum().compute(),
        "`coherence(a).sum()`": lambda: pcdask.coherence(amplitude).sum().compute(),
        "`to_zarr`": lambda: amplitude.to_zarr(folder / "copy.zarr", consolidated=False),
    }
    rows = []
    for name, job in jobs.items():
        before = psutil.Process().io_counters().read_chars
        job()
        read = psutil.Process().io_counters().read_chars - before
        rows.append([name, f"{read / path.stat().st_size:.2f}"])
    return rows


def measure(bench: Bench) -> None:
    stores = {size: bench.folder / f"{shape[0]}.zarr" for size, shape in _SHAPES.items()}
    for size, store in stores.items():
        _empty_store(store, _SHAPES[size])
    rows = [
        [case, *(process(sys.executable, "-m", __name__, case, each) for each in stores.values())]
        for case in _CASES
    ]
    table(["Lazy", *stores], rows)
    table(["SEG-Y of 2000 samples", "Times that it is read"], _passes_over_segy(bench.folder))


if __name__ == "__main__":  # each case has a process of its own, for its peak of memory
    warnings.filterwarnings("ignore", module="zarr")
    dask.config.set(num_workers=1)
    opened = pcdask.open(sys.argv[2]).amplitude
    pcdask.fusion(pcdask.coherence(opened[:8, :8, :16]))  # imports
    print(_CASES[sys.argv[1]](opened, Path(sys.argv[2])), end="")
