"""Stack trace-to-trace offsets over trial fault planes, and keep the best plane at each sample.

Throw keeps its sign while it is stacked, so noise cancels where a fault's throw adds up.
Cubes are (sample, inline, crossline), and strikes turn from the inline axis to the crossline axis.
"""

import math
from functools import lru_cache

import numpy as np

from pcdask._kernels.faults.stencils import Stencil, flattened, stencil_of, tapered
from pcdask._kernels.jit import inline, jit
from pcdask._kernels.simd.vectors import Vector, f32, if_above, larger, loader, magnitude, store

STRIKES = 24
_LEANS = (-0.4, -0.2, 0.0, 0.2, 0.4)  # traces per sample
_VERTICAL_STEP = 3  # the evidence is smooth over about this many samples
# Across the strike, (distance, weight): a fault is a narrow ridge, and a fold is not.
# Each sums to zero, so that an even dip gives nothing. Their sizes weigh throw against mismatch,
# and were tuned on faults planted in F3.
_THROW_RIDGE = ((0, 1.05), (1, -0.5), (3, -0.025))
_MISMATCH_RIDGE = ((0, 0.06), (2, -0.015), (4, -0.015))
_RIDGE_REACH = 6
_LANES = 64  # samples summed at a time, in registers
_BAND = 32 * _LANES  # samples of a slice that go through every level while they are in cache
_load = loader(_LANES)
_load_from = loader(_LANES, step=1)


def reach(length: float, height: float) -> tuple[int, int]:
    """The halo in traces and in samples."""
    vertical = _VERTICAL_STEP * int(height / 2 / _VERTICAL_STEP)
    return _RIDGE_REACH + int(length / 2) + 1 + math.ceil(
        math.sqrt(2) * max(_LEANS) * vertical
    ), vertical


@lru_cache(maxsize=4 * STRIKES)
def _stencils(strike: float, length: float, height: float) -> tuple[list[Stencil], ...]:
    """For throw and for mismatch: across the strike, along it, then down each lean."""
    along = np.array([0, 1, math.tan(strike)])
    across = np.array([0, 0, 1 / math.cos(strike)])
    half = length / 2 * math.cos(strike)
    levels = height / 2 / _VERTICAL_STEP
    downs = [
        tapered(_VERTICAL_STEP * ((1, 0, 0) + lean * across), int(levels), levels)
        for lean in _LEANS
    ]
    found = []
    for ridge, stride in ((_THROW_RIDGE, 1), (_MISMATCH_RIDGE, 2)):
        flanks = [(side * d * across, w) for d, w in ridge for side in ((-1, 1) if d else (0,))]
        line = tapered(stride * along, int(half / stride), half / stride)
        found.append(
            [stencil_of(flanks), *(stencil_of(taps, stride > 1) for taps in (line, *downs))]
        )
    return tuple(found)


def _noise_gain(ridge: Stencil, along: Stencil) -> float:
    """How much of white noise passes both stencils."""
    _, place = np.unique(np.add.outer(ridge[0], along[0]).ravel(), return_inverse=True)
    return float(np.linalg.norm(np.bincount(place, np.outer(ridge[1], along[1]).ravel())))


