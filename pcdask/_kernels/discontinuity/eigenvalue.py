"""The largest eigenvalue of many small covariance matrices at once, one per SIMD lane.

Power iteration stalls where two eigenvalues are close, which is on the faults. Householder
reduction and Laguerre's iteration do not, and cost about as much as a dozen power steps.
"""

import numpy as np

from pcdask._kernels.jit import inline, jit
from pcdask._kernels.simd.scalar import HALF, ONE, TWO, ZERO, f32, larger, smaller
from pcdask._kernels.simd.scratch import aligned_zeros
from pcdask._kernels.simd.vectors import (
    REGISTER_LANES,
    Vector,
    if_above,
    loader,
    magnitude,
    sqrt,
    store,
)

LANES = 4 * REGISTER_LANES  # so that one register's divisions need not wait for another's
load = loader(LANES)
_TOLERANCE = f32(1e-4)
_TINY = f32(1e-18)
_MAX_STEPS = 40  # ends the iteration in a lane that does not converge


@jit
def workspace(order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The three arguments of `largest_share`."""
    matrix = aligned_zeros((order, order, LANES))
    return matrix, aligned_zeros((order, LANES)), aligned_zeros((LANES,))


@inline
def _at(i: int, j: int, matrix: np.ndarray) -> int:
    return i * len(matrix) + j


@jit
def largest_share(a: np.ndarray, work: np.ndarray, share: np.ndarray) -> None:
    """Largest eigenvalue over the trace, or 1 where the trace is 0.

    `a` is (order, order, LANES); its lower triangle is read and spoilt.
    """
    trace = load(a, 0)
    for i in range(1, len(a)):
        trace += load(a, _at(i, i, a))
    scale = if_above(trace, f32(1e-36), ONE / trace, ZERO)
    for i in range(len(a)):
        for j in range(i + 1):
            store(a, _at(i, j, a), load(a, _at(i, j, a)) * scale)
    _tridiagonalise(a, work)
    root = _largest_root(a, share)
    store(share, 0, if_above(scale, ZERO, smaller(root, ONE), ONE))


@jit
def _tridiagonalise(a: np.ndarray, p: np.ndarray) -> None:
    """Reflect rows away from the bottom up. a[k, k - 1] is left holding its square."""
    for k in range(len(a) - 1, 0, -1):
        v = _at(k, 0, a)  # the row becomes its own Householder vector
        last = load(a, v + k - 1)
        norm = last * last
        for j in range(k - 1):
            norm += load(a, v + j) * load(a, v + j)
        if k > 1:
            length = sqrt(norm)
            store(a, v + k - 1, last + if_above(last, ZERO, length, -length))
            beta = if_above(norm, _TINY, ONE / (norm + length * magnitude(last)), ZERO)
            _reflect(a, k, beta, p)
        store(a, v + k - 1, norm)


@inline
def _reflect(a: np.ndarray, k: int, beta: Vector, p: np.ndarray) -> None:
    """A <- A - v w' - w v', with v in row k, p = beta A v and w = p - (beta v'p / 2) v."""
    v, dot = _at(k, 0, a), beta * ZERO
    for i in range(k):
        total = load(a, _at(i, 0, a)) * load(a, v)
        for j in range(1, k):
            total += load(a, _at(max(i, j), min(i, j), a)) * load(a, v + j)
        total *= beta
        store(p, i, total)
        dot += total * load(a, v + i)
    dot *= HALF * beta
    for i in range(k):
        v_i = load(a, v + i)
        w_i = load(p, i) - dot * v_i
        store(p, i, w_i)
        for j in range(i + 1):
            store(a, _at(i, j, a), load(a, _at(i, j, a)) - v_i * load(p, j) - w_i * load(a, v + j))


@inline
def _largest_root(a: np.ndarray, moving: np.ndarray) -> Vector:
    """Laguerre's iteration falls monotonically from the Frobenius norm to the largest root."""
    n, x = f32(len(a)), load(a, 0) * load(a, 0)
    for i in range(1, len(a)):
        x += load(a, _at(i, i, a)) * load(a, _at(i, i, a)) + TWO * load(a, _at(i, i - 1, a))
    x = sqrt(x) + f32(2e-6)
    store(moving, 0, x * ZERO + ONE)
    for _ in range(_MAX_STEPS):
        # The determinant is the product of the pivots q. `first` and `second` gather the
        # derivatives of its logarithm; `slope` is q'/q and `curve` is -q''/q.
        inverse = slope = first = ONE / larger(x - load(a, 0), f32(1e-7))
        curve, second = first * ZERO, first * first
        for i in range(1, len(a)):
            t = load(a, _at(i, i - 1, a)) * inverse
            inverse = ONE / larger(x - load(a, _at(i, i, a)) - t, f32(1e-7))
            curve = t * (TWO * slope * slope + curve) * inverse
            slope = (ONE + t * slope) * inverse
            first, second = first + slope, second + slope * slope + curve
        step = n / (first + sqrt(larger((n - ONE) * (n * second - first * first), ZERO)))
        # A settled lane stays put, so its value does not depend on its neighbours.
        step = if_above(step, ZERO, step * load(moving, 0), ZERO)
        x -= step
        store(moving, 0, if_above(step, _TOLERANCE, ONE, ZERO))
        unsettled = False
        for lane in range(LANES):
            unsettled |= moving[lane] > ZERO
        if not unsettled:
            break
    return x
