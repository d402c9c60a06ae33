"""Separable filters of finite reach, so that a brick with a halo equals the whole cube."""

import math
from collections.abc import Sequence

import numpy as np

from pcdask._jit import jit
from pcdask._kernels.scalar import f32


def reach(sigma: float) -> int:
    return math.ceil(2.5 * sigma)


def gaussian(sigma: float) -> np.ndarray:
    offsets = np.arange(-reach(sigma), reach(sigma) + 1)
    weights = np.exp(-0.5 * (offsets / sigma) ** 2)
    return (weights / weights.sum()).astype(f32)


def correlate(values: np.ndarray, weights: np.ndarray, axis: int) -> np.ndarray:
    """Weighted sums along an axis, with zeros beyond its ends."""
    values = np.ascontiguousarray(values, f32)
    result = np.empty_like(values)
    stride = math.prod(values.shape[axis + 1 :])
    shape = (-1, values.shape[axis] * stride)
    _correlate(values.reshape(shape), weights, stride, result.reshape(shape))
    return result


def smooth(values: np.ndarray, sigmas: Sequence[float]) -> np.ndarray:
    for axis, sigma in enumerate(sigmas):
        if sigma and values.shape[axis] > 1:
            values = correlate(values, gaussian(sigma), axis)
    return values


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
    size, half = rows.shape[1], len(weights) // 2
    for row in range(len(rows)):
        for start in range(0, size, 2048):
            stop = min(start + 2048, size)
            result[row, start:stop] = 0
            for tap in range(len(weights)):
                shift = (tap - half) * stride
                low, high = max(start, -shift), min(stop, size - shift)
                if low < high:
                    target, source = result[row, low:high], rows[row, low + shift : high + shift]
                    weight = weights[tap]
                    for i in range(target.size):
                        target[i] += weight * source[i]
