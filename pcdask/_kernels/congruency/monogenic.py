"""Monogenic phase congruency of one slice: the radial filters with the Riesz transform."""

import math
from collections.abc import Collection

import numpy as np

from pcdask._kernels.congruency.filters import radial_bank
from pcdask._kernels.congruency.noise import EPSILON, SliceNoise, Tuning, nothing_to_find
from pcdask._kernels.congruency.oriented import mean_phase, spread_penalty
from pcdask._kernels.congruency.spectrum import Spectrum
from pcdask._kernels.jit import inline, jit
from pcdask._kernels.simd import strips
from pcdask._kernels.simd.fourier import LANES, Factorisation, factorise, load, load_complex, times
from pcdask._kernels.simd.scalar import ONE, TWO, ZERO, arccos, arctan2, f32, larger
from pcdask._kernels.simd.scratch import scratch
from pcdask._kernels.simd.vectors import Vector, loader, split, sqrt, store
from pcdask._kernels.smoothing import gaussian

_load_from = loader(LANES, step=1)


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
    planes = scratch("planes", (3 if set(outputs) == {"congruency"} else 6, *spectrum.strip_shape))
    _respond(spectrum, tuning, f32(-1 if deviation_gain is None else deviation_gain), planes)
    results = {}
    if "congruency" in outputs:
        energy, gain, finest = planes[:3]
        _above(energy, gain, noise.threshold(0, finest, spectrum, tuning))
        results["congruency"] = spectrum.image(energy)
    if len(planes) > 3:
        spare, even, across, down = planes[2:]
        if "amplitude" in outputs:
            _amplitude(even, across, down, f32(spectrum.unit), spare)
            results["amplitude"] = spectrum.image(spare)
        if "phase" in outputs:
            mean_phase(even, across, down, spare)
            results["phase"] = spectrum.image(spare)
        if "strike" in outputs:
            results["strike"] = _strike(spectrum, across, down, spare)
    return {name: spectrum.masked(result) for name, result in results.items()}


def _respond(spectrum: Spectrum, tuning: Tuning, deviation: f32, planes: np.ndarray) -> None:
    (rows, cols), scales, transform = spectrum.grid.shape, tuning.scales.count, spectrum.strips
    bands, (down, across) = scales + (scales + 1) // 2, spectrum.grid.axes()
    first_pass = strips.halfway(planes.shape[1], bands, len(transform))
    radial, work = radial_bank(spectrum.grid, tuning.scales), strips.signals(2, cols)
    _filter(
        transform, strips.to_strips(down.T), across[0], radial, factorise(cols), work, first_pass
    )
    spread, work = (
        (f32(tuning.spread_cutoff), f32(tuning.spread_gain)),
        strips.signals(bands, rows),
    )
    _measure(first_pass, factorise(rows), work, scales, spread, deviation, planes)


def _strike(
    spectrum: Spectrum, across: np.ndarray, down: np.ndarray, spare: np.ndarray
) -> np.ndarray:
    # The Riesz vector vanishes on a line's crest; its flanks know the direction.
    weights = np.ones(1, f32) if spectrum.grid.kovesi else gaussian(1)
    live = strips.to_strips(np.ones((1, spectrum.shape[1]), f32))
    _double_and_smooth_down(across, down, live, weights)
    _smooth_across_and_halve(across, down, weights, spare)
    return spectrum.image(spare)


