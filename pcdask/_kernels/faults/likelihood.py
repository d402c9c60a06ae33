"""Fault likelihood (Hale 2013). Cubes are (inline, crossline, sample).

It is kept off the water and the seabed, where semblance is lost with no fault. That step works
on the mismatch and the energy of balanced data, whose energy is about 1.

Semblance is a ratio of two sums. Both are smoothed over each trial fault plane before they are
divided, and the plane with the least semblance wins.
"""

import itertools
import math
from functools import cache, lru_cache
from typing import Literal, NamedTuple

import numpy as np

from pcdask._kernels import mutes
from pcdask._kernels.discontinuity.steering import cubic
from pcdask._kernels.discontinuity.structure import MAX_DIP, dip_reach, gradients
from pcdask._kernels.faults import balance
from pcdask._kernels.faults.stencils import Stencil, flattened, stencil_of, tapered
from pcdask._kernels.jit import jit
from pcdask._kernels.simd.vectors import ZERO, f32, if_above, larger, loader, store
from pcdask._kernels.smoothing import ratio, reach, smooth

_SEABED_SIGMA = 2.5
_WATER_HEIGHT = 12  # samples above a seabed at which its wavelet has ended
_SIDE_DISTANCE = 9  # cells from a plane at which layers are looked for
# What counts not at all, and in full: as energy above, and as coherent energy to each side.
_LOUD = (0.08, 0.25)
_LAYERED = (0.06, 0.18)
_SMOOTHING_REACH = reach(_SEABED_SIGMA)
_HUSH_REACH = _WATER_HEIGHT + _SMOOTHING_REACH
_SIDE_REACH = _SIDE_DISTANCE + _SMOOTHING_REACH

STRIKES = 18
# In traces a sample. Neighbours part by under two traces at the ends of a plane.
_LEANS_ONE_WAY = (0.08, 0.17, 0.27, 0.39, 0.53, 0.7, 0.9, 1.15)
LEANS = (0.0, *_LEANS_ONE_WAY, *(-lean for lean in _LEANS_ONE_WAY))
_SLOPE_SIGMAS = (8.0, 8.0, 6.0)  # so wide that the layers' slope does not follow a fault
_BACKGROUND_SIGMA = 6.0  # traces
# The worst plane through mere noise has about this times the mean loss. A line has fewer samples.
_CHANCE_IN_CUBES = 1.3
_CHANCE_IN_SECTIONS = 1.45
_POWER = 8  # Hale's
_VERTICAL_STEP = 2  # samples between the taps down a plane
_STEP_SIGMA = 1.5  # the smoothing between them
_LEAST_ENERGY = f32(0.05)  # balanced data have about 1
_LANES = 32
_load = loader(_LANES)
_load_from = loader(_LANES, step=1)


def _share(energy: np.ndarray, live: np.ndarray, limits: tuple[float, float]) -> np.ndarray:
    """From 0 to 1 as the energy around rises between `limits`. No-data is not taken for water."""
    energy = np.where(live, energy, f32(1))
    mean = smooth(energy, (_SEABED_SIGMA,) * 3)
    for axis, size in enumerate(mean.shape):  # so that it does not fade at the faces
        shape = np.where(np.arange(3) == axis, size, 1)
        mean /= smooth(np.ones(shape, f32), (_SEABED_SIGMA,) * 3)
    mean -= limits[0]
    mean /= limits[1] - limits[0]
    return mean.clip(0, 1, out=mean)


def _hush(mismatch: np.ndarray, energy: np.ndarray, live: np.ndarray) -> None:
    """Clears the mismatch just under quiet water, where layers end against the seabed."""
    loud = _share(energy, live, _LOUD)
    mismatch[..., _WATER_HEIGHT:] *= loud[..., :-_WATER_HEIGHT]
    mismatch[..., :_WATER_HEIGHT] *= loud[..., :1]


def _layering(mismatch: np.ndarray, energy: np.ndarray, live: np.ndarray) -> np.ndarray:
    """1 among layers, and 0 in noise and in quiet water."""
    return _share(energy - mismatch, live, _LAYERED)


