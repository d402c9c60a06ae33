"""The segment-and-fuse fault indicator (Wang et al. 2023) of one coherence slice."""

import itertools

import numpy as np

from pcdask._kernels.congruency.noise import SliceNoise, Tuning, nothing_to_find
from pcdask._kernels.congruency.oriented import oriented_sums, sparse_sums, write_output
from pcdask._kernels.congruency.sparse import sparse_responses
from pcdask._kernels.congruency.spectrum import Frame, Spectrum
from pcdask._kernels.jit import jit
from pcdask._kernels.simd.fourier import LANES
from pcdask._kernels.simd.scalar import HALF, ONE, exp, f32
from pcdask._kernels.simd.scratch import scratch
from pcdask._kernels.simd.strips import WIDE, load_wide, shape_as_strips
from pcdask._kernels.simd.vectors import store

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
    fused = np.empty(shape_as_strips(coherence.shape), f32)
    combine = np.minimum if take_minimum else np.maximum
    for index, (low, high) in enumerate(itertools.pairwise((0.0, *thresholds, 1.0))):
        spectrum = Spectrum(np.clip(coherence, low, 1.0 if nested else high), frame)
        if nothing_to_find(spectrum, noise):
            indicator = np.zeros_like(fused)
        # The noise of a tile is that of its slice, which only the transforms can add to or use.
        elif noise.is_own and (near := sparse_responses(spectrum, tuning, orientations)):
            found = _indicator(sparse_sums(near, tuning), orientations, moment_scale)
            strips, lanes = np.divmod(near.cols, LANES)
            indicator = np.zeros_like(fused)
            indicator[strips, near.rows, lanes] = found.ravel()[: len(near.rows)]
        else:
            channel = index * orientations
            sums = oriented_sums(spectrum, tuning, orientations, ["phase"], noise, channel)
            indicator = _indicator(sums, orientations, moment_scale)
        combine(fused if index else indicator, indicator, out=fused)
    return spectrum.masked(spectrum.image(fused))


def _indicator(sums: np.ndarray, orientations: int, moment_scale: float) -> np.ndarray:
    """As strips, in a work array."""
    edge, phase = scratch("planes", (2, *sums.shape[1:]))
    write_output("edge", sums, orientations, False, edge)
    write_output("phase", sums, orientations, False, phase)
    _indicate(edge, phase, f32(moment_scale))
    return edge


@jit
def _indicate(edge: np.ndarray, phase: np.ndarray, moment_scale: f32) -> None:
    for i in range(edge.size // WIDE):
        root = exp(HALF * moment_scale * load_wide(edge, i))  # half, to stay in its accurate range
        store(edge, i, (root * root - ONE) * exp(-load_wide(phase, i)))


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
