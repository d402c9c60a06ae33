"""Coherence along the layers instead of along flat time. Cubes are (sample, inline, crossline)."""

import math

import numpy as np

from pcdask._kernels.discontinuity.coherence import LANES, largest_share, load, workspace
from pcdask._kernels.discontinuity.structure import MAX_DIP, dip_reach, dips
from pcdask._kernels.gain import with_safe_gain
from pcdask._kernels.jit import inline, jit
from pcdask._kernels.simd.scratch import aligned_zeros
from pcdask._kernels.simd.vectors import (
    HALF,
    ONE,
    TWO,
    ZERO,
    Vector,
    f32,
    if_above,
    lanes_below,
    loader,
    magnitude,
    smaller,
    store,
)

# The dip is averaged so widely that it follows neither a fault nor a small collapse.
LATERAL_SIGMA, VERTICAL_SIGMA = 6.0, 2.0
HIGHEST = np.nextafter(ONE, ZERO)  # of live data, so that 1 marks where there is no signal
_LOWEST_SAMPLE = f32(-np.inf)  # every number is above it, and NaN is not
load_from = loader(LANES, step=1)


def steering_reach(window: tuple[int, int, int]) -> tuple[int, int]:
    """The halo in traces and in samples."""
    furthest = math.ceil(MAX_DIP * (window[0] // 2 + window[1] // 2)) + 2
    lateral = max(dip_reach(LATERAL_SIGMA), max(window[:2]) // 2)
    return lateral, window[2] // 2 + max(dip_reach(VERTICAL_SIGMA), furthest)


def taper(samples: int) -> np.ndarray:
    """Hann's window. With a plain one, a bright layer would enter and leave it abruptly."""
    return np.hanning(samples + 2)[1:-1].astype(f32)


def steered_coherence(
    cube: np.ndarray,
    window: tuple[int, int, int],
    method: str,
    keep: slice = slice(None),
) -> np.ndarray:
    """As `coherence`, with each neighbour read where the local dip says the layer has gone."""
    first, stop, _ = keep.indices(len(cube))
    top = max(first - window[2] // 2, 0)
    cube, gain = with_safe_gain(np.ascontiguousarray(cube, f32))
    slopes = dips(cube, LATERAL_SIGMA, VERTICAL_SIGMA, slice(top, stop + window[2] // 2))
    # Each inline takes the place of its own slopes, once those have been copied.
    result = slopes[0][first - top : stop - top]
    _steered(
        cube, gain, slopes, top, window[:2], taper(window[2]), method == "eigen", first, result
    )
    return result


@inline
def cubic(a: Vector, b: Vector, c: Vector, d: Vector, t: Vector) -> Vector:
    """Catmull-Rom interpolation, a fraction t of the way from b to c."""
    return b + HALF * t * (
        c - a + t * (TWO * a - f32(5) * b + f32(4) * c - d + t * (f32(3) * (b - c) + d - a))
    )


@jit
def copy_inline(
    cube: np.ndarray, gain: f32, y: int, left: int, blank: f32, line: np.ndarray
) -> None:
    """Copy inline `y` to `line`, `left` places in, with `blank` for whatever is missing."""
    if not 0 <= y < cube.shape[1]:
        line.fill(blank)
        return
    for z in range(len(cube)):
        source, target = cube[z, y], line[z, left:]
        for x in range(source.size):
            target[x] = source[x] * gain if np.isfinite(source[x]) else blank


@inline
def shifted(line: np.ndarray, z: int, x: int, shift: Vector) -> Vector:
    """The samples `shift` below `z` on the traces from `x` on.

    Neighbouring lanes mostly share their whole shift, so a pass for each beats a gather.
    """
    last, width = len(line) - 1, line.shape[1]
    whole = 0
    while lanes_below(shift, f32(whole)):
        whole -= 1
    value = shift * ZERO
    every = lanes_below(value, ONE)
    done = 0
    while done != every:
        reached = lanes_below(shift, f32(whole + 1))
        if reached != done:
            a = load_from(line, min(max(z + whole - 1, 0), last) * width + x)
            b = load_from(line, min(max(z + whole, 0), last) * width + x)
            c = load_from(line, min(max(z + whole + 1, 0), last) * width + x)
            d = load_from(line, min(max(z + whole + 2, 0), last) * width + x)
            value = if_above(f32(whole), shift, value, cubic(a, b, c, d, shift - f32(whole)))
        done = reached
        whole += 1
    return value


@jit
def _flatten(
    lines: np.ndarray,
    per_row: Vector,
    per_col: Vector,
    traces: tuple[int, int],
    z: int,
    y: int,
    x: int,
    layer: np.ndarray,
) -> None:
    """Fill `layer` with each neighbour's sample on the layer through (z, y, x), or with 0.

    Its last two rows get the squared stack, and the energy times the number of live samples.
    """
    wy, wx = traces
    # A layer that leaves the cube inside the window would look like a break.
    furthest = magnitude(per_row) * f32(wy // 2) + magnitude(per_col) * f32(wx // 2)
    room = f32(min(z, lines.shape[1] - 1 - z) + 0.1)
    stack = energy = live = furthest * ZERO
    for j in range(wy):
        line = lines[(y + j) % wy]
        for i in range(wx):
            shift = per_row * f32(j - wy // 2) + per_col * f32(i - wx // 2)
            value = if_above(furthest, room, _LOWEST_SAMPLE, shifted(line, z, x + i, shift))
            live += if_above(value, _LOWEST_SAMPLE, ONE, ZERO)
            value = if_above(value, _LOWEST_SAMPLE, value, ZERO)
            stack += value
            energy += value * value
            store(layer, j * wx + i, value)
    store(layer, wy * wx, stack * stack)
    store(layer, wy * wx + 1, energy * live)


@jit
def _steered(
    cube: np.ndarray,
    gain: f32,
    slopes: tuple[np.ndarray, np.ndarray],
    top: int,
    traces: tuple[int, int],
    weights: np.ndarray,
    eigen: bool,
    first: int,
    result: np.ndarray,
) -> None:
    """The `slopes` start at sample `top`, and the `result` at sample `first`."""
    (wy, wx), wz = traces, len(weights)
    count, rows, cols = result.shape
    span = -(-cols // LANES) * LANES
    lines = np.full((wy, len(cube), span + wx - 1), np.nan, f32)  # a ring of inlines
    per_row = np.zeros((len(slopes[0]), span), f32)
    per_col = np.zeros_like(per_row)
    layers = aligned_zeros((wz, wy * wx + 2, LANES))  # a ring of samples
    matrix, work, share = workspace(wy * wx)
    for y in range(1 - wy, rows):
        copy_inline(cube, gain, y + wy // 2, wx // 2, f32(np.nan), lines[(y + wy - 1) % wy])
        if y < 0:
            continue
        copy_inline(slopes[0], ONE, y, 0, ZERO, per_row)
        copy_inline(slopes[1], ONE, y, 0, ZERO, per_col)
        for x in range(0, cols, LANES):
            for z in range(1 - wz, count):
                newest, layer = first + z + wz // 2, layers[(z + wz - 1) % wz]
                if 0 <= newest < len(cube):
                    at = (newest - top) * span + x
                    p, q = load_from(per_row, at), load_from(per_col, at)
                    _flatten(lines, p, q, traces, newest, y, x, layer)
                else:
                    layer.fill(0)
                if z < 0:
                    continue
                if eigen:
                    _covariances(layers, weights, z % wz, matrix)
                    largest_share(matrix, work, share)
                else:
                    store(share, 0, _semblance(layers, weights, z % wz))
                centre = lines[(y + wy // 2) % wy, first + z, x + wx // 2 :]
                target = result[z, y, x : x + LANES]
                for lane in range(len(target)):
                    is_known = np.isfinite(centre[lane])
                    target[lane] = smaller(share[lane], HIGHEST) if is_known else f32(np.nan)


@inline
def _semblance(layers: np.ndarray, weights: np.ndarray, oldest: int) -> Vector:
    """Summed from the oldest layer of the ring, so that every block rounds alike."""
    count, size = layers.shape[:2]
    stack = energy = load(layers, 0) * ZERO
    ring = oldest
    for weight in weights:
        stack += weight * load(layers, ring * size + size - 2)
        energy += weight * load(layers, ring * size + size - 1)
        ring = ring + 1 if ring + 1 < count else 0
    return if_above(energy, ZERO, stack / energy, ONE)


@jit
def _covariances(layers: np.ndarray, weights: np.ndarray, oldest: int, matrix: np.ndarray) -> None:
    count, size = layers.shape[:2]
    order = len(matrix)
    for i in range(order):
        for j in range(i + 1):
            total = load(layers, 0) * ZERO
            ring = oldest
            for weight in weights:
                total += weight * load(layers, ring * size + i) * load(layers, ring * size + j)
                ring = ring + 1 if ring + 1 < count else 0
            store(matrix, i * order + j, total)
