"""Thin out samples or traces, and put results back on them. Samples are the last axis."""

import numpy as np

from pcdask._kernels import mutes
from pcdask._kernels.jit import jit
from pcdask._kernels.simd.vectors import ZERO, f32
from pcdask._kernels.smoothing import ratio, reach, smooth

_SIGMA = 0.45  # in steps: a period of six steps keeps 0.9 of its amplitude, and Nyquist 0.37
_LAGS = 64
REACH = reach(_SIGMA)  # of `coarsened`, in steps


def coarsened(cube: np.ndarray, step: int) -> np.ndarray:
    """Every `step`-th sample, from the first, of the smoothed live samples."""
    if step == 1:
        return cube
    result = np.empty_like(cube[..., ::step], order="C")
    down = (0, _SIGMA * step)
    for line, target in zip(cube, result, strict=True):
        live = mutes.is_live(line, step)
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


def on_wider_bins(cube: np.ndarray) -> np.ndarray:
    """The mean of the live samples in each 2 x 2 traces, and NaN where there are none."""
    rows, cols, samples = cube.shape
    result = np.empty((-(-rows // 2), -(-cols // 2), samples), f32)
    for row, target in enumerate(result):
        pair = np.ascontiguousarray(cube[2 * row : 2 * row + 2], f32)
        _mean_of_live(pair, mutes.is_live(pair), target)
    return result


def doubled(values: np.ndarray, axis: int) -> np.ndarray:
    """Linear interpolation to two samples for each, a quarter of a step to either side of it."""
    result = np.repeat(values, 2, axis)
    steps = np.moveaxis(np.diff(values, axis=axis), axis, 0)
    steps *= f32(0.25)
    along = np.moveaxis(result, axis, 0)
    along[1:-1:2] += steps
    along[2::2] -= steps
    return result


def autocorrelation(cube: np.ndarray) -> np.ndarray:
    """The sum over the live traces of their own, each scaled to start at 1."""
    traces = cube.reshape(-1, cube.shape[-1]).astype(float)
    live = mutes.is_live(traces)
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


@jit
def _mean_of_live(pair: np.ndarray, live: np.ndarray, target: np.ndarray) -> None:
    rows, cols, samples = pair.shape
    counts = np.empty(samples, f32)
    for col in range(len(target)):
        sums = target[col]
        sums[:] = 0
        counts[:] = 0
        for i in range(rows):
            for j in range(2 * col, min(2 * col + 2, cols)):
                for k in range(samples):  # in quarters, so that the sum cannot overflow
                    sums[k] += f32(0.25) * pair[i, j, k] if live[i, j, k] else ZERO
                    counts[k] += f32(0.25) if live[i, j, k] else ZERO
        for k in range(samples):
            sums[k] /= counts[k]
