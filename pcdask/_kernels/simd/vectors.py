"""Short float32 vectors for Numba, on which arithmetic and common functions work lane by lane.

The functions are polynomials, since a call into libm stops a loop from being vectorised.

Numba vectorises plain loops by itself, but not a butterfly or a formula that must stay in
registers. LLVM maps these vectors to whatever the processor has. A complex vector is its real
lanes followed by its imaginary lanes.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_cast,
    models,
    register_model,
    type_callable,
)

from pcdask._kernels.cache import cpu_features
from pcdask._kernels.jit import inline

Vector = Any  # in annotations; many formulas take a scalar too
REGISTER_LANES = 16 if "+avx512f" in cpu_features() else 8
_INDEX = ir.IntType(32)
emitter: Any = intrinsic  # its stubs count the typing context as an argument

f32 = np.float32
ZERO, HALF, ONE, TWO = f32(0), f32(0.5), f32(1), f32(2)
PI = f32(np.pi)


class _VectorType(types.Type):
    """Numba's type for a vector of float32."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(f"float32x{lanes}")

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, types.Number) else None


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    """Tells Numba that such a vector is an LLVM vector."""

    def __init__(self, manager: Any, kind: _VectorType) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.FloatType(), kind.lanes))


def _pick(builder: Any, a: Any, b: Any, lanes: Any) -> Any:
    """The numbered lanes of a and b laid end to end."""
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INDEX, len(lanes)), list(lanes)))


def spread(builder: Any, number: Any, lanes: int) -> Any:
    """Emit a float32 in every lane."""
    blank = ir.Constant(ir.VectorType(ir.FloatType(), lanes), None)
    return _pick(builder, builder.insert_element(blank, number, _INDEX(0)), blank, [0] * lanes)


@lower_cast(types.Number, _VectorType)
def _broadcast(context: Any, builder: Any, source: Any, target: _VectorType, value: Any) -> Any:
    return spread(builder, context.cast(builder, value, source, types.float32), target.lanes)


def _lanewise(function: Callable[..., Any], emit: Callable[..., Any], count: int) -> None:
    """Compile `function` of `count` vectors and numbers as `emit(builder, *values)`."""
    is_operator = function.__module__ == "_operator"

    def signature(*kinds: Any) -> Any:
        scalar = None if is_operator else types.float32
        kind = next((kind for kind in kinds if isinstance(kind, _VectorType)), scalar)
        if kind and all(each == kind or isinstance(each, types.Number) for each in kinds):
            return kind(*[kind] * count)
        return None

    typers: dict[int, Any] = {
        1: lambda a: signature(a),
        2: lambda a, b: signature(a, b),
        4: lambda a, b, c, d: signature(a, b, c, d),
    }
    type_callable(function)(lambda context: typers[count])
    for kind in (_VectorType,) if is_operator else (_VectorType, types.float32):
        lower_builtin(function, *[kind] * count)(
            lambda _, builder, __, values: emit(builder, *values)
        )


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, value: Any) -> Any:
        suffix = f"v{value.type.count}f32" if isinstance(value.type, ir.VectorType) else "f32"
        kind = ir.FunctionType(value.type, [value.type])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.{suffix}")
        return builder.call(function, [value])

    return emit


def sqrt(a: Vector) -> Vector:
    return a**0.5


def magnitude(a: Vector) -> Vector:
    return abs(a)


def if_above(a: Vector, limit: Vector, then: Vector, otherwise: Vector) -> Vector:
    return then if a > limit else otherwise


for _name, _code in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _prefix in ("", "i"):
        _lanewise(getattr(operator, _prefix + _name), getattr(ir.IRBuilder, _code), 2)
_lanewise(operator.neg, ir.IRBuilder.fneg, 1)
_lanewise(sqrt, _llvm("sqrt"), 1)
_lanewise(magnitude, _llvm("fabs"), 1)
_lanewise(if_above, lambda ir, a, b, c, d: ir.select(ir.fcmp_ordered(">", a, b), c, d), 4)


def _address(context: Any, builder: Any, array_type: Any, values: Any, kind: Any, step: int) -> Any:
    data = context.make_array(array_type)(context, builder, values[0]).data
    first = builder.gep(data, [builder.mul(values[1], values[1].type(step))])
    return builder.bitcast(first, context.get_value_type(kind).as_pointer())


def is_packed(array: Any) -> bool:
    return bool(array.layout == "C" and array.dtype == types.float32)


def loader(lanes: int, step: int | None = None) -> Any:
    """`load(array, i)`: the i-th vector of a contiguous array of any shape. It checks no bounds.

    With a `step` of 1, vectors overlap, and `i` counts single numbers.
    """
    kind = _VectorType(lanes)

    @emitter
    def load(_: Any, array: Any, index: Any) -> Any:
        def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
            return builder.load(
                _address(context, builder, array, values, kind, step or lanes), align=4
            )

        return (kind(array, types.intp), emit) if is_packed(array) else None

    return load


