"""The hand-vectorised kernels as plain NumPy, in float64. Each reads as its formula."""

import numpy as np
from scipy import ndimage

from pcdask._kernels.faults import planes

WAVELENGTHS = 3 * 2.1 ** np.arange(4)


def _frequencies(shape):
    return np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij")


def _log_gabors(shape):
    radius = np.maximum(np.hypot(*_frequencies(shape)), 1e-12)
    gains = np.exp(-(np.log(radius * WAVELENGTHS[:, None, None]) ** 2) / (2 * np.log(0.55) ** 2))
    return gains / (1 + (radius / 0.45) ** 30)


def _threshold(finest, noise_factor):
    """The mean and deviations of Rayleigh noise, summed over the scales."""
    sigma = np.sort(finest, None)[finest.size // 2] / np.sqrt(np.log(4))
    total = sigma * np.sum(WAVELENGTHS[0] / WAVELENGTHS)
    return total * (np.sqrt(np.pi / 2) + noise_factor * np.sqrt(2 - np.pi / 2))


def _spread_weight(amplitudes):
    width = (amplitudes.sum(0) / amplitudes.max(0) - 1) / (len(amplitudes) - 1)
    return 1 / (1 + np.exp(10 * (0.5 - width)))


def oriented(image):
    """Of an image of even sides that wraps round."""
    (down, across), spectrum = _frequencies(image.shape), np.fft.fft2(image)
    total = moment = even = odd = 0
    for angle in np.arange(6) * np.pi / 6:
        turn = np.abs(np.angle((across - 1j * down) * np.exp(-1j * angle)))
        wedge = (1 + np.cos(np.minimum(3 * turn, np.pi))) / 2
        responses = np.fft.ifft2(spectrum * wedge * _log_gabors(image.shape))
        amplitudes, summed = np.abs(responses), responses.sum(0)
        deviation = np.angle(responses / summed)
        energy = np.sum(amplitudes * (np.cos(deviation) - np.abs(np.sin(deviation))), 0)
        above = np.maximum(energy - _threshold(amplitudes[0], 2), 0)
        congruency = _spread_weight(amplitudes) * above / amplitudes.sum(0)
        total, moment = total + congruency**2, moment + congruency**2 * np.exp(2j * angle)
        even, odd = even + summed.real, odd + summed.imag * np.exp(1j * angle)
    edge, corner = ((total + sign * np.abs(moment)) / 6 for sign in (1, -1))
    strike = np.degrees(np.angle(odd))
    return {"edge": edge, "corner": corner, "phase": np.arctan2(even, abs(odd)), "strike": strike}


def monogenic(image):
    down, across = _frequencies(image.shape)
    bands = np.fft.fft2(image) * _log_gabors(image.shape)
    riesz = np.fft.ifft2(bands * (1j * across - down) / np.maximum(np.hypot(down, across), 1e-12))
    even = np.fft.ifft2(bands).real
    amplitudes, energy = np.hypot(even, abs(riesz)), np.hypot(even.sum(0), abs(riesz.sum(0)))
    agreement = np.maximum(1 - 1.5 * np.arccos(energy / amplitudes.sum(0)), 0)
    above = np.maximum(energy - _threshold(amplitudes[0], 2), 0)
    return {
        "congruency": _spread_weight(amplitudes) * agreement * above / energy,
        "amplitude": energy,
        "phase": np.arctan2(even.sum(0), abs(riesz.sum(0))),
        "strike": -np.degrees(np.angle(riesz.sum(0))),
    }


def correlate(values, stencil):
    cells, weights = stencil
    kernel = np.zeros(2 * np.abs(cells).max(axis=0) + 1)
    kernel[tuple((cells + np.array(kernel.shape) // 2).T)] = weights
    return ndimage.correlate(values, kernel, mode="constant")


def stacked_planes(evidence, strikes, length, height):
    """For each strike, the best over the leans of |stacked throw| + stacked mismatch."""
    trials = [planes._stencils(strike, length, height) for strike in strikes]
    impulse = np.pad([[[1.0]]], [(0, 0), (30, 30), (30, 30)])
    gains = [np.linalg.norm(correlate(correlate(impulse, t[0]), t[1])) for t, _ in trials]
    for strike, gain, stencils in zip(strikes, gains, trials, strict=True):
        normal = np.array([-np.sin(strike), np.cos(strike)])
        throw = np.tensordot(normal * np.median(gains) / gain, evidence[:2], 1)
        mismatch = np.tensordot(normal**2, evidence[2:], 1)
        signed, unsigned = (
            np.array([correlate(correlate(correlate(each, ridge), along), lean) for lean in leans])
            for each, (ridge, along, *leans) in zip((throw, mismatch), stencils, strict=True)
        )
        yield (np.abs(signed) + unsigned).max(axis=0)


def dips(cube, lateral, vertical):
    """From Scharr's derivatives, where they need no missing sample."""
    axes = [axis for axis in range(3) if cube.shape[axis] > 1]
    gradients = np.zeros((3, *cube.shape))
    for along in axes:
        found = cube
        for axis in axes:
            weights = np.array([-8, 1e-30, 8] if axis == along else [3, 10, 3]) / 16
            found = ndimage.correlate1d(found, weights, axis, mode="constant", cval=np.nan)
        gradients[along] = found
    gradients[:, np.isnan(gradients).any(axis=0)] = 0
    sigmas = (0, vertical, lateral, lateral)
    tensor = ndimage.gaussian_filter(
        gradients * gradients[0], sigmas, mode="constant", truncate=2.5
    )
    return (-tensor[1:] / tensor[0]).clip(-3, 3)


def steered_coherence(cube, slopes, z, y, x):
    """Both measures at one sample of (sample, inline, crossline), over 3 x 3 x 5."""
    traces = []
    for j, i in np.ndindex(3, 3):
        levels = np.arange(z - 2, z + 3)
        at = levels + slopes[0][levels, y, x] * (j - 1) + slopes[1][levels, y, x] * (i - 1)
        taps = np.floor(at).astype(int)[:, None] + np.arange(-1, 3)
        d = np.abs(at[:, None] - taps)  # Keys' cubic kernel, which is Catmull and Rom's spline
        weights = np.where(d < 1, (1.5 * d - 2.5) * d**2 + 1, ((2.5 - d / 2) * d - 4) * d + 2)
        traces.append((weights * cube[taps, y + j - 1, x + i - 1]).sum(axis=1))
    covariance = (np.array(traces) * [0.25, 0.75, 1, 0.75, 0.25]) @ np.array(traces).T
    total = covariance.trace()
    return np.linalg.eigvalsh(covariance)[-1] / total, covariance.sum() / (9 * total)
