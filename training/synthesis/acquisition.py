"""A survey of a stored subsurface: its bins, its seabed, its gains and its gaps.

These are drawn anew each time that an example is used, which costs little beside making the rock.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.interpolate import CubicSpline

from pcdask._kernels.faults.resampling import autocorrelation, period_of
from pcdask._kernels.smoothing import smooth
from training.synthesis.examples import Shape
from training.synthesis.imaging import live_share
from training.synthesis.scene import Scene, ramp
from training.synthesis.slip import LABEL_SIGMA, RIDGE_POWER

_FINEST = 3.3  # traces to a stored bin
_WIDENING = 0.7  # a label's width grows with this power of that number, so its crest stays thin
_COARSE_SIGMA = 1.3  # traces added to a label's width, so that a grid of every second one holds it
_DECOY_WIDTH = 3  # traces on each side of a step in gain
Zoom = tuple[float, float, float]


def draw_zoom(rng: np.random.Generator, shape: Shape, fine_share: float) -> Zoom:
    """Traces to a stored bin along each lateral axis, and samples to a stored sample."""
    if rng.random() >= fine_share:
        return 1.0, 1.0, 1.0
    across = rng.uniform(1.25, _FINEST)
    along = across if rng.random() < 0.8 else max(across / 2, 1)
    down = rng.uniform(1, 1.4) if rng.random() < 0.3 else 1.0
    return 1.0 if shape[0] == 1 else along, across, down


@cache
def _spline(size: int) -> CubicSpline:
    return CubicSpline(np.arange(size), np.eye(size))


def _sampled(values: np.ndarray, places: list[np.ndarray]) -> np.ndarray:
    """`values` at `places` along each of the last three axes."""
    window = [
        slice(max(int(at[0]) - 3, 0), min(int(at[-1]) + 5, size))
        for at, size in zip(places, values.shape[-3:], strict=True)
    ]
    values = values[..., *window].astype(np.float32)
    for axis, at, part in zip((-3, -2, -1), places, window, strict=True):
        if not (at % 1).any():
            values = values.take(at.astype(int) - part.start, axis)
            continue
        weights = _spline(values.shape[axis])(at - part.start).astype(np.float32)
        weights[np.abs(weights) < 1e-5] = 0  # or their products would be denormal, and slow
        values = np.moveaxis(np.tensordot(weights, values, (1, axis)), 0, axis)
    return np.ascontiguousarray(values)


@dataclass(frozen=True)
class Survey:
    """Amplitudes with 0 for no-data, and the means to label any part of them."""

    amplitude: np.ndarray
    parts: np.ndarray  # as stored, in bytes
    places: list[np.ndarray]  # of each trace and sample among the stored ones
    zoom: float
    seen: np.ndarray  # 0 where there is no rock to see
    decoy: np.ndarray  # 1 on a seabed or a step in gain, which breaks the layers as a fault does

    def _labels(self, places: list[np.ndarray], sigma: float) -> np.ndarray:
        nearness, every, large = (_sampled(self.parts, places) / 255).clip(0, 1)
        large = np.minimum(large, every)  # the splines overshoot where two faults meet
        return np.stack([every, large]) * nearness ** np.float32(
            RIDGE_POWER * (LABEL_SIGMA * self.zoom / sigma) ** 2
        )

    @property
    def _sigma(self) -> float:
        return LABEL_SIGMA * self.zoom**_WIDENING

    def labels(self, region: tuple[slice, ...] = np.s_[:, :, :]) -> np.ndarray:
        """Of any fault, and of a large one."""
        places = [at[part] for at, part in zip(self.places, region, strict=True)]
        return self._labels(places, self._sigma) * self.seen[region]

    def coarse_labels(self, step: int) -> np.ndarray:
        """The same, in the middle of each cell of 2 x 2 traces and `step` samples."""
        places = [
            at if len(at) == 1 else at.reshape(-1, size).mean(axis=1)
            for at, size in zip(self.places, (2, 2, step), strict=True)
        ]
        labels = self._labels(places, math.hypot(self._sigma, _COARSE_SIGMA))
        return labels * self.seen[::2, ::2, ::step]


def _noise(scene: Scene) -> np.ndarray:
    """Of unit variance, in the wavelet's band, and unlike from trace to trace."""
    white = scene.rng.standard_normal(scene.shape, np.float32)
    narrow = smooth(white, (0, 0, scene.between(0.04, 0.16) * scene.period))
    noise = narrow - smooth(narrow, (0, 0, 0.3 * scene.period))
    return noise / noise.std()


