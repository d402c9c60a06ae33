"""Thin out finely sampled traces, and put results back on them. Samples are the last axis."""

import numpy as np

from pcdask._kernels.faults.balance import is_live
from pcdask._kernels.simd.scalar import f32
from pcdask._kernels.smoothing import ratio, reach, smooth

_SIGMA = 0.45  # in steps: a period of six steps keeps 0.9 of its amplitude, and Nyquist 0.37
_LAGS = 64
REACH = reach(_SIGMA)  # of `coarsened`, in steps


def coarsened(cube: np.ndarray, step: int) -> np.ndarray:
    """Every `step`-th sample, from the first, of the smoothed live samples."""
    if step == 1:
        return cube
    result, down = np.empty_like(cube[..., ::step], order="C"), (0, _SIGMA * step)
    for line, target in zip(cube, result, strict=True):
        live = is_live(line)
        sums, weights = (
            smooth(np.where(live, part, 0), down)[:, ::step] for part in (line, f32(1))
        )
        target[...] = np.where(live[:, ::step], ratio(sums, weights), np.nan)
    return result


def coarse_span(span: slice, step: int, samples: int) -> slice:
    """The coarse samples around the fine ones in `span`."""
    return slice(span.start // step, min(-(-(span.stop - 1) // step), (samples - 1) // step) + 1)


def refined(values: np.ndarray, span: slice, step: int, nearest: bool = False) -> np.ndarray:
    """The fine samples in `span`, from values on its `coarse_span`."""
    if step == 1:
        return values
    place = np.arange(span.start, span.stop) / step - span.start // step
    if nearest:
        return values.take((place + 0.5).astype(int), -1, mode="clip")
    above, below = (values.take(place.astype(int) + k, -1, mode="clip") for k in (0, 1))
    return above + (below - above) * (place % 1).astype(f32)


def autocorrelation(cube: np.ndarray) -> np.ndarray:
    """The sum over the live traces of their own, each scaled to start at 1."""
    traces = cube.reshape(-1, cube.shape[-1]).astype(float)
    live = is_live(traces)
    traces = np.where(live, traces, 0)
    traces -= live * traces.sum(1, keepdims=True) / np.maximum(live.sum(1, keepdims=True), 1)
    size = traces.shape[1] + _LAGS
    sums = np.fft.irfft(np.abs(np.fft.rfft(traces, size)) ** 2, size)[:, :_LAGS]
    return ratio(sums, np.broadcast_to(sums[:, :1], sums.shape)).sum(axis=0)


def period_of(correlation: np.ndarray) -> float:
    """In samples: four times the lag of the first zero, which white noise does not move."""
    negative = np.flatnonzero(correlation < 0)
    if not negative.size:
        return np.inf
    before, after = correlation[negative[0] - 1 : negative[0] + 1]
    return 4 * float(negative[0] - 1 + before / (before - after))
