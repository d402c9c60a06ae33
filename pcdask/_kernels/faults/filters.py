"""The sums of a network's layers. Features are flat, with a cell's channels side by side."""

import numpy as np

from pcdask._kernels.jit import inline, jit
from pcdask._kernels.simd.scratch import aligned_zeros
from pcdask._kernels.simd.vectors import REGISTER_LANES, Vector, f32, larger, loader, store

# Channels and cells that are summed at a time. They fill twelve registers of AVX2.
LANES = 16
RUN = 6
_LONG_RUN = 12  # as many registers, where each holds only its own width of channels
_STRIP = 4 * _LONG_RUN  # cells of a trace that are transformed at a time, to stay in the cache
_POINTS = 16  # of a transformed tile
_TAPS = np.array([[1, 0, 0], [0.5, 0.5, 0.5], [0.5, -0.5, 0.5], [0, 0, 1]])
_load = loader(LANES)
_load_from = loader(LANES, step=1)
_load_register = loader(REGISTER_LANES)
_REGISTERS = LANES // REGISTER_LANES  # in a group of channels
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


@inline
def _add_taps(
    sums: Four, source: np.ndarray, at: np.uint64, step: np.uint64, taps: tuple[Vector, ...]
) -> Four:
    """One channel's share in four cells in a row. Each input is loaded once for its three taps."""
    above, middle, below = taps
    a = source[at]
    b = source[at + step]
    c = source[at + np.uint64(2) * step]
    d = source[at + np.uint64(3) * step]
    e = source[at + np.uint64(4) * step]
    f = source[at + np.uint64(5) * step]
    return (
        sums[0] + a * above + b * middle + c * below,
        sums[1] + b * above + c * middle + d * below,
        sums[2] + c * above + d * middle + e * below,
        sums[3] + d * above + e * middle + f * below,
    )


@jit
def _filter_point(
    tiles: np.ndarray,
    channels: int,
    kernel: np.ndarray,
    point: int,
    samples: int,
    products: np.ndarray,
) -> None:
    """The three taps down the trace, for one point of the transformed tiles."""
    step = np.uint64(channels)
    four = np.uint64(4) * step
    registers = _REGISTERS * len(kernel)
    tap = _REGISTERS * channels
    for register in range(registers):
        group, part = divmod(register, _REGISTERS)
        top = _REGISTERS * group * kernel.shape[1] + 3 * point * tap + part
        zero = _load_register(kernel, top) * f32(0)
        for sample in range(0, samples, _LONG_RUN):
            a = b = c = (zero, zero, zero, zero)
            for channel in range(channels):
                row = top + _REGISTERS * channel
                taps = (
                    _load_register(kernel, row),
                    _load_register(kernel, row + tap),
                    _load_register(kernel, row + 2 * tap),
                )
                at = np.uint64(sample * channels + channel)
                a = _add_taps(a, tiles, at, step, taps)
                b = _add_taps(b, tiles, at + four, step, taps)
                c = _add_taps(c, tiles, at + four + four, step, taps)
            _store_column(products, sample * registers + register, registers, a)
            _store_column(products, (sample + 4) * registers + register, registers, b)
            _store_column(products, (sample + 8) * registers + register, registers, c)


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
    tiles = aligned_zeros((_POINTS, size * LANES))
    products = aligned_zeros((_POINTS, sums * LANES))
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
                _filter_point(tiles[point], channels, kernel, point, count, products[point])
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
