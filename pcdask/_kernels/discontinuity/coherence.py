"""Eigenstructure and semblance coherence. Cubes here are (sample, inline, crossline).

Power iteration stalls where two eigenvalues are close, which is on the faults. Householder
reduction and Laguerre's iteration do not, and cost about as much as a dozen power steps.
"""

import numpy as np

from pcdask._kernels.gain import with_safe_gain
from pcdask._kernels.jit import inline, jit
from pcdask._kernels.simd.scratch import aligned_zeros
from pcdask._kernels.simd.vectors import (
    HALF,
    ONE,
    REGISTER_LANES,
    TWO,
    ZERO,
    Vector,
    f32,
    if_above,
    larger,
    loader,
    magnitude,
    smaller,
    sqrt,
    store,
)

LANES = 4 * REGISTER_LANES  # so that one register's divisions need not wait for another's
load = loader(LANES)
_TOLERANCE = f32(1e-4)
_TINY = f32(1e-18)
_MAX_STEPS = 40  # ends the iteration in a lane that does not converge

_load_from = loader(LANES, step=1)
_SAMPLES_AT_ONCE = 4  # keeps the covariances of three lines in cache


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


def coherence(
    cube: np.ndarray, window: tuple[int, int, int], method: str, keep: slice = slice(None)
) -> np.ndarray:
    """Coherence of the samples `keep`, over `window` (inlines, crosslines, samples).

    Missing neighbours are left out, a window with no energy is 1, and NaN stays NaN.
    """
    first, stop, _ = keep.indices(len(cube))
    result = np.empty((stop - first, *cube.shape[1:]), f32)
    cube, gain = with_safe_gain(np.ascontiguousarray(cube, f32))
    if method == "semblance":
        _semblance(cube, gain, window, first, result)
        return result
    for z in range(0, len(result), _SAMPLES_AT_ONCE):
        _eigenstructure(cube, gain, window, first + z, result[z : z + _SAMPLES_AT_ONCE])
    return result


@jit
def _load_line(cube: np.ndarray, gain: f32, top: int, y: int, left: int, line: np.ndarray) -> None:
    """Inline `y` from sample `top`, `left` places in, with zeros for whatever is missing."""
    line.fill(0)
    if 0 <= y < cube.shape[1]:
        for z in range(max(top, 0), min(top + len(line), len(cube))):
            source, target = cube[z, y], line[z - top, left:]
            for x in range(source.size):
                target[x] = source[x] * gain if np.isfinite(source[x]) else ZERO


