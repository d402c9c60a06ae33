"""Oriented phase congruency (Kovesi 2003) of one slice."""

import math
from collections.abc import Collection

import numpy as np

from pcdask._kernels.congruency.filters import Wedge, angular_bank, radial_bank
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
from pcdask._kernels.simd.fourier import Factorisation, factorise, load, load_complex
from pcdask._kernels.simd.scratch import scratch
from pcdask._kernels.simd.strips import WIDE, load_wide
from pcdask._kernels.simd.vectors import (
    TWO,
    ZERO,
    Vector,
    arctan2,
    f32,
    join,
    larger,
    magnitude,
    split,
    sqrt,
    store,
)

# The planes summed over orientations. With a = the filter's angle, they hold:
# PC^2 (1, cos 2a, sin 2a); even, odd (cos a, sin a); squared response (cos 2a, sin 2a).
_MOMENT, _MOMENT_COS, _MOMENT_SIN, _EVEN, _ODD_COS, _ODD_SIN, _POWER_COS, _POWER_SIN = range(8)


def oriented_congruency(
    spectrum: Spectrum,
    tuning: Tuning,
    orientations: int,
    outputs: Collection[str],
    noise: SliceNoise,
) -> dict[str, np.ndarray]:
    """The `outputs` asked for, of "edge", "corner", "phase" and "strike".

    Strike is in degrees on the ground, from the first axis towards the second.
    """
    if nothing_to_find(spectrum, noise):
        return {name: spectrum.zeros() for name in outputs}
    sums = oriented_sums(spectrum, tuning, orientations, outputs, noise)
    result = scratch("planes", spectrum.strip_shape)
    found = {}
    for name in outputs:
        write_output(name, sums, orientations, spectrum.grid.kovesi, result)
        found[name] = spectrum.masked(spectrum.image(result))
    return found


def oriented_sums(
    spectrum: Spectrum,
    tuning: Tuning,
    orientations: int,
    outputs: Collection[str],
    noise: SliceNoise,
    first_channel: int = 0,
    floors: np.ndarray | None = None,
) -> np.ndarray:
    """What `write_output` needs for these `outputs`, as strips in a work array.

    `floors` take the place of `noise`. Their two planes give each sample its threshold, and the
    amplitude at which its congruency is halved. They are strips, in the spectrum's units.
    """
    depth = 8 if "strike" in outputs else 6 if "phase" in outputs else 3
    sums = scratch("sums", (depth, *spectrum.strip_shape))
    sums.fill(0)
    rows, _ = spectrum.grid.shape
    count, *strip = spectrum.strip_shape
    spread = spread_of(tuning)
    live = spectrum.live_bits
    # With no noise to estimate, each strip is finished while it is in the cache.
    planes = scratch("planes", (PLANES, count if floors is None else 1, *strip))
    for index, wedge in enumerate(angular_bank(spectrum.grid, orientations)):
        first_pass = _filtered(spectrum, wedge, tuning)
        work = strips.signals(tuning.scales.count, rows)
        transform = (first_pass, wedge.rows, factorise(rows), work)
        _measure(*transform, live, wedge.angle, floors, spread, planes, sums)
        if floors is None:
            threshold = noise.threshold(first_channel + index, planes[FINEST], spectrum, tuning)
            _add_moments(planes, 0, threshold, None, spread, wedge.angle, sums)
    return sums


def write_output(
    name: str, sums: np.ndarray, orientations: int, as_kovesi: bool, result: np.ndarray
) -> None:
    if name == "phase":
        mean_phase(sums[_EVEN], sums[_ODD_COS], sums[_ODD_SIN], result)
    elif name != "strike":
        _principal_moment(sums, f32(1 if name == "edge" else -1), f32(1 / orientations), result)
    elif as_kovesi:
        # Kovesi reads the direction from the odd responses, which vanish on a line's crest.
        direction(sums[_ODD_COS], sums[_ODD_SIN], f32(180 / math.pi), result)
    else:
        direction(sums[_POWER_COS], sums[_POWER_SIN], f32(90 / math.pi), result)


def _filtered(spectrum: Spectrum, wedge: Wedge, tuning: Tuning) -> np.ndarray:
    """One orientation's responses, transformed back in the first direction."""
    _, cols = spectrum.grid.shape
    transform = spectrum.strips
    radial = radial_bank(spectrum.grid, tuning.scales)
    first_pass = strips.halfway(spectrum.strip_shape[0], tuning.scales.count, len(wedge.strips))
    work = strips.signals(2, cols)
    _filter(transform, wedge.strips, wedge.gain, radial, factorise(cols), work, first_pass)
    return first_pass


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
    live: np.ndarray,
    angle: float,
    floors: np.ndarray | None,
    spread: Spread,
    planes: np.ndarray,
    sums: np.ndarray,
) -> None:
    lines = strips.lines_for_each(first_pass, planes.shape[2])
    for strip in range(len(first_pass)):
        strips.second_direction(first_pass[strip], wedge_rows, factors, work)
        _measure_strip(work, strip, first_pass, lines, live, angle, planes, sums)
        if floors is not None:
            _add_moments(planes, strip, ZERO, floors, spread, angle, sums)