def _fade_one_sided(
    likelihood: np.ndarray,
    core: tuple[slice, ...],
    planes: np.ndarray,
    normals: np.ndarray,
    layered: np.ndarray,
) -> None:
    """A fault has layers on both sides. `planes` numbers the normal at each sample of `core`."""
    corner = np.array([part.start for part in core])
    _fade(likelihood, corner, planes, np.rint(_SIDE_DISTANCE * normals).astype(np.int64), layered)


@jit
def _fade(
    likelihood: np.ndarray,
    corner: np.ndarray,
    planes: np.ndarray,
    steps: np.ndarray,
    layered: np.ndarray,
) -> None:
    rows, cols, samples = layered.shape
    for y, x, z in np.ndindex(likelihood.shape):
        plane = int(planes[y, x, z])
        least = f32(1)
        for sign in (-1, 1):
            j = min(max(corner[0] + y + sign * steps[plane, 0], 0), rows - 1)
            i = min(max(corner[1] + x + sign * steps[plane, 1], 0), cols - 1)
            k = min(max(corner[2] + z + sign * steps[plane, 2], 0), samples - 1)
            least = min(least, layered[j, i, k])
        likelihood[y, x, z] *= least


class Planes(NamedTuple):
    """At each sample: the likelihood, and the plane that has it, as indices count distance."""

    likelihood: np.ndarray
    strike: np.ndarray  # radians from the inline axis towards the crossline axis
    lean: np.ndarray  # traces a sample


def _plane_reach(length: float, height: float) -> tuple[int, int]:
    """Sideways down the dip, and along the strike."""
    lean = max(LEANS)
    return math.ceil(math.sqrt(2) * lean * height / 2 / math.hypot(1, lean)), int(length / 2) + 1


def halo(length: float, height: float) -> tuple[int, int]:
    """In traces and in samples."""
    lateral = max(sum(_plane_reach(length, height)), reach(_BACKGROUND_SIGMA))
    vertical = max(dip_reach(_SLOPE_SIGMAS[2]), math.ceil(2 * MAX_DIP) + 2)
    vertical += max(reach(height / 4) + _HUSH_REACH, _SIDE_REACH)
    return (
        dip_reach(_SLOPE_SIGMAS[0]) + max(lateral + _SMOOTHING_REACH, _SIDE_REACH),
        balance.VERTICAL_REACH + vertical + reach(_STEP_SIGMA),
    )


