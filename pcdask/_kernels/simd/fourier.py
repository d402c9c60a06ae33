"""The unnormalised inverse FFT of 8 or 16 signals at once, one in each SIMD lane.

Its passes are written out in full when Numba compiles them.

A pass costs little more than loading and storing its samples, so the radices are as large as the
registers allow. `_transform` runs in Python, and leaves only its arithmetic in the machine code.

FFT libraries take interleaved complex numbers, one signal after another, and spend half their
time rearranging them. Here a signal is (sample, real or imaginary, lane) from filter to formula.
Lengths with a prime factor above 5 go to pocketfft.
"""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from rocket_fft import c2c

from pcdask._kernels.jit import inline, jit
from pcdask._kernels.simd.vectors import (
    REGISTER_LANES,
    Vector,
    emitter,
    f32,
    is_packed,
    join,
    loader,
    split,
    spread,
)

# AVX-512 has 32 registers and AVX2 has 16. A sample takes two, and a twiddle two more.
RADICES = (2, 3, 4, 5, 6, 8, 9, 10, 12) if REGISTER_LANES == 16 else (2, 3, 4, 5, 6)
FIRST_RADIX = 8  # or 1, where that does not divide the length
_VECTOR = ir.VectorType(ir.FloatType(), REGISTER_LANES)

LANES = REGISTER_LANES
load, load_complex = loader(LANES), loader(2 * LANES)


def _constant(value: float) -> Any:
    return ir.Constant(_VECTOR, [value] * REGISTER_LANES)


@dataclass(frozen=True)
class _Sample:
    """One complex number in each lane. Arithmetic on it emits instructions."""

    code: Any
    real: Any
    imag: Any

    def __add__(self, other: "_Sample") -> "_Sample":
        add = self.code.fadd
        return _Sample(self.code, add(self.real, other.real), add(self.imag, other.imag))

    def __sub__(self, other: "_Sample") -> "_Sample":
        sub = self.code.fsub
        return _Sample(self.code, sub(self.real, other.real), sub(self.imag, other.imag))

    def __mul__(self, gain: Any) -> "_Sample":
        return _Sample(self.code, self.code.fmul(self.real, gain), self.code.fmul(self.imag, gain))

    def or_zero(self, present: Any) -> "_Sample":
        parts = (self.code.select(present, part, _constant(0)) for part in (self.real, self.imag))
        return _Sample(self.code, *parts)

    def times_i(self) -> "_Sample":
        return _Sample(self.code, self.code.fneg(self.imag), self.real)

    def times(self, cos: Any, sin: Any) -> "_Sample":
        return self * cos + (self * sin).times_i()

    def rotated(self, steps: int, in_a_turn: int) -> "_Sample":
        if steps == 0:
            return self
        if 4 * steps == in_a_turn:
            return self.times_i()
        factor = cmath.exp(2j * math.pi * steps / in_a_turn)
        return self.times(_constant(factor.real), _constant(factor.imag))


