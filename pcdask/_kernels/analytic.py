"""The analytic trace and what follows from it (Purves 2014). Time is the last axis."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import fft, ndimage

from pcdask._kernels.mutes import muted

f32 = np.float32
_CUT_SAMPLES = 2


def analytic(traces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The trace, with 0 for no-data, and its Hilbert transform."""
    real = np.where(np.isfinite(traces), traces, f32(0))
    spectrum = fft.rfft(real) * np.complex64(-1j)
    # Zero frequency and Nyquist are real, so they have no quadrature partner.
    spectrum[..., 0] = 0
    if real.shape[-1] % 2 == 0:
        spectrum[..., -1] = 0
    return real, fft.irfft(spectrum, real.shape[-1])


def rotate(real: np.ndarray, quadrature: np.ndarray, degrees: float) -> np.ndarray:
    cos, sin = (f32(round(part(np.radians(degrees)), 12)) for part in (np.cos, np.sin))
    return cos * real + sin * quadrature


def _phase_steps(real: np.ndarray, quadrature: np.ndarray) -> np.ndarray:
    steps = np.diff(np.arctan2(quadrature, real))
    return steps - f32(2 * np.pi) * np.rint(steps / f32(2 * np.pi))


def cycles_per_sample(real: np.ndarray, quadrature: np.ndarray) -> np.ndarray:
    """The central difference of the unwrapped phase."""
    if real.shape[-1] < 2:
        return np.zeros_like(real)
    steps = _phase_steps(real, quadrature)
    steps = np.concatenate([steps[..., :1], steps, steps[..., -1:]], axis=-1)
    return (steps[..., 1:] + steps[..., :-1]) / f32(4 * np.pi)


def _peaks(envelope: np.ndarray) -> np.ndarray:
    peaks = np.zeros(envelope.shape, bool)
    inner = envelope[..., 1:-1]
    peaks[..., 1:-1] = (inner > envelope[..., :-2]) & (inner >= envelope[..., 2:])
    return peaks


def phase_error(real: np.ndarray, quadrature: np.ndarray) -> np.ndarray:
    """At envelope peaks, the phase's distance from the nearer of 0 and pi; NaN elsewhere."""
    distance = np.arctan2(np.abs(quadrature), np.abs(real))
    return np.where(_peaks(np.hypot(real, quadrature)), distance, f32(np.nan))


def peak_rotations(
    traces: np.ndarray, windows: Sequence[slice], strength: float
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each window: the traces of the envelope peaks that reach `strength` of their trace's
    strongest one there, and the rotation at each, from -90 to 90 degrees.

    Each peak is placed between samples: at 30 Hz, the phase turns 43 degrees in 4 ms.
    """
    traces = traces.reshape(-1, traces.shape[-1])
    traces = np.where(muted(traces), f32(np.nan), traces)
    real, quadrature = analytic(traces)
    envelope = np.hypot(real, quadrature)
    # The cut at a mute's end makes a peak of its own.
    is_clear = ndimage.minimum_filter1d(np.isfinite(traces), 2 * _CUT_SAMPLES + 1)
    heights = envelope * (_peaks(envelope) & is_clear)
    steps = _phase_steps(real, quadrature)
    for window in windows:
        own = heights[:, window]
        trace, at = np.nonzero((own > 0) & (own >= strength * own.max(axis=1, keepdims=True)))
        at += window.start
        before, top, after = (envelope[trace, at + k] for k in (-1, 0, 1))
        offset = 0.5 * (before - after) / (before - 2 * top + after)
        phase = np.arctan2(quadrature[trace, at], real[trace, at])
        phase += offset * steps[trace, at - (offset < 0)]
        yield trace, (90 - np.degrees(phase)) % 180 - 90
