"""The segment-and-fuse fault indicator (Wang et al. 2023) of one coherence slice."""

import itertools

import numpy as np

from pcdask._kernels.congruency.noise import SliceNoise, Tuning, nothing_to_find
from pcdask._kernels.congruency.oriented import oriented_sums, write_output
from pcdask._kernels.congruency.spectrum import Frame, Spectrum
from pcdask._kernels.jit import jit
from pcdask._kernels.simd.scratch import scratch
from pcdask._kernels.simd.strips import WIDE, load_wide, shape_as_strips
from pcdask._kernels.simd.vectors import HALF, ONE, exp, f32, larger, sqrt, store
from pcdask._kernels.smoothing import local_mean

HISTOGRAM_BINS = 200  # so automatic thresholds come in steps of 0.005
BACKGROUND_BINS = 8.0  # a Gaussian sigma: wide beside a fault, and narrow beside a noisy zone
LEAST_LOSS = f32(0.003)  # keeps a perfect sample from being the whole of a harmonic mean
# The loss of semblance over N traces and K independent samples scatters by sqrt(2 / ((N - 1) K))
# of itself. The default window has 9 traces and about 7 such samples.
SCATTER = f32(0.2)
LEAST_BREAK = f32(0.045)  # the loss across a throw of a fourteenth of a period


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
    background = _background(coherence, frame.spacing) if tuning.noise == "local" else None
    fused = np.empty(shape_as_strips(coherence.shape), f32)
    combine = np.minimum if take_minimum else np.maximum
    for index, (low, high) in enumerate(itertools.pairwise((0.0, *thresholds, 1.0))):
        spectrum = Spectrum(np.clip(coherence, low, 1.0 if nested else high), frame)
        if nothing_to_find(spectrum, noise):
            indicator = np.zeros_like(fused)
        else:
            floors = None if background is None else _floors(background, spectrum.unit)
            channel = index * orientations
            sums = oriented_sums(spectrum, tuning, orientations, ["phase"], noise, channel, floors)
            indicator = _indicator(sums, orientations, moment_scale)
        combine(fused if index else indicator, indicator, out=fused)
    return spectrum.masked(spectrum.image(fused))


def _background(coherence: np.ndarray, spacing: tuple[float, float]) -> np.ndarray:
    """One over the coherence that the rock around each sample has lost, as strips.

    That makes the loss a harmonic mean, which faults hardly raise, however many there are.
    """
    inverse = 1 / (np.fmax(1 - coherence, 0) + LEAST_LOSS)
    sigmas = [BACKGROUND_BINS / step for step in spacing]
    return Spectrum.as_strips(local_mean(inverse, np.isfinite(coherence), sigmas))


def _floors(background: np.ndarray, unit: float) -> np.ndarray:
    floors = scratch("floors", (2, *background.shape))
    _fill_floors(background, f32(1 / unit), floors[0], floors[1])
    return floors


@jit
def _fill_floors(
    background: np.ndarray, gain: f32, threshold: np.ndarray, halving: np.ndarray
) -> None:
    """A faint break is only dimmed, since a higher threshold would erase Wang's tiny faults."""
    for i in range(background.size // WIDE):
        scatter = SCATTER / larger(load_wide(background, i), ONE)
        store(threshold, i, gain * HALF * scatter)
        store(halving, i, gain * sqrt(LEAST_BREAK * LEAST_BREAK + f32(4) * scatter * scatter))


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
