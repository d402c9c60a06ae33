"""The unnormalised inverse FFT of 8 or 16 signals at once, one in each SIMD lane.

FFT libraries take interleaved complex numbers, one signal after another, and spend half their
time rearranging them. Here a signal is (sample, real or imaginary, lane) from filter to formula.
Lengths with a prime factor above 5 go to pocketfft.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from rocket_fft import c2c

from pcdask._kernels.jit import inline, jit
from pcdask._kernels.simd.scalar import HALF, f32
from pcdask._kernels.simd.vectors import REGISTER_LANES, Vector, join, loader, split, store

LANES = REGISTER_LANES
load, load_complex = loader(LANES), loader(2 * LANES)
_SIN_60, _SIN_45 = f32(math.sqrt(0.75)), f32(math.sqrt(0.5))
_COS_72, _SIN_72 = f32(math.cos(0.4 * math.pi)), f32(math.sin(0.4 * math.pi))
_COS_144, _SIN_144 = f32(math.cos(0.8 * math.pi)), f32(math.sin(0.8 * math.pi))


class Factorisation(NamedTuple):
    """Decimation in time: frequency k goes in at `places[k]`, and samples come out in order."""

    places: np.ndarray
    radices: np.ndarray
    twiddles: np.ndarray  # cosines and sines, in the order that the passes use them


@lru_cache(maxsize=16)
def factorise(length: int) -> Factorisation:
    radices: list[int] = []
    rest = length
    for radix in (8, 4, 2, 3, 5):
        while rest % radix == 0 and (radix != 8 or not radices):
            radices.append(radix)
            rest //= radix
    radices = radices if rest == 1 else []
    places, turns, span = np.arange(length), [np.zeros(0)], 1
    for radix in radices:
        turns.append(np.outer(np.arange(span), np.arange(1, radix)).ravel() / (span * radix))
        span *= radix
    if radices:
        places = places.reshape(radices[::-1]).T.ravel()
    twiddles = np.exp(2j * np.pi * np.concatenate(turns)).astype(np.complex64).view(f32)
    return Factorisation(places, np.array(radices, np.int64), twiddles)


@inline
def times(z: Vector, real: Vector, imaginary: Vector) -> Vector:
    x, y = split(z)
    return join(x * real - y * imaginary, x * imaginary + y * real)


@inline
def _times_i(z: Vector) -> Vector:
    x, y = split(z)
    return join(-y, x)


@inline
def _four(a: Vector, b: Vector, c: Vector, d: Vector) -> tuple[Vector, ...]:
    p, q, r, s = a + c, a - c, b + d, _times_i(b - d)
    return p + r, q + s, p - r, q - s


@jit
def invert(z: np.ndarray, factors: Factorisation) -> None:
    """Transform (sample, 2, lane) in place."""
    if not factors.radices.size:
        _invert_any_length(z)
    span, used = 1, 0
    for radix in factors.radices:
        twiddles = factors.twiddles[used:]
        if radix == 8:
            _first_pass_of_8(z)
        elif radix == 4:
            _pass_of_4(z, span, twiddles)
        elif radix == 2:
            _pass_of_2(z, span, twiddles)
        elif radix == 3:
            _pass_of_3(z, span, twiddles)
        else:
            _pass_of_5(z, span, twiddles)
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


@inline
def _turned(z: np.ndarray, at: int, twiddles: np.ndarray, which: int) -> Vector:
    return times(
        load_complex(z, at), twiddles[np.uint64(2 * which)], twiddles[np.uint64(2 * which + 1)]
    )


@jit
def _first_pass_of_8(z: np.ndarray) -> None:
    for i in range(0, len(z), 8):
        a, b, c, d = _four(
            load_complex(z, i),
            load_complex(z, i + 2),
            load_complex(z, i + 4),
            load_complex(z, i + 6),
        )
        e, f, g, h = _four(
            load_complex(z, i + 1),
            load_complex(z, i + 3),
            load_complex(z, i + 5),
            load_complex(z, i + 7),
        )
        f, g, h = (f + _times_i(f)) * _SIN_45, _times_i(g), (_times_i(h) - h) * _SIN_45
        for k, (even, odd) in enumerate(((a, e), (b, f), (c, g), (d, h))):
            store(z, i + k, even + odd)
            store(z, i + k + 4, even - odd)


@jit
def _pass_of_2(z: np.ndarray, span: int, twiddles: np.ndarray) -> None:
    for start in range(0, len(z), 2 * span):
        for j in range(span):
            i = start + j
            a, b = load_complex(z, i), _turned(z, i + span, twiddles, j)
            store(z, i, a + b)
            store(z, i + span, a - b)


@jit
def _pass_of_3(z: np.ndarray, span: int, twiddles: np.ndarray) -> None:
    for start in range(0, len(z), 3 * span):
        for j in range(span):
            i = start + j
            a, b = load_complex(z, i), _turned(z, i + span, twiddles, 2 * j)
            c = _turned(z, i + 2 * span, twiddles, 2 * j + 1)
            middle, side = a - (b + c) * HALF, _times_i(b - c) * _SIN_60
            store(z, i, a + (b + c))
            store(z, i + span, middle + side)
            store(z, i + 2 * span, middle - side)


@jit
def _pass_of_4(z: np.ndarray, span: int, twiddles: np.ndarray) -> None:
    for start in range(0, len(z), 4 * span):
        for j in range(span):
            i = start + j
            a, b, c, d = _four(
                load_complex(z, i),
                _turned(z, i + span, twiddles, 3 * j),
                _turned(z, i + 2 * span, twiddles, 3 * j + 1),
                _turned(z, i + 3 * span, twiddles, 3 * j + 2),
            )
            store(z, i, a)
            store(z, i + span, b)
            store(z, i + 2 * span, c)
            store(z, i + 3 * span, d)


@jit
def _pass_of_5(z: np.ndarray, span: int, twiddles: np.ndarray) -> None:
    for start in range(0, len(z), 5 * span):
        for j in range(span):
            i = start + j
            a, b = load_complex(z, i), _turned(z, i + span, twiddles, 4 * j)
            c = _turned(z, i + 2 * span, twiddles, 4 * j + 1)
            d = _turned(z, i + 3 * span, twiddles, 4 * j + 2)
            e = _turned(z, i + 4 * span, twiddles, 4 * j + 3)
            p, q, r, s = b + e, c + d, _times_i(b - e), _times_i(c - d)
            store(z, i, a + p + q)
            middle, side = a + p * _COS_72 + q * _COS_144, r * _SIN_72 + s * _SIN_144
            store(z, i + span, middle + side)
            store(z, i + 4 * span, middle - side)
            middle, side = a + p * _COS_144 + q * _COS_72, r * _SIN_144 - s * _SIN_72
            store(z, i + 2 * span, middle + side)
            store(z, i + 3 * span, middle - side)
