"""Oriented phase congruency (Kovesi 2003) of one slice."""

import math
from collections.abc import Collection

import numpy as np

from pcdask._jit import inline, jit
from pcdask._kernels.filters import Wedge, angular_bank, radial_bank
from pcdask._kernels.noise import EPSILON, Congruency, SliceNoise, nothing_to_find
from pcdask._kernels.scalar import HALF, ONE, ZERO, exp, f32, larger
from pcdask._kernels.scratch import scratch
from pcdask._kernels.spectrum import Spectrum
from pcdask._kernels.strips import LANES, ROWS, finish_columns, finish_rows

# The planes summed over orientations. With a = the filter's angle, they hold:
# PC^2 (1, cos 2a, sin 2a); even, odd (cos a, sin a); squared response (cos 2a, sin 2a).
_MOMENT, _MOMENT_COS, _MOMENT_SIN, _EVEN, _ODD_COS, _ODD_SIN, _POWER_COS, _POWER_SIN = range(8)


def oriented_congruency(
    spectrum: Spectrum,
    settings: Congruency,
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
    sums: dict[bool, np.ndarray] = {}
    for index, wedge in enumerate(angular_bank(spectrum.grid, orientations)):
        shape = spectrum.shape[::-1] if wedge.transposed else spectrum.shape
        if wedge.transposed not in sums:
            sums[wedge.transposed] = scratch(f"sums{len(sums)}", (depth, *shape))
            sums[wedge.transposed].fill(0)
        total = sums[wedge.transposed]
        energy, gain, finest = _respond(spectrum, wedge, settings, total)
        finest = finest.T if wedge.transposed else finest
        threshold = noise.threshold(first_channel + index, finest, spectrum, settings)
        _add_moments(energy, gain, threshold, wedge.angle, total)
    if False not in sums:
        sums[False] = np.zeros((depth, *spectrum.shape), f32)
    if True in sums:
        _add_transposed(sums[True], sums[False])
    results = _finish(sums[False], orientations, outputs, spectrum.grid.kovesi)
    return {name: spectrum.masked(result) for name, result in results.items()}


def _respond(
    spectrum: Spectrum, wedge: Wedge, settings: Congruency, sums: np.ndarray
) -> np.ndarray:
    """One orientation's energy, its weight over the summed amplitude, and its finest amplitude."""
    strips = spectrum.strips(wedge.transposed)
    radial = radial_bank(spectrum.grid, settings.scales, wedge.transposed)
    shape = (len(wedge.strips), settings.scales.count, *strips.shape[1:])
    columns = scratch("columns", shape, np.complex64)
    _filter_columns(strips, wedge.strips, wedge.gain, radial, columns)
    planes = scratch("planes", (3, *sums.shape[1:]))
    width = spectrum.grid.shape[0 if wedge.transposed else 1]
    spread = f32(settings.spread_cutoff), f32(settings.spread_gain)
    _measure_rows(columns, wedge.strips, width, spread, wedge.angle, planes, sums)
    return planes


def _finish(
    sums: np.ndarray, orientations: int, outputs: Collection[str], kovesi: bool
) -> dict[str, np.ndarray]:
    results = {}
    for name, sign in (("edge", 1), ("corner", -1)):
        if name in outputs:
            results[name] = np.empty(sums.shape[1:], f32)
            _principal_moment(sums, f32(sign), f32(1 / orientations), results[name])
    if "phase" in outputs:
        odd = np.sqrt(np.square(sums[_ODD_COS]) + np.square(sums[_ODD_SIN]))
        results["phase"] = np.arctan2(sums[_EVEN], odd)
    if "strike" in outputs:
        # Kovesi reads the direction from the odd responses, which vanish on a line's crest.
        if kovesi:
            angle = np.arctan2(sums[_ODD_SIN], sums[_ODD_COS])
        else:
            angle = np.arctan2(sums[_POWER_SIN], sums[_POWER_COS]) / 2
        results["strike"] = np.degrees(angle) % 180
    return results


@inline
def spread_penalty(amplitude: f32, strongest: f32, scales: int, spread: tuple[f32, f32]) -> f32:
    """1 / W: congruency counts only where the response is spread over many scales."""
    cutoff, gain = spread
    width = (amplitude / (strongest + EPSILON) - ONE) * f32(1 / (scales - 1))
    return ONE + exp(gain * (cutoff - width))


@jit
def _filter_columns(
    spectrum: np.ndarray,
    strips: np.ndarray,
    angular: np.ndarray,
    radial: np.ndarray,
    columns: np.ndarray,
) -> None:
    scales, height, lanes = columns.shape[1:]
    filtered = np.empty(columns.shape[1:], np.complex64)
    source, target = spectrum.view(f32), filtered.view(f32)
    for k in range(strips.size):
        z, wedge = source[strips[k]], angular[k]
        for scale in range(scales):
            ring, band = radial[strips[k], scale], target[scale]
            for y in range(height):
                mirrored = np.uint64(min(y, height - y))
                for x in range(lanes):
                    gain = wedge[y, x] * ring[mirrored, x]
                    band[y, 2 * x], band[y, 2 * x + 1] = z[y, 2 * x] * gain, z[y, 2 * x + 1] * gain
        finish_columns(filtered, columns[k])


@jit
def _measure_rows(
    columns: np.ndarray,
    strips: np.ndarray,
    width: int,
    spread: tuple[f32, f32],
    angle: float,
    planes: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Energy = sum over scales of A (cos d - |sin d|), d being the phase less the mean phase."""
    scales = columns.shape[1]
    height, cols = planes.shape[1:]
    gathered = np.zeros((scales, ROWS, -(-width // LANES) * LANES), np.complex64)
    rows = np.empty((scales, ROWS, width), np.complex64)
    response = rows.view(f32)
    even, odd = np.empty(cols, f32), np.empty(cols, f32)
    amplitude, strongest, scatter = np.empty(cols, f32), np.empty(cols, f32), np.empty(cols, f32)
    cos, sin = f32(math.cos(angle)), f32(math.sin(angle))
    for first in range(0, height, ROWS):
        finish_rows(columns, strips, first, gathered, rows)
        for row in range(min(ROWS, height - first)):
            y = first + row
            energy, gain, finest = planes[0, y], planes[1, y], planes[2, y]
            z = response[0, row]
            for x in range(cols):
                e, o = z[2 * x], z[2 * x + 1]
                a = np.sqrt(e * e + o * o)
                even[x], odd[x], scatter[x] = e, o, ZERO
                amplitude[x], strongest[x], finest[x] = a, a, a
            for scale in range(1, scales):
                z = response[scale, row]
                for x in range(cols):
                    e, o = z[2 * x], z[2 * x + 1]
                    a = np.sqrt(e * e + o * o)
                    even[x] += e
                    odd[x] += o
                    amplitude[x] += a
                    strongest[x] = larger(strongest[x], a)
            for scale in range(scales):
                z = response[scale, row]
                for x in range(cols):
                    scatter[x] += abs(z[2 * x] * odd[x] - z[2 * x + 1] * even[x])
            for x in range(cols):
                power = even[x] * even[x] + odd[x] * odd[x]
                energy[x] = (power - scatter[x]) / (np.sqrt(power) + EPSILON)
                penalty = spread_penalty(amplitude[x], strongest[x], scales, spread)
                gain[x] = ONE / (penalty * amplitude[x] + EPSILON)
            if len(sums) > _EVEN:
                total, along, across = sums[_EVEN, y], sums[_ODD_COS, y], sums[_ODD_SIN, y]
                for x in range(cols):
                    total[x] += even[x]
                    along[x] += cos * odd[x]
                    across[x] += sin * odd[x]
            if len(sums) > _POWER_COS:
                along, across = sums[_POWER_COS, y], sums[_POWER_SIN, y]
                for x in range(cols):
                    along[x] += (cos * cos - sin * sin) * amplitude[x] * amplitude[x]
                    across[x] += cos * sin / HALF * amplitude[x] * amplitude[x]


@jit
def _add_moments(
    energy: np.ndarray, gain: np.ndarray, threshold: f32, angle: float, sums: np.ndarray
) -> None:
    """PC = W max(energy - T, 0) / amplitude, added to the second moments over orientation."""
    cos, sin = f32(math.cos(2 * angle)), f32(math.sin(2 * angle))
    energies, gains = energy.ravel(), gain.ravel()
    total, along, across = (
        sums[_MOMENT].ravel(),
        sums[_MOMENT_COS].ravel(),
        sums[_MOMENT_SIN].ravel(),
    )
    for i in range(total.size):
        congruency = gains[i] * larger(energies[i] - threshold, ZERO)
        square = congruency * congruency
        total[i] += square
        along[i] += square * cos
        across[i] += square * sin


@jit
def _principal_moment(sums: np.ndarray, sign: f32, scale: f32, result: np.ndarray) -> None:
    total, along, across = (
        sums[_MOMENT].ravel(),
        sums[_MOMENT_COS].ravel(),
        sums[_MOMENT_SIN].ravel(),
    )
    moment = result.ravel()
    for i in range(total.size):
        excess = np.sqrt(along[i] * along[i] + across[i] * across[i])
        moment[i] = larger((total[i] + sign * excess) * scale, ZERO)


@jit
def _add_transposed(source: np.ndarray, target: np.ndarray) -> None:
    for plane in range(len(target)):
        for first in range(0, target.shape[2], 64):
            block = source[plane, first : first + 64]
            for y in range(target.shape[1]):
                row = target[plane, y, first : first + 64]
                for x in range(row.size):
                    row[x] += block[x, y]
