"""A survey of a stored subsurface: its bins, its seabed, its gains and its gaps.

These are drawn anew each time that an example is used, which costs little beside making the rock.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import fft
from scipy.interpolate import CubicSpline

from pcdask._kernels.faults.resampling import autocorrelation, period_of
from pcdask._kernels.smoothing import smooth
from training.synthesis.examples import Shape
from training.synthesis.imaging import live_share
from training.synthesis.scene import Scene, ramp
from training.synthesis.slip import LABEL_SIGMA, LARGE, NEARLY_LARGE, RIDGE_POWER

_FINEST = 3.3  # traces to a stored bin
_WIDENING = 0.7  # a label's width grows with this power of that number, so its crest stays thin
_COARSE_SIGMA = 1.3  # traces added to a label's width, so that a grid of every second one holds it
_DECOY_WIDTH = 3  # traces on each side of a seam or a bad line
_LEAST_EVEN_THROW = 0.3  # periods; a smaller one is too like a seam's change of phase
# Shares of a throw that is spread, and where each begins, in widths from the middle.
_RAMP = ((0.1, -0.75), (0.3, -0.35), (0.5, -0.1), (0.7, 0.1), (0.9, 0.35), (1, 0.75))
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


def _weights(size: int, places: np.ndarray) -> np.ndarray:
    """A row for each place, which interpolates `size` values there."""
    weights = _spline(size)(places).astype(np.float32)
    weights[np.abs(weights) < 1e-5] = 0  # or their products would be denormal, and slow
    return np.asarray(weights)


def _as_slice(places: np.ndarray) -> slice:
    step = int(places[1] - places[0]) if len(places) > 1 else 1
    return slice(int(places[0]), int(places[-1]) + 1, step)


def _sampled(values: np.ndarray, places: list[np.ndarray]) -> np.ndarray:
    """`values` at `places` along each of the last three axes."""
    window = [
        slice(max(int(at[0]) - 3, 0), min(int(at[-1]) + 5, size))
        for at, size in zip(places, values.shape[-3:], strict=True)
    ]
    if not any((at % 1).any() for at in places):
        return values[..., *map(_as_slice, places)].astype(np.float32)
    values = values[..., *window].astype(np.float32)
    for axis, at, part in zip((-3, -2, -1), places, window, strict=True):
        if not (at % 1).any():
            values = values.take(at.astype(int) - part.start, axis)
            continue
        weights = _weights(values.shape[axis], at - part.start)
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
    decoy: np.ndarray  # 1 on a seabed, a seam or a bad line, which break the layers as a fault does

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


def _across_a_line(scene: Scene, on_grid: float = 0.2) -> np.ndarray:
    """Each trace's distance from a line, which has the chance `on_grid` of following the grid."""
    rows, cols, _ = scene.shape
    turn = scene.between(0, 2 * math.pi)
    if scene.is_section or scene.chance(on_grid):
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
    level = scene.between(0.15, 0.75) * scene.shape[2]
    below = np.arange(scene.shape[2], dtype=np.float32) - (level + slope + relief)
    rock = ramp(below, -scene.scale(0.01, 0.6) * scene.period, 0)
    image = image * rock
    rings = scene.chance(0.25)
    if rings:  # a filter's slow ringing, which is all that a silent part holds
        slow = scene.scale(1.5, 8) * scene.period
        ringing = np.cos(2 * np.pi * below / slow) * np.exp(-np.abs(below) / slow)
        image += scene.scale(1e-4, 1e-2) * ringing
    elif scene.chance(0.8):
        image += scene.scale(1e-3, 0.2) * (1 - rock) * _noise(scene)
    if rings or scene.chance(0.7):
        phase = np.minimum((np.pi * below / scene.period) ** 2, 30)
        image += scene.sign() * scene.scale(0.7, 6) * (1 - 2 * phase) * np.exp(-phase)
    return image, below


def _rephased(image: np.ndarray, turn: np.ndarray | float, shift: np.ndarray | float) -> np.ndarray:
    """With each trace's phase turned by so many radians, and moved down by so many samples."""
    samples = image.shape[2]
    size = fft.next_fast_len(samples + 16, True)
    angle = np.float32(turn - 2 * np.pi * fft.rfftfreq(size) * shift)
    spectrum = fft.rfft(image, size) * (np.cos(angle) + 1j * np.sin(angle))
    return fft.irfft(spectrum, size)[..., :samples]