def best_planes(
    evidence: np.ndarray, keep: slice, length: float, height: float
) -> tuple[np.ndarray, np.ndarray]:
    """The strongest stack at the samples `keep`, and its strike in degrees.

    `evidence` comes from `offsets`, and is spoilt. Planes are `length` traces by `height` samples.
    """
    rows, cols = evidence.shape[2:]
    # Leaning along the rows stays in cache, so strikes nearer the crossline axis work on the
    # transpose, where they are as near the inline axis.
    near = np.arange(1 - STRIKES // 4, STRIKES // 4 + 1) * math.pi / STRIKES
    if rows == 1:  # a section shows only the faults that cross it
        return _best_of(np.zeros(1), evidence, keep, 0.0, height)
    if cols == 1:
        best, _ = _best_of(np.zeros(1), _transposed(evidence), keep, 0.0, height)
        return best.swapaxes(1, 2), np.full((len(best), rows, cols), 90, f32)
    best, strike = _best_of(near, evidence, keep, length, height)
    other, other_strike = _best_of(-near, _transposed(evidence), keep, length, height)
    for z in range(len(best)):
        np.copyto(strike[z], 90 - other_strike[z].T, where=best[z] < other[z].T)
        np.maximum(best[z], other[z].T, out=best[z])
    return best, strike


def _transposed(evidence: np.ndarray) -> np.ndarray:
    """Inlines and crosslines exchanged, in the same memory."""
    channels, depth, rows, cols = evidence.shape
    swapped = evidence.reshape(channels, depth, cols, rows)
    for z in range(depth):
        swapped[:, z] = evidence[[1, 0, 3, 2], z].swapaxes(1, 2)
    return swapped


def _best_of(
    strikes: np.ndarray, evidence: np.ndarray, keep: slice, length: float, height: float
) -> tuple[np.ndarray, np.ndarray]:
    """As `best_planes`, for strikes within 45 degrees of the inline axis."""
    _, depth, rows, cols = evidence.shape
    margin, vertical = reach(length, height)
    # Rows are laid end to end; zeros between them keep a stencil from wrapping round.
    plane = (rows + 2 * margin + 2, -(-(cols + margin) // _LANES) * _LANES)
    top = keep.start - vertical
    stacked = np.zeros((2, keep.stop + vertical - top, *plane), f32)
    work = np.zeros((2, 2, *plane), f32)
    best = np.zeros((keep.stop - keep.start, rows, plane[1]), f32)
    which = np.zeros(best.shape, f32)
    trials = [[flattened(kind, plane) for kind in _stencils(s, length, height)] for s in strikes]
    # Strikes along the grid need no interpolation, so they would pass more noise and win too often.
    gains = np.array([_noise_gain(*throw[:2]) for throw, _ in trials])
    span = max(top, 0), min(keep.stop + vertical, depth), top
    for strike, gain, (throw, mismatch) in zip(strikes, gains, trials, strict=True):
        normal = np.array([-math.sin(strike), math.cos(strike)])
        degrees = f32(math.degrees(strike))
        mix = np.array([normal * np.median(gains) / gain, normal**2], f32)
        _along_strike(evidence, *span, mix, throw[:2], mismatch[:2], margin + 1, work, stacked)
        _down_dip(stacked, throw[2:], mismatch[2:], vertical, margin + 1, degrees, best, which)
    return best[..., :cols], which[..., :cols]


@inline
def _weighted(source: np.ndarray, start: int, stencil: Stencil) -> Vector:
    """The sum of weight x source[start + offset], for a vector of samples."""
    offsets, weights = stencil
    total = weights[0] * _load_from(source, start + offsets[0])
    for k in range(1, offsets.size):
        total += weights[k] * _load_from(source, start + offsets[k])
    return total


@jit
def _apply(source: np.ndarray, first: int, stop: int, stencil: Stencil, target: np.ndarray) -> None:
    for start in range(first, stop, _LANES):
        store(target, start // _LANES, _weighted(source, start, stencil))


@jit
def _along_strike(
    evidence: np.ndarray,
    first: int,
    stop: int,
    top: int,
    mix: np.ndarray,
    throw: tuple[Stencil, ...],
    mismatch: tuple[Stencil, ...],
    above: int,
    work: np.ndarray,
    stacked: np.ndarray,
) -> None:
    """Project the evidence on the normal, sharpen it across the strike and sum along it."""
    rows, cols = evidence.shape[2:]
    width = work.shape[3]
    start = above * width
    stop_at = (above + rows) * width
    for z in range(first, stop):
        for kind in range(2):
            ridge, along = mismatch if kind else throw
            p = mix[kind, 0]
            q = mix[kind, 1]
            projected = work[kind, 0]
            sharpened = work[kind, 1]
            result = stacked[kind, z - top]
            for y in range(rows):
                a = evidence[2 * kind, z, y]
                b = evidence[2 * kind + 1, z, y]
                row = projected[above + y]
                for x in range(cols):
                    row[x] = p * a[x] + q * b[x]
            _apply(projected, start, stop_at, ridge, sharpened)
            sharpened[:, cols:] = 0
            _apply(sharpened, start, stop_at, along, result)
            result[:, cols:] = 0


@jit
def _down_dip(
    stacked: np.ndarray,
    throw: tuple[Stencil, ...],
    mismatch: tuple[Stencil, ...],
    vertical: int,
    above: int,
    strike: f32,
    best: np.ndarray,
    which: np.ndarray,
) -> None:
    """Keep |stacked throw| + stacked mismatch wherever it beats the planes tried so far."""
    height, width = stacked.shape[2:]
    throws = stacked[0]
    mismatches = stacked[1]
    size = best[0].size
    for first in range(0, size, _BAND):
        for phase in range(_VERTICAL_STEP):  # slices a step apart share their inputs
            for z in range(phase, len(best), _VERTICAL_STEP):
                start = ((z + vertical) * height + above) * width
                for at in range(first, min(first + _BAND, size), _LANES):
                    i = (z * size + at) // _LANES
                    before = value = _load(best, i)
                    for lean in range(len(throw)):
                        signed = _weighted(throws, start + at, throw[lean])
                        unsigned = _weighted(mismatches, start + at, mismatch[lean])
                        value = larger(magnitude(signed) + unsigned, value)
                    store(which, i, if_above(value, before, strike, _load(which, i)))
                    store(best, i, value)