@emitter
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """The inverse of `load`."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        builder.store(
            values[2], _address(context, builder, array, values, vector, vector.lanes), align=4
        )

    return (types.void(array, types.intp, vector), emit) if is_packed(array) else None


@emitter
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start the i-th 64 bytes of an array on their way into the cache. Any index is harmless."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        address = _address(context, builder, array, values, types.int8, 16)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INDEX(0), _INDEX(2), _INDEX(1)])  # read, level 2, data

    return (types.void(array, types.intp), emit) if is_packed(array) else None


@emitter
def join(_: Any, real: Any, imaginary: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return _pick(builder, values[0], values[1], range(2 * real.lanes))

    return _VectorType(2 * real.lanes)(real, real), emit


@emitter
def split(_: Any, vector: Any) -> Any:
    """The inverse of `join`."""
    half = vector.lanes // 2

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = [
            _pick(builder, values[0], values[0], range(start, start + half)) for start in (0, half)
        ]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(_VectorType(half), 2)(vector), emit


@emitter
def lanes_below(_: Any, vector: Any, limit: Any) -> Any:
    """A bit for each lane, the first lane's being the lowest."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        is_below = builder.fcmp_ordered("<", values[0], spread(builder, values[1], vector.lanes))
        return builder.zext(builder.bitcast(is_below, ir.IntType(vector.lanes)), ir.IntType(64))

    return types.int64(vector, types.float32), emit


@emitter
def bit_count(_: Any, bits: Any) -> Any:
    return types.int64(types.int64), lambda _, builder, __, values: builder.ctpop(values[0])


@emitter
def lowest_bit(_: Any, bits: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.cttz(values[0], cgutils.true_bit)

    return types.int64(types.int64), emit


def transposer(lanes: int, step: int) -> Any:
    """`transpose(source, i, target, j)` of the square that every `step`-th vector from i makes.

    It writes past the cache, so the target's old values are not fetched. That must be aligned.
    """
    kind = _VectorType(lanes)

    @emitter
    def transpose(_: Any, source: Any, i: Any, target: Any, j: Any) -> Any:
        def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
            def rows(array_type: Any, array: Any, first: Any) -> list[Any]:
                places = (builder.add(first, first.type(step * row)) for row in range(lanes))
                return [
                    _address(context, builder, array_type, (array, at), kind, lanes)
                    for at in places
                ]

            vectors, side = [builder.load(at, align=4) for at in rows(source, *values[:2])], 1
            while side < lanes:  # swap the off-diagonal squares of each size
                low = [lanes + n - side if n & side else n for n in range(lanes)]
                high = [lanes + n if n & side else n + side for n in range(lanes)]
                for row in (row for row in range(lanes) if not row & side):
                    pair = vectors[row], vectors[row + side]
                    vectors[row] = _pick(builder, *pair, low)
                    vectors[row + side] = _pick(builder, *pair, high)
                side *= 2
            for vector, at in zip(vectors, rows(target, *values[2:]), strict=True):
                stored = builder.store(vector, at, align=4 * lanes)
                stored.set_metadata("nontemporal", builder.module.add_metadata([_INDEX(1)]))

        signature = types.void(source, types.intp, target, types.intp)
        return (signature, emit) if is_packed(source) and is_packed(target) else None

    return transpose


@inline
def larger(a: Vector, b: Vector) -> Vector:
    return if_above(a, b, a, b)


@inline
def smaller(a: Vector, b: Vector) -> Vector:
    return if_above(b, a, a, b)


@inline
def exp(x: Vector) -> Vector:
    """e**x as (Taylor series of x / 16) ** 16. x is held to +-16; good to 1e-5 within +-8."""
    t = smaller(larger(x, f32(-16)), f32(16)) * f32(1 / 16)
    y = f32(1 / 120) + t * (f32(1 / 720) + t * f32(1 / 5040))
    y = ONE + t * (ONE + t * (HALF + t * (f32(1 / 6) + t * (f32(1 / 24) + t * y))))
    y *= y
    y *= y
    y *= y
    return y * y


@inline
def arccos(x: Vector) -> Vector:
    """For 0 <= x <= 1 (Abramowitz and Stegun 4.4.46)."""
    y = f32(0.0308918810) + x * (
        f32(-0.0170881256) + x * (f32(0.0066700901) - x * f32(0.0012624911))
    )
    y = f32(1.5707963050) + x * (
        f32(-0.2145988016) + x * (f32(0.0889789874) + x * (f32(-0.0501743046) + x * y))
    )
    return sqrt(larger(ONE - x, ZERO)) * y


@inline
def arctan2(y: Vector, x: Vector) -> Vector:
    """Abramowitz and Stegun 4.4.49 in the first octant, and the others by symmetry."""
    a, b = magnitude(x), magnitude(y)
    t = smaller(a, b) / larger(larger(a, b), f32(1e-37))
    s = t * t
    tail = f32(-0.07528964) + s * (f32(0.04290961) + s * (f32(-0.01616574) + s * f32(0.002866226)))
    tail = f32(0.1999355) + s * (f32(-0.142089) + s * (f32(0.1065626) + s * tail))
    angle = t + t * s * (f32(-0.3333315) + s * tail)
    angle = if_above(b, a, HALF * PI - angle, angle)
    angle = if_above(ZERO, x, PI - angle, angle)
    return if_above(ZERO, y, -angle, angle)
