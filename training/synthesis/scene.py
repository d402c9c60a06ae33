"""What the parts of one example share: its size, its scales and its random numbers."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import fft

# "local" has faults of a few periods at most, "basin" adds those that bound its blocks, and
# "aligned" adds vertical faults that follow the survey's lines, as seams do. "simple" is "local"
# with more faults and little that resembles one, since from random weights a network learns slowly
# on anything harder.
Setting = Literal["local", "basin", "aligned", "simple"]


@dataclass(frozen=True)
class Scene:
    """One example's grid and wavelet period, and the random numbers that fill it."""

    rng: np.random.Generator
    shape: tuple[int, int, int]  # a section has one inline
    period: float  # of the wavelet, in samples
    bins: tuple[float, float]  # ground length of a step along each lateral axis
    is_even: bool = False  # even layers, flat sharp faults and no migration blur, as in a model
    setting: Setting = "local"

    @property
    def is_section(self) -> bool:
        return self.shape[0] == 1

    @property
    def is_simple(self) -> bool:
        return self.setting == "simple"

    @property
    def is_rough(self) -> bool:
        """Whether it may have the blemishes of real rock and of real images."""
        return not (self.is_even or self.is_simple)

    @property
    def extent(self) -> tuple[float, float]:
        return self.shape[0] * self.bins[0], self.shape[1] * self.bins[1]

    def chance(self, probability: float, on_section: float | None = None) -> bool:
        """A section may have its own, since one line cannot tell some things from a fault."""
        if self.is_section and on_section is not None:
            probability = on_section
        return bool(self.rng.random() < probability)

    def between(self, low: float, high: float) -> float:
        return float(self.rng.uniform(low, high))

    def scale(self, low: float, high: float) -> float:
        """Uniform in the logarithm."""
        return math.exp(self.between(math.log(low), math.log(high)))

    def sign(self) -> int:
        return 1 if self.chance(0.5) else -1

    def smooth(self, shape: tuple[int, ...], *sigmas: float) -> np.ndarray:
        """Gaussian noise of unit variance, correlated over `sigmas`."""
        size = [
            n if n == 1 else fft.next_fast_len(n + int(2 * s), True)
            for n, s in zip(shape, sigmas, strict=True)
        ]
        spectrum = fft.rfftn(self.rng.standard_normal(size, np.float32))
        for axis, (n, sigma) in enumerate(zip(size, sigmas, strict=True)):
            gain = np.exp(-2 * (np.pi * sigma * fft.fftfreq(n)) ** 2)
            gain = (gain / np.sqrt(np.mean(gain**2))).astype(np.float32)[: spectrum.shape[axis]]
            spectrum *= gain.reshape(-1, *[1] * (len(shape) - axis - 1))
        return fft.irfftn(spectrum, size)[tuple(map(slice, shape))]

    def smooth_map(self, sigma: float) -> np.ndarray:
        """A value for each trace, ready to broadcast over its samples."""
        return self.smooth(self.shape[:2], sigma / self.bins[0], sigma / self.bins[1])[..., None]


def ramp(values: np.ndarray, low: float, high: float) -> np.ndarray:
    """0 at `low` and 1 at `high`."""
    return np.clip((values - low) / (high - low), 0, 1).astype(np.float32)
