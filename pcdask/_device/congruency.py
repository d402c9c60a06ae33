"""Phase congruency of one slice (Kovesi 2003), its monogenic form, and Wang's fusion (2023).

Each function takes what its tuned kernel takes, after the device. Filling no-data and padding are
the kernels' own.
"""

import itertools
import math
from collections.abc import Collection, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pcdask._device.filters import on, ratio, smooth
from pcdask._kernels.congruency import fusion
from pcdask._kernels.congruency.filters import FrequencyGrid, Scales
from pcdask._kernels.congruency.noise import SliceNoise, Tuning, nothing_to_find
from pcdask._kernels.congruency.spectrum import Frame, Spectrum

EPSILON = 1e-9  # slices are scaled to +-1, so it has no units
Results = dict[str, np.ndarray]


class _Bank(NamedTuple):
    """The frequencies of a transform, and the filters on them."""

    down: Tensor
    across: Tensor
    log_gabors: Tensor  # one for each scale


@lru_cache(2)
def _bank(device: torch.device, grid: FrequencyGrid, scales: Scales) -> _Bank:
    """exp(-ln(f / f0)^2 / (2 ln(bandwidth)^2)), under a Butterworth low-pass of order 15."""
    down, across = (on(device, axis) for axis in grid.axes())
    radius = torch.hypot(down, across).clamp(min=1e-12)
    wavelengths = on(device, np.array(scales.wavelengths, "f4"))[:, None, None]
    gains = torch.exp(
        -(torch.log(radius * wavelengths) ** 2) / (2 * math.log(scales.bandwidth) ** 2)
    )
    gains = gains / (1 + (radius / 0.45).clamp(max=4) ** 30)
    return _Bank(down, across, gains * (radius > 1e-12))


def _bands(device: torch.device, spectrum: Spectrum, scales: Scales) -> tuple[Tensor, _Bank]:
    """The slice's transform, through each scale's filter."""
    bank = _bank(device, spectrum.grid, scales)
    return torch.fft.fft2(on(device, spectrum.laid_out())) * bank.log_gabors, bank


def _responses(bands: Tensor, spectrum: Spectrum) -> Tensor:
    return torch.fft.ifft2(bands)[:, : spectrum.shape[0], : spectrum.shape[1]]


def _threshold(
    finest: Tensor, spectrum: Spectrum, tuning: Tuning, noise: SliceNoise, channel: int
) -> float:
    """T, from the amplitude of the finest scale."""
    return float(
        noise.threshold(channel, spectrum.as_strips(finest.cpu().numpy()), spectrum, tuning)
    )


def _weight(amplitudes: Tensor, tuning: Tuning) -> Tensor:
    """W: congruency counts only where the response is spread over many scales."""
    width = (amplitudes.sum(0) / (amplitudes.amax(0) + EPSILON) - 1) / (len(amplitudes) - 1)
    return torch.sigmoid(tuning.spread_gain * (width - tuning.spread_cutoff))


def _angular_responses(
    device: torch.device, spectrum: Spectrum, scales: Scales, orientations: int
) -> Iterator[tuple[float, Tensor]]:
    """For each orientation, its angle, and each scale's even and odd response as one number."""
    bands, bank = _bands(device, spectrum, scales)
    direction = torch.atan2(-bank.down, bank.across)
    for index in range(orientations):
        angle = index * math.pi / orientations
        turn = ((direction - angle + math.pi) % (2 * math.pi) - math.pi).abs()
        wedge = (1 + torch.cos((turn * orientations / 2).clamp(max=math.pi))) / 2
        yield angle, _responses(bands * wedge, spectrum)


def _oriented(
    device: torch.device,
    spectrum: Spectrum,
    tuning: Tuning,
    orientations: int,
    noise: SliceNoise,
    first_channel: int = 0,
    floors: tuple[Tensor, Tensor] | None = None,
) -> dict[str, Tensor]:
    """`floors` give each sample its own T, and the amplitude at which its congruency is halved."""
    total, even = torch.zeros((2, *spectrum.shape), device=device)
    moment, odd, power = torch.zeros((3, *spectrum.shape), dtype=torch.complex64, device=device)
    filtered = _angular_responses(device, spectrum, tuning.scales, orientations)
    for channel, (angle, responses) in enumerate(filtered, first_channel):
        amplitudes = responses.abs()
        summed = responses.sum(0)
        # Turned by the mean phase, a response is A cos d + i A sin d.
        turned = responses * (summed / (summed.abs() + EPSILON)).conj()
        energy = (turned.real - turned.imag.abs()).sum(0)
        threshold, halving = floors or (
            _threshold(amplitudes[0], spectrum, tuning, noise, channel),
            0,
        )
        excess = (energy - threshold).clamp(min=0)
        congruency = _weight(amplitudes, tuning) * excess / (amplitudes.sum(0) + halving + EPSILON)
        way = complex(math.cos(angle), math.sin(angle))
        total += congruency**2
        moment += congruency**2 * way**2
        even += summed.real
        odd += summed.imag * way
        power += amplitudes.sum(0) ** 2 * way**2
    # Kovesi reads the direction from the odd responses, which vanish on a line's crest.
    strike = odd.angle() if spectrum.grid.kovesi else power.angle() / 2
    return {
        "edge": (total + moment.abs()) / orientations,
        "corner": (total - moment.abs()).clamp(min=0) / orientations,
        "phase": torch.atan2(even, odd.abs()),
        "strike": torch.rad2deg(strike),
    }


