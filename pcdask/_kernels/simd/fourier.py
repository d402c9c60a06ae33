"""The unnormalised inverse FFT of 8 or 16 signals at once, one in each SIMD lane.

FFT libraries take interleaved complex numbers, one signal after another, and spend half their
time rearranging them. Here a signal is (sample, real or imaginary, lane) from filter to formula.
Lengths with a prime factor above 5 go to pocketfft.
"""

import math
from functools import lru_cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from rocket_fft import c2c

from pcdask._kernels.jit import inline, jit
from pcdask._kernels.simd.butterflies import FIRST_RADIX, RADICES, begin, combine
from pcdask._kernels.simd.scalar import f32
from pcdask._kernels.simd.vectors import REGISTER_LANES, Vector, join, loader, split

LANES = REGISTER_LANES
load, load_complex = loader(LANES), loader(2 * LANES)


class Factorisation(NamedTuple):
    """Decimation in time: the first pass reorders frequencies, so samples come out in order."""

    length: int
    starts: np.ndarray  # where each butterfly of the first pass puts its results
    radices: np.ndarray  # of the later passes
    twiddles: np.ndarray  # cosines and sines, in the order that those passes use them


def _fewest_radices(product: int) -> tuple[int, ...] | None:
    """The most even of the shortest factorisations."""
    divisors = [radix for radix in RADICES if product % radix == 0]
    for count in range(product.bit_length()):
        choices = combinations_with_replacement(divisors, count)
        if fitting := [choice for choice in choices if math.prod(choice) == product]:
            return min(fitting, key=sum)
    return None


@lru_cache(maxsize=16)
def factorise(length: int) -> Factorisation:
    span = FIRST_RADIX if length % FIRST_RADIX == 0 else 1
    radices = _fewest_radices(length // span)
    if radices is None:
        return Factorisation(length, np.arange(length), np.array([length]), np.zeros(0, f32))
    starts, turns = np.arange(0, length, span).reshape(radices[::-1]).T.ravel(), [np.zeros(0)]
    for radix in radices:
        turns.append(np.outer(np.arange(span), np.arange(1, radix)).ravel() / (span * radix))
        span *= radix
    twiddles = np.exp(2j * np.pi * np.concatenate(turns)).astype(np.complex64).view(f32)
    return Factorisation(length, starts, np.array(radices, np.int64), twiddles)


@inline
def times(z: Vector, real: Vector, imaginary: Vector) -> Vector:
    x, y = split(z)
    return join(x * real - y * imaginary, x * imaginary + y * real)


@inline
def invert(
    source: np.ndarray,
    rows: np.ndarray | None,
    gains: np.ndarray | None,
    factors: Factorisation,
    z: np.ndarray,
) -> None:
    """Transform `source` into `z`, another array. Both are contiguous (sample, 2, lane).

    With `rows`, frequency k is `source[rows[k]]`, or zero where that row is -1. With `gains`,
    which is (k, lane), frequencies k and -k are first multiplied by `gains[k]`.
    """
    begin(source, rows, gains, factors.starts, z[: factors.length])
    _finish(z[: factors.length], factors)


@jit
def _finish(z: np.ndarray, factors: Factorisation) -> None:
    span, used = len(z) // len(factors.starts), 0
    for radix in factors.radices:
        if radix in RADICES:
            combine(z, radix, span, factors.twiddles[used:])
        else:
            _invert_any_length(z)
        used += 2 * span * (radix - 1)
        span *= radix


@jit
def _invert_any_length(z: np.ndarray) -> None:
    packed = np.empty((len(z), LANES), np.complex64)
    for k in range(len(z)):
        for lane in range(LANES):
            packed[k, lane] = complex(z[k, 0, lane], z[k, 1, lane])
    c2c(packed, packed, np.zeros(1, np.int64), False, f32(1), 1)
    for k in range(len(z)):
        for lane in range(LANES):
            z[k, 0, lane], z[k, 1, lane] = packed[k, lane].real, packed[k, lane].imag
