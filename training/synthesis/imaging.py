"""From rock to a migrated image, with its blur, its noise and the marks of its processing."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from pcdask._kernels.smoothing import smooth
from training.synthesis.geology import Rock, variation
from training.synthesis.scene import Scene, ramp


@dataclass(frozen=True)
class _Noise:
    """Shares of the scenes, and the least and the most noise beside a usual reflector."""

    raw_share: float  # stacks that nobody has filtered
    raw: tuple[float, float]
    filtered: tuple[float, float]
    multiples_share: float
    multiples: tuple[float, float]


_SIMPLE_NOISE = _Noise(0.25, (0.12, 1.5), (0.04, 1.0), 0.2, (0.1, 0.45))
_NOISE = _Noise(0.18, (0.1, 1.2), (0.04, 0.8), 0.3, (0.1, 0.6))


def _wavelet(scene: Scene, f: np.ndarray) -> np.ndarray:
    """An amplitude spectrum whose mean frequency is near 1 / period."""
    ratio = f * scene.period
    if not scene.is_simple and scene.chance(0.08):  # a narrow band, which rings
        return np.exp(-(((ratio - 1) / scene.between(0.25, 0.6)) ** 2))
    if scene.chance(0.5):  # Ricker, and broader
        return (ratio**2 * np.exp(1 - ratio**2)) ** scene.between(0.45, 1.1)
    low = scene.between(0.12, 0.5) if scene.is_simple else scene.scale(0.08, 0.5)
    high = scene.between(1.4, 2)
    band = ratio**2 / np.hypot(low**2, ratio**2) * np.exp(-((ratio / high) ** scene.between(3, 10)))
    return band * np.exp(-ratio * scene.between(0, 0.7))


def _lateral_blur(scene: Scene, ky: np.ndarray, kx: np.ndarray, sigma: float) -> np.ndarray:
    along, across = (sigma * scene.between(0.7, 1.3) / step for step in scene.bins)
    return np.exp(-2 * math.pi**2 * ((ky * along) ** 2 + (kx * across) ** 2))


def _unit_power(power: np.ndarray) -> np.ndarray:
    return power / (power.mean() + 1e-20)


def _with_spectrum(scene: Scene, spectrum: np.ndarray) -> np.ndarray:
    """Noise of unit variance."""
    white = scene.rng.standard_normal((*spectrum.shape, 2), np.float32).view(np.complex64)[..., 0]
    noise = fft.irfftn(white * spectrum, scene.shape)
    return noise / noise.std()


def _noise(
    scene: Scene, wavelet: np.ndarray, ky: np.ndarray, kx: np.ndarray, f: np.ndarray, raw: bool
) -> np.ndarray:
    """Of unit variance: a mix of blurred, trace-to-trace and steeply dipping noise."""
    blurred = _lateral_blur(scene, ky, kx, scene.between(0, 1.7)) * wavelet
    broad = wavelet ** max(scene.between(-0.9 if scene.is_even else -0.3, 0.9), 0) * np.ones_like(
        ky * kx
    )
    power = _unit_power(blurred**2) + scene.scale(*((1, 30) if raw else (0.003, 1))) * _unit_power(
        broad**2
    )
    # Migration smiles and diffraction tails.
    fans = 0.8 if scene.is_simple else 1.2
    for _ in range(scene.rng.poisson(0.15 if scene.is_even else fans)):
        p, q = scene.rng.uniform(-1, 1, 2) * scene.period / 3.5
        fan = _lateral_blur(
            scene, (ky + p * f) * (not scene.is_section), kx + q * f, scene.between(2, 7)
        )
        power += scene.scale(0.1, 1.5) * _unit_power((fan * wavelet) ** 2)
    return _with_spectrum(scene, np.sqrt(power))


def _crossing_noise(
    scene: Scene, wavelet: np.ndarray, ky: np.ndarray, kx: np.ndarray, f: np.ndarray
) -> np.ndarray:
    """Of unit variance: steep events that cross each other, as migration spreads them in cones."""
    ky = ky * (not scene.is_section)
    radius = np.hypot(ky, kx)
    slope = scene.between(0.07, 0.3) * scene.period  # in samples a trace
    width = scene.scale(0.015, 0.06)
    cone = np.exp(-np.minimum(((radius - slope * f) / width) ** 2, 30))
    # They are stronger in some directions than in others.
    turn = np.arctan2(ky, kx) - scene.between(0, 2 * math.pi)
    cone *= np.exp(scene.between(0, 2) * np.cos(2 * turn) + scene.between(0, 0.7) * np.cos(turn))
    return _with_spectrum(scene, cone * wavelet)


def _add_footprint(scene: Scene, image: np.ndarray) -> np.ndarray:
    """Stripes, and the seams of merged surveys: shifts and gains that follow the grid."""
    rows, cols = scene.shape[:2]
    shift, gain = np.zeros((2, rows, cols, 1), np.float32)
    for size, shape in ((rows, (-1, 1, 1)), (cols, (1, -1, 1))):
        line = np.arange(size).reshape(shape)
        if size > 1 and scene.chance(0.3):
            stripes = np.sin(line * scene.between(0.5, 3)) * scene.between(0, 1.3)
            stripes = stripes + scene.rng.standard_normal(line.shape)
            shift += scene.scale(0.002, 0.022) * scene.period * stripes
            gain += scene.between(0, 0.1) * scene.rng.permutation(stripes.ravel()).reshape(shape)
        seams = 0.15 if scene.is_section else 0.6 if scene.setting == "aligned" else 0.25
        for _ in range(scene.rng.poisson(seams) * (size > 1)):
            start = scene.between(0, size)
            beyond = ramp(line, start, start + scene.scale(0.5, 3))
            beyond *= line < start + (scene.between(1, 8) if scene.chance(0.35) else size)
            # One section cannot tell a large seam from a vertical fault.
            largest = 0.07 if scene.is_section else 0.25
            shifts = (0.06, 0.4) if scene.setting == "aligned" else (0.015, largest)
            shift += scene.sign() * scene.scale(*shifts) * scene.period * beyond
            gain += scene.rng.normal(0, 0.25) * beyond
    if scene.chance(0.2):
        shift += scene.scale(0.003, 0.03) * scene.period * scene.rng.standard_normal(shift.shape)
    if not shift.any():
        return image
    turn = (2 * np.pi * fft.rfftfreq(scene.shape[2]).astype(np.float32)) * shift
    return fft.irfft(fft.rfft(image) * (np.cos(turn) + 1j * np.sin(turn)), scene.shape[2]) * np.exp(
        gain
    )


def _median_filtered(image: np.ndarray, reach: int) -> np.ndarray:
    """It sharpens the edges of noise as well as those of faults, and leaves blocky layers."""
    for axis in (0, 1):
        for step in range(reach, 0, -1):
            before = np.roll(image, step, axis)
            after = np.roll(image, -step, axis)
            image = np.clip(image, np.minimum(before, after), np.maximum(before, after))
    return image


def _absorbed(scene: Scene, image: np.ndarray) -> np.ndarray:
    """With frequency, and so lateral resolution, that falls with depth."""
    lateral = scene.between(0.3, 2)
    deep = smooth(image, (lateral, lateral, scene.between(0.05, 0.22) * scene.period))
    deep *= (image.std() / deep.std()) ** 0.7
    start = scene.between(-0.2, 0.7) * scene.shape[2]
    share = ramp(np.arange(scene.shape[2]), start, start + scene.scale(60, 300))
    return image + share * (deep - image)


def migrate(scene: Scene, rock: Rock) -> np.ndarray:
    """The image wraps round at its faces, so its margins are of no use."""
    ky, kx, f = (
        k.astype(np.float32)
        for k in np.ix_(*map(fft.fftfreq, scene.shape[:2]), fft.rfftfreq(scene.shape[2]))
    )
    damaged = scene.chance(0.5)
    reflectivity = rock.reflectivity * (1 - damaged * scene.between(0, 0.75) * rock.places.damage)
    if scene.setting == "basin":
        reflectivity *= 1 - scene.between(0.2, 0.95) * scene.chance(0.85) * rock.places.zone
        reflectivity *= 1 - scene.between(0, 0.95) * rock.shadow
    wavelet = _wavelet(scene, f).astype(np.float32)
    # Migration keeps a cone of dips around the layers', so low frequencies are smeared most.
    off_y = (ky - rock.slope[0] * f) * (not scene.is_section)
    off_x = kx - rock.slope[1] * f
    response = wavelet * _lateral_blur(scene, off_y, off_x, 1.4 * scene.between(0, 1) ** 1.6)
    if scene.is_even and scene.chance(0.75):
        response = wavelet * np.ones_like(ky * kx)
    elif scene.chance(0.6):
        widest = scene.scale(0.13, 0.6) * scene.period * (f + 0.15 / scene.period)
        response /= (
            1 + (((off_y / scene.bins[0]) ** 2 + (off_x / scene.bins[1]) ** 2) / widest**2) ** 2
        )
    if rock.is_impedance:
        response *= np.hypot(f, 0.5 / scene.period)
    phase = np.complex64(np.exp(1j * scene.between(-math.pi, math.pi)))
    image = fft.irfftn(fft.rfftn(reflectivity.astype(np.float32)) * response * phase, scene.shape)
    # Noise is set against the usual reflector, not against the few bright ones.
    image /= 1.25 * np.abs(image).mean()

    y, x, z = np.indices(scene.shape, np.float32)
    noise = _SIMPLE_NOISE if scene.is_simple else _NOISE
    raw = scene.chance(0.8 if scene.is_even else noise.raw_share)
    level = scene.scale(*(noise.raw if raw else noise.filtered)) * np.exp(
        scene.between(0, 0.5) * variation(scene, y, x, z, 18, 22)
    )
    level *= 1 + damaged * scene.between(0, 1.5) * rock.places.damage
    if scene.setting == "basin":
        image = _absorbed(scene, image)
        level = 0.7 * np.minimum(level, 0.8) * scene.scale(1, 4) ** (z / scene.shape[2] - 0.4)
        level += scene.between(0, 0.5) * rock.shadow + scene.between(0, 0.3) * rock.places.zone
    image += level * _noise(scene, wavelet, ky, kx, f, raw)
    if scene.is_rough and scene.chance(0.4, on_section=0.15):
        patches = np.exp(scene.between(0.1, 0.5) * variation(scene, y, x, z, 12, 20))
        image += scene.scale(0.15, 0.9) * patches * _crossing_noise(scene, wavelet, ky, kx, f)
    if scene.chance(noise.multiples_share):  # multiples, which run through faults unbroken
        tilted = z + scene.rng.normal(0, 0.2) * y + scene.rng.normal(0, 0.2) * x
        ghost = variation(scene, y, x, tilted, 30 if scene.is_simple else scene.scale(6, 40), 0.7)
        ghost = fft.irfft(fft.rfft(ghost) * wavelet, scene.shape[2])
        image += scene.between(*noise.multiples) * ghost / ghost.std()
    image = _add_footprint(scene, image)
    if scene.is_rough and scene.chance(0.2):  # a filter against noise leaves smooth noise
        mixing = scene.between(0.5, 1.1)
        image = smooth(image.astype(np.float32), (mixing * (not scene.is_section), mixing, 0))
    if scene.is_simple:
        image = _median_filtered(image, 1) if scene.chance(0.12) else image
    elif scene.chance(0.1 if scene.is_even else 0.3, on_section=0.12):
        image = _median_filtered(image, scene.rng.integers(1, 3))
    if scene.chance(0.3):
        limit = np.quantile(np.abs(image[::3, ::3]), scene.between(0.93, 1))
        image = image.clip(-limit, limit)
    if scene.chance(0.02):  # water, or basement
        rock.label[...] = 0
        return _noise(scene, wavelet, ky, kx, f, raw)
    return image


def live_share(scene: Scene) -> np.ndarray:
    """1 on live data and 0 in mutes, holes and beyond a ragged outline."""
    rows, cols, samples = scene.shape
    live = np.ones(scene.shape, np.float32)
    y, x, z = np.ogrid[:rows, :cols, :samples]
    if scene.chance(0.14):
        turn = (
            scene.rng.choice((0, math.pi / 2)) if scene.chance(0.3) else scene.between(0, math.pi)
        )
        inside = (y - rows / 2) * math.sin(turn) + (x - cols / 2) * math.cos(turn)
        inside = scene.sign() * inside + scene.between(0, 8) * scene.smooth_map(
            scene.scale(1.5, 12)
        )
        live *= inside > -scene.between(0, 0.4) * cols
    if scene.chance(0.08):
        live *= scene.smooth_map(scene.scale(0.3, 6)) < scene.between(1, 2.5)
    for size, line in ((rows, y), (cols, x)):
        if size > 1 and scene.chance(0.05):
            live *= np.abs(line - scene.between(0, size)) > scene.between(0.5, 3)
    if scene.chance(0.12):
        top = scene.between(0, 0.35) * samples + scene.scale(1, 14) * scene.smooth_map(
            scene.scale(1, 20)
        )
        if scene.chance(0.4):
            top = np.round(top / 12) * 12
        mute = ramp(z - top, 0, scene.scale(0.5, 12))
        live *= mute if scene.chance(0.75) else mute[..., ::-1]
    return live