@jit
def _double_and_smooth_down(
    across: np.ndarray, down: np.ndarray, live: np.ndarray, weights: np.ndarray
) -> None:
    """In place. With their angles doubled, opposite vectors are alike, and can be averaged."""
    count, rows = across.shape[:2]
    cos, sin = (
        np.zeros((rows + len(weights), LANES), f32),
        np.zeros((rows + len(weights), LANES), f32),
    )
    for strip in range(count):
        for y in range(rows):
            a, b = load(across, strip * rows + y), load(down, strip * rows + y)
            store(cos, y + len(weights) // 2, (a * a - b * b) * load(live, strip))
            store(sin, y + len(weights) // 2, -TWO * a * b * load(live, strip))
        for y in range(rows):
            store(across, strip * rows + y, _weighted(cos, y * LANES, LANES, weights))
            store(down, strip * rows + y, _weighted(sin, y * LANES, LANES, weights))


@jit
def _smooth_across_and_halve(
    cos: np.ndarray, sin: np.ndarray, weights: np.ndarray, degrees: np.ndarray
) -> None:
    count, rows = cos.shape[:2]
    # A strip between its neighbours:
    wide_cos, wide_sin = np.empty((rows, 3 * LANES), f32), np.empty((rows, 3 * LANES), f32)
    for strip in range(count):
        for side in range(3):
            other = min(max(strip + side - 1, 0), count - 1)
            inside = f32(other == strip + side - 1)
            for y in range(rows):
                store(wide_cos, 3 * y + side, inside * load(cos, other * rows + y))
                store(wide_sin, 3 * y + side, inside * load(sin, other * rows + y))
        for y in range(rows):
            start = (3 * y + 1) * LANES - len(weights) // 2
            a, b = _weighted(wide_cos, start, 1, weights), _weighted(wide_sin, start, 1, weights)
            store(degrees, strip * rows + y, f32(90 / math.pi) * arctan2(b, a))


@inline
def _weighted(values: np.ndarray, start: int, step: int, weights: np.ndarray) -> Vector:
    total = weights[0] * _load_from(values, start)
    for tap in range(1, len(weights)):
        total += weights[tap] * _load_from(values, start + tap * step)
    return total


@jit
def _above(energy: np.ndarray, gain: np.ndarray, threshold: f32) -> None:
    for i in range(energy.size // LANES):
        store(energy, i, larger((load(energy, i) - threshold) * load(gain, i), ZERO))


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
    spread: tuple[f32, f32],
    deviation_gain: f32,
    planes: np.ndarray,
) -> None:
    """Fill `planes` so that PC = gain max(energy - T, 0); the finest amplitude gives T."""
    rows, size = planes.shape[2], planes.shape[1] * planes.shape[2]
    energies, gains, finest = planes[0], planes[1], planes[2]
    lines = strips.lines_for_each(first_pass, rows)
    for strip in range(len(first_pass)):
        strips.second_direction(first_pass[strip], None, factors, work)
        for y in range(rows):
            strips.fetch_ahead(first_pass, strip + 1, y, lines)
            i = strip * rows + y
            even, across, down = _signal(work, scales, 0, y)
            amplitude = strongest = _length(even, across, down)
            store(finest, i, amplitude)
            for scale in range(1, scales):
                e, h1, h2 = _signal(work, scales, scale, y)
                a = _length(e, h1, h2)
                even, across, down = even + e, across + h1, down + h2
                amplitude, strongest = amplitude + a, larger(strongest, a)
            energy = _length(even, across, down)
            penalty = spread_penalty(amplitude, strongest, scales, spread)
            if deviation_gain >= 0:
                deviation = arccos(energy / (amplitude + EPSILON))
                gain = larger(ONE - deviation_gain * deviation, ZERO) / (penalty * energy + EPSILON)
            else:
                norm, gain = ONE / (energy + EPSILON), ONE / (penalty * amplitude + EPSILON)
                u, v, w = even * norm, across * norm, down * norm
                for scale in range(
                    scales
                ):  # A |sin d| is the cross product with the mean direction
                    e, h1, h2 = _signal(work, scales, scale, y)
                    energy -= _length(h1 * w - h2 * v, h2 * u - e * w, e * v - h1 * u)
            store(energies, i, energy)
            store(gains, i, gain)
            if len(planes) > 3:
                store(planes, 3 * size + i, even)
                store(planes, 4 * size + i, across)
                store(planes, 5 * size + i, down)
