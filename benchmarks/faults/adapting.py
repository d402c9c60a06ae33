"""What tuning to some picks does to the scores on the others."""

import time
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

import pcdask
from benchmarks.common import DATA, DIMS, Bench, table
from benchmarks.faults.scoring import Labelled, best_f1, read_set

_PICKED_SECTIONS = {"gsb": (0, 3), "kerry": (0, 4, 8)}
_PICKED_INLINES = (32, 96, 160)  # of the f3 cube
_SCORED = 128  # of its inlines
_UNSCORED = 4  # inlines on each side of a picked one


def _as_array(values: np.ndarray) -> xr.DataArray:
    return xr.DataArray(values, dims=DIMS[-values.ndim :])


def _row(
    name: str, picked: Sequence[Labelled], rest: Sequence[Labelled], tolerance: int, model: Path
) -> list[str]:
    amplitudes = [_as_array(item.amplitude) for item in picked]
    labels = [np.where(item.picked, item.label, np.nan) for item in picked]
    started = time.perf_counter()
    result = pcdask.adapt(amplitudes, labels, model, overwrite=True, quiet=True)
    seconds = time.perf_counter() - started

    def score(model: Path | None) -> str:
        def detect(values: np.ndarray) -> np.ndarray:
            return pcdask.fault_probability(_as_array(values), model=model).values

        return f"{best_f1(rest, detect, tolerance):.3f}"

    verdict = "Better" if result.is_better else "No better"
    return [name, verdict, score(None), score(model), f"{seconds:.0f} s"]


def cases() -> dict[str, tuple[list[Labelled], list[Labelled], int]]:
    """What is tuned on, what is scored, and the tolerance."""
    [thebe] = read_set(DATA, "thebe")
    looked_at = np.broadcast_to(thebe.picked, thebe.label.shape)
    parts = (np.array_split(each, 2) for each in (thebe.amplitude, thebe.label, looked_at))
    left, right = ([Labelled(*half)] for half in zip(*parts, strict=True))
    found = {"thebe, the left half": (left, right, 6), "thebe, the right half": (right, left, 6)}
    for name, chosen in _PICKED_SECTIONS.items():
        sections = read_set(DATA, name)
        rest = [each for n, each in enumerate(sections) if n not in chosen]
        found[f"{name}, {len(chosen)} sections"] = ([sections[n] for n in chosen], rest, 2)
    [cube] = read_set(DATA, "f3")
    away = np.abs(np.arange(len(cube.label))[:, None] - _PICKED_INLINES).min(axis=1)[:, None, None]
    picked = Labelled(cube.amplitude, cube.label, away == 0)
    unpicked = Labelled(
        *(each[:_SCORED] for each in (cube.amplitude, cube.label, away > _UNSCORED))
    )
    found["f3, 3 inlines"] = ([picked], [unpicked], 2)
    return found


def measure(bench: Bench) -> None:
    if not DATA.exists():
        print("\nTuning is not measured: the labelled sets are not at PCDASK_DATA.")
        return
    warnings.simplefilter("ignore", pcdask.PcdaskWarning)
    rows = [_row(name, *case, bench.folder / "model.npz") for name, case in cases().items()]
    table(["Tuned on", "Verdict", "Best F1 on the rest, before", "After", "Time"], rows)
