"""Bands of frequency. Samples are the last axis, and frequencies are in cycles a sample."""

import math

import numpy as np
from scipy import fft

from pcdask._kernels.jit import jit
from pcdask._kernels.simd import vectors
from pcdask._kernels.simd.vectors import f32, loader, sqrt, store

_LANES = 64
_load_from = loader(_LANES, step=1)
LOW_STOP, HIGH_STOP = 0.5, 1.25  # times each corner: where a band's flank reaches zero
_SIGMA = 6 / (2 * math.pi)  # periods, of Morlet's usual wavelet
_REACH = 3  # sigmas


def band_passed(traces: np.ndarray, low: float, high: float) -> np.ndarray:
    """Zero-phase, and flat from `low` to `high`. The cosine transform mirrors a trace's ends."""
    frequency = np.arange(traces.shape[-1]) / (2 * traces.shape[-1])
    rise = np.interp(frequency, (LOW_STOP * low, low), (0, 1)) if low else 1
    fall = np.interp(frequency, (high, HIGH_STOP * high), (1, 0))
    response = np.sin(np.pi / 2 * rise * fall).astype(f32) ** 2
    spectrum = fft.dct(np.where(np.isfinite(traces), traces, f32(0)), overwrite_x=True)
    with np.errstate(invalid="ignore"):  # a wild sample spoils its own trace
        spectrum *= response
    return fft.idct(spectrum, overwrite_x=True)


def wavelet_reach(frequency: float) -> int:
    return math.ceil(_REACH * _SIGMA / frequency)


def magnitude(traces: np.ndarray, frequency: float) -> np.ndarray:
    """Of the transform with Morlet's wavelet, scaled so that a tone gives its own amplitude."""
    reach = wavelet_reach(frequency)
    periods = frequency * np.arange(-reach, reach + 1)
    bell = np.exp(-0.5 * (periods / _SIGMA) ** 2)
    bell /= bell.sum()
    wavelets = []
    for wave in (np.cos(2 * np.pi * periods), np.sin(2 * np.pi * periods)):
        wavelet = bell * (wave - bell @ wave)
        wavelets.append(wavelet / (wavelet @ wave))
    rows = np.ascontiguousarray(traces, f32).reshape(-1, traces.shape[-1])
    found = np.empty_like(rows)
    _magnitude(rows, np.array([*wavelets, bell], f32), found)
    return found.reshape(traces.shape)


@jit
def _magnitude(traces: np.ndarray, taps: np.ndarray, found: np.ndarray) -> None:
    """Near an end or a mute, the result is divided by the share of the bell that has data."""
    samples, count = traces.shape[1], taps.shape[1]
    padded = np.zeros((2, samples + count + _LANES), f32)  # the values, and where there are any
    values, is_live = padded[0, count // 2 :], padded[1, count // 2 :]
    lengths = np.empty(samples + _LANES, f32)
    for index in range(len(traces)):
        trace, target = traces[index], found[index]
        for k in range(samples):
            is_live[k] = np.isfinite(trace[k])
            values[k] = trace[k] if np.isfinite(trace[k]) else f32(0)
        for at in range(0, samples, _LANES):
            even = odd = share = _load_from(padded, padded.shape[1]) * f32(0)
            for tap in range(count):
                value = _load_from(padded, at + tap)
                even += taps[0, tap] * value
                odd += taps[1, tap] * value
                share += taps[2, tap] * _load_from(padded, padded.shape[1] + at + tap)
            # Squares of the parts themselves could overflow.
            size = vectors.magnitude(even) + vectors.magnitude(odd) + f32(1e-37)
            even, odd = even / size, odd / size
            store(lengths, at // _LANES, size * sqrt(even * even + odd * odd) / share)
        for k in range(samples):
            target[k] = lengths[k] if is_live[k] else f32(np.nan)
