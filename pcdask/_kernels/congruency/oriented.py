"""Oriented phase congruency (Kovesi 2003) of one slice."""

import math
from collections.abc import Collection

import numpy as np

from pcdask._kernels.congruency.filters import Wedge, angular_bank, radial_bank
from pcdask._kernels.congruency.noise import EPSILON, SliceNoise, Tuning, nothing_to_find
from pcdask._kernels.congruency.sparse import Responses
from pcdask._kernels.congruency.spectrum import Spectrum
from pcdask._kernels.jit import inline, jit
from pcdask._kernels.simd import strips
from pcdask._kernels.simd.fourier import LANES, Factorisation, factorise, load, load_complex
from pcdask._kernels.simd.scalar import ONE, TWO, ZERO, arctan2, exp, f32, larger
from pcdask._kernels.simd.scratch import scratch
from pcdask._kernels.simd.vectors import Vector, join, magnitude, split, sqrt, store

# The planes summed over orientations. With a = the filter's angle, they hold:
# PC^2 (1, cos 2a, sin 2a); even, odd (cos a, sin a); squared response (cos 2a, sin 2a).
_MOMENT, _MOMENT_COS, _MOMENT_SIN, _EVEN, _ODD_COS, _ODD_SIN, _POWER_COS, _POWER_SIN = range(8)


def oriented_congruency(
    spectrum: Spectrum,
    tuning: Tuning,
    orientations: int,
    outputs: Collection[str],
    noise: SliceNoise,
    first_channel: int = 0,
) -> dict[str, np.ndarray]:
    """The `outputs` asked for, of "edge", "corner", "phase" and "strike".

    Strike is in degrees on the ground, from the first axis towards the second.
    """
    if nothing_to_find(spectrum, noise):
        return {name: spectrum.zeros() for name in outputs}
    depth = 8 if "strike" in outputs else 6 if "phase" in outputs else 3
    sums = scratch("sums", (depth, *spectrum.strip_shape))
    sums.fill(0)
    for index, wedge in enumerate(angular_bank(spectrum.grid, orientations)):
        energy, gain, finest = _respond(spectrum, wedge, tuning, sums)
        threshold = noise.threshold(first_channel + index, finest, spectrum, tuning)
        _add_moments(energy, gain, threshold, wedge.angle, sums)
    found = (_output(name, sums, orientations, spectrum.grid.kovesi) for name in outputs)
    return {n: spectrum.masked(spectrum.image(f)) for n, f in zip(outputs, found, strict=True)}


def sparse_congruency(responses: Responses, tuning: Tuning) -> dict[str, np.ndarray]:
    """The "edge" and the "phase" at the places of `responses`."""
    orientations, _, groups, _, _ = responses.values.shape
    sums = np.zeros((_POWER_COS, 1, groups, LANES), f32)
    planes = np.empty((3, 1, groups, LANES), f32)
    spread = f32(tuning.spread_cutoff), f32(tuning.spread_gain)
    for index, work in enumerate(responses.values):
        angle = index * math.pi / orientations
        _measure_strip(work, 0, responses.values, 0, spread, angle, planes, sums)
        _add_moments(planes[0], planes[1], responses.threshold, angle, sums)
    return {
        name: _output(name, sums, orientations, False).ravel()[: len(responses.rows)].copy()
        for name in ("edge", "phase")
    }


def _output(name: str, sums: np.ndarray, orientations: int, as_kovesi: bool) -> np.ndarray:
    """As strips, in a work array."""
    result = scratch("planes", sums.shape[1:])
    if name == "phase":
        mean_phase(sums[_EVEN], sums[_ODD_COS], sums[_ODD_SIN], result)
    elif name != "strike":
        _principal_moment(sums, f32(1 if name == "edge" else -1), f32(1 / orientations), result)
    elif as_kovesi:
        # Kovesi reads the direction from the odd responses, which vanish on a line's crest.
        direction(sums[_ODD_COS], sums[_ODD_SIN], f32(180 / math.pi), result)
    else:
        direction(sums[_POWER_COS], sums[_POWER_SIN], f32(90 / math.pi), result)
    return result


def _respond(spectrum: Spectrum, wedge: Wedge, tuning: Tuning, sums: np.ndarray) -> np.ndarray:
    """One orientation's energy, its weight over the summed amplitude, and its finest amplitude."""
    (rows, cols), scales, transform = spectrum.grid.shape, tuning.scales.count, spectrum.strips
    radial = radial_bank(spectrum.grid, tuning.scales)
    first_pass = strips.halfway(sums.shape[1], scales, len(wedge.strips))
    work = strips.signals(2, cols)
    _filter(transform, wedge.strips, wedge.gain, radial, factorise(cols), work, first_pass)
    planes, work = scratch("planes", (3, *spectrum.strip_shape)), strips.signals(scales, rows)
    spread = f32(tuning.spread_cutoff), f32(tuning.spread_gain)
    _measure(first_pass, wedge.rows, factorise(rows), work, spread, wedge.angle, planes, sums)
    return planes


@inline
def spread_penalty(
    amplitude: Vector, strongest: Vector, scales: int, spread: tuple[f32, f32]
) -> Vector:
    """1 / W: congruency counts only where the response is spread over many scales."""
    cutoff, gain = spread
    width = (amplitude / (strongest + EPSILON) - ONE) * f32(1 / (scales - 1))
    return ONE + exp(gain * (cutoff - width))


