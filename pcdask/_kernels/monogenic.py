"""Monogenic phase congruency of one slice: the radial filters with the Riesz transform."""

from collections.abc import Collection

import numpy as np
from scipy import ndimage

from pcdask._jit import jit
from pcdask._kernels.filters import radial_bank
from pcdask._kernels.noise import EPSILON, Congruency, SliceNoise, nothing_to_find
from pcdask._kernels.oriented import spread_penalty
from pcdask._kernels.scalar import ONE, ZERO, arccos, f32, larger
from pcdask._kernels.scratch import scratch
from pcdask._kernels.spectrum import Spectrum
from pcdask._kernels.strips import LANES, ROWS, finish_columns, finish_rows, to_strips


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
    strips = spectrum.strips(False)
    radial = radial_bank(spectrum.grid, settings.scales, False)
    scales = settings.scales.count
    bands = scales + (scales + 1) // 2
    columns = scratch("columns", (len(strips), bands, *strips.shape[1:]), np.complex64)
    down, across = spectrum.grid.axes()
    _filter_columns(strips, down.ravel(), to_strips(across)[:, 0], radial, columns)
    planes = scratch("planes", (3 if set(outputs) == {"congruency"} else 6, *spectrum.shape))
    spread = f32(settings.spread_cutoff), f32(settings.spread_gain)
    deviation = f32(-1 if deviation_gain is None else deviation_gain)
    _measure_rows(columns, scales, spectrum.grid.shape[1], spread, deviation, planes)

    results = {}
    if "congruency" in outputs:
        energy, gain, finest = planes[:3]
        energy -= noise.threshold(0, finest, spectrum, settings)
        results["congruency"] = np.maximum(energy, ZERO, out=energy) * gain
    if len(planes) > 3:
        even, across, down = planes[3:]
        odd = np.sqrt(across * across + down * down)
        if "amplitude" in outputs:
            results["amplitude"] = np.sqrt(even * even + odd * odd) * f32(spectrum.unit)
        if "phase" in outputs:
            results["phase"] = np.arctan2(even, odd)
        if "strike" in outputs:
            results["strike"] = _strike(across, down, smooth=not spectrum.grid.kovesi)
    return {name: spectrum.masked(result) for name, result in results.items()}


def _strike(across: np.ndarray, down: np.ndarray, smooth: bool) -> np.ndarray:
    cos, sin = across * across - down * down, -2 * across * down
    if smooth:  # the Riesz vector vanishes on a line's crest; its flanks know the direction
        cos, sin = ndimage.gaussian_filter(cos, 1.0), ndimage.gaussian_filter(sin, 1.0)
    return np.degrees(np.arctan2(sin, cos)) / 2 % 180