@jit
def _eigenstructure(
    cube: np.ndarray, gain: f32, window: tuple[int, int, int], first: int, result: np.ndarray
) -> None:
    """Largest eigenvalue over the trace of the covariance between the window's traces.

    A covariance depends only on one trace and the lag to the other, so each is summed once and
    shared by all the windows that hold that pair.
    """
    wy, wx, wz = window
    count, rows, cols = result.shape
    span = (-(-cols // LANES) + 1) * LANES
    width = span + 2 * wx
    lines = np.zeros((wy, count + wz - 1, width), f32)
    pairs = aligned_zeros((count, wy, wy, 2 * wx - 1, span))  # (sample, line, lag y, lag x, x)
    matrix, work, share = workspace(wy * wx)
    for newest in range(rows + wy - 1):
        line = lines[newest % wy]
        _load_line(cube, gain, first - wz // 2, newest - wy // 2, wx - 1 + wx // 2, line)
        y = newest - wy + 1
        sources = _pair_places(y, wy, wx, span)
        for z in range(count):
            covariances = pairs[z]
            for lag_y in range(wy):
                other = lines[(newest - lag_y) % wy]
                for lag_x in range(2 * wx - 1 if lag_y else wx):
                    target = covariances[newest % wy, lag_y, lag_x]
                    for x in range(0, span, LANES):
                        a, b = z * width + x + wx - 1, z * width + x + lag_x
                        total = _load_from(line, a) * _load_from(other, b)
                        for t in range(width, wz * width, width):
                            total += _load_from(line, a + t) * _load_from(other, b + t)
                        store(target, x // LANES, total)
            if y < 0:
                continue
            for start in range(0, cols, LANES):
                centre = cube[first + z, y, start : start + LANES]
                target = result[z, y, start : start + LANES]
                if not _has_a_number(centre):
                    target[:] = np.nan
                    continue
                for i in range(wy * wx):
                    for j in range(i + 1):
                        store(
                            matrix, i * wy * wx + j, _load_from(covariances, sources[i, j] + start)
                        )
                largest_share(matrix, work, share)
                for lane in range(len(target)):
                    target[lane] = share[lane] if np.isfinite(centre[lane]) else f32(np.nan)


@inline
def _has_a_number(values: np.ndarray) -> bool:
    x = 0
    while x < len(values) and not np.isfinite(values[x]):
        x += 1
    return x < len(values)


@jit
def _pair_places(y: int, wy: int, wx: int, span: int) -> np.ndarray:
    """Where the covariance of traces i and j lies, for the first window of line `y`."""
    places = np.zeros((wy * wx, wy * wx), np.int64)
    for i in range(wy * wx):
        for j in range(i + 1):
            (iy, ix), (jy, jx) = divmod(i, wx), divmod(j, wx)
            lag = ((y + iy) % wy * wy + iy - jy) * (2 * wx - 1) + jx - ix + wx - 1
            places[i, j] = lag * span + ix
    return places


@jit
def _semblance(
    cube: np.ndarray, gain: f32, window: tuple[int, int, int], first: int, result: np.ndarray
) -> None:
    """Sum over time of (sum of traces)^2, over that of (live traces x sum of squares)."""
    wy, wx, wz = window
    count, rows, cols = result.shape
    stacked, energy = np.zeros((count + wz - 1, cols), f32), np.zeros((count + wz - 1, cols), f32)
    span = cols + wx - 1
    sums, squares, live = np.zeros(span, f32), np.zeros(span, f32), np.zeros(span, f32)
    a, b, c = np.empty(cols, f32), np.empty(cols, f32), np.empty(cols, f32)
    top = first - wz // 2
    for y in range(rows):
        for z in range(max(top, 0), min(top + len(stacked), len(cube))):
            s, q, n = sums[wx // 2 :], squares[wx // 2 :], live[wx // 2 :]
            s.fill(0)
            q.fill(0)
            n.fill(0)
            for j in range(max(y - wy // 2, 0), min(y + wy // 2 + 1, rows)):
                source = cube[z, j]
                for x in range(cols):
                    present = np.isfinite(source[x])
                    value = source[x] * gain if present else ZERO
                    s[x] += value
                    q[x] += value * value
                    n[x] += ONE if present else ZERO
            _sum_across(sums, wx, a)
            _sum_across(squares, wx, b)
            _sum_across(live, wx, c)
            for x in range(cols):
                stacked[z - top, x], energy[z - top, x] = a[x] * a[x], b[x] * c[x]
        for z in range(count):
            a.fill(0)
            b.fill(0)
            for t in range(z, z + wz):
                numerator, denominator = stacked[t], energy[t]
                for x in range(cols):
                    a[x] += numerator[x]
                    b[x] += denominator[x]
            centre, target = cube[first + z, y], result[z, y]
            for x in range(cols):
                ratio = smaller(a[x] / b[x], ONE) if b[x] > ZERO else ONE
                target[x] = ratio if np.isfinite(centre[x]) else f32(np.nan)


@jit
def _sum_across(values: np.ndarray, width: int, total: np.ndarray) -> None:
    for x in range(total.size):
        total[x] = values[x]
    for shift in range(1, width):
        shifted = values[shift:]
        for x in range(total.size):
            total[x] += shifted[x]
