"""Separable filters of finite reach, so that a brick with a halo equals the whole cube."""

import math
from collections.abc import Sequence

import numpy as np

from pcdask._kernels.jit import inline, jit
from pcdask._kernels.simd.scratch import aligned_zeros
from pcdask._kernels.simd.vectors import REGISTER_LANES, f32, loader, store

_LANES = 8 * REGISTER_LANES  # so many sums keep the processor from waiting for any of them
_WORK_SAMPLES = 1 << 15
_load_from = loader(_LANES, step=1)


def reach(sigma: float) -> int:
    return math.ceil(2.5 * sigma)


def gaussian(sigma: float) -> np.ndarray:
    offsets = np.arange(-reach(sigma), reach(sigma) + 1)
    weights = np.exp(-0.5 * (offsets / sigma) ** 2)
    return (weights / weights.sum()).astype(f32)


def correlate(
    values: np.ndarray, weights: np.ndarray, axis: int, in_place: bool = False
) -> np.ndarray:
    """Weighted sums along an axis, with zeros beyond its ends."""
    values = np.ascontiguousarray(values, f32)
    result = values if in_place else np.empty_like(values)
    stride = math.prod(values.shape[axis + 1 :])
    shape = (-1, values.shape[axis] * stride)
    _correlate(values.reshape(shape), weights, stride, result.reshape(shape))
    return result


def smooth(values: np.ndarray, sigmas: Sequence[float]) -> np.ndarray:
    result = values
    for axis, sigma in enumerate(sigmas):
        if sigma and values.shape[axis] > 1:
            result = correlate(result, gaussian(sigma), axis, in_place=result is not values)
    return result


def local_mean(values: np.ndarray, weights: np.ndarray, sigmas: Sequence[float]) -> np.ndarray:
    """The weighted Gaussian mean around each sample, or 0 where no weight is within reach."""
    return ratio(smooth(values * weights, sigmas), smooth(weights.astype(f32), sigmas))


def ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """The quotient, or 0 where there is nothing to divide by."""
    return np.divide(numerator, denominator, out=np.zeros_like(numerator), where=denominator > 0)


def slope(values: np.ndarray, axis: int) -> np.ndarray:
    """Central differences, one-sided beside NaN or an end, and 0 with neither neighbour."""
    steps = np.moveaxis(
        np.diff(values, axis=axis, prepend=f32(np.nan), append=f32(np.nan)), axis, 0
    )
    known = np.isfinite(steps)
    steps = np.where(known, steps, f32(0))
    return np.moveaxis(ratio(steps[1:] + steps[:-1], known[1:] + known[:-1].astype(f32)), 0, axis)


@jit
def _correlate(rows: np.ndarray, weights: np.ndarray, stride: int, result: np.ndarray) -> None:
    """Taps lie `stride` apart. Each row is copied between zeros, a few columns at a time."""
    taps, length = len(weights), rows.shape[1] // stride
    width = min(stride, max(_LANES, _WORK_SAMPLES // length // _LANES * _LANES))
    padded = aligned_zeros(((length + taps) * width + _LANES,))
    sums = aligned_zeros((length * width + _LANES,))
    inner = padded[taps // 2 * width :]
    for row in range(len(rows)):
        for first in range(0, stride, width):
            # Whole lines follow each other, and are copied as one.
            runs, size = (
                (1, length * width) if width == stride else (length, min(width, stride - first))
            )
            for run in range(runs):
                _copy(rows[row, run * stride + first :], inner[run * width :], size)
            for at in range(0, length * width, _LANES):
                total = weights[0] * _load_from(padded, at)
                for tap in range(1, taps):
                    total += weights[tap] * _load_from(padded, at + tap * width)
                store(sums, at // _LANES, total)
            for run in range(runs):
                _copy(sums[run * width :], result[row, run * stride + first :], size)


@inline
def _copy(source: np.ndarray, target: np.ndarray, size: int) -> None:
    for i in range(size):
        target[i] = source[i]
