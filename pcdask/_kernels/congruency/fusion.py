"""The segment-and-fuse fault indicator (Wang et al. 2023) of one coherence slice."""

import itertools

import numpy as np

from pcdask._kernels.congruency.noise import SliceNoise, Tuning, nothing_to_find
from pcdask._kernels.congruency.oriented import oriented_congruency, sparse_congruency
from pcdask._kernels.congruency.sparse import sparse_responses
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
        # The noise of a tile is that of its slice, which only the transforms can add to or use.
        may_be_sparse = type(noise) is SliceNoise and not nothing_to_find(spectrum, noise)
        if may_be_sparse and (near := sparse_responses(spectrum, tuning, orientations)):
            indicator = np.zeros(spectrum.shape, np.float32)
            indicator[near.rows, near.cols] = _indicator(
                sparse_congruency(near, tuning), moment_scale
            )
            spectrum.masked(indicator)
        else:
            outputs = ("edge", "phase")
            pc = oriented_congruency(
                spectrum, tuning, orientations, outputs, noise, index * orientations
            )
            indicator = _indicator(pc, moment_scale)
        combine = np.minimum if take_minimum else np.maximum
        fused = indicator if fused is None else combine(fused, indicator, out=fused)
    assert fused is not None
    return fused


def _indicator(pc: dict[str, np.ndarray], moment_scale: float) -> np.ndarray:
    """It works in place, since fresh arrays cost more than the arithmetic."""
    edge = pc["edge"]
    phase = pc["phase"]
    if moment_scale != 1:
        edge *= np.float32(moment_scale)
    np.exp(edge, out=edge)
    edge -= 1
    edge /= np.exp(phase, out=phase)
    return edge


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
