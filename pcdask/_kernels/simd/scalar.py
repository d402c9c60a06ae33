"""Functions of scalars or vectors, as polynomials: a call into libm stops a loop vectorising."""

import numpy as np

from pcdask._kernels.jit import inline
from pcdask._kernels.simd.vectors import Vector, if_above, magnitude, sqrt

f32 = np.float32
ZERO, HALF, ONE, TWO = f32(0), f32(0.5), f32(1), f32(2)
PI = f32(np.pi)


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