def mismatch_and_energy(cube: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variance and mean square of 3 x 3 traces along the layers. Semblance is 1 - ratio."""
    values = balance.balance(cube, by_trace=True)
    values[~mutes.is_live(cube)] = np.nan
    *across, down = gradients(values)
    power = smooth(down * down, _SLOPE_SIGMAS)
    slopes = [
        ratio(-smooth(down * g, _SLOPE_SIGMAS), power).clip(-MAX_DIP, MAX_DIP) for g in across
    ]
    mismatch, energy = across  # their memory
    _along_layers(values, *slopes, mismatch, energy)
    return mismatch, energy


def fault_likelihood(
    cube: np.ndarray, core: tuple[slice, ...], length: float, height: float
) -> Planes:
    """Of `core`. The trial planes are `length` traces by `height` samples."""
    sums = [smooth(part, (0, 0, _STEP_SIGMA)) for part in mismatch_and_energy(cube)]
    live = mutes.is_live(cube)
    layering = _layering(sums[0], sums[1], live)
    _hush(sums[0], sums[1], live)
    around = (_BACKGROUND_SIGMA, _BACKGROUND_SIGMA, height / 4)
    mismatch, energy = (smooth(part, around)[core].copy() for part in sums)
    energy = np.maximum(energy, _LEAST_ENERGY, out=energy)
    background = mismatch / energy
    # A plane along a zero crossing or a quiet layer must not win by its lack of energy.
    worst, plane = _scan(sums, core, length, height, energy)
    # Noise lowers semblance everywhere, so only what a plane adds to it counts.
    chance = _CHANCE_IN_SECTIONS if cube.shape[1] == 1 else _CHANCE_IN_CUBES
    semblance = 1 - (worst - chance * background).clip(0, 1)
    strike, lean = np.divmod(plane.astype(np.int16), len(LEANS))
    likelihood = np.ascontiguousarray(1 - semblance**_POWER)
    _fade_one_sided(likelihood, core, plane, _normals(), layering)
    return Planes(likelihood, strike * f32(np.pi / STRIKES), np.array(LEANS, f32)[lean])


@cache
def _normals() -> np.ndarray:
    """Of each trial plane, by its number."""
    planes = itertools.product(np.arange(STRIKES) * np.pi / STRIKES, LEANS)
    normals = np.array([(-np.sin(strike), np.cos(strike), -lean) for strike, lean in planes])
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


@lru_cache(maxsize=4 * STRIKES)
def _stencils(strike: int, length: float, height: float) -> tuple[Stencil, list[Stencil], int]:
    """Along the strike; down the dip for each lean; and the axis that the latter moves along."""
    cos, sin = (part(math.pi * strike / STRIKES) for part in (math.cos, math.sin))
    along = stencil_of(tapered(np.array([cos, sin, 0]), int(length / 2), length / 2))
    # Once smoothed along the strike, a plane can be followed down along a row or a column.
    axis = int(abs(cos) >= abs(sin))
    down = []
    for lean in LEANS:
        step = np.array([0.0, 0.0, 1.0])
        step[axis] = lean / (cos if axis else -sin)
        half = height / 2 / math.hypot(1, lean) / _VERTICAL_STEP
        down.append(stencil_of(tapered(_VERTICAL_STEP * step, int(half), half), nearest=True))
    return along, down, axis


def _scan(
    sums: list[np.ndarray], core: tuple[slice, ...], length: float, height: float, floor: np.ndarray
) -> np.ndarray:
    """The greatest share of mismatch over all planes, and that plane's number. Empties `sums`."""
    is_section = sums[0].shape[1] == 1
    sideways, along = _plane_reach(length, height)
    margins = (sideways + along, (sideways + along) * (not is_section), int(height / 2))
    rows, cols, samples = (part.stop - part.start for part in core)
    vectors = -(-samples // _LANES)
    shape = (
        rows + 2 * margins[0],
        cols + 2 * margins[1],
        _LANES * (vectors - 2 * margins[2] // -_LANES),
    )
    source = np.zeros((2, *shape), f32)
    for target in source:
        corner = [part.start - margin for part, margin in zip(core, margins, strict=True)]
        known = sums.pop(0)[
            tuple(slice(max(c, 0), c + n) for c, n in zip(corner, shape, strict=True))
        ]
        target[
            tuple(
                slice(max(-c, 0), max(-c, 0) + n) for c, n in zip(corner, known.shape, strict=True)
            )
        ] = known
    smoothed = source if is_section else np.zeros_like(source)
    best = np.zeros((3, rows, cols, vectors * _LANES), f32)
    best[2, ..., :samples] = floor
    traces = np.arange(shape[0] * shape[1]).reshape(shape[:2]) * shape[2]
    wanted = np.s_[margins[0] : margins[0] + rows, margins[1] : margins[1] + cols]
    numbers = np.arange(rows * cols).reshape(rows, cols)
    for strike in [STRIKES // 2] if is_section else range(STRIKES):
        along_strike, down_dip, axis = _stencils(strike, length, height)
        if not is_section:
            needed = (
                traces[along:-along, wanted[1]] if axis == 0 else traces[wanted[0], along:-along]
            )
            _smooth(source, needed.ravel(), *flattened([along_strike], shape[1:])[0], smoothed)
        offsets, weights = zip(*flattened(down_dip, shape[1:]), strict=True)
        order: Literal["C", "F"] = "C" if axis else "F"  # neighbours in turn read the same traces
        _keep_worst(
            smoothed,
            traces[wanted].ravel(order) + margins[2],
            numbers.ravel(order),
            np.concatenate(offsets),
            np.concatenate(weights),
            np.cumsum([0, *map(len, offsets)]),
            strike * len(LEANS),
            best,
        )
    return best[:2, ..., :samples]


@jit
def _along_layers(
    values: np.ndarray,
    per_row: np.ndarray,
    per_col: np.ndarray,
    mismatch: np.ndarray,
    energy: np.ndarray,
) -> None:
    rows, cols, samples = values.shape
    sums = np.empty(samples, f32)
    squares = np.empty(samples, f32)
    counts = np.empty(samples, f32)
    margin = int(2 * MAX_DIP) + 3
    padded = np.full(samples + 2 * margin, np.nan, f32)
    for y, x in np.ndindex(rows, cols):
        sums[:] = 0
        squares[:] = 0
        counts[:] = 0
        p = per_row[y, x]
        q = per_col[y, x]
        for j in range(max(y - 1, 0), min(y + 2, rows)):
            for i in range(max(x - 1, 0), min(x + 2, cols)):
                for z in range(samples):
                    padded[margin + z] = values[j, i, z]
                for z in range(samples):
                    shift = p[z] * f32(j - y) + q[z] * f32(i - x)
                    floor = np.floor(shift)
                    k = np.uint64(margin + z - 1 + int(floor))
                    one = np.uint64(1)
                    a = padded[k]
                    b = padded[k + one]
                    c = padded[k + one + one]
                    value = cubic(a, b, c, padded[k + one + one + one], shift - floor)
                    known = value == value
                    value = value if known else ZERO
                    sums[z] += value
                    squares[z] += value * value
                    counts[z] += f32(known)
        for z in range(samples):
            usable = counts[z] > 1 and np.isfinite(values[y, x, z])
            # The variance of a sample, so that fewer neighbours do not look more alike.
            variance = (squares[z] - sums[z] * sums[z] / counts[z]) / (counts[z] - f32(1))
            mismatch[y, x, z] = larger(variance, ZERO) if usable else ZERO
            energy[y, x, z] = squares[z] / counts[z] if usable else ZERO


@jit
def _smooth(
    source: np.ndarray,
    traces: np.ndarray,
    offsets: np.ndarray,
    weights: np.ndarray,
    target: np.ndarray,
) -> None:
    second = source[0].size
    for trace in traces:
        for at in range(trace, trace + source.shape[3], _LANES):
            mismatch = energy = _load(source, 0) * ZERO
            for tap in range(len(offsets)):
                mismatch += weights[tap] * _load_from(source, at + offsets[tap])
                energy += weights[tap] * _load_from(source, second + at + offsets[tap])
            store(target, at // _LANES, mismatch)
            store(target, (second + at) // _LANES, energy)


@jit
def _keep_worst(
    source: np.ndarray,
    traces: np.ndarray,
    numbers: np.ndarray,
    offsets: np.ndarray,
    weights: np.ndarray,
    bounds: np.ndarray,
    first_plane: int,
    best: np.ndarray,
) -> None:
    """The taps of lean k lie from `bounds[k]` to `bounds[k + 1]`.

    `best` holds the worst share so far, its plane's number, and the least energy to divide by.
    """
    second = source[0].size
    planes = best[0].size // _LANES
    vectors = best.shape[3] // _LANES
    for index in range(len(traces)):
        for vector in range(vectors):
            at = traces[index] + vector * _LANES
            to = numbers[index] * vectors + vector
            worst = _load(best, to)
            plane = _load(best, planes + to)
            floor = _load(best, 2 * planes + to)
            for lean in range(len(bounds) - 1):
                mismatch = energy = worst * ZERO
                for tap in range(np.uint64(bounds[lean]), np.uint64(bounds[lean + 1])):
                    mismatch += weights[tap] * _load_from(source, at + offsets[tap])
                    energy += weights[tap] * _load_from(source, second + at + offsets[tap])
                share = mismatch / larger(energy, floor)
                plane = if_above(share, worst, f32(first_plane + lean), plane)
                worst = larger(share, worst)
            store(best, to, worst)
            store(best, planes + to, plane)
