"""Kovesi's noise threshold, from the exact median of a whole slice or pooled over its tiles."""

import math
from dataclasses import dataclass, field

import numpy as np

from pcdask._kernels.congruency.filters import Scales
from pcdask._kernels.congruency.spectrum import Spectrum
from pcdask._kernels.jit import jit
from pcdask._kernels.simd.scratch import scratch
from pcdask._kernels.simd.vectors import bit_count, lanes_below, loader, lowest_bit

GROUP = 32  # values that are compared at once, and bits in a word of their mask
_SAMPLE = 4096  # values from which the median is first bracketed
_MARGIN = 2  # times the root of a sample's size: four standard deviations of its median's rank
_load_group = loader(GROUP)

EPSILON = np.float32(1e-9)  # guards divisions; slices are scaled to +-1, so it has no units
FLOOR = 1e-5  # of half the slice's range: float32 rounding stays below it
_MEDIAN_PER_SIGMA = math.sqrt(math.log(4))
_MODE_BINS = 50  # as in Kovesi's estimate of the mode
_DROPPED_BITS = 16  # pooled amplitudes keep 7 bits of mantissa: bins under 1% wide


def median(values: np.ndarray, mask: np.ndarray) -> float:
    """The middle one of the float32 `values` whose bit is set in `mask`, or the upper of two.

    A sample brackets the answer, so that only the few values in the bracket need sorting.
    """
    values = values.ravel()
    words = mask.ravel().view(np.uint32)
    sample = _sample(values, words, values.size // _SAMPLE | 1)  # odd, to visit every lane
    sample.sort()
    middle = sample.size // 2
    margin = int(_MARGIN * sample.size**0.5) + 1
    brackets = [(-np.inf, np.inf)]
    if margin < middle:
        brackets.insert(0, (sample[middle - margin], np.nextafter(sample[middle + margin], np.inf)))
    within = scratch("bracket", values.shape)
    for low, high in brackets:
        total, below, count = _gather(values, words, np.float32(low), np.float32(high), within)
        if 0 <= (rank := total // 2 - below) < count:
            within[:count].partition(rank)
            return float(within[rank])
    return float("nan")  # so are most of the values


@jit
def _sample(values: np.ndarray, words: np.ndarray, stride: int) -> np.ndarray:
    sample = np.empty(values.size // stride + 1, np.float32)
    count = 0
    for i in range(0, values.size, stride):
        sample[count] = values[i]
        count += words[i // GROUP] >> i % GROUP & 1
    return sample[:count]


@jit
def _gather(
    values: np.ndarray, words: np.ndarray, low: np.float32, high: np.float32, within: np.ndarray
) -> tuple[int, int, int]:
    """Copy those from `low` up to `high`. Returns how many there are in all, below and copied."""
    total = below = count = 0
    for group in range(words.size):
        live = np.int64(words[group])
        vector = _load_group(values, group)
        lower = live & lanes_below(vector, low)
        wanted = live & lanes_below(vector, high) & ~lower
        total += bit_count(live)
        below += bit_count(lower)
        while wanted:
            within[np.uint64(count)] = values[np.uint64(group * GROUP + lowest_bit(wanted))]
            count += 1
            wanted &= wanted - 1
    return total, below, count


@dataclass(frozen=True)
class Tuning:
    """What oriented and monogenic phase congruency have in common."""

    scales: Scales = field(default_factory=Scales)
    noise: str | float = "median"
    noise_factor: float = 2.0
    spread_cutoff: float = 0.5
    spread_gain: float = 10.0
    least_threshold: float = 0.0  # in the data's units

    def threshold(self, sigma: float) -> float:
        """Mean plus k deviations of the noise energy, from the finest scale's Rayleigh sigma."""
        total = sigma * sum(self.scales.multiplier**-s for s in range(self.scales.count))
        return total * (math.sqrt(math.pi / 2) + self.noise_factor * math.sqrt(2 - math.pi / 2))


class SliceNoise:
    """Estimates the noise from the slice in hand."""

    pooled = False

    def threshold(
        self, channel: int, finest: np.ndarray, spectrum: Spectrum, tuning: Tuning
    ) -> np.float32:
        """The energy to subtract. `finest` is the smallest scale's amplitude in strips."""
        if not isinstance(tuning.noise, str):
            return np.float32(tuning.noise / spectrum.unit)
        sigma, floor = self._measure(channel, finest, spectrum, tuning.noise)
        return np.float32(
            max(tuning.threshold(sigma), floor, tuning.least_threshold / spectrum.unit)
        )

    def _measure(
        self, channel: int, finest: np.ndarray, spectrum: Spectrum, method: str
    ) -> tuple[float, float]:
        if method == "mode":
            return _mode(spectrum.image(finest)[spectrum.live], None), FLOOR
        return median(finest, spectrum.live_bits) / _MEDIAN_PER_SIGMA, FLOOR


def _mode(values: np.ndarray, weights: np.ndarray | None) -> float:
    counts, edges = np.histogram(values, _MODE_BINS, (0, float(values.max())), weights=weights)
    peak = int(counts.argmax())
    return float(edges[peak] + edges[peak + 1]) / 2


@dataclass
class Tally:
    """A sparse histogram of amplitudes in data units, with the range of the data behind them."""

    bins: np.ndarray
    counts: np.ndarray
    low: float
    high: float

    def __add__(self, other: "Tally") -> "Tally":
        both = np.concatenate([self.bins, other.bins])
        first = int(both.min())
        counts = np.bincount(both - first, np.concatenate([self.counts, other.counts]))
        bins = np.flatnonzero(counts)
        return Tally(
            first + bins, counts[bins], min(self.low, other.low), max(self.high, other.high)
        )

    def level(self, method: str) -> tuple[float, float]:
        """The Rayleigh sigma and the floor, in data units."""
        lower, upper = (((self.bins + k).astype("u4") << _DROPPED_BITS).view("f4") for k in (0, 1))
        floor = FLOOR * (self.high - self.low) / 2
        if method == "mode":
            return _mode((lower + upper) / 2, self.counts), floor
        below = np.cumsum(self.counts)
        at = int(np.searchsorted(below, below[-1] / 2))
        excess = (below[at] - below[-1] / 2) / self.counts[at]
        return float(upper[at] - excess * (upper[at] - lower[at])) / _MEDIAN_PER_SIGMA, floor


class NoiseSurvey(SliceNoise):
    """First pass over a tile: tallies the amplitudes in its `core`, for each channel."""

    pooled = True

    def __init__(self, core: tuple[slice, slice]) -> None:
        self._core = core
        self.tallies: dict[int, Tally] = {}

    def _measure(
        self, channel: int, finest: np.ndarray, spectrum: Spectrum, method: str
    ) -> tuple[float, float]:
        values = spectrum.image(finest)[self._core]
        values = values[spectrum.live[self._core]] * np.float32(spectrum.unit)
        if values.size:
            counts = np.bincount(values.view(np.uint32) >> _DROPPED_BITS)
            bins = np.flatnonzero(counts)
            self.tallies[channel] = Tally(bins, counts[bins], spectrum.low, spectrum.high)
        return 0.0, FLOOR


class KnownNoise(SliceNoise):
    """Second pass over a tile: uses the levels found for the whole slice."""

    def __init__(self, levels: dict[int, tuple[float, float]]) -> None:
        self._levels = levels

    def _measure(
        self, channel: int, finest: np.ndarray, spectrum: Spectrum, method: str
    ) -> tuple[float, float]:
        sigma, floor = self._levels.get(channel, (0.0, 0.0))
        return sigma / spectrum.unit, max(floor / spectrum.unit, FLOOR)


def nothing_to_find(spectrum: Spectrum, noise: SliceNoise) -> bool:
    """Whether filtering can be skipped. A flat tile still counts towards its slice's noise."""
    return spectrum.live_count == 0 or (spectrum.flat and not noise.pooled)
