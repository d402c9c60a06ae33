"""Find acquisition footprint, and remove it. Cubes are (sample, inline, crossline)."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from pcdask._kernels.conditioning import layers
from pcdask._kernels.gain import scaled, with_safe_gain
from pcdask._kernels.smoothing import correlate, gaussian, ratio, reach, smooth

f32 = np.float32
LONGEST_PERIOD = 20  # traces; anything longer cannot be told from geology within `_WAVE_SIGMA`
_WAVE_SIGMA = 14.0  # traces, over which a regular stripe's strength and phase are steady
_LINE_SIGMA = 8.0  # traces, along which an irregular one is
_ACROSS_SIGMA = 3.0  # traces, over which the share of them that lasts so is measured
_GEOLOGY, _STRIPED = 0.1, 0.3  # that share, where nothing is taken out and where all is
_GAIN_SIGMA = 4.0  # samples, over which a gain is
IRREGULAR_PERIODS = (3, 5, 7, 9)  # each is the number of lines whose median is taken
_LARGEST_GAIN = 1.0  # as a logarithm
_STANDING_SAMPLES = 16  # over which stripes must stay in place
_STANDING = 0.6  # the share of their power that must
_PROMINENCE = 4.0  # of a regular stripe's power, over any around it in the spectrum
_RING = 3.5  # cells of the spectrum, at which that is looked for: beyond the taper's main lobe
_RIDGE, _GAIN_RIDGE = 3.0, 12.0  # the same for irregular stripes, over what is beside their axis
_SHARED = 0.05  # of their power, which must be in both corners
_QUORUM = 1 / 6  # of the probes, which must show those
_LEAST_LINES = 100  # on fewer, a few straight faults look like irregular stripes
_FLANK = 0.07  # cycles a trace
_FAINTEST = 1e-4  # of the whole power
_MOST_WAVES = 6


class Stripes(NamedTuple):
    """One set of parallel stripes."""

    period: float  # in traces, square to them
    direction: float  # degrees: 0 if each runs along an inline, and 90 if along a crossline
    is_irregular: bool = False  # if so, they follow the lines, and `period` is their longest
    is_gain: bool = False  # if so, nothing was added, and layers of that period are left alone

    @property
    def wavenumbers(self) -> tuple[float, float]:
        turn = math.radians(self.direction)
        return round(math.cos(turn), 9) / self.period, round(math.sin(turn), 9) / self.period


def halo() -> tuple[int, int]:
    """In traces and in samples."""
    lateral = reach(_WAVE_SIGMA) + reach(_LINE_SIGMA)
    return lateral, layers.median_reach(IRREGULAR_PERIODS[-1] // 2)[1] + 2 * reach(_GAIN_SIGMA)


def _log_level(values: np.ndarray, live: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The logarithm of the RMS around each sample, and where there is one."""
    sigmas = (_GAIN_SIGMA, 0, 0)
    energy = ratio(smooth(values * values, sigmas), smooth(live, sigmas))
    weights = live * (energy > 0)
    return np.log(energy, out=energy, where=energy > 0) * weights / 2, weights


