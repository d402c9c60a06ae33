"""The largest eigenvalue of many small covariance matrices at once, one per SIMD lane.

Power iteration stalls where two eigenvalues are close, which is on the faults. Householder
reduction and Laguerre's iteration do not, and cost about as much as a dozen power steps.
"""

import numpy as np

from pcdask._jit import jit
from pcdask._kernels.scalar import ONE, TWO, ZERO, f32, larger

LANES = 64
_TOLERANCE = f32(1e-4)
_TINY = f32(1e-18)
_MAX_STEPS = 40


@jit
def workspace(order: int) -> np.ndarray:
    return np.zeros((2 * order + 9, LANES), f32)


@jit
def largest_share(matrix: np.ndarray, work: np.ndarray, share: np.ndarray) -> None:
    """Largest eigenvalue over the trace, or 1 where the trace is 0.

    `matrix` is (order, order, LANES); its lower triangle is read and spoilt.
    """
    order = len(matrix)
    scale = work[2 * order]
    scale.fill(0)
    for i in range(order):
        for lane in range(LANES):
            scale[lane] += matrix[i, i, lane]
    for lane in range(LANES):
        scale[lane] = ONE / scale[lane] if scale[lane] > f32(1e-36) else ZERO
    for i in range(order):
        for j in range(i + 1):
            for lane in range(LANES):
                matrix[i, j, lane] *= scale[lane]
    _tridiagonalise(matrix, work)
    _largest_root(matrix, work, share)
    for lane in range(LANES):
        share[lane] = share[lane] if scale[lane] > ZERO and share[lane] < ONE else ONE


@jit
def _tridiagonalise(a: np.ndarray, work: np.ndarray) -> None:
    """Reflect rows away from the bottom up. a[i, i - 1] is left holding its square."""
    order = len(a)
    v, p = work[:order], work[order : 2 * order]
    norm, beta, dot = work[2 * order + 1], work[2 * order + 2], work[2 * order + 3]
    for k in range(order - 1, 0, -1):
        norm.fill(0)
        for j in range(k):
            for lane in range(LANES):
                v[j, lane] = a[k, j, lane]
                norm[lane] += a[k, j, lane] * a[k, j, lane]
        for lane in range(LANES):
            last = v[k - 1, lane]
            length = np.sqrt(norm[lane])
            v[k - 1, lane] = last + (length if last > ZERO else -length)
            beta[lane] = ONE / (norm[lane] + length * abs(last)) if norm[lane] > _TINY else ZERO
            a[k, k - 1, lane] = norm[lane]
        if k == 1:
            break
        # A <- A - v w' - w v', with p = beta A v and w = p - (beta v'p / 2) v.
        for i in range(k):
            for lane in range(LANES):
                p[i, lane] = a[i, i, lane] * v[i, lane]
            for j in range(i):
                for lane in range(LANES):
                    p[i, lane] += a[i, j, lane] * v[j, lane]
                    p[j, lane] += a[i, j, lane] * v[i, lane]
        dot.fill(0)
        for i in range(k):
            for lane in range(LANES):
                p[i, lane] *= beta[lane]
                dot[lane] += p[i, lane] * v[i, lane]
        for i in range(k):
            for lane in range(LANES):
                p[i, lane] -= beta[lane] * dot[lane] / TWO * v[i, lane]
            for j in range(i + 1):
                for lane in range(LANES):
                    a[i, j, lane] -= v[i, lane] * p[j, lane] + p[i, lane] * v[j, lane]


@jit
def _largest_root(a: np.ndarray, work: np.ndarray, x: np.ndarray) -> None:
    """Laguerre's iteration falls monotonically from the Frobenius norm to the largest root."""
    order = len(a)
    n = f32(order)
    rows = work[2 * order + 1 :]
    inverse, slope, curve = rows[0], rows[1], rows[2]
    first, second, moving = rows[3], rows[4], rows[5]
    for lane in range(LANES):
        x[lane] = a[0, 0, lane] * a[0, 0, lane]
    for i in range(1, order):
        for lane in range(LANES):
            x[lane] += a[i, i, lane] * a[i, i, lane] + TWO * a[i, i - 1, lane]
    for lane in range(LANES):
        x[lane] = np.sqrt(x[lane]) + f32(2e-6)
        moving[lane] = ONE
    for _ in range(_MAX_STEPS):
        # The determinant is the product of the pivots q. `first` and `second` gather the
        # derivatives of its logarithm; `slope` is q'/q and `curve` is -q''/q.
        for lane in range(LANES):
            r = ONE / larger(x[lane] - a[0, 0, lane], f32(1e-7))
            inverse[lane], slope[lane], curve[lane] = r, r, ZERO
            first[lane], second[lane] = r, r * r
        for i in range(1, order):
            for lane in range(LANES):
                t, g = a[i, i - 1, lane] * inverse[lane], slope[lane]
                r = ONE / larger(x[lane] - a[i, i, lane] - t, f32(1e-7))
                h = t * (TWO * g * g + curve[lane]) * r
                g = (ONE + t * g) * r
                inverse[lane], slope[lane], curve[lane] = r, g, h
                first[lane] += g
                second[lane] += g * g + h
        unsettled = 0
        for lane in range(LANES):
            g = first[lane]
            step = n / (g + np.sqrt(larger((n - ONE) * (n * second[lane] - g * g), ZERO)))
            # A settled lane stays put, so its value does not depend on its neighbours.
            step = step * moving[lane] if step > ZERO else ZERO
            x[lane] -= step
            moving[lane] = ONE if step > _TOLERANCE else ZERO
            unsettled += 1 if step > _TOLERANCE else 0
        if unsettled == 0:
            break
