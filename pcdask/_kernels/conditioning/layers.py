"""Filters along the layers. Cubes are (sample, inline, crossline), with NaN for no-data."""

import math
from collections.abc import Sequence

import numpy as np

from pcdask._kernels.discontinuity.coherence import LANES
from pcdask._kernels.discontinuity.steering import (
    LATERAL_SIGMA,
    VERTICAL_SIGMA,
    copy_inline,
    load_from,
    shifted,
)
from pcdask._kernels.discontinuity.structure import MAX_DIP, dip_reach, dips
from pcdask._kernels.gain import with_safe_gain
from pcdask._kernels.jit import jit
from pcdask._kernels.simd.vectors import ONE, ZERO, f32, if_above, larger, smaller, store

_COMPARED = 6  # samples above and below, over which two traces are compared
# A neighbour's mismatch, over that of the best neighbour, at which it counts fully and not at all.
_ALIKE, _UNLIKE = f32(2.0), f32(4.0)
_LEAST_MISMATCH = f32(0.01)  # of the energy, so that clean layers count as alike
_NAN, _INFINITY = f32(np.nan), f32(np.inf)


def layer_slopes(cube: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return dips(cube, LATERAL_SIGMA, VERTICAL_SIGMA)


def _shift_reach(radius: int) -> int:
    return math.ceil(MAX_DIP * radius) + 2


def median_reach(radius: int) -> tuple[int, int]:
    """The halo in traces and in samples."""
    lateral = max(dip_reach(LATERAL_SIGMA), radius)
    return lateral, max(dip_reach(VERTICAL_SIGMA), _shift_reach(radius))


def smoothing_reach(radius: int) -> tuple[int, int]:
    """The same, for two passes."""
    lateral, vertical = median_reach(radius)
    return lateral + radius, vertical + _shift_reach(radius) + 2 * _COMPARED


def smoothed(cube: np.ndarray, radius: int, slopes: Sequence[np.ndarray] = ()) -> np.ndarray:
    """The mean of those neighbours on the layer that resemble the trace, along each axis in turn.

    Noise spoils the match with every neighbour alike, and a fault only with those beyond it.
    """
    cube, gain = with_safe_gain(np.ascontiguousarray(cube, f32))
    for axis, slope in enumerate(slopes or layer_slopes(cube)):
        if cube.shape[1 + axis] > 1:
            result = np.empty_like(cube)
            _smooth(cube, gain, slope, axis, radius, result)
            cube = result
    return cube


def median(cube: np.ndarray, slope: np.ndarray, axis: int, radius: int) -> np.ndarray:
    """Of the samples on the layer, along one lateral axis. A step passes it unchanged."""
    result = np.empty_like(cube)
    _median(cube, slope, axis, radius, result)
    return result


@jit
def _neighbours(cube: np.ndarray, slope: np.ndarray, axis: int, y: int, found: np.ndarray) -> None:
    """For inline `y`, the samples on each one's layer, as (neighbour, sample, crossline)."""
    count, depth, span = found.shape
    radius = count // 2
    line = np.full((depth, span + 2 * radius), _NAN)
    dips = np.zeros((depth, span), f32)
    copy_inline(slope, ONE, y, 0, ZERO, dips)
    copy_inline(cube, ONE, y, 0, _NAN, found[radius])
    for n in range(count):
        away = n - radius
        if not away:
            continue
        if axis == 0 or n == 0:
            copy_inline(cube, ONE, y + away * (1 - axis), radius, _NAN, line)
        for z in range(depth):
            for x in range(0, span, LANES):
                shift = f32(away) * load_from(dips, z * span + x)
                value = shifted(line, z, x + radius + away * axis, shift)
                value = if_above(f32(-z), shift, _NAN, value)  # the layer has left the cube
                value = if_above(shift, f32(depth - 1 - z), _NAN, value)
                store(found, ((n * depth + z) * span + x) // LANES, value)


@jit
def _mismatch(
    found: np.ndarray, n: int, gain: f32, squares: np.ndarray, mismatch: np.ndarray
) -> None:
    """Of a neighbour with the trace, within `_COMPARED` samples; of the trace, its energy."""
    count, depth, span = found.shape
    size = depth * span
    share = ZERO if n == count // 2 else ONE
    for at in range(0, size, LANES):
        other = share * load_from(found, n * size + at)
        difference = gain * (other - load_from(found, count // 2 * size + at))
        square = difference * difference
        store(squares, (_COMPARED * span + at) // LANES, if_above(square, ZERO, square, ZERO))
    for at in range(0, size, LANES):
        total = load_from(squares, at)
        for k in range(1, 2 * _COMPARED + 1):
            total += load_from(squares, at + k * span)
        store(mismatch, (n * size + at) // LANES, total)


@jit
def _smooth(
    cube: np.ndarray, gain: f32, slope: np.ndarray, axis: int, radius: int, result: np.ndarray
) -> None:
    depth, rows, cols = cube.shape
    span = -(-cols // LANES) * LANES
    size = depth * span
    found = np.empty((2 * radius + 1, depth, span), f32)
    mismatch = np.empty_like(found)
    squares = np.zeros((depth + 2 * _COMPARED, span), f32)
    means = np.empty((depth, span), f32)
    for y in range(rows):
        _neighbours(cube, slope, axis, y, found)
        for n in range(len(found)):
            _mismatch(found, n, gain, squares, mismatch)
        for at in range(0, size, LANES):
            centre = load_from(found, radius * size + at)
            energy = load_from(mismatch, radius * size + at)
            best = energy * ZERO + _INFINITY
            for n in range(len(found)):
                if n != radius:
                    own = smaller(best, load_from(mismatch, n * size + at))
                    best = if_above(load_from(found, n * size + at), -_INFINITY, own, best)
            scale = ONE / (best + _LEAST_MISMATCH * energy + f32(1e-30))
            total = energy * ZERO
            weights = total + ONE
            for n in range(len(found)):
                if n != radius:
                    weight = _UNLIKE - load_from(mismatch, n * size + at) * scale
                    weight = smaller(larger(weight * (ONE / (_UNLIKE - _ALIKE)), ZERO), ONE)
                    change = load_from(found, n * size + at) - centre
                    total += if_above(change, -_INFINITY, weight * change, ZERO)
                    weights += if_above(change, -_INFINITY, weight, ZERO)
            store(means, at // LANES, centre + total / weights)
        _put_inline(means, y, result)


@jit
def _median(
    cube: np.ndarray, slope: np.ndarray, axis: int, radius: int, result: np.ndarray
) -> None:
    depth, rows, cols = cube.shape
    span = -(-cols // LANES) * LANES
    size = depth * span
    count = 2 * radius + 1
    found = np.empty((count, depth, span), f32)
    values = np.empty((count, LANES), f32)
    for y in range(rows):
        _neighbours(cube, slope, axis, y, found)
        for at in range(0, size, LANES):
            centre = load_from(found, radius * size + at)
            for n in range(count):  # a missing neighbour's place is taken by the opposite one
                own = load_from(found, n * size + at)
                other = load_from(found, (count - 1 - n) * size + at)
                other = if_above(other, -_INFINITY, other, centre)
                store(values, n, if_above(own, -_INFINITY, own, other))
            for stop in range(count - 1, radius - 1, -1):  # a bubble sort, as far as the middle
                for n in range(stop):
                    first, second = load_from(values, n * LANES), load_from(values, (n + 1) * LANES)
                    store(values, n, smaller(first, second))
                    store(values, n + 1, larger(first, second))
            store(found, at // LANES, load_from(values, radius * LANES))
        _put_inline(found[0], y, result)


@jit
def _put_inline(line: np.ndarray, y: int, cube: np.ndarray) -> None:
    for z in range(len(cube)):
        source, target = line[z], cube[z, y]
        for x in range(len(target)):
            target[x] = source[x]