def spectra(cube: np.ndarray) -> np.ndarray:
    """The `_spectra` of the slices, and those of their level."""
    live = np.isfinite(cube).astype(f32)
    values = np.nan_to_num(scaled(cube))
    level, weights = _log_level(values, live)
    # At the ends, the level still shows the layers.
    inner = slice(end := min(reach(_GAIN_SIGMA), len(cube) // 3), len(cube) - end)
    # Each probe has the same say, however bright it is.
    values /= np.sqrt(max(float(np.mean(values * values, dtype=float)), 1e-30))
    return np.array(
        [_spectra(values, live, _RIDGE), _spectra(level[inner], weights[inner], _GAIN_RIDGE)]
    )


def _spectra(values: np.ndarray, weights: np.ndarray, least: float) -> list[np.ndarray]:
    """The power, the part of it that stands still, and this probe's votes for irregular stripes.

    A dipping layer is a wave that travels from slice to slice, so its phases cancel. Irregular
    stripes are often in a part of a survey only, and would be lost in the sum of the powers.
    """
    shape = values.shape[1:]

    def squares(*tapers: np.ndarray) -> np.ndarray:
        own = weights * np.outer(*tapers).astype(f32)
        mean = ratio((values * own).sum((1, 2)), own.sum((1, 2)))
        scale = max(float((own * own).sum()) * math.prod(shape), 1e-30)
        return fft.fft2((values - mean[:, None, None]) * own) ** 2 / scale

    whole = squares(*(np.hanning(size + 2)[1:-1] for size in shape))
    groups = np.array_split(whole, max(1, len(values) // _STANDING_SAMPLES))
    halves = [np.pad(np.hanning(n // 2 + 2)[1:-1], (0, n - n // 2)) for n in shape]
    corners = (squares(*(half[::way] for half in halves)) for way in (1, -1))
    standing = np.sum([np.abs(group.sum(axis=0)) for group in groups], axis=0)
    shared = np.minimum(*(np.abs(corner).sum(axis=0) for corner in corners))
    votes = np.zeros(shape)  # by axis and period; the first column counts the probes
    for axis in (0, 1) if min(shape) >= _LEAST_LINES else ():
        votes[axis, 0] = 1
        # A fault along a line makes a ridge too, but it cannot cross opposite corners.
        is_shown = (_ridge(standing, axis) > least) & (_ridge(shared, axis) > least / 2)
        corner, middle = (np.median(each.take(0, 1 - axis)) for each in (shared, standing))
        votes[axis, IRREGULAR_PERIODS] = is_shown & (corner > _SHARED * middle)
    return [np.abs(whole).sum(axis=0), standing, votes]


def stripes_in(found: np.ndarray) -> list[Stripes]:
    """From the sum of some `spectra`."""
    regular: list[Stripes] = []
    for is_gain, (power, standing, _) in zip((False, True), found, strict=True):
        for wave in _peaks(power, standing):
            known = [sign * np.array(each.wavenumbers) for each in regular for sign in (-1, 1)]
            # The filter for one takes out whatever is this near it.
            if all(np.hypot(*((wave - k + 0.5) % 1 - 0.5)) > 0.4 / _WAVE_SIGMA for k in known):
                direction = round(math.degrees(math.atan2(wave[1], wave[0])), 1) % 180
                regular.append(Stripes(round(1 / math.hypot(*wave), 2), direction, False, is_gain))
    irregular = []
    for axis, votes in enumerate(found[:, 2, :2].max(axis=0)):
        periods = [n for n, count in enumerate(votes) if n and count >= max(_QUORUM * votes[0], 1)]
        # Regular stripes along the same lines are enough to raise a few of the bands.
        has_regular = any(abs(each.wavenumbers[1 - axis]) < _FLANK / 2 for each in regular)
        if len(periods) >= (len(IRREGULAR_PERIODS) if has_regular else 1):
            irregular.append(Stripes(periods[-1], 90 * axis, is_irregular=True))
    return regular[:_MOST_WAVES] + irregular


def _whitened(power: np.ndarray) -> np.ndarray:
    """The spectrum falls steeply, so each ring of it is divided by its median."""
    radius = np.hypot(*np.meshgrid(*map(fft.fftfreq, power.shape), indexing="ij"))
    rings = np.rint(radius * max(power.shape)).astype(int)
    level = np.array(ndimage.median(power, rings, np.arange(rings.max() + 1)))[rings]
    return power / np.maximum(level, _FAINTEST / power.size)


def _peaks(power: np.ndarray, standing: np.ndarray) -> list[np.ndarray]:
    """The wavenumbers of the narrow peaks, strongest first."""
    shape = np.array(power.shape)
    radius = np.hypot(*np.meshgrid(*map(fft.fftfreq, shape), indexing="ij"))
    whitened = _whitened(standing)
    cells = np.hypot(*np.mgrid[-4:5, -4:5])
    ring = (np.abs(cells - _RING) < 0.6)[tuple(slice(4, 5) if n < 9 else slice(9) for n in shape)]
    if not ring.any():
        return []
    is_peak = whitened > _PROMINENCE * ndimage.maximum_filter(whitened, footprint=ring, mode="wrap")
    is_peak &= standing == ndimage.maximum_filter(standing, 3, mode="wrap")
    is_peak &= (standing > _STANDING * power) & (power > _FAINTEST) & (radius > 1 / LONGEST_PERIOD)
    logarithm = np.log(power + 1e-30)
    waves = []
    for cell in sorted(np.argwhere(is_peak), key=lambda cell: -power[tuple(cell)]):
        sides = [tuple((cell + sign * np.eye(2, dtype=int)).T % shape[:, None]) for sign in (-1, 1)]
        before, after = (logarithm[side] for side in sides)
        bend = np.minimum(before + after - 2 * logarithm[tuple(cell)], -1e-9)
        offset = (before - after) / (2 * bend)
        # Stripes that so nearly follow the lines are taken to follow them.
        offset[(cell == 0) & (np.abs(offset) < 0.3)] = 0
        waves.append(((cell + offset) / shape + 0.5) % 1 - 0.5)
    return waves


def _ridge(power: np.ndarray, axis: int) -> np.ndarray:
    """The power on an axis over that beside it, just short of each of `IRREGULAR_PERIODS`."""
    whitened = np.moveaxis(_whitened(power), axis, 0)
    wavenumber = np.abs(fft.fftfreq(len(whitened)))
    flank = round(_FLANK * whitened.shape[1])
    beside = whitened[:, [flank, -flank, flank + 1, -flank - 1]].mean(axis=1)
    excess = whitened[:, 0] / np.maximum(beside, 1)
    bands = ((wavenumber > 1 / n) & (wavenumber * (n - 2) <= 1) for n in IRREGULAR_PERIODS)
    return np.array([np.median(excess[band]) if band.any() else 0 for band in bands])


def destriped(cube: np.ndarray, stripes: Sequence[Stripes]) -> np.ndarray:
    """Each set is taken out both as a gain and as something added."""
    if not stripes:
        return cube
    cube, gain = with_safe_gain(cube)
    cube = cube * gain
    live = np.isfinite(cube).astype(f32)
    waves = [each for each in stripes if not each.is_irregular]
    lines = [each for each in stripes if each.is_irregular]
    slopes = layers.layer_slopes(cube) if lines else ()
    if waves:
        cube = _without_waves(cube, live, waves)
    parts = [_of_lines(cube, live, slopes, each) for each in lines]
    return (cube - sum(parts)) / gain


def _without_waves(cube: np.ndarray, live: np.ndarray, waves: Sequence[Stripes]) -> np.ndarray:
    values = np.nan_to_num(cube)
    level = _log_level(values, live)

    def gain_of(some: Sequence[Stripes]) -> np.ndarray:
        return np.exp(_waves_in(*level, some)[0].clip(-_LARGEST_GAIN, _LARGEST_GAIN))

    if either := [wave for wave in waves if not wave.is_gain]:
        added, mean = _waves_in(values, live, either)
        gain = gain_of(either)
        # What the gain did to level layers is in both, and is taken out only once.
        cube = (cube - added + (gain - 1) * mean) / gain
    if gains := [wave for wave in waves if wave.is_gain]:
        cube = cube / gain_of(gains)
    return cube


def _waves_in(
    values: np.ndarray, weights: np.ndarray, waves: Sequence[Stripes]
) -> tuple[np.ndarray, np.ndarray]:
    """The sum of the sinusoids that fit around each sample, and the mean there."""
    if (weights == weights[0]).all():
        weights = weights[:1]
    total = _modulated(weights, (0, 0))
    share = ratio(np.ones_like(total), total)
    mean = _modulated(values, (0, 0)) * share
    found = np.zeros_like(values)
    for wave in waves:
        wavenumbers = wave.wavenumbers
        fit = _modulated(values, wavenumbers) - mean * _modulated(weights, wavenumbers)
        # Near a period of two, a wave's two halves of the spectrum are one.
        apart = (2 * np.array(wavenumbers) + 0.5) % 1 - 0.5
        overlap = math.exp(-2 * np.sum((np.pi * _WAVE_SIGMA * apart) ** 2))
        found += f32(2 / (1 + overlap)) * fit
    return found * share, mean


def _modulated(values: np.ndarray, wavenumbers: tuple[float, float]) -> np.ndarray:
    """Each slice, correlated with a cosine of these wavenumbers under a Gaussian."""
    bell = gaussian(_WAVE_SIGMA)
    turns = 2 * np.pi * np.outer(wavenumbers, np.arange(len(bell)) - len(bell) // 2)
    cos, sin = (bell * part(turns).astype(f32) for part in (np.cos, np.sin))
    found = correlate(correlate(values, cos[0], 1), cos[1], 2)
    if all(wavenumbers):
        found -= correlate(correlate(values, sin[0], 1), sin[1], 2)
    return found


def _of_lines(
    cube: np.ndarray, live: np.ndarray, slopes: Sequence[np.ndarray], stripes: Stripes
) -> np.ndarray:
    """What a line has, for some way along it, that the lines beside it have not."""
    axis = round(stripes.direction / 90)
    along = (0, _LINE_SIGMA * axis, _LINE_SIGMA * (1 - axis))
    down = (_GAIN_SIGMA, *along[1:])
    expected = (
        np.nan_to_num(layers.median(cube, slopes[axis], axis, int(stripes.period) // 2)) * live
    )
    excess = np.nan_to_num(cube - expected)
    gain = ratio(smooth(excess * expected, down), smooth(expected * expected, down))
    gain = gain.clip(-_LARGEST_GAIN, _LARGEST_GAIN)
    added = ratio(smooth(excess, along) - gain * smooth(expected, along), smooth(live, along))
    found = added + gain * expected
    # Geology is in the excess too, but little of it lasts along a line.
    around = (_GAIN_SIGMA, _ACROSS_SIGMA * (1 - axis), _ACROSS_SIGMA * axis)
    energy = ratio(smooth(excess * excess, along), smooth(live, along))
    lasting = ratio(smooth(found * found, around), smooth(energy, around))
    return found * ((lasting - _GEOLOGY) / (_STRIPED - _GEOLOGY)).clip(0, 1)