def _transform(x: Sequence[_Sample]) -> list[_Sample]:
    """y[k] = sum over j of x[j] exp(2 pi i j k / n)."""
    if (n := len(x)) == 1:
        return list(x)
    p = next(factor for factor in (4, 2, 3, 5) if n % factor == 0 and (factor, n) != (4, 4))
    if p == n:
        return [x[0] + x[1], x[0] - x[1]] if n == 2 else _odd_prime(x)
    q = n // p
    if math.gcd(p, q) == 1:  # Good and Thomas: the order of the samples takes the twiddles' place
        inner = [_transform([x[(q * a + p * b) % n] for a in range(p)]) for b in range(q)]
        outer = [_transform(column) for column in zip(*inner, strict=True)]
        return [outer[k % p][k % q] for k in range(n)]
    inner = [_transform(x[b::q]) for b in range(q)]  # Cooley and Tukey
    outer = [_transform([inner[b][k].rotated(b * k, n) for b in range(q)]) for k in range(p)]
    return [outer[k % p][k // p] for k in range(n)]


def _odd_prime(x: Sequence[_Sample]) -> list[_Sample]:
    """Samples j and -j share a cosine and, but for its sign, a sine. So do results k and -k."""
    n, half = len(x), range(1, len(x) // 2 + 1)
    sums, differences = [x[j] + x[-j] for j in half], [x[j] - x[-j] for j in half]
    y = [sum(sums, x[0])] * n
    for k in half:
        angles = [2 * math.pi * j * k / n for j in half]
        even = [s * _constant(math.cos(a)) for s, a in zip(sums, angles, strict=True)]
        odd = [d * _constant(math.sin(a)) for d, a in zip(differences, angles, strict=True)]
        middle, side = sum(even, x[0]), sum(odd[1:], odd[0]).times_i()
        y[k], y[-k] = middle + side, middle - side
    return y


class _Array:
    """A contiguous array, as the emitted code sees it."""

    def __init__(self, context: Any, code: Any, kind: Any, value: Any) -> None:
        array = context.make_array(kind)(context, code, value)
        self.code, self.data, self.length = code, array.data, code.extract_value(array.shape, 0)

    def number(self, first: Any, offset: int = 0) -> Any:
        return self.code.load(self.code.gep(self.data, [self.code.add(first, first.type(offset))]))

    def _address(self, index: Any) -> Any:
        return self.code.gep(self.code.bitcast(self.data, _VECTOR.as_pointer()), [index])

    def vector(self, index: Any) -> Any:
        return self.code.load(self._address(index), align=4)

    def _parts(self, index: Any) -> list[Any]:
        real = self._address(self.code.add(index, index))
        return [real, self.code.gep(real, [index.type(1)])]

    def load(self, index: Any) -> _Sample:
        return _Sample(self.code, *(self.code.load(at, align=4) for at in self._parts(index)))

    def store(self, index: Any, sample: _Sample) -> None:
        for part, at in zip((sample.real, sample.imag), self._parts(index), strict=True):
            self.code.store(part, at, align=4)


@emitter
def combine(_: Any, z: Any, radix: Any, span: Any, twiddles: Any) -> Any:
    """In place: join every `radix` neighbouring transforms of length `span` into one."""

    def emit(context: Any, code: Any, _: Any, values: Any) -> None:
        signal, span = _Array(context, code, z, values[0]), values[2]
        turns, whole = _Array(context, code, twiddles, values[3]), span.type
        for r in RADICES:
            with (
                code.if_then(code.icmp_signed("==", values[1], whole(r))),
                cgutils.for_range_slice(
                    code, whole(0), signal.length, code.mul(span, whole(r))
                ) as (start, _),
                cgutils.for_range(code, span) as loop,
            ):
                first, turn = code.add(start, loop.index), code.mul(loop.index, whole(2 * r - 2))
                places = [code.add(first, code.mul(span, whole(m))) for m in range(r)]
                x = [signal.load(place) for place in places]
                for m in range(1, r):
                    parts = (turns.number(turn, 2 * (m - 1) + part) for part in range(2))
                    x[m] = x[m].times(*(spread(code, each, REGISTER_LANES) for each in parts))
                for place, y in zip(places, _transform(x), strict=True):
                    signal.store(place, y)

    signature = types.void(z, types.intp, types.intp, twiddles)
    return (signature, emit) if is_packed(z) and is_packed(twiddles) else None


@emitter
def begin(_: Any, source: Any, rows: Any, gains: Any, starts: Any, z: Any) -> Any:
    """Gather, filter and reorder a spectrum on its way into the first butterflies.

    `fourier.invert` explains the arguments. Butterfly j writes from `starts[j]` on.
    """
    kinds = source, rows, gains, starts, z

    def emit(context: Any, code: Any, _: Any, values: Any) -> None:
        spectrum, row_of, gain_of, start_of, signal = (
            kind != types.none and _Array(context, code, kind, value)
            for kind, value in zip(kinds, values, strict=True)
        )
        length, stride, whole = signal.length, start_of.length, signal.length.type

        def frequency(k: Any) -> _Sample:
            if row_of:
                present = code.icmp_signed(">=", row := row_of.number(k), whole(0))
                sample = spectrum.load(code.select(present, row, whole(0))).or_zero(present)
            else:
                sample = spectrum.load(k)
            if not gain_of:
                return sample
            opposite = code.sub(length, k)
            return sample * gain_of.vector(
                code.select(code.icmp_signed("<", k, opposite), k, opposite)
            )

        for r in (1, FIRST_RADIX):
            with (
                code.if_then(code.icmp_signed("==", length, code.mul(stride, whole(r)))),
                cgutils.for_range(code, stride) as loop,
            ):
                x = [frequency(code.add(loop.index, code.mul(stride, whole(m)))) for m in range(r)]
                start = start_of.number(loop.index)
                for m, y in enumerate(_transform(x)):
                    signal.store(code.add(start, whole(m)), y)

    samples = (kind for kind in (source, gains, z) if kind != types.none)
    return (types.void(*kinds), emit) if all(map(is_packed, samples)) else None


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
