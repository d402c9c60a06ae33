"""Monogenic phase congruency of one slice: the radial filters with the Riesz transform."""

import math
from collections.abc import Collection

import numpy as np

from pcdask._kernels.congruency.filters import radial_bank
from pcdask._kernels.congruency.formulas import (
    AMPLITUDE,
    ENERGY,
    FINEST,
    PLANES,
    STRONGEST,
    Spread,
    mean_phase,
    spread_of,
    spread_penalty,
)
from pcdask._kernels.congruency.noise import EPSILON, SliceNoise, Tuning, nothing_to_find
from pcdask._kernels.congruency.spectrum import Spectrum
from pcdask._kernels.jit import inline, jit
from pcdask._kernels.simd import strips
from pcdask._kernels.simd.fourier import LANES, Factorisation, factorise, load, load_complex, times
from pcdask._kernels.simd.scratch import scratch
from pcdask._kernels.simd.strips import WIDE, load_wide
from pcdask._kernels.simd.vectors import (
    ONE,
    TWO,
    ZERO,
    Vector,
    arccos,
    arctan2,
    f32,
    larger,
    loader,
    split,
    sqrt,
    store,
)
from pcdask._kernels.smoothing import gaussian

_EVEN, _ACROSS, _DOWN = range(PLANES, PLANES + 3)  # further planes, for the other outputs
_load_from = loader(WIDE, step=1)


def monogenic_congruency(
    spectrum: Spectrum,
    tuning: Tuning,
    deviation_gain: float | None,
    outputs: Collection[str],
    noise: SliceNoise,
) -> dict[str, np.ndarray]:
    """The `outputs` asked for, of "congruency", "amplitude", "phase" and "strike".

    With no `deviation_gain`, the phase deviation is the older cos - |sin|.
    """
    if nothing_to_find(spectrum, noise):
        return {name: spectrum.zeros() for name in outputs}
    depth = PLANES if set(outputs) == {"congruency"} else _DOWN + 1
    planes = scratch("planes", (depth, *spectrum.strip_shape))
    _respond(spectrum, tuning, deviation_gain is None, planes)
    results = {}
    if "congruency" in outputs:
        threshold = noise.threshold(0, planes[FINEST], spectrum, tuning)
        deviation = f32(-1 if deviation_gain is None else deviation_gain)
        _congruency(planes, threshold, spread_of(tuning), deviation)
        results["congruency"] = spectrum.image(planes[ENERGY])
    if depth > PLANES:
        spare, even, across, down = planes[FINEST:]
        if "amplitude" in outputs:
            _amplitude(even, across, down, f32(spectrum.unit), spare)
            results["amplitude"] = spectrum.image(spare)
        if "phase" in outputs:
            mean_phase(even, across, down, spare)
            results["phase"] = spectrum.image(spare)
        if "strike" in outputs:
            results["strike"] = _strike(spectrum, across, down)
    return {name: spectrum.masked(result) for name, result in results.items()}


def _respond(spectrum: Spectrum, tuning: Tuning, less_sines: bool, planes: np.ndarray) -> None:
    rows, cols = spectrum.grid.shape
    scales = tuning.scales.count
    transform = spectrum.strips
    bands = scales + (scales + 1) // 2
    down, across = spectrum.grid.axes()
    down = strips.to_strips(down.T)
    first_pass = strips.halfway(planes.shape[1], bands, len(transform))
    radial = radial_bank(spectrum.grid, tuning.scales)
    work = strips.signals(2, cols)
    _filter(transform, down, across[0], radial, factorise(cols), work, first_pass)
    work = strips.signals(bands, rows)
    _measure(first_pass, factorise(rows), work, scales, less_sines, planes)


