"""The segment-and-fuse fault indicator (Wang et al. 2023) of one coherence slice."""

import itertools

import numpy as np

from pcdask._kernels.congruency.noise import SliceNoise, Tuning
from pcdask._kernels.congruency.oriented import oriented_congruency
from pcdask._kernels.congruency.spectrum import Frame, Spectrum

HISTOGRAM_BINS = 200  # so automatic thresholds come in steps of 0.005


def fuse(
    coherence: np.ndarray,
    thresholds: tuple[float, ...],
    nested: bool,
    take_minimum: bool,
    moment_scale: float,
    tuning: Tuning,
    orientations: int,
    frame: Frame,
    noise: SliceNoise,
) -> np.ndarray:
    """Combine F = exp(-phase) (exp(M) - 1) over the segments of a slice of 0-to-1 coherence."""
    fused = None
    for index, (low, high) in enumerate(itertools.pairwise((0.0, *thresholds, 1.0))):
        spectrum = Spectrum(np.clip(coherence, low, 1.0 if nested else high), frame)
        outputs, channel = ("edge", "phase"), index * orientations
        pc = oriented_congruency(spectrum, tuning, orientations, outputs, noise, channel)
        indicator = np.exp(-pc["phase"]) * (np.exp(np.float32(moment_scale) * pc["edge"]) - 1)
        combine = np.minimum if take_minimum else np.maximum
        fused = indicator if fused is None else combine(fused, indicator, out=fused)
    assert fused is not None
    return fused


def histogram(coherence: np.ndarray) -> np.ndarray:
    """Counts from 0 to 1. Exactly 1 is left out: it marks windows with no energy."""
    live = coherence[coherence < 1]
    return np.bincount(
        (live.clip(0) * HISTOGRAM_BINS).astype(np.uint8), minlength=HISTOGRAM_BINS + 1
    )[:-1]


def automatic_thresholds(counts: np.ndarray) -> tuple[float, ...] | None:
    """Otsu's split of the histogram into three classes, or None if it has too few values."""
    from skimage.filters import threshold_multiotsu

    if np.count_nonzero(counts) < 3:
        return None
    upper_edges = np.arange(1, HISTOGRAM_BINS + 1) / HISTOGRAM_BINS
    split = threshold_multiotsu(hist=(counts / counts.sum(), upper_edges), classes=3)
    return tuple(round(float(value), 3) for value in split)
