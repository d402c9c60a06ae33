"""What oriented and monogenic phase congruency compute in the same way."""

import numpy as np

from pcdask._kernels.congruency.noise import EPSILON, Tuning
from pcdask._kernels.jit import inline, jit
from pcdask._kernels.simd.strips import WIDE, load_wide
from pcdask._kernels.simd.vectors import ONE, Vector, arctan2, exp, f32, sqrt, store

# The planes that the scales add up to. The last three are their amplitudes' sum, largest and first.
ENERGY, AMPLITUDE, STRONGEST, FINEST = range(4)
PLANES = 4
Spread = tuple[int, f32, f32]  # the number of scales, the cut-off and the gain


def spread_of(tuning: Tuning) -> Spread:
    return tuning.scales.count, f32(tuning.spread_cutoff), f32(tuning.spread_gain)


@inline
def spread_penalty(amplitude: Vector, strongest: Vector, spread: Spread) -> Vector:
    """1 / W: congruency counts only where the response is spread over many scales."""
    scales, cutoff, gain = spread
    width = (amplitude / (strongest + EPSILON) - ONE) * f32(1 / (scales - 1))
    return ONE + exp(gain * (cutoff - width))


@jit
def mean_phase(even: np.ndarray, first: np.ndarray, second: np.ndarray, result: np.ndarray) -> None:
    """The angle between the even response and the length of the odd one's two components."""
    for i in range(result.size // WIDE):
        a, b = load_wide(first, i), load_wide(second, i)
        store(result, i, arctan2(load_wide(even, i), sqrt(a * a + b * b)))