def _merged(scene: Scene, image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two surveys that differ in gain, polarity or phase, and the traces beside their seam."""
    kind = scene.rng.choice(("gain", "polarity", "phase"), p=(0.28, 0.27, 0.45))
    edge = _across_a_line(scene, on_grid={"gain": 0.2, "polarity": 0.7, "phase": 0.9}[kind])
    if scene.chance(0.3 if kind == "gain" else 0.1):
        edge = edge + scene.between(-3, 3) ** 2 * scene.smooth_map(15)
    if kind == "polarity":
        image = np.where(edge > 0, -image, image)
    elif kind == "phase":
        image = np.where(
            edge > 0, _rephased(image, scene.sign() * scene.between(0.5, 2.6), 0), image
        )
    if kind == "gain" or scene.chance(0.3):
        image *= scene.scale(1.3, 8) ** ramp(edge, 0, scene.scale(0.05, 4))
    return image, np.abs(edge) < _DECOY_WIDTH


def _spoil_a_line(scene: Scene, image: np.ndarray) -> np.ndarray:
    """Reverses a line or two, or drowns them in noise. Returns the traces beside them."""
    axis = 1 if scene.is_section else scene.rng.integers(2)
    line = np.indices((*scene.shape[:2], 1))[axis]
    away = np.abs(line - scene.between(0.1, 0.9) * scene.shape[axis])
    is_bad = away < (0.5 if scene.chance(0.75) else scene.between(0.5, 2))
    if scene.chance(0.5):
        image *= np.where(is_bad, np.float32(-1), np.float32(1))
    else:
        noise = _noise(scene) if scene.chance(0.5) else scene.rng.standard_normal(scene.shape)
        spoilt = scene.between(0, 1) * image + scene.scale(0.5, 6) * noise
        np.copyto(image, spoilt, where=is_bad)
    return away < _DECOY_WIDTH


def _heaved(scene: Scene, image: np.ndarray) -> np.ndarray:
    """Swell lifts and drops whole traces, in a few trains of waves."""
    heave = np.zeros((*scene.shape[:2], 1))
    along = _across_a_line(scene)
    for _ in range(scene.rng.integers(1, 4)):
        length = scene.scale(5, 24)
        height = min(scene.between(0.1, 0.55), 0.055 * length) * min(scene.period, 10)
        phase = scene.between(0, 7) + scene.between(0, 1) * scene.smooth_map(2 * length)
        heave += height * np.sin(2 * np.pi * along / length + phase)
    return _rephased(image, 0, heave)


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


def stepped(
    rng: np.random.Generator, amplitude: np.ndarray, parts: np.ndarray, is_hard: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """A stored example, cut from end to end by a flat fault.

    A seam looks so too. Without these, a network takes every such fault for one. One that `is_hard`
    may follow the lines with one throw, as a seam does, or lean and be as smooth as swell.
    """
    period = _period(amplitude.astype(np.float32))
    scene = Scene(rng, amplitude.shape, period, (1, 1))
    samples = scene.shape[2]
    z = np.arange(samples)
    is_upright = scene.chance(0.6)
    grows = scene.chance(0.5)
    # Along a cube's lines, one small shift is a seam's.
    across = _across_a_line(scene, on_grid=0.6 * (is_upright and (grows or is_hard)))
    lean = 0 if is_upright else scene.sign() * scene.scale(0.02, 0.6)
    across = across + lean * (z - samples / 2)
    periods = scene.scale(0.2, 0.8) if scene.chance(0.7) else scene.scale(0.8, 4)
    if is_hard and is_upright and not grows:
        periods = max(periods, _LEAST_EVEN_THROW)
    throw = min(periods * period, samples / 2)
    shifts = throw * (1 + grows * scene.between(0.3, 0.7) * np.linspace(-1, 1, samples))
    shifts = scene.sign() * shifts
    width = scene.between(0, 2) if is_hard and abs(lean) > 0.08 and periods < 0.8 else 0  # bins
    unmoved = amplitude.astype(np.float32)
    for share, edge in _RAMP if width else ((1, 0),):
        # Beyond its ends, the example is mirrored.
        source = samples - 1 - np.abs(samples - 1 - np.abs(z + share * shifts))
        amplitude = np.where(
            across > edge * width, unmoved @ _weights(samples, source).T, amplitude
        )
    parts = np.where(across > 0, parts[..., np.rint(source).astype(int)], parts)
    nearness = np.maximum(1 - across**2 / (1 + lean**2) / (2 * RIDGE_POWER * LABEL_SIGMA**2), 0)
    size = np.clip((throw / period - NEARLY_LARGE) / (LARGE - NEARLY_LARGE), 0, 1)
    near = np.nonzero(nearness)
    old = parts[:, *near] / 255
    is_stronger = nearness[near] ** RIDGE_POWER > old[1] * old[0] ** RIDGE_POWER
    new = np.stack(np.broadcast_arrays(nearness[near], 1, size))
    parts[:, *near] = np.rint(255 * np.where(is_stronger, new, old))
    return amplitude, parts


def _period(image: np.ndarray) -> float:
    return min(period_of(autocorrelation(image[::16, ::16])), 20)


def acquire(
    rng: np.random.Generator,
    amplitude: np.ndarray,
    parts: np.ndarray,
    zoom: Zoom,
    shape: Shape,
    swell_share: float,
    seam_share: float = 0.2,
) -> Survey:
    """A survey of `shape` over a random part of a stored example, on bins `zoom` times finer.

    On the example's own bins it has swell, with the chance `swell_share`. A seam has its own.
    """
    places = []
    for size, stored, factor in zip(shape, amplitude.shape, zoom, strict=True):
        steps = np.arange(size) / factor
        places.append(rng.integers(max(int(stored - steps[-1]), 1)) + steps)
    image = _sampled(amplitude, places)
    period = _period(image)
    scene = Scene(rng, shape, period, (1, 1))
    image /= 1.25 * np.abs(image).mean()
    if zoom[1] > 1 and scene.chance(0.4):  # fine bins have noise of their own
        image += scene.scale(0.03, 0.5) * _noise(scene)
    live = live_share(scene)
    seen = ramp(live, 0, 0.3)
    decoy = np.zeros(shape, bool)
    if scene.chance(0.16):
        image, below = _under_water(scene, image)
        seen *= ramp(below, -1, 1)
        decoy += np.abs(below) < period
    if scene.chance(seam_share):
        image, beside = _merged(scene, image)
        decoy += beside
    if scene.chance(0.1):
        decoy += _spoil_a_line(scene, image)
    if zoom[1] == 1 and scene.chance(swell_share):
        image = _heaved(scene, image)
    lateral = zoom[1] if scene.is_section else math.sqrt(zoom[0] * zoom[1])
    return Survey((image * live).astype(np.float32), parts, places, lateral, seen, decoy)
