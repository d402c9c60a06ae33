"""How well an attribute's crests match fault labels, as the best F1 over all thresholds.

Every attribute is smoothed and thinned alike, so that thick lines gain nothing. A crest is right
if a label lies within a tolerance of it, on its section or on its time slice of a cube.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage
from skimage.morphology import disk, skeletonize

Detector = Callable[[np.ndarray], np.ndarray]
SETS = ("gsb", "kerry", "f3", "wu_style", "synthoseis")
_UNSCORED_FACE = 4  # cells


@dataclass(frozen=True)
class Labelled:
    """Amplitudes, and where someone or something says that the faults are."""

    amplitude: np.ndarray  # (trace, sample) or (inline, crossline, sample)
    label: np.ndarray
    picked: np.ndarray | bool = True  # where the labeller looked


def read_set(data: Path, name: str) -> list[Labelled]:
    arrays = dict(np.load(data / "labelled" / f"{name}.npz"))
    stems = sorted({key.rpartition("_")[0] for key in arrays if key.endswith("_label")})
    return [
        Labelled(
            np.float32(arrays[f"{s}_amplitude"]),
            arrays[f"{s}_label"],
            arrays.get(f"{s}_valid", True),
        )
        for s in stems
    ]


def _crests(values: np.ndarray) -> np.ndarray:
    """Where `values` peak sideways; in a cube, along the direction in which they fall fastest."""
    steps = [(1, 0)] if values.ndim == 2 else [(1, 0, 0), (0, 1, 0), (1, 1, 0), (1, -1, 0)]
    falls = []
    peaks = []
    for step in np.array(steps):
        ahead, behind = (ndimage.shift(values, s, order=0, mode="nearest") for s in (-step, step))
        falls.append((2 * values - ahead - behind) / (step @ step))
        peaks.append((values >= np.maximum(ahead, behind)) & (values > np.minimum(ahead, behind)))
    return np.choose(np.argmax(falls, axis=0), peaks)


def _thin(label: np.ndarray) -> np.ndarray:
    if label.ndim == 2:
        return skeletonize(label)
    return np.dstack([skeletonize(label[..., z].copy()) for z in range(label.shape[2])])


class Crests:
    """The crests of an attribute on one item, and which of them are right."""

    def __init__(self, item: Labelled, values: np.ndarray, tolerance: int) -> None:
        values = np.nan_to_num(np.asarray(values, np.float32))
        self.smoothed = ndimage.gaussian_filter(values, 1, radius=3)
        self._crests = _crests(self.smoothed)
        lines = _thin(item.label.astype(bool))
        self._within = disk(tolerance) if values.ndim == 2 else disk(tolerance)[..., None]
        inner = np.ones(np.subtract(values.shape, 2 * _UNSCORED_FACE), bool)
        scored = np.pad(inner, _UNSCORED_FACE) & item.picked
        close = ndimage.binary_dilation(lines, self._within)
        self.right = self._crests & scored & close
        self.wrong = self._crests & scored & ~close
        self._lines = lines & scored

    def at_labels(self) -> np.ndarray:
        """The strongest crest near each point of the labels."""
        heights = np.where(self._crests, self.smoothed, -np.inf)
        return ndimage.maximum_filter(heights, footprint=self._within)[self._lines]


def best_f1(items: Iterable[Labelled], attribute: Detector, tolerance: int = 2) -> float:
    """High values of `attribute(amplitude)` mean fault. One threshold serves all `items`."""
    right = []
    wrong = []
    at_labels = []
    for item in items:
        crests = Crests(item, attribute(item.amplitude), tolerance)
        right.append(crests.smoothed[crests.right])
        wrong.append(crests.smoothed[crests.wrong])
        at_labels.append(crests.at_labels())
    thresholds = np.unique(np.concatenate(right))

    def passing(parts: list[np.ndarray]) -> np.ndarray:
        ordered = np.sort(np.concatenate(parts))
        return len(ordered) - np.searchsorted(ordered, thresholds)

    precision = passing(right) / (passing(right) + passing(wrong))
    recall = passing(at_labels) / sum(map(len, at_labels))
    return float(np.max(2 * precision * recall / (precision + recall), initial=0))