def _strike(spectrum: Spectrum, across: np.ndarray, down: np.ndarray) -> np.ndarray:
    # The Riesz vector vanishes on a line's crest; its flanks know the direction.
    weights = np.ones(1, f32) if spectrum.grid.kovesi else gaussian(1)
    rows, cols = spectrum.shape
    reach = len(weights) // 2
    width = -(-cols // WIDE) * WIDE
    # Both as images with zeros around them, in the space that the transforms have left.
    doubled = scratch("halfway", (2, rows + 2 * reach, width + WIDE))
    _double(across, down, reach, doubled)
    doubled[:, :reach] = doubled[:, reach + rows :] = 0
    doubled[..., :LANES] = doubled[..., LANES + cols :] = 0
    degrees = np.empty((rows, width), f32)
    _smooth_and_halve(doubled, weights, degrees)
    return degrees[:, :cols]


@jit
def _double(across: np.ndarray, down: np.ndarray, top: int, doubled: np.ndarray) -> None:
    """With their angles doubled, opposite vectors are alike, and can be averaged.

    They are written from row `top`, and one strip in from the left.
    """
    count, length = across.shape[:2]
    rows = doubled.shape[1] - 2 * top
    width = doubled.shape[2] // LANES
    cos, sin = doubled[0], doubled[1]
    for first in range(0, rows, 8):
        for strip in range(count):
            for y in range(first, min(first + 8, rows)):
                a, b = load(across, strip * length + y), load(down, strip * length + y)
                store(cos, (top + y) * width + 1 + strip, a * a - b * b)
                store(sin, (top + y) * width + 1 + strip, -TWO * a * b)


@jit
def _smooth_and_halve(doubled: np.ndarray, weights: np.ndarray, degrees: np.ndarray) -> None:
    _, height, width = doubled.shape
    line = np.empty((2, width), f32)
    left = LANES - len(weights) // 2
    for y in range(len(degrees)):
        for part in range(2):
            start = (part * height + y) * width
            for x in range(0, width, WIDE):
                smoothed = _weighted(doubled, start + x, width, weights)
                store(line, (part * width + x) // WIDE, smoothed)
        for x in range(0, degrees.shape[1], WIDE):
            cos = _weighted(line, left + x, 1, weights)
            sin = _weighted(line, width + left + x, 1, weights)
            at = (y * degrees.shape[1] + x) // WIDE
            store(degrees, at, f32(90 / math.pi) * arctan2(sin, cos))


@inline
def _weighted(values: np.ndarray, start: int, step: int, weights: np.ndarray) -> Vector:
    total = weights[0] * _load_from(values, start)
    for tap in range(1, len(weights)):
        total += weights[tap] * _load_from(values, start + tap * step)
    return total


@jit
def _congruency(planes: np.ndarray, threshold: f32, spread: Spread, deviation_gain: f32) -> None:
    """It replaces the energy. If `deviation_gain` is negative, the sines were taken from that."""
    energies, amplitudes, strongest = planes[ENERGY], planes[AMPLITUDE], planes[STRONGEST]
    for i in range(energies.size // WIDE):
        energy = load_wide(energies, i)
        amplitude = load_wide(amplitudes, i)
        penalty = spread_penalty(amplitude, load_wide(strongest, i), spread)
        excess = larger(energy - threshold, ZERO)
        if deviation_gain >= 0:
            deviation = arccos(energy / (amplitude + EPSILON))
            agreement = larger(ONE - deviation_gain * deviation, ZERO)
            store(energies, i, agreement * excess / (penalty * energy + EPSILON))
        else:
            store(energies, i, excess / (penalty * amplitude + EPSILON))


@jit
def _amplitude(
    even: np.ndarray, across: np.ndarray, down: np.ndarray, unit: f32, result: np.ndarray
) -> None:
    for i in range(result.size // LANES):
        store(result, i, unit * _length(load(even, i), load(across, i), load(down, i)))


@jit
def _filter(
    spectrum: np.ndarray,
    down: np.ndarray,
    across: np.ndarray,
    radial: np.ndarray,
    factors: Factorisation,
    work: np.ndarray,
    first_pass: np.ndarray,
) -> None:
    """One band for each scale's Riesz pair, then one for every two scales' even parts.

    Filtering by (i u - v) / |f| returns both Riesz components, as real and imaginary part.
    """
    scales, length = radial.shape[1], factors.length
    source, signal = work[0], work[1]
    for strip in range(len(spectrum)):
        z, v = spectrum[strip], load(down, strip)
        for x in range(length):
            u = across[x]
            norm = ONE / (sqrt(u * u + v * v) + EPSILON)
            store(source, x, times(load_complex(z, x), -v * norm, u * norm))
        for scale in range(scales):
            ring = radial[strip, scale]
            strips.first_direction(source, ring, factors, signal, first_pass, scale, strip)
        for scale in range(0, scales, 2):
            first, second = radial[strip, scale], radial[strip, min(scale + 1, scales - 1)]
            for x in range(length):
                a, b = load(first, min(x, length - x)), load(second, min(x, length - x))
                store(source, x, times(load_complex(z, x), a, b))
            band = scales + scale // 2
            strips.first_direction(source, None, factors, signal, first_pass, band, strip)


@inline
def _signal(work: np.ndarray, scales: int, scale: int, y: int) -> tuple[Vector, ...]:
    """One scale's even part and its two Riesz components."""
    across, down = split(load_complex(work, scale * work.shape[1] + y))
    return load(work, 2 * ((scales + scale // 2) * work.shape[1] + y) + scale % 2), across, down


@inline
def _length(a: Vector, b: Vector, c: Vector) -> Vector:
    return sqrt(a * a + b * b + c * c)


@jit
def _measure(
    first_pass: np.ndarray,
    factors: Factorisation,
    work: np.ndarray,
    scales: int,
    less_sines: bool,
    planes: np.ndarray,
) -> None:
    """With `less_sines`, each scale's A |sin d| is taken from the energy."""
    rows = planes.shape[2]
    size = planes.shape[1] * rows
    lines = strips.lines_for_each(first_pass, rows)
    for strip in range(len(first_pass)):
        strips.second_direction(first_pass[strip], None, factors, work)
        for y in range(rows):
            strips.fetch_ahead(first_pass, strip + 1, y, lines)
            i = strip * rows + y
            even, across, down = _signal(work, scales, 0, y)
            amplitude = strongest = _length(even, across, down)
            store(planes, FINEST * size + i, amplitude)
            for scale in range(1, scales):
                e, h1, h2 = _signal(work, scales, scale, y)
                a = _length(e, h1, h2)
                even, across, down = even + e, across + h1, down + h2
                amplitude, strongest = amplitude + a, larger(strongest, a)
            energy = _length(even, across, down)
            if less_sines:
                norm = ONE / (energy + EPSILON)
                u, v, w = even * norm, across * norm, down * norm
                for scale in range(scales):  # it is the cross product with the mean direction
                    e, h1, h2 = _signal(work, scales, scale, y)
                    energy -= _length(h1 * w - h2 * v, h2 * u - e * w, e * v - h1 * u)
            store(planes, ENERGY * size + i, energy)
            store(planes, AMPLITUDE * size + i, amplitude)
            store(planes, STRONGEST * size + i, strongest)
            if len(planes) > PLANES:
                store(planes, _EVEN * size + i, even)
                store(planes, _ACROSS * size + i, across)
                store(planes, _DOWN * size + i, down)
