"""Coherence along the layers instead of along flat time. Cubes are (sample, inline, crossline)."""

import math

import numpy as np

from pcdask._kernels.discontinuity.eigenvalue import LANES, largest_share, load, workspace
from pcdask._kernels.discontinuity.structure import MAX_DIP, dip_reach, dips
from pcdask._kernels.gain import with_safe_gain
from pcdask._kernels.jit import inline, jit
from pcdask._kernels.simd.scalar import HALF, ONE, TWO, ZERO, f32, smaller
from pcdask._kernels.simd.scratch import aligned_zeros
from pcdask._kernels.simd.vectors import store

LATERAL_SIGMA, VERTICAL_SIGMA = 4.0, 3.0  # wide enough that the dip does not follow a fault


def steering_reach(window: tuple[int, int, int]) -> tuple[int, int]:
    """The halo in traces and in samples."""
    furthest = math.ceil(MAX_DIP * (window[0] // 2 + window[1] // 2)) + 2
    return max(dip_reach(LATERAL_SIGMA), max(window[:2]) // 2), window[2] // 2 + max(
        dip_reach(VERTICAL_SIGMA), furthest
    )


def steered_coherence(
    cube: np.ndarray,
    window: tuple[int, int, int],
    method: str,
    keep: slice = slice(None),
) -> np.ndarray:
    """As `coherence`, with each neighbour read where the local dip says the layer has gone."""
    cube = np.ascontiguousarray(cube, f32)
    first, stop, _ = keep.indices(len(cube))
    result = np.empty((stop - first, *cube.shape[1:]), f32)
    slopes = dips(cube, LATERAL_SIGMA, VERTICAL_SIGMA)
    _steered(*with_safe_gain(cube), *slopes, window, method == "eigen", first, result)
    return result


@inline
def cubic(a: f32, b: f32, c: f32, d: f32, t: f32) -> f32:
    """Catmull-Rom interpolation, a fraction t of the way from b to c."""
    return b + HALF * t * (
        c - a + t * (TWO * a - f32(5) * b + f32(4) * c - d + t * (f32(3) * (b - c) + d - a))
    )


@jit
def _flatten(
    cube: np.ndarray,
    gain: f32,
    per_row: np.ndarray,
    per_col: np.ndarray,
    wy: int,
    wx: int,
    z: int,
    y: int,
    start: int,
    layer: np.ndarray,
) -> None:
    """Fill `layer` (neighbour, lane) with the samples on the layer through each (z, y, x)."""
    depth, rows, cols = cube.shape
    layer.fill(0)
    if not 0 <= z < depth:
        return
    for lane in range(min(LANES, cols - start)):
        x = start + lane
        p, q = per_row[z, y, x], per_col[z, y, x]
        # A layer that leaves the cube inside the window would look like a break.
        if min(z, depth - 1 - z) < abs(p) * f32(wy // 2) + abs(q) * f32(wx // 2) - f32(0.1):
            continue
        for j in range(max(y - wy // 2, 0), min(y + wy // 2 + 1, rows)):
            for i in range(max(x - wx // 2, 0), min(x + wx // 2 + 1, cols)):
                shift = p * f32(j - y) + q * f32(i - x)
                floor = np.floor(shift)
                k, last = z + int(floor), depth - 1
                a, b = cube[max(k - 1, 0), j, i], cube[max(k, 0), j, i]
                c, d = cube[min(k + 1, last), j, i], cube[min(k + 2, last), j, i]
                value = cubic(a, b, c, d, shift - floor) * gain
                if np.isfinite(value):
                    layer[(j - y + wy // 2) * wx + i - x + wx // 2, lane] = value


@jit
def _steered(
    cube: np.ndarray,
    gain: f32,
    per_row: np.ndarray,
    per_col: np.ndarray,
    window: tuple[int, int, int],
    eigen: bool,
    first: int,
    result: np.ndarray,
) -> None:
    wy, wx, wz = window
    count, rows, cols = result.shape
    layers = aligned_zeros((wz, wy * wx, LANES))
    matrix, work, share = workspace(wy * wx)
    for y in range(rows):
        for start in range(0, cols, LANES):
            for z in range(1 - wz, count):
                centre_z, newest = first + z, layers[(z + wz - 1) % wz]
                _flatten(cube, gain, per_row, per_col, wy, wx, centre_z + wz // 2, y, start, newest)
                if z < 0:
                    continue
                _covariances(layers, z % wz, matrix)
                if eigen:
                    largest_share(matrix, work, share)
                else:
                    _semblance_share(matrix, share)
                centre, target = cube[centre_z, y, start:], result[z, y, start:]
                for lane in range(min(LANES, cols - start)):
                    target[lane] = share[lane] if np.isfinite(centre[lane]) else f32(np.nan)


@jit
def _covariances(layers: np.ndarray, oldest: int, matrix: np.ndarray) -> None:
    """Summed from the oldest layer of the ring, so that every block rounds alike."""
    count, order = layers.shape[:2]
    for i in range(order):
        for j in range(i + 1):
            at = oldest * order
            total = load(layers, at + i) * load(layers, at + j)
            for _ in range(1, count):
                at = at + order if at + order < count * order else 0
                total += load(layers, at + i) * load(layers, at + j)
            store(matrix, i * order + j, total)


@jit
def _semblance_share(matrix: np.ndarray, share: np.ndarray) -> None:
    """The sum of all covariances over (traces with energy x the matrix's trace)."""
    for lane in range(LANES):
        energy, cross, live = ZERO, ZERO, ZERO
        for i in range(len(matrix)):
            energy += matrix[i, i, lane]
            live += ONE if matrix[i, i, lane] > ZERO else ZERO
            for j in range(i):
                cross += matrix[i, j, lane]
        share[lane] = (
            smaller((energy + TWO * cross) / (live * energy), ONE) if energy > ZERO else ONE
        )
