"""Layered rock: folded, faulted, eroded, and pierced by things that are not faults."""

import math
from dataclasses import dataclass
from functools import cache

import numba
import numpy as np
from scipy import fft

from training.synthesis.faults import draw_faults
from training.synthesis.scene import Scene, ramp
from training.synthesis.slip import Restored

_FINE = 8  # table entries in a sample
_AGES = 1024  # samples before the table repeats
_TEXTURE = 128  # cells along each side of the noise that all lateral change is cut from
_MAP_MARGIN = 40


@dataclass
class Rock:
    """What is to be imaged, and its faults."""

    reflectivity: np.ndarray
    label: np.ndarray
    places: Restored
    shadow: np.ndarray | float  # 1 where a large fault above spoils the image
    slope: tuple[float, float]  # of most layers, in samples a trace
    is_impedance: bool  # if so, the faults themselves reflect


@cache
def _texture() -> np.ndarray:
    """Periodic noise with features about four cells wide."""
    spectrum = fft.rfftn(np.random.default_rng(0).standard_normal((_TEXTURE,) * 3))
    f = fft.fftfreq(_TEXTURE)
    radius2 = f[:, None, None] ** 2 + f[:, None] ** 2 + f[: _TEXTURE // 2 + 1] ** 2
    noise = fft.irfftn(spectrum * np.exp(-2 * (1.6 * np.pi) ** 2 * radius2))
    return np.pad(noise / noise.std(), (0, 1), "wrap").astype(np.float32).ravel()


@numba.njit(fastmath=True, inline="always")
def _bilinear(flat: np.ndarray, at: int, row: int, column: int, u: float, v: float) -> float:
    a = flat[np.uint64(at)]
    b = flat[np.uint64(at + column)]
    c = flat[np.uint64(at + row)]
    d = flat[np.uint64(at + row + column)]
    near = a + v * (b - a)
    far = c + v * (d - c)
    return near + u * (far - near)


@numba.njit(fastmath=True, cache=True)
def _trilinear(
    texture: np.ndarray, matrix: np.ndarray, ys: np.ndarray, xs: np.ndarray, zs: np.ndarray
) -> np.ndarray:
    result = np.empty(ys.size, np.float32)
    side = _TEXTURE + 1
    for n in range(ys.size):
        u = matrix[0, 0] * ys[n] + matrix[0, 1] * xs[n] + matrix[0, 3]
        v = matrix[1, 0] * ys[n] + matrix[1, 1] * xs[n] + matrix[1, 3]
        w = matrix[2, 2] * zs[n] + matrix[2, 3]
        i = int(u) & (_TEXTURE - 1)
        j = int(v) & (_TEXTURE - 1)
        k = int(w) & (_TEXTURE - 1)
        u = u - np.floor(u)
        v = v - np.floor(v)
        w = w - np.floor(w)
        top = _bilinear(texture, (i * side + j) * side + k, side * side, side, u, v)
        bottom = _bilinear(texture, (i * side + j) * side + k + 1, side * side, side, u, v)
        result[n] = top + w * (bottom - top)
    return result


def variation(
    scene: Scene, y: np.ndarray, x: np.ndarray, z: np.ndarray, lateral: float, vertical: float
) -> np.ndarray:
    """Noise at any positions, correlated over about `lateral` bins and `vertical` samples."""
    turn = scene.between(0, math.pi)
    stretch = scene.scale(1, 2.5) ** 0.5
    cos = 1.6 * math.cos(turn) / lateral
    sin = 1.6 * math.sin(turn) / lateral
    matrix = np.zeros((3, 4), np.float32)
    matrix[:2, :2] = np.array([[cos, sin], [-sin, cos]]) * [[stretch], [1 / stretch]]
    matrix[2, 2] = 1.6 / vertical
    matrix[:, 3] = scene.rng.uniform(4096, 4096 + _TEXTURE, 3)
    return _trilinear(_texture(), matrix, y.ravel(), x.ravel(), z.ravel()).reshape(y.shape)


@numba.njit(fastmath=True, cache=True)
def _from_map(table: np.ndarray, ys: np.ndarray, xs: np.ndarray) -> np.ndarray:
    result = np.empty(ys.size, np.float32)
    flat = table.ravel()
    cols = table.shape[1]
    for n in range(ys.size):
        u = min(max(ys[n] + _MAP_MARGIN, 0), table.shape[0] - 1.001)
        v = min(max(xs[n] + _MAP_MARGIN, 0), table.shape[1] - 1.001)
        result[n] = _bilinear(
            flat, int(u) * cols + int(v), cols, 1, u - np.floor(u), v - np.floor(v)
        )
    return result


@numba.njit(fastmath=True, cache=True)
def _from_log(log: np.ndarray, ages: np.ndarray) -> np.ndarray:
    result = np.empty(ages.size, np.float32)
    for n in range(ages.size):
        place = (ages[n] + 4 * _AGES) * _FINE
        i = int(place)
        above = log[i % (_AGES * _FINE)]
        below = log[(i + 1) % (_AGES * _FINE)]
        result[n] = above + (place - i) * (below - above)
    return result


def _at_age(log: np.ndarray, age: np.ndarray) -> np.ndarray:
    return _from_log(log.astype(np.float32), age.ravel()).reshape(age.shape)


class _Maps:
    """Surfaces over the ground, wider than the example, since faults move rock into it."""

    def __init__(self, scene: Scene, places: Restored) -> None:
        self._scene = scene
        self._places = places
        self.shape = tuple(int(size) + 2 * _MAP_MARGIN for size in scene.extent)
        self.y, self.x = np.indices(self.shape, np.float32) - _MAP_MARGIN

    def read(self, table: np.ndarray) -> np.ndarray:
        y = self._places.y
        x = self._places.x
        return _from_map(table.astype(np.float32), y.ravel(), x.ravel()).reshape(y.shape)

    def slopes(self, table: np.ndarray) -> np.ndarray:
        """Along each lateral axis, at each trace."""
        scene = self._scene
        rows, cols = (
            (_MAP_MARGIN + step * np.arange(size)).astype(int)
            for size, step in zip(scene.shape[:2], scene.bins, strict=True)
        )
        return np.stack(np.gradient(table))[:, rows[:, None], cols].reshape(2, -1).astype(float)

    def relief(self, sigma: float) -> np.ndarray:
        """Noise whose slope is about 1."""
        return sigma * self._scene.smooth(self.shape, sigma, sigma)

    def plane(self, slope: np.ndarray) -> np.ndarray:
        extent = self._scene.extent
        return slope[0] * (self.y - extent[0] / 2) + slope[1] * (self.x - extent[1] / 2)

    def folds(self, steepness: float) -> np.ndarray:
        scene = self._scene
        broad = steepness * scene.between(0, 1) * self.relief(scene.between(12, 40))
        wrinkles = scene.between(0, 0.33) ** 3 * scene.period * self.relief(scene.between(1.2, 3))
        if scene.is_even:
            return broad
        return broad + scene.between(0, 0.6) ** 3 * self.relief(scene.between(3, 8)) + wrinkles / 2

    def flank(self, steepest: float) -> np.ndarray:
        """Layers that steepen beyond a hinge, up to a slope of `steepest`."""
        scene = self._scene
        turn = math.pi * scene.chance(0.5) + scene.between(0, math.pi) * (not scene.is_section)
        beyond = self.plane(np.array([math.sin(turn), math.cos(turn)]))
        beyond += scene.between(-0.3, 0.3) * max(scene.extent) + 0.3 * self.relief(25)
        width = scene.scale(3, 16)
        return scene.sign() * steepest * width * np.logaddexp(0, beyond / width)

    def distance_from_a_point(self, spill: float) -> np.ndarray:
        y, x = (
            self._scene.between(0, n) + self._scene.between(-spill, spill)
            for n in self._scene.extent
        )
        stretch = self._scene.scale(0.6, 1.6)
        return np.hypot((self.y - y) * stretch, (self.x - x) / stretch)

    def channel(self, width: float) -> np.ndarray:
        """1 along a meandering axis, and 0 beyond its banks."""
        scene = self._scene
        turn = self._scene.between(0, 2 * math.pi)
        offset = self.plane(np.array([math.cos(turn), math.sin(turn)])) + scene.between(-30, 30)
        offset += scene.between(0.2, 1.1) * self.relief(scene.between(6, 20))
        return np.clip(1 - np.abs(offset / width) ** scene.between(2, 6), 0, 1)


def _reflectivity_log(scene: Scene, is_impedance: bool) -> np.ndarray:
    """From dense and even to sparse and spiky, and band-limited so that sampling does not alias."""
    size = _AGES * _FINE
    spikes = scene.rng.standard_t(scene.rng.choice((2.5, 4, 30)), size).clip(-12, 12)
    spikes *= scene.rng.random(size) < scene.scale(0.08, 4) / _FINE
    f = fft.rfftfreq(size, 1 / _FINE)
    gain = np.exp(-((f / 0.42) ** 8))
    if is_impedance:
        gain /= np.hypot(f, 0.5 / scene.period)
    log = fft.irfft(fft.rfft(spikes) * gain)
    return log / log.std()


def _packages(scene: Scene, strength: float) -> np.ndarray:
    """A factor that changes from one group of layers to the next."""
    sigma = scene.between(0.7, 2.5) * scene.period * _FINE
    return np.exp(strength * scene.smooth((_AGES * _FINE,), sigma))


def _brightness(scene: Scene) -> np.ndarray:
    """The same with sharp ends, so that dim packages lie between bright ones."""
    gradual = _packages(scene, scene.between(0, 0.8))
    if scene.is_simple or scene.chance(0.4):
        return gradual
    is_dim = ramp(np.log(_packages(scene, 1)) + scene.between(-0.7, 0.7), -0.2, 0.2)
    return gradual * scene.scale(0.12, 0.6) ** is_dim


def _layers(
    scene: Scene, y: np.ndarray, x: np.ndarray, age: np.ndarray, is_impedance: bool
) -> np.ndarray:
    """Reflectors that swell, fade and roughen along their length."""
    bed = max(0.6, scene.period / 10)
    if scene.is_even and scene.chance(0.7):
        layers = _at_age(_reflectivity_log(scene, is_impedance), age)
        if scene.is_simple:
            return layers * _at_age(_packages(scene, scene.between(0, 1)), age)
        return layers * _at_age(_brightness(scene), age)
    rough = _at_age(_packages(scene, 0.7) * scene.scale(0.004, 0.05) * scene.period, age)
    age = age + rough.clip(0, 1.2) * variation(
        scene, y, x, age, scene.scale(2, 9), 0.6 * scene.period
    )
    if not scene.is_simple and scene.chance(0.55, on_section=0.15):
        # Wrinkles that a few reflectors share, as they would share a faint fault.
        width = scene.scale(1.5, 6)
        height = min(scene.scale(0.02, 0.12) * scene.period, 0.3 * width)
        wrinkles = variation(scene, y, x, age, width, scene.scale(0.6, 3) * scene.period)
        # Some are terraces, with short steps between them.
        age += height * (wrinkles.clip(-0.6, 0.6) * 1.6 if scene.chance(0.35) else wrinkles)
    layers = _at_age(_reflectivity_log(scene, is_impedance), age)
    patchy = _at_age(_packages(scene, 0.5) * min(scene.scale(0.15, 3), 1), age)
    layers += scene.between(0, 0.9) * patchy * variation(scene, y, x, age, scene.scale(5, 25), bed)
    layers += (
        scene.scale(0.03, 0.4) * patchy * variation(scene, y, x, age, scene.scale(1.2, 4), bed)
    )
    if not scene.is_simple and scene.chance(0.6, on_section=0.3):
        swell = variation(scene, y, x, age, scene.scale(3, 14), scene.scale(0.3, 2) * scene.period)
        layers *= np.exp(scene.between(0.15, 0.6) * swell)
    return layers * _at_age(_brightness(scene), age)


def _some_age(scene: Scene, age: np.ndarray) -> float:
    return float(age.flat[scene.rng.integers(age.size)])


def _thin_bed(distance: np.ndarray) -> np.ndarray:
    return np.exp(-np.minimum(distance**2, 30))


def _cut_channels(scene: Scene, maps: _Maps, age: np.ndarray) -> None:
    """Valleys filled with other layers, which sag as they compact."""
    for _ in range(scene.rng.poisson(0.7)):
        profile = maps.read(maps.channel(scene.scale(2, 16)))
        top = _some_age(scene, age)
        depth = scene.scale(0.2, 2) * scene.period
        inside = (age > top) & (age < top + depth * profile)
        age[inside] += scene.between(100, 400) - scene.between(0, 0.6) * depth * profile[inside]


def _crumple(scene: Scene, places: Restored, age: np.ndarray) -> None:
    """A package of slumped or hummocky layers, between even ones."""
    inside = scene.between(1, 3.5) * scene.period - np.abs(age - _some_age(scene, age))
    width = scene.scale(1.8, 5)
    folds = variation(scene, places.y, places.x, age, width, scene.scale(0.6, 2) * scene.period)
    height = min(scene.between(0.15, 0.5) * scene.period, 0.8 * width)
    age += height * ramp(inside, 0, scene.period) * folds


def _mix_chaos(
    scene: Scene, rock: Rock, places: Restored, share: np.ndarray, strength: float
) -> None:
    """Replace layers by rock without any, in which no fault can be seen."""
    chaos = variation(
        scene, places.y, places.x, places.z, scene.scale(1, 4), max(0.6, scene.period / 10)
    )
    rock.reflectivity += share * (strength * rock.reflectivity.std() * chaos - rock.reflectivity)
    rock.label *= ramp(share, 0.95, 0.7)


def _shadow(scene: Scene, places: Restored) -> np.ndarray:
    """Upright bands, under the places where a large fault cuts layers of unlike velocity."""
    contrast = np.exp(1.6 * scene.smooth(scene.shape[2:], scene.between(4, 14)))
    cast = np.cumsum(places.zone * contrast / contrast.mean(), axis=2) / scene.scale(12, 70)
    y, x = np.ogrid[: scene.shape[0], : scene.shape[1]]
    for _ in range(scene.rng.poisson(max(scene.extent) / 200)):  # of faults above the example
        turn = 0 if scene.is_section else scene.between(0, math.pi)
        across = (y - scene.between(0, len(y))) * math.sin(turn)
        across = across + (x - scene.between(0, x.size)) * math.cos(turn)
        across = across[..., None] + scene.between(0, 5) * scene.smooth_map(20)
        width = scene.scale(2.5, 12) * np.linspace(1, scene.between(1, 2), scene.shape[2])
        start = scene.between(-0.8, 0.6) * scene.shape[2]
        onset = ramp(np.arange(scene.shape[2]), start, start + scene.scale(20, 100))
        cast += scene.between(0.5, 2) * onset / (1 + np.square(np.square(across / width)))
    return (cast / (1 + cast)).astype(np.float32)


def _pull_up(scene: Scene, shadow: np.ndarray | float) -> np.ndarray:
    """In samples: false folds in the shadows, and ripples from the velocities above."""
    y, x, z = np.indices(scene.shape, np.float32)
    width = scene.scale(2, 7)
    ripples = variation(scene, y, x, z, width, scene.scale(20, 90))
    height = min(scene.scale(0.01, 0.1) * scene.period, 0.25 * width)
    height = height * (1 + scene.between(0, 2.5) * shadow)
    return scene.rng.normal(0, 0.55) * scene.period * shadow + height * ripples


def _structure(
    scene: Scene, maps: _Maps, slope: np.ndarray, steepness: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """The relief of the shallowest layers, that of the deepest, and that of any salt dome."""
    period = scene.period
    shallow = maps.plane(slope) + maps.folds(max(steepness, 0.2) / max(scene.bins))
    deep = shallow * scene.between(0.6, 1.4) + maps.folds(0.15)
    for _ in range(scene.rng.poisson(3) * scene.chance(0.15)):  # collapses and mounds
        radius = scene.between(3, 10)
        sag = np.exp(-((maps.distance_from_a_point(0) / radius) ** 2))
        deep += scene.sign() * scene.between(0.3, 1.2) * radius * sag
    if not scene.is_simple and scene.chance(0.4 if scene.is_even else 0.27, on_section=0.12):
        flank = maps.flank(scene.between(0.1, 0.38) * period / max(scene.bins))
        deep += flank
        shallow += scene.between(0.4, 1) * flank
    dome = None
    if scene.chance(0.16):
        radius = scene.between(20, 60)
        height = scene.between(30, 110)
        away = np.abs(maps.distance_from_a_point(25) + 0.15 * maps.relief(10))
        dome = height / (1 + (away / radius) ** scene.between(2.5, 5))
        deep += dome * min(scene.between(0.3, 0.9), period * radius / height / 4)
        shallow += dome * min(scene.between(0, 0.3), period * radius / height / 8)
    return shallow, deep, dome


def _break_and_erode(
    scene: Scene, places: Restored, maps: _Maps, slope: np.ndarray, slopes: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Undoes the faults. Returns the depth below any unconformity, and the age of its cover."""
    is_eroded = scene.chance(0.3) if scene.is_simple else scene.chance(0.4, on_section=0.2)
    # Most of a survey is quiet rock, so many scenes have no fault, or an unbroken cover.
    quiet = 0.8 if is_eroded else 0.25
    if scene.is_simple:
        quiet = 0.12
    elif scene.is_section:  # it holds few faults to learn from, even so
        quiet /= 2
    places.undo(draw_faults(scene, quiet), np.ones(scene.shape, bool), slopes)
    if not is_eroded:
        return None
    power, scatter, deepest, quiet = (1, 0.15, 0.7, 0.5) if scene.is_simple else (2, 0.1, 0.6, 0.15)
    tilt = slope * scene.between(0, 1) ** power + scene.rng.normal(0, scatter, 2)
    erosion = maps.plane(tilt) + maps.folds(0.3)
    valleys = scene.chance(0.4) * scene.between(3, 18) * maps.channel(scene.scale(5, 25))
    level = scene.between(0.2, deepest) * scene.shape[2]
    below = places.z + maps.read(erosion - valleys) - level
    cover_age = places.z + maps.read(erosion) * scene.between(0.2, 1) + 500
    places.undo(draw_faults(scene, quiet), below >= 0, slopes)
    return below, cover_age


def build(scene: Scene) -> Rock:
    places = Restored(scene)
    period = scene.period
    maps = _Maps(scene, places)
    # Layers steeper than half a period a trace are aliased.
    steepness = min(scene.rng.choice((0.08, 0.25, 0.7), p=(0.35, 0.4, 0.25)), period / 9)
    slope = scene.rng.normal(0, steepness, 2).clip(-period / 4, period / 4) / max(scene.bins)
    shallow, deep, dome = _structure(scene, maps, slope, steepness)
    # In a simple scene, even a fault that runs along the layers has a label.
    slopes = maps.slopes(np.zeros(maps.shape) if scene.is_simple else (shallow + deep) / 2)
    erosion = _break_and_erode(scene, places, maps, slope, slopes)
    depth = (places.z / scene.shape[2]).clip(-0.2, 1.2)
    age = places.z + maps.read(shallow) * (1 - depth) + maps.read(deep) * depth
    if scene.chance(0.2):  # a package of clinoforms
        inside = np.abs(age - _some_age(scene, age)) < scene.between(1, 3) * period
        age += inside * (200 + maps.read(maps.plane(scene.rng.normal(0, 0.3, 2)) + maps.folds(0.2)))
    if erosion:
        below, cover_age = erosion
        age = np.where(below < 0, cover_age, age)
    shadow: np.ndarray | float = 0.0
    if scene.setting == "basin":
        shadow = _shadow(scene, places)
        age += _pull_up(scene, shadow)
    elif scene.is_rough and scene.chance(0.35, on_section=0):
        age += _pull_up(scene, 0.0)
    if scene.is_rough and scene.chance(0.2, on_section=0.08):
        _crumple(scene, places, age)
    _cut_channels(scene, maps, age)

    is_impedance = scene.chance(0.3)
    layers = _layers(scene, places.y, places.x, age, is_impedance)
    steps = (float(slope[0] * scene.bins[0]), float(slope[1] * scene.bins[1]))
    rock = Rock(layers, places.label, places, shadow, steps, is_impedance)
    if erosion and not scene.is_simple and scene.chance(0.6):
        rock.reflectivity += scene.scale(1, 5) * layers.std() * _thin_bed(below)
    for _ in range(scene.rng.poisson(0.5)):  # sand bodies and bright spots, with sharp edges
        outline = maps.read(scene.smooth(maps.shape, *[scene.between(5, 16)] * 2)) > scene.between(
            0, 1
        )
        thin = _thin_bed((age - _some_age(scene, age)) / scene.between(0.7, 1.5))
        rock.reflectivity += scene.rng.normal(0, 3) * layers.std() * outline * thin
    if scene.chance(0.3):  # large faults as zones of crushed rock
        label = rock.label.copy()
        share = scene.between(0.4, 1) * ramp(places.damage, 0.2, 0.8)
        _mix_chaos(scene, rock, places, share, scene.scale(0.4, 1.2))
        rock.label = label
    if scene.chance(0.22):  # a slump
        inside = scene.between(0.7, 3) * period - np.abs(age - _some_age(scene, age))
        share = scene.between(0.5, 1) * ramp(inside, -2, 2)
        _mix_chaos(scene, rock, places, share, scene.scale(0.2, 1.2))
    if scene.chance(0.08):  # a gas chimney
        share = maps.read(np.exp(-((maps.distance_from_a_point(0) / scene.between(4, 16)) ** 2)))
        _mix_chaos(scene, rock, places, scene.between(0.6, 1) * share, scene.scale(0.1, 0.6))
    if dome is not None and scene.chance(0.8):  # the salt itself, under a bright top
        into = (
            places.z
            + maps.read(dome + 0.3 * maps.relief(5))
            - scene.between(0.8, 1.3) * scene.shape[2]
        )
        _mix_chaos(scene, rock, places, ramp(into, -1, 1), scene.scale(0.1, 0.8))
        rock.reflectivity += scene.between(0, 5) * layers.std() * _thin_bed(into / 1.7)
    return rock
