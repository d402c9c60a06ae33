"""Monogenic phase congruency of one slice: the radial filters with the Riesz transform."""

import math
from collections.abc import Collection

import numpy as np

from pcdask._jit import inline, jit
from pcdask._kernels import strips
from pcdask._kernels.filters import radial_bank
from pcdask._kernels.fourier import Plan, load, load_complex, plan_for, times
from pcdask._kernels.noise import EPSILON, Congruency, SliceNoise, nothing_to_find
from pcdask._kernels.oriented import direction, mean_phase, spread_penalty
from pcdask._kernels.scalar import ONE, ZERO, arccos, f32, larger
from pcdask._kernels.scratch import scratch
from pcdask._kernels.simd import Vector, join, split, sqrt, store
from pcdask._kernels.smoothing import smooth
from pcdask._kernels.spectrum import Spectrum


def monogenic_congruency(
    spectrum: Spectrum,
    settings: Congruency,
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
    _respond(spectrum, settings, f32(-1 if deviation_gain is None else deviation_gain), planes)
    results = {}
    if "congruency" in outputs:
        energy, gain, finest = planes[:3]
        energy -= noise.threshold(0, finest, spectrum, settings)
        energy *= gain
        results["congruency"] = spectrum.image(np.maximum(energy, ZERO, out=energy))
    if len(planes) > 3:
        spare, even, across, down = planes[2:]
        if "amplitude" in outputs:
            amplitude = np.sqrt(even * even + across * across + down * down)
            results["amplitude"] = spectrum.image(amplitude * f32(spectrum.unit))
        if "phase" in outputs:
            mean_phase(even, across, down, spare)
            results["phase"] = spectrum.image(spare)
        if "strike" in outputs:
            results["strike"] = _strike(spectrum, across, down)
    return {name: spectrum.masked(result) for name, result in results.items()}


def _respond(spectrum: Spectrum, settings: Congruency, deviation: f32, planes: np.ndarray) -> None:
    (rows, cols), scales, transform = spectrum.grid.shape, settings.scales.count, spectrum.strips
    bands, (down, across) = scales + (scales + 1) // 2, spectrum.grid.axes()
    turned = strips.halfway(planes.shape[1], bands, len(transform))
    radial, work = radial_bank(spectrum.grid, settings.scales), strips.signals(2, cols)
    _filter(transform, strips.to_strips(down.T), across[0], radial, plan_for(cols), work, turned)
    places = strips.places_of(np.arange(len(transform)), plan_for(rows))
    spread, work = (
        (f32(settings.spread_cutoff), f32(settings.spread_gain)),
        strips.signals(bands, rows),
    )
    _measure(turned, places, plan_for(rows), work, scales, spread, deviation, planes)


def _strike(spectrum: Spectrum, across: np.ndarray, down: np.ndarray) -> np.ndarray:
    # The Riesz vector vanishes on a line's crest; its flanks know the direction.
    sigmas = (0, 0) if spectrum.grid.kovesi else (1, 1)
    doubled = across * across - down * down, -2 * across * down
    cos, sin = (np.resize(smooth(spectrum.image(part), sigmas), down.size) for part in doubled)
    direction(cos, sin, f32(90 / math.pi), cos)
    return cos[: math.prod(spectrum.shape)].reshape(spectrum.shape)


@jit
def _filter(
    spectrum: np.ndarray, down: np.ndarray, across: np.ndarray, radial: np.ndarray,
    plan: Plan, work: np.ndarray, turned: np.ndarray,
) -> None:  # fmt: skip
    """One band for each scale's Riesz pair, then one for every two scales' even parts.

    Filtering by (i u - v) / |f| returns both Riesz components, as real and imaginary part.
    """
    scales, length = radial.shape[1], len(plan.places)
    riesz, signal = work[0], work[1]
    for strip in range(len(spectrum)):
        z, v = spectrum[strip], load(down, strip)
        for x in range(length):
            u = across[x]
            norm = ONE / (sqrt(u * u + v * v) + EPSILON)
            store(riesz, x, times(load_complex(z, x), -v * norm, u * norm))
        for scale in range(scales):
            ring = radial[strip, scale]
            for x in range(length):
                gain = load(ring, min(x, length - x))
                store(signal, plan.places[x], load_complex(riesz, x) * join(gain, gain))
            strips.first_direction(signal, plan, turned, scale, strip)
        for scale in range(0, scales, 2):
            first, second = radial[strip, scale], radial[strip, min(scale + 1, scales - 1)]
            for x in range(length):
                a, b = load(first, min(x, length - x)), load(second, min(x, length - x))
                store(signal, plan.places[x], times(load_complex(z, x), a, b))
            strips.first_direction(signal, plan, turned, scales + scale // 2, strip)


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
    turned: np.ndarray, places: np.ndarray, plan: Plan, work: np.ndarray,
    scales: int, spread: tuple[f32, f32], deviation_gain: f32, planes: np.ndarray,
) -> None:  # fmt: skip
    """Fill `planes` so that PC = gain max(energy - T, 0); the finest amplitude gives T."""
    rows, size = planes.shape[2], planes.shape[1] * planes.shape[2]
    energies, gains, finest = planes[0], planes[1], planes[2]
    for strip in range(len(turned)):
        strips.second_direction(turned[strip], places, plan, work)
        for y in range(rows):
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