def _brought_back(
    found: dict[str, Tensor], outputs: Collection[str], spectrum: Spectrum
) -> Results:
    return {name: spectrum.masked(found[name].cpu().numpy().copy()) for name in outputs}


def oriented_congruency(
    device: torch.device,
    spectrum: Spectrum,
    tuning: Tuning,
    orientations: int,
    outputs: Collection[str],
    noise: SliceNoise,
) -> Results:
    """PC = W max(sum A (cos d - |sin d|) - T, 0) / sum A, and its moments over orientation."""
    if nothing_to_find(spectrum, noise):
        return {name: spectrum.zeros() for name in outputs}
    return _brought_back(
        _oriented(device, spectrum, tuning, orientations, noise), outputs, spectrum
    )


def monogenic_congruency(
    device: torch.device,
    spectrum: Spectrum,
    tuning: Tuning,
    deviation_gain: float | None,
    outputs: Collection[str],
    noise: SliceNoise,
) -> Results:
    """PC = W max(1 - gain acos(E / sum A), 0) max(E - T, 0) / E, from the Riesz transform."""
    if nothing_to_find(spectrum, noise):
        return {name: spectrum.zeros() for name in outputs}
    bands, (down, across, _) = _bands(device, spectrum, tuning.scales)
    riesz = (1j * across - down) / (torch.hypot(down, across) + EPSILON)
    odd = _responses(bands * riesz, spectrum)
    signals = torch.stack([_responses(bands, spectrum).real, odd.real, odd.imag])
    amplitudes = _length(signals)
    summed = signals.sum(1)
    energy = _length(summed)
    threshold = _threshold(amplitudes[0], spectrum, tuning, noise, 0)
    if deviation_gain is None:  # A |sin d| is the cross product with the mean direction
        mean = (summed / (energy + EPSILON))[:, None].expand_as(signals)
        sines = _length(torch.linalg.cross(signals, mean, dim=0)).sum(0)
        congruency = (energy - sines - threshold).clamp(min=0) / (amplitudes.sum(0) + EPSILON)
    else:
        deviation = torch.acos((energy / (amplitudes.sum(0) + EPSILON)).clamp(max=1))
        agreement = (1 - deviation_gain * deviation).clamp(min=0)
        congruency = agreement * (energy - threshold).clamp(min=0) / (energy + EPSILON)
    # The Riesz vector vanishes on a line's crest, but its flanks know the direction.
    even, a, b = summed
    sigmas = (0, 0) if spectrum.grid.kovesi else (1, 1)
    doubled = torch.atan2(smooth(-2 * a * b, sigmas), smooth(a * a - b * b, sigmas))
    found = {
        "congruency": _weight(amplitudes, tuning) * congruency,
        "amplitude": energy * spectrum.unit,
        "phase": torch.atan2(even, torch.hypot(a, b)),
        "strike": torch.rad2deg(doubled) / 2,
    }
    return _brought_back(found, outputs, spectrum)


def _length(vectors: Tensor) -> Tensor:
    return (vectors**2).sum(0).sqrt()


def _scatter(coherence: Tensor, spacing: tuple[float, float]) -> Tensor:
    """Of the coherence around each sample. It follows the harmonic mean of what has been lost."""
    is_live = coherence.isfinite()
    inverse = torch.where(is_live, 1 / ((1 - coherence).clamp(min=0) + float(fusion.LEAST_LOSS)), 0)
    sigmas = [fusion.BACKGROUND_BINS / step for step in spacing]
    mean = ratio(smooth(inverse, sigmas), smooth(is_live.float(), sigmas))
    return float(fusion.SCATTER) / mean.clamp(min=1)


def fuse(
    device: torch.device,
    coherence: np.ndarray,
    thresholds: tuple[float, ...],
    nested: bool,
    take_minimum: bool,
    moment_scale: float,
    tuning: Tuning,
    orientations: int,
    frame: Frame,
    noise: SliceNoise,
) -> np.ndarray:
    """F = exp(-phase) (exp(M) - 1) of each segment of the coherence, and the greatest or least."""
    scatter = _scatter(on(device, coherence), frame.spacing) if tuning.noise == "local" else None
    indicators = torch.zeros((len(thresholds) + 1, *coherence.shape), device=device)
    for index, (low, high) in enumerate(itertools.pairwise((0.0, *thresholds, 1.0))):
        spectrum = Spectrum(np.clip(coherence, low, 1.0 if nested else high), frame)
        if nothing_to_find(spectrum, noise):
            continue
        floors = None
        if scatter is not None:
            halving = (float(fusion.LEAST_BREAK) ** 2 + (2 * scatter) ** 2).sqrt()
            floors = scatter / 2 / spectrum.unit, halving / spectrum.unit
        channel = index * orientations
        found = _oriented(device, spectrum, tuning, orientations, noise, channel, floors)
        indicators[index] = torch.exp(-found["phase"]) * torch.expm1(moment_scale * found["edge"])
    fused = indicators.amin(0) if take_minimum else indicators.amax(0)
    return spectrum.masked(fused.cpu().numpy())