@jit
def _measure_strip(
    work: np.ndarray,
    strip: int,
    coming: np.ndarray,
    lines: int,
    live: np.ndarray,
    angle: float,
    planes: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Energy = sum over scales of A (cos d - |sin d|), d being the phase less the mean phase.

    The `planes` hold every strip, or only this one. With each row, so many `lines` of the next
    strip of `coming` are fetched.
    """
    scales, length = work.shape[:2]
    rows = planes.shape[2]
    size = planes.shape[1] * rows
    top = strip % planes.shape[1] * rows
    cos, sin = f32(math.cos(angle)), f32(math.sin(angle))
    for y in range(rows):
        strips.fetch_ahead(coming, strip + 1, y, lines)
        i = strip * rows + y
        even, odd = split(load_complex(work, y))
        if not live[strip, y]:
            for plane in range(PLANES):
                store(planes, plane * size + top + y, even * ZERO)
            continue
        amplitude = strongest = sqrt(even * even + odd * odd)
        store(planes, FINEST * size + top + y, amplitude)
        for scale in range(1, scales):
            e, o = split(load_complex(work, scale * length + y))
            a = sqrt(e * e + o * o)
            even += e
            odd += o
            amplitude += a
            strongest = larger(strongest, a)
        agreement = power = even * even + odd * odd
        for scale in range(scales):
            e, o = split(load_complex(work, scale * length + y))
            agreement -= magnitude(e * odd - o * even)
        store(planes, ENERGY * size + top + y, agreement / (sqrt(power) + EPSILON))
        store(planes, AMPLITUDE * size + top + y, amplitude)
        store(planes, STRONGEST * size + top + y, strongest)
        if len(sums) > _EVEN:
            _add(sums, _EVEN, i, even)
            _add(sums, _ODD_COS, i, cos * odd)
            _add(sums, _ODD_SIN, i, sin * odd)
        if len(sums) > _POWER_COS:
            _add(sums, _POWER_COS, i, (cos * cos - sin * sin) * amplitude * amplitude)
            _add(sums, _POWER_SIN, i, TWO * cos * sin * amplitude * amplitude)


@jit
def _add_moments(
    planes: np.ndarray,
    first: int,
    threshold: f32,
    floors: np.ndarray | None,
    spread: Spread,
    angle: float,
    sums: np.ndarray,
) -> None:
    """PC = W max(energy - T, 0) / amplitude, added to the second moments over orientation.

    The `planes` start at the strip `first`.
    """
    cos, sin = f32(math.cos(2 * angle)), f32(math.sin(2 * angle))
    energies, amplitudes, strongest = planes[ENERGY], planes[AMPLITUDE], planes[STRONGEST]
    total = sums[_MOMENT, first:]
    along = sums[_MOMENT_COS, first:]
    across = sums[_MOMENT_SIN, first:]
    for i in range(energies.size // WIDE):
        amplitude = load_wide(amplitudes, i)
        penalty = spread_penalty(amplitude, load_wide(strongest, i), spread)
        excess = load_wide(energies, i) - threshold
        if floors is not None:
            excess -= load_wide(floors[0, first:], i)
            amplitude += load_wide(floors[1, first:], i)
        congruency = larger(excess, ZERO) / (penalty * amplitude + EPSILON)
        square = congruency * congruency
        store(total, i, load_wide(total, i) + square)
        store(along, i, load_wide(along, i) + square * cos)
        store(across, i, load_wide(across, i) + square * sin)


@jit
def _principal_moment(sums: np.ndarray, sign: f32, scale: f32, result: np.ndarray) -> None:
    total, along, across = sums[_MOMENT], sums[_MOMENT_COS], sums[_MOMENT_SIN]
    for i in range(result.size // WIDE):
        a, b = load_wide(along, i), load_wide(across, i)
        store(result, i, larger((load_wide(total, i) + sign * sqrt(a * a + b * b)) * scale, ZERO))


@jit
def direction(cos: np.ndarray, sin: np.ndarray, scale: f32, result: np.ndarray) -> None:
    for i in range(result.size // WIDE):
        store(result, i, scale * arctan2(load_wide(sin, i), load_wide(cos, i)))