@jit
def _filter_columns(
    spectrum: np.ndarray,
    down: np.ndarray,
    across: np.ndarray,
    radial: np.ndarray,
    columns: np.ndarray,
) -> None:
    """One band for each scale's Riesz pair, then one for every two scales' even parts.

    Filtering by (i u - v) / |f| returns both Riesz components, as real and imaginary part.
    """
    scales, (height, lanes) = radial.shape[1], spectrum.shape[1:]
    filtered = np.empty(columns.shape[1:], np.complex64)
    riesz, target = np.empty((height, 2 * LANES), f32), filtered.view(f32)
    for k in range(len(spectrum)):
        z, u = spectrum[k].view(f32), across[k]
        for y in range(height):
            v = down[y]
            for x in range(lanes):
                re, im, norm = (
                    z[y, 2 * x],
                    z[y, 2 * x + 1],
                    ONE / (np.sqrt(u[x] * u[x] + v * v) + EPSILON),
                )
                riesz[y, 2 * x] = (-re * v - im * u[x]) * norm
                riesz[y, 2 * x + 1] = (re * u[x] - im * v) * norm
        for scale in range(scales):
            ring, band = radial[k, scale], target[scale]
            for y in range(height):
                mirrored = np.uint64(min(y, height - y))
                for x in range(lanes):
                    gain = ring[mirrored, x]
                    band[y, 2 * x], band[y, 2 * x + 1] = (
                        riesz[y, 2 * x] * gain,
                        riesz[y, 2 * x + 1] * gain,
                    )
        for scale in range(0, scales, 2):
            first, second = radial[k, scale], radial[k, min(scale + 1, scales - 1)]
            band = target[scales + scale // 2]
            for y in range(height):
                mirrored = np.uint64(min(y, height - y))
                for x in range(lanes):
                    re, im, a, b = (
                        z[y, 2 * x],
                        z[y, 2 * x + 1],
                        first[mirrored, x],
                        second[mirrored, x],
                    )
                    band[y, 2 * x], band[y, 2 * x + 1] = re * a - im * b, re * b + im * a
        finish_columns(filtered, columns[k])


@jit
def _measure_rows(
    columns: np.ndarray,
    scales: int,
    width: int,
    spread: tuple[f32, f32],
    deviation_gain: f32,
    planes: np.ndarray,
) -> None:
    """Fill `planes` so that PC = gain max(energy - T, 0); the finest amplitude gives T."""
    height, cols = planes.shape[1:]
    strips = np.arange(len(columns))
    gathered = np.zeros((columns.shape[1], ROWS, len(columns) * LANES), np.complex64)
    rows = np.empty((columns.shape[1], ROWS, width), np.complex64)
    response = rows.view(f32)
    sums = np.empty((5, cols), f32)
    even, across, down, amplitude, strongest = sums[0], sums[1], sums[2], sums[3], sums[4]
    for first in range(0, height, ROWS):
        finish_rows(columns, strips, first, gathered, rows)
        for row in range(min(ROWS, height - first)):
            y = first + row
            energy, gain, finest = planes[0, y], planes[1, y], planes[2, y]
            sums.fill(0)
            for scale in range(scales):
                f, h = response[scales + scale // 2, row, scale % 2 :], response[scale, row]
                for x in range(cols):
                    e, h1, h2 = f[2 * x], h[2 * x], h[2 * x + 1]
                    a = np.sqrt(e * e + h1 * h1 + h2 * h2)
                    even[x] += e
                    across[x] += h1
                    down[x] += h2
                    amplitude[x] += a
                    strongest[x] = larger(strongest[x], a)
                if scale == 0:
                    for x in range(cols):
                        finest[x] = amplitude[x]
            for x in range(cols):
                energy[x] = np.sqrt(even[x] * even[x] + across[x] * across[x] + down[x] * down[x])
                gain[x] = spread_penalty(amplitude[x], strongest[x], scales, spread)
            if deviation_gain >= 0:
                for x in range(cols):
                    deviation = arccos(energy[x] / (amplitude[x] + EPSILON))
                    agreement = larger(ONE - deviation_gain * deviation, ZERO)
                    gain[x] = agreement / (gain[x] * energy[x] + EPSILON)
            else:
                _subtract_sines(response, row, scales, sums, energy)
                for x in range(cols):
                    gain[x] = ONE / (gain[x] * amplitude[x] + EPSILON)
            for plane in range(3, len(planes)):
                for x in range(cols):
                    planes[plane, y, x] = sums[plane - 3, x]


@jit
def _subtract_sines(
    response: np.ndarray, row: int, scales: int, sums: np.ndarray, energy: np.ndarray
) -> None:
    """Take A |sin d| from the energy for each scale: its cross product with the mean direction."""
    for x in range(energy.size):
        norm = ONE / (energy[x] + EPSILON)
        u, v, w = sums[0, x] * norm, sums[1, x] * norm, sums[2, x] * norm
        for scale in range(scales):
            e = response[scales + scale // 2, row, 2 * x + scale % 2]
            h1, h2 = response[scale, row, 2 * x], response[scale, row, 2 * x + 1]
            energy[x] -= np.sqrt(
                (h1 * w - h2 * v) ** 2 + (h2 * u - e * w) ** 2 + (e * v - h1 * u) ** 2
            )
