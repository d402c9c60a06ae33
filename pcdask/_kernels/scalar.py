"""Scalar functions as polynomials, because calls into libm stop a loop from vectorising."""

import numpy as np

from pcdask._jit import inline

f32 = np.float32
ZERO, HALF, ONE, TWO = f32(0), f32(0.5), f32(1), f32(2)
PI = f32(np.pi)


@inline
def larger(a: f32, b: f32) -> f32:
    return a if a > b else b


@inline
def smaller(a: f32, b: f32) -> f32:
    return a if a < b else b


@inline
def exp(x: f32) -> f32:
    """e**x as (Taylor series of x / 16) ** 16. x is held to +-16; good to 1e-5 within +-8."""
    t = smaller(larger(x, f32(-16)), f32(16)) * f32(1 / 16)
    y = f32(1 / 120) + t * (f32(1 / 720) + t * f32(1 / 5040))
    y = ONE + t * (ONE + t * (HALF + t * (f32(1 / 6) + t * (f32(1 / 24) + t * y))))
    y *= y
    y *= y
    y *= y
    return y * y


@inline
def arccos(x: f32) -> f32:
    """For 0 <= x <= 1 (Abramowitz and Stegun 4.4.46)."""
    y = f32(0.0308918810) + x * (
        f32(-0.0170881256) + x * (f32(0.0066700901) - x * f32(0.0012624911))
    )
    y = f32(1.5707963050) + x * (
        f32(-0.2145988016) + x * (f32(0.0889789874) + x * (f32(-0.0501743046) + x * y))
    )
    return np.sqrt(larger(ONE - x, ZERO)) * y
