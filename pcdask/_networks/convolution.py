"""Filters and their gradients by Winograd's method, with a quarter of the multiplications.

Along two axes, each tile of 4 x 4 outputs comes from 6 x 6 products of transformed inputs and
transformed taps (Lavin and Gray 2016). A cube's third axis is filtered directly.
Features are (example, inline, crossline, sample, channel), and kernels are (inline, crossline,
sample, input, output). A section has one crossline.
"""

from functools import cache
from typing import Any

import numpy as np
import torch
from torch.nn import functional

from pcdask._kernels.jit import inline, jit
from pcdask._kernels.simd.vectors import f32, loader, store

# Channels, and cells or taps, that are summed at a time. They fill twelve registers of AVX2.
_LANES = 16
_RUN = 6
_TILE = 4
_POINTS = 6  # along a side of a transformed tile
_CHUNK = 96  # cells whose transforms stay in the cache
_SMALLEST_SIDE = 12  # on a smaller grid, transforming the kernel costs more than it saves
_INPUTS, _GRADIENTS, _OUTPUTS = range(3)  # the transforms
_TAPS = torch.tensor([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24
_KERNEL_TRANSFORM = torch.kron(_TAPS, _TAPS)
_load = loader(_LANES)


def direct(features: torch.Tensor, kernel: torch.Tensor) -> torch.Tensor:
    """By PyTorch's own filter, with zeros beyond the faces."""
    features = features.movedim(-1, 1)
    kernel = kernel.permute(4, 3, 0, 1, 2)
    if kernel.shape[3] == 1:
        result = functional.conv2d(features[:, :, :, 0], kernel[:, :, :, 0], padding=1)[
            :, :, :, None
        ]
    else:
        result = functional.conv3d(features, kernel, padding=1)
    return result.movedim(1, -1)


def convolve(features: torch.Tensor, kernel: torch.Tensor) -> torch.Tensor:
    """What `direct` gives, sooner."""
    is_section = kernel.shape[1] == 1
    _, rows, cols, depth, inputs = (features.transpose(2, 3) if is_section else features).shape
    fills_lanes = inputs % _LANES == 0 or (
        not features.requires_grad and inputs % 8 == 0 and depth % 2 == 0
    )
    if min(rows, cols) < _SMALLEST_SIDE or not fills_lanes:
        return direct(features, kernel)
    outputs = kernel.shape[-1]
    if outputs % _LANES:
        return convolve(features, functional.pad(kernel, (0, -outputs % _LANES)))[..., :outputs]
    if is_section:
        return _Winograd.apply(features.transpose(2, 3), kernel.transpose(1, 2)).transpose(2, 3)
    return _Winograd.apply(features, kernel)


class _Winograd(torch.autograd.Function):
    """The filter as a step of PyTorch's automatic differentiation."""

    @staticmethod
    def forward(context: Any, features: torch.Tensor, kernel: torch.Tensor) -> torch.Tensor:
        result, context.tiles = _filtered(features.detach(), kernel.detach())
        context.save_for_backward(kernel)
        return result

    @staticmethod
    def backward(context: Any, *gradients: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        [kernel] = context.saved_tensors
        [gradient] = gradients
        of_kernel = _kernel_gradient(context.tiles, gradient, kernel.shape)
        if not context.needs_input_grad[0]:
            return None, of_kernel
        return _filtered(gradient, kernel.flip(0, 1, 2).transpose(3, 4))[0], of_kernel


def _whole_tiles(features: torch.Tensor, border: int, ends: int) -> np.ndarray:
    """Padded to whole tiles and a `border` of zeros, with `ends` more along the third axis."""
    _, rows, cols, _, _ = features.shape
    padding = (0, 0, ends, ends, border, border + -cols % _TILE, border, border + -rows % _TILE)
    return (functional.pad(features, padding) if any(padding) else features).contiguous().numpy()


@cache
def _origins(shape: tuple[int, ...], border: int) -> np.ndarray:
    """The first cell of each tile."""
    cells = np.arange(np.prod(shape[:3])).reshape(shape[:3])
    return cells[:, : shape[1] - 2 * border : _TILE, : shape[2] - 2 * border : _TILE].ravel()


def _filtered(features: torch.Tensor, kernel: torch.Tensor) -> tuple[torch.Tensor, np.ndarray]:
    """The result, and the transformed tiles of `features`."""
    count, rows, cols, depth, _ = features.shape
    outputs = kernel.shape[-1]
    padded = _whole_tiles(features, 1, kernel.shape[2] // 2)
    taps = _KERNEL_TRANSFORM @ kernel.unflatten(4, (-1, _LANES)).movedim(4, 2).reshape(9, -1)
    taps = taps.view(_POINTS**2, outputs // _LANES, -1, _LANES).numpy()
    result = np.empty((count, padded.shape[1] - 2, padded.shape[2] - 2, depth, outputs), f32)
    sources = _origins(padded.shape, 1)
    targets = _origins(result.shape, 0)
    tiles = np.empty((len(sources), _POINTS**2, *padded.shape[3:]), f32)
    step = max(_CHUNK // depth, 1)
    products = np.empty((step, _POINTS**2, depth, outputs), f32)
    for first in range(0, len(tiles), step):
        part = slice(first, first + step)
        _transform(_INPUTS, padded, sources[part], tiles[part])
        _multiply(tiles[part], taps, products)
        _transform(_OUTPUTS, result, targets[part], products)
    return torch.from_numpy(result)[:, :rows, :cols], tiles


def _kernel_gradient(tiles: np.ndarray, gradient: torch.Tensor, shape: torch.Size) -> torch.Tensor:
    padded = _whole_tiles(gradient, 0, 0)
    origins = _origins(padded.shape, 0)
    sums = np.zeros((_POINTS**2, shape[2] * shape[3], shape[4]), f32)
    step = max(_CHUNK // padded.shape[3], 1)
    changes = np.empty((step, _POINTS**2, *padded.shape[3:]), f32)
    for first in range(0, len(tiles), step):
        part = slice(first, first + step)
        _transform(_GRADIENTS, padded, origins[part], changes)
        _correlate(tiles[part], changes, sums)
    return (_KERNEL_TRANSFORM.T @ torch.from_numpy(sums).flatten(1)).view(shape)


@inline
def _along(
    kind: int, source: np.ndarray, at: int, step: int, target: np.ndarray, to: int, stride: int
) -> None:
    """One transform along one axis. Places count vectors."""
    a = _load(source, at)
    b = _load(source, at + step)
    c = _load(source, at + 2 * step)
    d = _load(source, at + 3 * step)
    if kind == _GRADIENTS:
        even = a + f32(4) * c
        odd = f32(2) * b + f32(8) * d
        store(target, to, a)
        store(target, to + stride, (a + c) + (b + d))
        store(target, to + 2 * stride, (a + c) - (b + d))
        store(target, to + 3 * stride, even + odd)
        store(target, to + 4 * stride, even - odd)
        store(target, to + 5 * stride, d)
        return
    e = _load(source, at + 4 * step)
    f = _load(source, at + 5 * step)
    if kind == _INPUTS:
        store(target, to, f32(4) * a - f32(5) * c + e)
        store(target, to + stride, (e - f32(4) * c) + (d - f32(4) * b))
        store(target, to + 2 * stride, (e - f32(4) * c) - (d - f32(4) * b))
        store(target, to + 3 * stride, (e - c) + f32(2) * (d - b))
        store(target, to + 4 * stride, (e - c) - f32(2) * (d - b))
        store(target, to + 5 * stride, f32(4) * b - f32(5) * d + f)
    else:
        store(target, to, a + (b + c) + (d + e))
        store(target, to + stride, (b - c) + f32(2) * (d - e))
        store(target, to + 2 * stride, (b + c) + f32(4) * (d + e))
        store(target, to + 3 * stride, (b - c) + f32(8) * (d - e) + f)


@jit
def _transform(kind: int, grid: np.ndarray, origins: np.ndarray, tiles: np.ndarray) -> None:
    """From `grid` into `tiles`, or for `_OUTPUTS` the other way."""
    cell = grid.shape[3] * grid.shape[4] // _LANES
    row = grid.shape[2] * cell
    between = np.empty(_POINTS**2 * _LANES, f32)
    for tile in range(len(origins)):
        for vector in range(cell):
            in_grid = origins[tile] * cell + vector
            in_tiles = tile * _POINTS**2 * cell + vector
            if kind == _OUTPUTS:
                for i in range(_POINTS):
                    _along(kind, tiles, in_tiles + i * _POINTS * cell, cell, between, i, _POINTS)
                for j in range(_TILE):
                    _along(kind, between, j * _POINTS, 1, grid, in_grid + j * cell, row)
            else:
                for i in range(_POINTS if kind == _INPUTS else _TILE):
                    _along(kind, grid, in_grid + i * row, cell, between, i, _POINTS)
                for j in range(_POINTS):
                    _along(
                        kind, between, j * _POINTS, 1, tiles, in_tiles + j * cell, _POINTS * cell
                    )


@inline
def _cells(count: int, depth: int, tiles: np.ndarray) -> np.ndarray:
    """Where each cell of some tiles starts, at their first point. The last is repeated."""
    starts = np.empty(count * depth + _RUN, np.uint64)
    for tile in range(count):
        for k in range(depth):
            starts[tile * depth + k] = tile * tiles[0].size + k * tiles.shape[3]
    starts[count * depth :] = starts[count * depth - 1]
    return starts


@jit
def _multiply(tiles: np.ndarray, taps: np.ndarray, products: np.ndarray) -> None:
    points, groups, length, _ = taps.shape
    depth = products.shape[2]
    source = tiles.ravel()
    reading = _cells(len(tiles), depth, tiles)
    writing = _cells(len(tiles), depth, products)
    for point in range(points):
        start = np.uint64(point * tiles[0, 0].size)
        for group in range(groups):
            row = (point * groups + group) * length
            to = point * depth * groups + group
            for cell in range(0, len(tiles) * depth, _RUN):
                a = b = c = d = e = f = _load(taps, 0) * f32(0)
                at_a = start + reading[cell]
                at_b = start + reading[cell + 1]
                at_c = start + reading[cell + 2]
                at_d = start + reading[cell + 3]
                at_e = start + reading[cell + 4]
                at_f = start + reading[cell + 5]
                for tap in range(length):
                    weights = _load(taps, row + tap)
                    offset = np.uint64(tap)
                    a += source[at_a + offset] * weights
                    b += source[at_b + offset] * weights
                    c += source[at_c + offset] * weights
                    d += source[at_d + offset] * weights
                    e += source[at_e + offset] * weights
                    f += source[at_f + offset] * weights
                store(products, to + np.int64(writing[cell]) // _LANES, a)
                store(products, to + np.int64(writing[cell + 1]) // _LANES, b)
                store(products, to + np.int64(writing[cell + 2]) // _LANES, c)
                store(products, to + np.int64(writing[cell + 3]) // _LANES, d)
                store(products, to + np.int64(writing[cell + 4]) // _LANES, e)
                store(products, to + np.int64(writing[cell + 5]) // _LANES, f)


@jit
def _correlate(tiles: np.ndarray, changes: np.ndarray, sums: np.ndarray) -> None:
    """Adds each transformed input, times each transformed gradient that it met, to `sums`."""
    points, length, outputs = sums.shape
    groups = outputs // _LANES
    depth = changes.shape[2]
    source = tiles.ravel()
    reading = _cells(len(tiles), depth, tiles)
    vectors = _cells(len(tiles), depth, changes).astype(np.int64) // _LANES
    for point in range(points):
        for group in range(groups):
            first = point * depth * groups + group
            for run in range(0, length, _RUN):
                tap = min(run, length - _RUN)  # the last run may overlap the one before
                a = b = c = d = e = f = _load(sums, 0) * f32(0)
                start = np.uint64(point * tiles[0, 0].size + tap)
                for cell in range(len(tiles) * depth):
                    change = _load(changes, first + vectors[cell])
                    at = start + reading[cell]
                    a += source[at] * change
                    b += source[at + np.uint64(1)] * change
                    c += source[at + np.uint64(2)] * change
                    d += source[at + np.uint64(3)] * change
                    e += source[at + np.uint64(4)] * change
                    f += source[at + np.uint64(5)] * change
                totals = (a, b, c, d, e, f)
                for k in range(run - tap, _RUN):
                    to = (point * length + tap + k) * groups + group
                    store(sums, to, _load(sums, to) + totals[k])
