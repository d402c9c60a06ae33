"""Sparse filters along any direction of a cube."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from pcdask._kernels.simd.vectors import f32

Stencil = tuple[np.ndarray, np.ndarray]  # cells, or offsets once flattened, and their weights


def stencil_of(taps: Iterable[tuple[np.ndarray, float]], nearest: bool = False) -> Stencil:
    """Weights at any positions, spread linearly over the samples around them."""
    spread: dict[tuple[int, ...], float] = defaultdict(float)
    for position, weight in taps:
        position = np.round(position, 0 if nearest else 4)
        for corner in np.ndindex(2, 2, 2):
            cell = np.floor(position).astype(int) + corner
            if share := (1 - np.abs(position - cell)).prod():
                spread[tuple(cell)] += weight * share
    cells = sorted(spread)
    return np.array(cells), np.array([spread[cell] for cell in cells], f32)


def flattened(stencils: Iterable[Stencil], plane: tuple[int, int]) -> tuple[Stencil, ...]:
    strides = (plane[0] * plane[1], plane[1], 1)
    return tuple((cells @ strides, weights) for cells, weights in stencils)


def tapered(step: np.ndarray, count: int, half: float) -> list[tuple[np.ndarray, float]]:
    """A Gaussian row of taps; `half` steps are two sigmas."""
    weights = np.exp(-2 * (np.arange(-count, count + 1) / max(half, 1e-9)) ** 2)
    return [
        (k * step, w)
        for k, w in zip(range(-count, count + 1), weights / weights.sum(), strict=True)
    ]
