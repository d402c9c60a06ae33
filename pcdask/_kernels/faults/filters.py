"""The sums of a network's layers. Features are flat, with a cell's channels side by side."""

import numpy as np

from pcdask._kernels.jit import inline, jit
from pcdask._kernels.simd.vectors import Vector, f32, larger, loader, store

# Channels and cells that are summed at a time. They fill twelve registers of AVX2.
LANES = 16
RUN = 6
_STRIP = 8 * RUN  # cells of a trace that are transformed at a time, so that they stay in the cache
_POINTS = 16  # of a transformed tile
_TAPS = np.array([[1, 0, 0], [0.5, 0.5, 0.5], [0.5, -0.5, 0.5], [0, 0, 1]])
_load = loader(LANES)
_load_from = loader(LANES, step=1)
Four = tuple[Vector, Vector, Vector, Vector]


def transformed(kernel: np.ndarray) -> np.ndarray:
    """A 3 x 3 x 3 kernel as the 4 x 4 x 3 one that `filter_tiles` takes."""
    return np.einsum("ai,bj,ij...->ab...", _TAPS, _TAPS, kernel.astype(float))


@inline
def _activate(total: Vector, fold: f32, scale: Vector, shift: Vector, floor: f32) -> Vector:
    return larger(larger(total, fold * total) * scale + shift, floor)


@jit
def filter_cells(
    source: np.ndarray,
    starts: np.ndarray,
    length: int,
    reading: np.ndarray,
    kernel: np.ndarray,
    norm: np.ndarray,
    part: int,
    fold: f32,
    floor: f32,
    added: np.ndarray,
    target: np.ndarray,
    writing: np.ndarray,
    cols: int,
    samples: int,
) -> None:
    """A cell is the sum, over `starts`, of `length` inputs in a row times rows of the kernel."""
    one = np.uint64(reading[1])
    for col in range(cols):
        for group in range(len(kernel)):
            scale = _load(norm, 2 * group)
            shift = _load(norm, 2 * group + 1)
            for sample in range(0, samples, RUN):
                a = b = c = d = e = f = scale - scale
                row = group * kernel.shape[1] + part
                for start in starts:
                    corner = start + col * reading[0] + sample * reading[1]
                    for offset in range(length):
                        weights = _load(kernel, row + offset)
                        at = np.uint64(corner + offset)
                        a += source[at] * weights
                        b += source[at + one] * weights
                        c += source[at + np.uint64(2) * one] * weights
                        d += source[at + np.uint64(3) * one] * weights
                        e += source[at + np.uint64(4) * one] * weights
                        f += source[at + np.uint64(5) * one] * weights
                    row += length
                totals = (a, b, c, d, e, f)
                for k in range(min(RUN, samples - sample)):
                    to = col * writing[0] + (sample + k) * writing[1] + group
                    bias = shift + _load(added, to) if len(added) else shift
                    store(target, to, _activate(totals[k], fold, scale, bias, floor))


@inline
def _forward(a: Vector, b: Vector, c: Vector, d: Vector) -> Four:
    return a - c, b + c, c - b, b - d


@inline
def _along_a_row(source: np.ndarray, at: int, step: int) -> Four:
    return _forward(
        _load_from(source, at),
        _load_from(source, at + step),
        _load_from(source, at + 2 * step),
        _load_from(source, at + 3 * step),
    )


@inline
def _store_column(tiles: np.ndarray, at: int, step: int, points: Four) -> None:
    store(tiles, at, points[0])
    store(tiles, at + step, points[1])
    store(tiles, at + 2 * step, points[2])
    store(tiles, at + 3 * step, points[3])


@inline
def _back_along_a_row(products: np.ndarray, at: int, step: int) -> tuple[Vector, Vector]:
    b = _load(products, at + step)
    c = _load(products, at + 2 * step)
    return _load(products, at) + b + c, b - c - _load(products, at + 3 * step)


@jit
def filter_tiles(
    source: np.ndarray,
    rows: np.ndarray,
    reading: np.ndarray,
    kernel: np.ndarray,
    norm: np.ndarray,
    fold: f32,
    floor: f32,
    added: np.ndarray,
    added_rows: np.ndarray,
    target: np.ndarray,
    target_rows: np.ndarray,
    writing: np.ndarray,
    pairs: int,
    samples: int,
) -> None:
    """Two inlines of a 3 x 3 x 3 filter, from the four at `rows`, for so many pairs of crosslines.

    Winograd's F(2 x 2, 3 x 3) needs 16 products for 2 x 2 traces, in place of 36 (Lavin and Gray
    2016). Unlike larger tiles, it mixes nothing into a cell that the filter does not reach.
    """
    channels = reading[1]
    groups = len(kernel)
    # Vectors in a point. It is odd, or the points would share their lines of the cache.
    size = (_STRIP + 2) * channels // LANES + 1 | 1
    sums = _STRIP * groups + 1
    tiles = np.zeros(_POINTS * size * LANES, f32)
    products = np.zeros((_POINTS, sums * LANES), f32)
    plain = np.zeros_like(norm)
    plain[:, 0] = 1
    start = np.zeros(1, np.int64)
    steps = np.array([0, groups])
    nothing = tiles[:0]
    for pair in range(pairs):
        for first in range(0, samples, _STRIP):
            count = min(_STRIP, samples - first)
            corner = 2 * pair * reading[0] + first * channels
            for at in range(-(-(count + 2) * channels // LANES)):
                a = _along_a_row(source, rows[0] + corner + at * LANES, reading[0])
                b = _along_a_row(source, rows[1] + corner + at * LANES, reading[0])
                c = _along_a_row(source, rows[2] + corner + at * LANES, reading[0])
                d = _along_a_row(source, rows[3] + corner + at * LANES, reading[0])
                _store_column(tiles, at, 4 * size, _forward(a[0], b[0], c[0], d[0]))
                _store_column(tiles, at + size, 4 * size, _forward(a[1], b[1], c[1], d[1]))
                _store_column(tiles, at + 2 * size, 4 * size, _forward(a[2], b[2], c[2], d[2]))
                _store_column(tiles, at + 3 * size, 4 * size, _forward(a[3], b[3], c[3], d[3]))
            for point in range(_POINTS):
                start[0] = point * size * LANES
                filter_cells(
                    tiles,
                    start,
                    3 * channels,
                    reading,
                    kernel,
                    plain,
                    point * 3 * channels,
                    f32(1),
                    f32(-np.inf),
                    nothing,
                    products[point],
                    steps,
                    1,
                    count,
                )
            for group in range(groups):
                scale = _load(norm, 2 * group)
                shift = _load(norm, 2 * group + 1)
                for sample in range(count):
                    at = sample * groups + group
                    p = _back_along_a_row(products, at, sums)
                    q = _back_along_a_row(products, at + 4 * sums, sums)
                    r = _back_along_a_row(products, at + 8 * sums, sums)
                    s = _back_along_a_row(products, at + 12 * sums, sums)
                    for col in range(2):
                        to = (2 * pair + col) * writing[0] + (first + sample) * writing[1] + group
                        totals = (p[col] + q[col] + r[col], q[col] - r[col] - s[col])
                        for row in range(2):
                            bias = (
                                shift + _load(added, added_rows[row] + to) if len(added) else shift
                            )
                            found = _activate(totals[row], fold, scale, bias, floor)
                            store(target, target_rows[row] + to, found)
