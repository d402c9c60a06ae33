"""Runs the U-Nets of `fault_probability`, one inline at a time.

Each layer keeps only the few inlines that the next still needs, and computes only the cells that
the wanted region depends on. A cell's sum always has the same order, so it does not depend on the
block. Features are (inline, crossline, sample, channel). A section has one crossline.
"""

import math
import operator
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Self

import numpy as np

from pcdask._kernels.jit import inline, jit
from pcdask._kernels.simd.scalar import f32, larger
from pcdask._kernels.simd.vectors import Vector, loader, store

WEIGHTS = Path(__file__).with_name("weights")
_LANES, _RUN = 16, 6  # channels and cells summed at a time: twelve registers of AVX2
_load = loader(_LANES)
Span = tuple[int, int]


@dataclass(frozen=True)
class Layer:
    """ReLU(scale * filter(x) + shift).

    The "first" takes the filter's magnitude instead of the ReLU, and the "last" has neither.
    "down" halves the grid, "up" doubles it and adds the output of the layer numbered `skipped`.
    """

    role: str
    kernel: np.ndarray  # (inline, crossline, sample, input, output)
    scale: np.ndarray
    shift: np.ndarray
    skipped: int = -1

    @property
    def channels(self) -> int:
        return -(-len(self.scale) // _LANES) * _LANES

    @cached_property
    def packed(self) -> tuple[np.ndarray, np.ndarray]:
        """The kernel, and the scale with the shift, in groups of `_LANES` outputs."""

        def grouped(values: np.ndarray) -> np.ndarray:
            padding = [(0, 0)] * (values.ndim - 1) + [(0, self.channels - len(self.scale))]
            groups = np.pad(values, padding).reshape(-1, self.channels // _LANES, _LANES)
            return np.ascontiguousarray(groups.swapaxes(0, 1), f32)

        return grouped(self.kernel), grouped(np.stack([self.scale, self.shift]))

    def needs(self, span: Span) -> Span:
        """The input cells behind some output cells, along one axis."""
        if self.role == "down":
            return 2 * span[0], 2 * span[1]
        if self.role == "up":
            return span[0] // 2, -(-span[1] // 2)
        return span[0] - 1, span[1] + 1


@dataclass(frozen=True)
class Network:
    """Its first level has cells of two samples each way, which are that level's channels."""

    layers: tuple[Layer, ...]

    @classmethod
    def read(cls, path: Path) -> Self:
        layers, skips = [], []
        with np.load(path, allow_pickle=False) as arrays:
            for index, role in enumerate(arrays["roles"].tolist()):
                if role == "down":
                    skips.append(index - 1)
                kernel, scale, shift = (arrays[f"{p}{index}"] for p in ("kernel", "scale", "shift"))
                layers.append(
                    Layer(role, kernel, scale, shift, skips.pop() if role == "up" else -1)
                )
        return cls(tuple(layers))

    @property
    def cell(self) -> int:
        """Samples along the side of the coarsest cell. A block must start on one."""
        return 2 << sum(layer.role == "down" for layer in self.layers)

    def spans(self, wanted: Span) -> list[Span]:
        """The cells needed of each layer, and last of the input, for some first-level cells."""
        spans = {len(self.layers) - 1: wanted}
        for index, layer in reversed(list(enumerate(self.layers))):
            (low, high), also = layer.needs(spans[index]), spans.get(index - 1)
            spans[index - 1] = (min(low, also[0]), max(high, also[1])) if also else (low, high)
            if layer.role == "up":
                spans[layer.skipped] = spans[index]
        return [*(spans[index] for index in range(len(self.layers))), spans[-1]]

    @property
    def reach(self) -> int:
        """How far beyond whole coarse cells the input matters, in samples."""
        return -2 * self.spans((0, self.cell // 2))[-1][0]

    def probability(self, cube: np.ndarray, core: tuple[slice, ...]) -> np.ndarray:
        """Of `core`, from balanced amplitudes. Beyond the cube there is no data."""
        ratios = (2, 2 if self.layers[0].kernel.shape[1] > 1 else 1, 2)  # samples in a cell
        wanted = [(p.start // r, -(-p.stop // r)) for p, r in zip(core, ratios, strict=True)]
        last = _connect(self, cube, ratios, wanted)
        (top, bottom), (left, right), (first, stop) = wanted
        result = np.empty((bottom - top, 2, right - left, ratios[1], stop - first, 2), f32)
        for row, target in enumerate(result, top):
            last.advance(row)
            logits = last.inline(row)[left:right, first:stop, : math.prod(ratios)]
            cells = 0.5 + 0.5 * np.tanh(0.5 * logits)
            target[...] = cells.reshape(*cells.shape[:2], *ratios).transpose(2, 0, 3, 1, 4)
        result = result.reshape(2 * len(result), -1, 2 * (stop - first))
        parts = zip(core, ratios, strict=True)
        return result[tuple(slice(p.start % r, p.start % r + p.stop - p.start) for p, r in parts)]


@cache
def shipped(name: str) -> Network:
    """The network for "cubes" or for "sections"."""
    return Network.read(WEIGHTS / f"{name}.npz")


class _Features:
    """The latest inlines of one layer, in a ring. Each has a border of zeros."""

    def __init__(self, shape: tuple[int, ...], channels: int, box: list[Span], slots: int) -> None:
        self.shape, self.channels = shape, channels
        self.box = [(max(a, 0), min(b, n)) for (a, b), n in zip(box, shape, strict=True)]
        self.steps = np.array([(shape[2] + 2) * channels, channels])  # a crossline, a sample
        self._plane, self._slots = (shape[1] + 2) * int(self.steps[0]), slots
        # One more slot stays zero, and a run of cells may be read past the end.
        self.flat = np.zeros((slots + 1) * self._plane + 2 * _RUN * channels, f32)
        self._next = self.box[0][0]

    def address(self, row: int, col: int, sample: int) -> int:
        slot = row % self._slots if 0 <= row < self.shape[0] else self._slots
        return slot * self._plane + (col + 1) * int(self.steps[0]) + (sample + 1) * self.channels

    def inline(self, row: int) -> np.ndarray:
        plane = self.flat[self.address(row, -1, -1) :][: self._plane]
        return plane.reshape(self.shape[1] + 2, -1, self.channels)[1:-1, 1:-1]

    def advance(self, row: int) -> None:
        while self._next <= min(row, self.box[0][1] - 1):
            self._compute(self._next)
            self._next += 1

    def _compute(self, row: int) -> None:
        raise NotImplementedError


class _Input(_Features):
    def __init__(
        self, cube: np.ndarray, ratios: tuple[int, ...], shape: tuple[int, ...], box: list[Span]
    ) -> None:
        super().__init__(shape, math.prod(ratios), box, 3)
        self._cube, self._ratios = cube, ratios

    def _compute(self, row: int) -> None:
        target = self.inline(row)
        target.fill(0)
        for channel, (i, j, k) in enumerate(np.ndindex(self._ratios)):
            if 2 * row + i < len(self._cube):
                part = self._cube[2 * row + i, j :: self._ratios[1], k::2]
                target[: len(part), : part.shape[1], channel] = part


class _Filtered(_Features):
    def __init__(
        self,
        layer: Layer,
        source: _Features,
        skipped: _Features | None,
        box: list[Span],
        slots: int,
    ) -> None:
        scale = {"down": operator.floordiv, "up": operator.mul}.get(layer.role)
        shape = tuple(map(scale, source.shape, layer.kernel.shape[:3])) if scale else source.shape
        super().__init__(shape, layer.channels, box, slots)
        self._layer, self._source, self._skipped = layer, source, skipped

    def _compute(self, row: int) -> None:
        layer, source = self._layer, self._source
        rows, cols, samples, inputs = layer.kernel.shape[:4]
        _, (left, right), (first, stop) = self.box
        top, bottom = layer.needs((row, row + 1))
        source.advance(bottom - 1)
        if self._skipped:  # each cell of the source makes several, by a part of the kernel each
            left, right, first, stop = left // cols, -(-right // cols), first // 2, -(-stop // 2)
            starts = np.array([source.address(top, left, first)])
            for j, k in np.ndindex(cols, 2):
                cell = (row, cols * left + j, 2 * first + k)
                part = ((row % 2 * cols + j) * 2 + k) * inputs
                self._filter(
                    starts, inputs, part, (1, 1), (cols, 2), cell, (right - left, stop - first)
                )
            return
        strides, before = ((cols, 2), (0, 0)) if layer.role == "down" else ((1, 1), (cols // 2, 1))
        col, sample = strides[0] * left - before[0], strides[1] * first - before[1]
        starts = np.array(
            [source.address(top + i, col + j, sample) for i, j in np.ndindex(rows, cols)]
        )
        self._filter(
            starts,
            samples * inputs,
            0,
            strides,
            (1, 1),
            (row, left, first),
            (right - left, stop - first),
        )

    def _filter(
        self, starts: np.ndarray, length: int, part: int, reading: Span, writing: Span,
        cell: tuple[int, int, int], counts: Span,
    ) -> None:  # fmt: skip
        role, skipped = self._layer.role, self._skipped
        _filter(
            self._source.flat, starts, length, self._source.steps * reading,
            *self._layer.packed, part, f32(-1 if role == "first" else 1),
            f32(-np.inf if role in ("first", "last") else 0),
            skipped.flat[skipped.address(*cell) :] if skipped else self.flat[:0],
            self.flat[self.address(*cell) :], self.steps * writing // _LANES, *counts,
        )  # fmt: skip


def _connect(
    network: Network, cube: np.ndarray, ratios: tuple[int, ...], wanted: list[Span]
) -> _Features:
    """The last layer's features, which pull what they need from the others."""
    cell, layers = network.cell, network.layers
    shape = tuple(
        1 if r == 1 else -(-n // cell) * cell // 2 for n, r in zip(cube.shape, ratios, strict=True)
    )
    boxes = [list(box) for box in zip(*map(network.spans, wanted), strict=True)]
    # A skipped layer runs ahead of the one that adds it.
    probe = network.spans((0, cell // 2))
    slots = {each.skipped: probe[each.skipped][1] - probe[i][0] for i, each in enumerate(layers)}
    features: list[_Features] = [_Input(cube, ratios, shape, boxes[-1])]
    for index, layer in enumerate(layers):
        skipped = features[layer.skipped + 1] if layer.role == "up" else None
        features.append(_Filtered(layer, features[-1], skipped, boxes[index], slots.get(index, 3)))
    return features[-1]


@inline
def _activate(total: Vector, fold: f32, scale: Vector, shift: Vector, floor: f32) -> Vector:
    return larger(larger(total, fold * total) * scale + shift, floor)


@jit
def _filter(
    source: np.ndarray, starts: np.ndarray, length: int, reading: np.ndarray,
    kernel: np.ndarray, norm: np.ndarray, part: int, fold: f32, floor: f32,
    skipped: np.ndarray, target: np.ndarray, writing: np.ndarray, cols: int, samples: int,
) -> None:  # fmt: skip
    """A cell is the sum, over `starts`, of `length` inputs in a row times rows of the kernel."""
    one = np.uint64(reading[1])
    for col in range(cols):
        for group in range(len(kernel)):
            scale, shift = _load(norm, 2 * group), _load(norm, 2 * group + 1)
            for sample in range(0, samples, _RUN):
                a = b = c = d = e = f = scale - scale
                row = group * kernel.shape[1] + part
                for start in starts:
                    corner = start + col * reading[0] + sample * reading[1]
                    for offset in range(length):
                        weights, at = _load(kernel, row + offset), np.uint64(corner + offset)
                        a += source[at] * weights
                        b += source[at + one] * weights
                        c += source[at + np.uint64(2) * one] * weights
                        d += source[at + np.uint64(3) * one] * weights
                        e += source[at + np.uint64(4) * one] * weights
                        f += source[at + np.uint64(5) * one] * weights
                    row += length
                totals = (a, b, c, d, e, f)
                for k in range(min(_RUN, samples - sample)):
                    to = col * writing[0] + (sample + k) * writing[1] + group
                    added = shift + _load(skipped, to) if len(skipped) else shift
                    store(target, to, _activate(totals[k], fold, scale, added, floor))