def _across_a_line(scene: Scene) -> np.ndarray:
    """Each trace's distance from a line of any direction."""
    rows, cols, _ = scene.shape
    turn = scene.between(0, 2 * math.pi)
    if scene.is_section or scene.chance(0.2):
        turn = math.pi * scene.chance(0.5)
    y = np.arange(rows)[:, None, None] - scene.between(0.2, 0.8) * rows
    x = np.arange(cols)[:, None] - scene.between(0.2, 0.8) * cols
    return (y * math.sin(turn) + x * math.cos(turn)).astype(np.float32)


def _under_water(scene: Scene, image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The image cut off by a seabed or a mute that may be steep, and the samples below that."""
    slope = scene.scale(0.1 if scene.is_section else 0.35, 3) * _across_a_line(scene)
    slope = slope.clip(-scene.scale(8, 100), scene.scale(8, 100))
    width = scene.scale(3, 30)
    relief = scene.between(0, 0.8) ** 2 * width * scene.smooth_map(width)
    level = scene.between(0.15, 0.55) * scene.shape[2]
    below = np.arange(scene.shape[2], dtype=np.float32) - (level + slope + relief)
    rock = ramp(below, -scene.scale(0.01, 0.6) * scene.period, 0)
    image = image * rock
    if scene.chance(0.75):
        image += scene.scale(1e-3, 0.2) * (1 - rock) * _noise(scene)
    if scene.chance(0.7):
        phase = np.minimum((np.pi * below / scene.period) ** 2, 30)
        image += scene.sign() * scene.scale(0.7, 6) * (1 - 2 * phase) * np.exp(-phase)
    return image, below


def smeared(rng: np.random.Generator, amplitude: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """A stored example out of focus around its large faults, as wrong velocities leave it."""
    nearness, _, large = parts / np.float32(255)
    spread = rng.uniform(1.5, 3.8)  # bins
    ridge = smooth(large * nearness**2, (spread, spread, 0))
    # Smoothing lowers the ridge by about this factor.
    zone = ramp(ridge * math.hypot(spread, 1.25) / 1.4, 0.1, 0.5)
    blur = spread * rng.uniform(0.5, 1)
    amplitude = amplitude.astype(np.float32)
    amplitude += zone * (smooth(amplitude, (blur, blur, 0)) - amplitude)
    return amplitude * (1 - max(rng.uniform(-0.5, 0.7), 0) * zone)


def acquire(
    rng: np.random.Generator,
    amplitude: np.ndarray,
    parts: np.ndarray,
    zoom: Zoom,
    shape: Shape,
    merged_share: float,
) -> Survey:
    """A survey of `shape` over a random part of a stored example, on bins `zoom` times finer.

    With the chance `merged_share` it is two surveys, merged without matching their gains.
    """
    places = []
    for size, stored, factor in zip(shape, amplitude.shape, zoom, strict=True):
        steps = np.arange(size) / factor
        places.append(rng.integers(max(int(stored - steps[-1]), 1)) + steps)
    image = _sampled(amplitude, places)
    period = min(period_of(autocorrelation(image[::16, ::16])), 20)
    scene = Scene(rng, shape, period, (1, 1))
    image /= 1.25 * np.abs(image).mean()
    if zoom[1] > 1 and scene.chance(0.4):  # fine bins have noise of their own
        image += scene.scale(0.03, 0.5) * _noise(scene)
    live = live_share(scene)
    seen = ramp(live, 0, 0.3)
    decoy = np.zeros(shape, bool)
    if scene.chance(0.14 if scene.is_section else 0.22):
        image, below = _under_water(scene, image)
        seen *= ramp(below, -1, 1)
        decoy += np.abs(below) < period
    if scene.chance(merged_share):
        edge = _across_a_line(scene)
        winding = scene.between(-3, 3) ** 2 * scene.chance(0.4)
        edge = edge + winding * scene.smooth_map(15)
        decoy += np.abs(edge) < _DECOY_WIDTH
        image *= scene.scale(1.3, 8) ** ramp(edge, 0, scene.scale(0.05, 4))
    lateral = zoom[1] if scene.is_section else math.sqrt(zoom[0] * zoom[1])
    return Survey((image * live).astype(np.float32), parts, places, lateral, seen, decoy)
