"""What the seeds lie on: its period, its phase and its waveform."""

import math
import warnings
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from pcdask._errors import PcdaskWarning
from pcdask._kernels import analytic
from pcdask._kernels.faults.resampling import autocorrelation
from pcdask._kernels.mutes import muted
from pcdask._kernels.surfaces.growth import Event
from pcdask._regions import grown, relative
from pcdask._store.derived import Workers
from pcdask._structure.tracking.seeds import Seeds
from pcdask._structure.tracking.slab import Slab

# The instantaneous phase of each, in degrees.
EVENTS = {"peak": 0, "falling": 90, "trough": 180, "rising": -90}
_PROBED = 12  # seeds, around which the period is measured
_PROBE = (2, 2, 64)
_PERIODS = (5.0, 48.0)  # samples, at least and at most
_WINDOW = 1.5  # periods each way, over which traces are compared
_OPPOSITE = 135  # degrees
_ON_EVENT = 25  # degrees; a seed that is rounded to a sample is this far off


class Wavelet(NamedTuple):
    """The size of the data around the seeds."""

    period: float  # in samples
    amplitude: float

    @property
    def half_window(self) -> int:
        return round(_WINDOW * self.period)

    @property
    def search(self) -> int:
        return round(self.period / 4 + 0.01)

    @classmethod
    def around(cls, seeds: Seeds, workers: Workers) -> "Wavelet":
        shape = workers.grid.geometry.shape
        chosen = np.unique(np.linspace(0, len(seeds.z) - 1, _PROBED).astype(int))
        points = np.column_stack([seeds.cells, np.rint(seeds.z)]).astype(int)[chosen]
        cells = [tuple(slice(n, n + 1) for n in point) for point in points.tolist()]
        regions = [grown(cell, _PROBE, shape) for cell in cells]
        probes = [np.where(muted(each), np.nan, each) for each in workers.sample(regions)]
        is_dead = np.zeros(len(seeds.z), bool)
        for n, probe, cell, region in zip(chosen, probes, cells, regions, strict=True):
            is_dead[n] = np.isnan(probe[relative(cell, region)]).all()
        refuse_dead(seeds, is_dead)
        correlation = np.sum([autocorrelation(probe) for probe in probes], axis=0)
        # Twice the lag of the first trough. The first zero is late where the band is wide.
        troughs = np.flatnonzero((np.diff(correlation) > 0) & (correlation[:-1] < 0))
        period = 2 * troughs[0] if len(troughs) else np.inf
        level = np.median([np.nanstd(probe, dtype=float) for probe in probes])
        return cls(float(np.clip(period, *_PERIODS)), float(level) or 1)


def refuse_dead(seeds: Seeds, is_dead: np.ndarray) -> None:
    seeds.refuse(is_dead, "that is in a mute, or on a trace with no data. Move or remove it")


def _wrapped(degrees: np.ndarray) -> np.ndarray:
    return (degrees + 180) % 360 - 180


def _at(windows: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Each window's values at some distances from its middle."""
    rows = np.broadcast_to(np.arange(len(windows))[:, None], offsets.shape)
    return ndimage.map_coordinates(windows, [rows, offsets + windows.shape[1] // 2], order=1)


def event_of(seeds: Seeds, slab: Slab, wavelet: Wavelet, name: str) -> tuple[Event, np.ndarray]:
    """Also each seed's z on that event."""
    half = wavelet.half_window
    middles = np.rint(seeds.z).astype(int)
    windows = slab.windows(np.column_stack([seeds.cells, middles]), half + wavelet.search + 2)
    refuse_dead(seeds, np.isnan(windows[:, windows.shape[1] // 2]))
    windows = np.nan_to_num(windows)
    real, quadrature = analytic.analytic(windows * np.hanning(windows.shape[1]).astype("f4"))
    offsets = (seeds.z - middles)[:, None]
    phases = np.degrees(np.arctan2(_at(quadrature, offsets), _at(real, offsets)))[:, 0]
    mean = np.degrees(np.angle(np.exp(1j * np.radians(phases)).sum()))
    if name == "auto":
        # Several seeds measure their phase better than one, and need less benefit of the doubt.
        doubt = _ON_EVENT / math.sqrt(len(phases))
        name = next((k for k, each in EVENTS.items() if abs(_wrapped(mean - each)) < doubt), "")
    off = _wrapped(phases - (EVENTS[name] if name else mean))
    is_stray = np.abs(off) > _OPPOSITE
    if is_stray.any():
        warnings.warn(
            f"The polarity is the opposite of the horizon's at {seeds.named(is_stray)}. It is "
            "tracked from there as given, so check that this is the same event.",
            PcdaskWarning,
            stacklevel=2,
        )
    offsets -= np.where(is_stray, 0, off.clip(-90, 90) / 360 * wavelet.period)[:, None]
    away = np.arange(-half, half + 1)
    waveform = _at(windows, offsets + away)[~is_stray | is_stray.all()].mean(axis=0)
    # The event itself counts most, and the layers around it tell one cycle from the next.
    taper = (
        np.exp(-2 * (away / wavelet.period) ** 2) + np.cos(math.pi * away / (2 * half + 2)) ** 2 / 2
    )
    event = Event(waveform.astype("f4"), taper.astype("f4"), wavelet.period, wavelet.search)
    return event, (middles + offsets[:, 0]).clip(0, slab.shape[2] - 1)


def snapped(z: np.ndarray, slab: Slab, wavelet: Wavelet, name: str) -> np.ndarray:
    """Each pick on the named event, where there is one within a fifth of a period."""
    reach = math.ceil(wavelet.period / 5) + 1
    found = z.copy()
    for row, line in enumerate(z):  # one at a time, to keep the windows small
        cols = np.flatnonzero(np.isfinite(line))
        middles = np.rint(line[cols]).astype(int)
        curve = slab.windows(np.column_stack([np.full(len(cols), row), cols, middles]), reach)
        places = middles[:, None] + np.arange(-reach, reach + 1.0)
        if name in ("peak", "trough"):  # its slope crosses zero
            curve, places = np.diff(curve), places[:, 1:] - 0.5
        curve = -curve if name in ("trough", "rising") else curve
        above, below = curve[:, :-1], curve[:, 1:]
        is_event = (above > 0) & (below <= 0)
        moves = (
            places[:, :-1] + above / np.where(is_event, above - below, np.nan) - line[cols, None]
        )
        nearest = np.nan_to_num(np.abs(moves), nan=np.inf).argmin(axis=1)
        move = moves[np.arange(len(cols)), nearest]
        found[row, cols] += np.where(np.abs(move) <= wavelet.period / 5, move, 0)
    return found
