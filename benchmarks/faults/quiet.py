"""What is flagged at the threshold that users start from, of quiet rock and of picked faults."""

from pathlib import Path

import numpy as np
from scipy import ndimage

from benchmarks.faults.scoring import Detector, best_f1, read_set

_FOUND = 0.5
_F3_TOLERANCE = 2
_GULLFAKS_TOLERANCE = 4  # its picks come from grids of 50 m
# A part of F3, and the box in it whose layers are dim and unbroken. That box is model-labelled.
F3_WINDOW = np.s_[270:, 320:520, 130:]
QUIET_BOX = np.s_[20:, 20:180, 35:120]

COLUMNS = (
    "F3: quiet rock flagged",
    "F3: labels found",
    "Gullfaks: best F1",
    "Gullfaks: picks found",
    "Gullfaks: cover flagged",
)


def _share_found(values: np.ndarray, label: np.ndarray, tolerance: int) -> float:
    side = 2 * tolerance + 1
    return float(np.mean(ndimage.maximum_filter(values, (side, side, 1))[label] > _FOUND))


def on_f3(data: Path, cube: np.ndarray, detect: Detector) -> tuple[float, float]:
    """The share of its quiet rock that is flagged, and of its labels that is found."""
    [item] = read_set(data, "f3")
    flagged = detect(cube[F3_WINDOW])[QUIET_BOX] > _FOUND
    return float(flagged.mean()), _share_found(detect(item.amplitude), item.label, _F3_TOLERANCE)


def on_gullfaks(data: Path, detect: Detector) -> tuple[float, float, float]:
    """The best F1, the share of the picks that is found, and that of the top horizon flagged.

    That horizon lies over the picked faults, and is nearly unbroken.
    """
    [item] = read_set(data, "gullfaks")
    values = detect(item.amplitude)
    top = np.load(data / "labelled" / "gullfaks.npz")["horizons"][0]
    is_picked = np.isfinite(top)
    cover = values[*np.nonzero(is_picked), np.rint(top[is_picked]).astype(int)]
    return (
        best_f1([item], lambda _: values, _GULLFAKS_TOLERANCE),
        _share_found(values, item.label & item.picked, _GULLFAKS_TOLERANCE),
        float(np.mean(cover > _FOUND)),
    )


def cells(data: Path, cube: np.ndarray, detect: Detector) -> list[str]:
    quiet, labels = on_f3(data, cube, detect)
    score, picks, cover = on_gullfaks(data, detect)
    return [f"{quiet:.1%}", f"{labels:.2f}", f"{score:.2f}", f"{picks:.2f}", f"{cover:.1%}"]
