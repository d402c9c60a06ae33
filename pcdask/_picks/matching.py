"""Match the crests of an image against picks. High values mean fault."""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np
from scipy import ndimage
from skimage.morphology import disk

_ACROSS = (((1, 0), (0, 1), (1, 1), (1, -1)), ((1, 0),))  # steps on a slice, and on a section


def crests(image: np.ndarray, is_section: bool) -> np.ndarray:
    """The value on each crest, and -inf elsewhere. Thinning keeps a thick line from gaining."""
    known = np.isfinite(image)
    image = np.where(known, image, image[known].min(initial=0)).astype(np.float32)
    smooth = ndimage.gaussian_filter(image, 1, radius=3)
    padded = np.pad(smooth, 1, "edge")
    rows, cols = image.shape
    sharpest = np.zeros_like(smooth)
    is_crest = np.zeros(image.shape, bool)
    for i, j in _ACROSS[is_section]:
        ahead, behind = (padded[1 + s * i :, 1 + s * j :][:rows, :cols] for s in (1, -1))
        bend = (2 * smooth - ahead - behind) / (i * i + j * j)
        np.copyto(is_crest, (smooth > ahead) & (smooth >= behind), where=bend > sharpest)
        np.maximum(sharpest, bend, out=sharpest)
    # Smoothing finds the place. It would lower the value, which thresholds are compared with.
    heights = ndimage.maximum_filter(image, (3, 1 if is_section else 3))
    return np.where(is_crest & known, heights, -np.inf)


def distance_to(mask: np.ndarray) -> np.ndarray:
    if not mask.any():
        return np.full(mask.shape, np.inf)
    return np.asarray(ndimage.distance_transform_edt(~mask))


class Scores(NamedTuple):
    """Precision is the share of the crests near a pick, and recall that of picks near a crest."""

    threshold: float
    precision: float
    recall: float
    f1: float


class Matches(NamedTuple):
    """The values of the crests near a pick and of the others, and the best at each pick."""

    right: np.ndarray
    wrong: np.ndarray
    at_picks: np.ndarray

    @classmethod
    def of(
        cls, heights: np.ndarray, picked: np.ndarray, scored: np.ndarray, tolerance: float
    ) -> Self:
        is_near = distance_to(picked) <= tolerance
        is_crest = np.isfinite(heights) & scored
        best = ndimage.maximum_filter(heights, footprint=disk(round(tolerance)))
        return cls(heights[is_crest & is_near], heights[is_crest & ~is_near], best[picked & scored])

    @classmethod
    def joined(cls, parts: Iterable[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def best_of(self, thresholds: Iterable[float]) -> Scores:
        levels = np.array(list(thresholds), float)
        right, wrong, found = (len(each) - np.searchsorted(np.sort(each), levels) for each in self)
        precision = right / np.maximum(right + wrong, 1)
        recall = found / max(len(self.at_picks), 1)
        f1 = 2 * precision * recall / np.maximum(precision + recall, 1e-12)
        best = f1.argmax()
        return Scores(*(float(each[best]) for each in (levels, precision, recall, f1)))

    def at(self, threshold: float) -> Scores:
        return self.best_of([threshold])

    def best(self, otherwise: float) -> Scores:
        """At the threshold with the highest F1. If no crest is right, any is as good."""
        return self.best_of([otherwise, *np.unique(self.right)])