@inline
def _add(planes: np.ndarray, plane: int, i: int, value: Vector) -> None:
    at = plane * planes.shape[1] * planes.shape[2] + i
    store(planes, at, load(planes, at) + value)


@jit
def _filter(
    spectrum: np.ndarray,
    kept: np.ndarray,
    angular: np.ndarray,
    radial: np.ndarray,
    factors: Factorisation,
    work: np.ndarray,
    first_pass: np.ndarray,
) -> None:
    wedged, signal = work[0], work[1]
    for k, strip in enumerate(kept):
        z, wedge = spectrum[strip], angular[k]
        for x in range(factors.length):
            store(wedged, x, load_complex(z, x) * join(load(wedge, x), load(wedge, x)))
        for scale in range(radial.shape[1]):
            ring = radial[strip, scale]
            strips.first_direction(wedged, ring, factors, signal, first_pass, scale, k)


@jit
def _measure(
    first_pass: np.ndarray,
    wedge_rows: np.ndarray,
    factors: Factorisation,
    work: np.ndarray,
    spread: tuple[f32, f32],
    angle: float,
    planes: np.ndarray,
    sums: np.ndarray,
) -> None:
    lines = strips.lines_for_each(first_pass, planes.shape[2])
    for strip in range(len(first_pass)):
        strips.second_direction(first_pass[strip], wedge_rows, factors, work)
        _measure_strip(work, strip, first_pass, lines, spread, angle, planes, sums)


@jit
def _measure_strip(
    work: np.ndarray,
    strip: int,
    coming: np.ndarray,
    lines: int,
    spread: tuple[f32, f32],
    angle: float,
    planes: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Energy = sum over scales of A (cos d - |sin d|), d being the phase less the mean phase.

    With each row, so many `lines` of the next strip of `coming` are fetched.
    """
    scales, length = work.shape[:2]
    rows = planes.shape[2]
    energy, gain, finest = planes[0], planes[1], planes[2]
    cos, sin = f32(math.cos(angle)), f32(math.sin(angle))
    for y in range(rows):
        strips.fetch_ahead(coming, strip + 1, y, lines)
        i = strip * rows + y
        even, odd = split(load_complex(work, y))
        amplitude = strongest = sqrt(even * even + odd * odd)
        store(finest, i, amplitude)
        for scale in range(1, scales):
            e, o = split(load_complex(work, scale * length + y))
            a = sqrt(e * e + o * o)
            even, odd, amplitude, strongest = (
                even + e,
                odd + o,
                amplitude + a,
                larger(strongest, a),
            )
        agreement = power = even * even + odd * odd
        for scale in range(scales):
            e, o = split(load_complex(work, scale * length + y))
            agreement -= magnitude(e * odd - o * even)
        store(energy, i, agreement / (sqrt(power) + EPSILON))
        penalty = spread_penalty(amplitude, strongest, scales, spread)
        store(gain, i, ONE / (penalty * amplitude + EPSILON))
        if len(sums) > _EVEN:
            _add(sums, _EVEN, i, even)
            _add(sums, _ODD_COS, i, cos * odd)
            _add(sums, _ODD_SIN, i, sin * odd)
        if len(sums) > _POWER_COS:
            _add(sums, _POWER_COS, i, (cos * cos - sin * sin) * amplitude * amplitude)
            _add(sums, _POWER_SIN, i, TWO * cos * sin * amplitude * amplitude)


@jit
def _add_moments(
    energy: np.ndarray, gain: np.ndarray, threshold: f32, angle: float, sums: np.ndarray
) -> None:
    """PC = W max(energy - T, 0) / amplitude, added to the second moments over orientation."""
    cos, sin = f32(math.cos(2 * angle)), f32(math.sin(2 * angle))
    for i in range(energy.size // LANES):
        congruency = load(gain, i) * larger(load(energy, i) - threshold, ZERO)
        square = congruency * congruency
        _add(sums, _MOMENT, i, square)
        _add(sums, _MOMENT_COS, i, square * cos)
        _add(sums, _MOMENT_SIN, i, square * sin)


@jit
def _principal_moment(sums: np.ndarray, sign: f32, scale: f32, result: np.ndarray) -> None:
    total, along, across = sums[_MOMENT], sums[_MOMENT_COS], sums[_MOMENT_SIN]
    for i in range(result.size // LANES):
        a, b = load(along, i), load(across, i)
        store(result, i, larger((load(total, i) + sign * sqrt(a * a + b * b)) * scale, ZERO))


@jit
def mean_phase(even: np.ndarray, first: np.ndarray, second: np.ndarray, result: np.ndarray) -> None:
    """The angle between the even response and the length of the odd one's two components."""
    for i in range(result.size // LANES):
        a, b = load(first, i), load(second, i)
        store(result, i, arctan2(load(even, i), sqrt(a * a + b * b)))


@jit
def direction(cos: np.ndarray, sin: np.ndarray, scale: f32, result: np.ndarray) -> None:
    for i in range(result.size // LANES):
        store(result, i, scale * arctan2(load(sin, i), load(cos, i)))
