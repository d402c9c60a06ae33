"""Runs a U-Net, one inline at a time.

Each layer keeps only the few inlines that the next still needs, and computes only the cells that
the wanted region depends on. A cell's sum always has the same order, so it does not depend on the
block. Features are (inline, crossline, sample, channel). A section has one crossline.
"""

import math
import operator
from functools import lru_cache

import numpy as np

from pcdask._kernels.faults.network import Layer, Network, Span
from pcdask._kernels.jit import inline, jit
from pcdask._kernels.simd.scalar import f32, larger
from pcdask._kernels.simd.vectors import Vector, loader, store

# Channels and cells that are summed at a time. They fill twelve registers of AVX2.
_LANES = 16
_RUN = 6
_FILTER_ROWS = 3
_KEPT_LAYERS = 128  # more than the shipped models have
_load = loader(_LANES)


def cells_of(core: tuple[slice, ...], cell: tuple[int, ...]) -> list[Span]:
    """The cells that cover `core`."""
    return [(p.start // n, -(-p.stop // n)) for p, n in zip(core, cell, strict=True)]


def predict(
    network: Network,
    cube: np.ndarray,
    core: tuple[slice, ...],
    guide: np.ndarray | None = None,
) -> np.ndarray:
    """Probabilities as (output, ...), from balanced amplitudes. Beyond the cube there is no data.

    `core` counts output samples. `guide` is (channel, ...), with a value for each first-level cell.
    """
    cell = network.output_cell
    wanted = cells_of(core, cell)
    last = _connect(network, cube, guide, wanted)
    (top, bottom), (left, right), (first, stop) = wanted
    outputs = network.outputs
    result = np.empty((outputs, bottom - top, 2, right - left, cell[1], stop - first, 2), f32)
    for row in range(top, bottom):
        last.advance(row)
        logits = last.inline(row)[left:right, first:stop, : outputs * math.prod(cell)]
        found = 0.5 + 0.5 * np.tanh(0.5 * logits)
        found = found.reshape(*found.shape[:2], outputs, *cell)
        result[:, row - top] = found.transpose(2, 3, 0, 4, 1, 5)
    samples = result.reshape(outputs, 2 * (bottom - top), -1, 2 * (stop - first))
    parts = zip(core, cell, strict=True)
    return samples[:, *(slice(p.start % n, p.start % n + p.stop - p.start) for p, n in parts)]


@lru_cache(_KEPT_LAYERS)
def _packed(layer: Layer) -> tuple[np.ndarray, np.ndarray]:
    """The kernel, and the scale with the shift, in groups of `_LANES` outputs."""

    def grouped(values: np.ndarray) -> np.ndarray:
        rows = values.reshape(-1, len(layer.scale))
        rows = np.pad(rows, ((0, 0), (0, -len(layer.scale) % _LANES)))
        return np.ascontiguousarray(rows.reshape(len(rows), -1, _LANES).swapaxes(0, 1), f32)

    return grouped(layer.kernel), grouped(np.stack([layer.scale, layer.shift]))


class _Features:
    """The latest inlines of one layer, in a ring. Each has a border of zeros."""

    def __init__(self, shape: tuple[int, ...], channels: int, box: list[Span], slots: int) -> None:
        self.shape = shape
        self.channels = channels
        self.box = [(max(a, 0), min(b, n)) for (a, b), n in zip(box, shape, strict=True)]
        self.steps = np.array([(shape[2] + 2) * channels, channels])  # a crossline, a sample
        self._plane = (shape[1] + 2) * int(self.steps[0])
        self._slots = slots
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
    """Features that are copied from arrays, one for each channel."""

    def __init__(self, channels: list[np.ndarray], shape: tuple[int, ...], box: list[Span]) -> None:
        super().__init__(shape, len(channels), box, _FILTER_ROWS)
        self._arrays = channels

    def _compute(self, row: int) -> None:
        target = self.inline(row)
        target.fill(0)
        for channel, values in enumerate(self._arrays):
            if row < len(values):
                target[: values.shape[1], : values.shape[2], channel] = values[row]


class _Filtered(_Features):
    """The output of a layer, which filters `source` and may add `added`."""

    def __init__(
        self, layer: Layer, source: _Features, added: _Features | None, box: list[Span], slots: int
    ) -> None:
        scale = {"down": operator.floordiv, "up": operator.mul}.get(layer.role)
        shape = tuple(map(scale, source.shape, layer.kernel.shape[:3])) if scale else source.shape
        self._kernel, self._norm = _packed(layer)
        super().__init__(shape, _LANES * len(self._kernel), box, slots)
        self._layer = layer
        self._source = source
        self._added = added

    def _compute(self, row: int) -> None:
        top, bottom = self._layer.needs((row, row + 1))
        self._source.advance(bottom - 1)
        if self._added:
            self._added.advance(row)
        if self._layer.role == "up":
            self._spread(row, top)
        else:
            self._gather(row, top)

    def _spread(self, row: int, top: int) -> None:
        """Each cell of the source makes several, by a part of the kernel each."""
        _, cols, samples, inputs, _ = self._layer.kernel.shape
        (left, right), (first, stop) = cells_of(
            tuple(slice(*span) for span in self.box[1:]), (cols, samples)
        )
        starts = np.array([self._source.address(top, left, first)])
        counts = (right - left, stop - first)
        for j, k in np.ndindex(cols, samples):
            cell = (row, cols * left + j, samples * first + k)
            part = ((row % 2 * cols + j) * samples + k) * inputs
            self._filter(starts, inputs, part, (1, 1), (cols, samples), cell, counts)

    def _gather(self, row: int, top: int) -> None:
        rows, cols, samples, inputs, _ = self._layer.kernel.shape
        _, (left, right), (first, stop) = self.box
        if self._layer.role == "down":
            strides = (cols, samples)
            col = cols * left
            sample = samples * first
        else:
            strides = (1, 1)
            col = left - cols // 2
            sample = first - samples // 2
        starts = [self._source.address(top + i, col + j, sample) for i, j in np.ndindex(rows, cols)]
        counts = (right - left, stop - first)
        cell = (row, left, first)
        self._filter(np.array(starts), samples * inputs, 0, strides, (1, 1), cell, counts)

    def _filter(
        self,
        starts: np.ndarray,
        length: int,
        part: int,
        reading: Span,
        writing: Span,
        cell: tuple[int, int, int],
        counts: Span,
    ) -> None:
        role = self._layer.role
        added = self._added
        _filter(
            self._source.flat,
            starts,
            length,
            self._source.steps * reading,
            self._kernel,
            self._norm,
            part,
            f32(-1 if role == "first" else 1),
            f32(-np.inf if role in ("first", "last") else 0),
            added.flat[added.address(*cell) :] if added else self.flat[:0],
            self.flat[self.address(*cell) :],
            self.steps * writing // _LANES,
            *counts,
        )


def _connect(
    network: Network, cube: np.ndarray, guide: np.ndarray | None, wanted: list[Span]
) -> _Features:
    """The last layer's features, which pull what they need from the others."""
    cell = network.input_cell
    shape = tuple(
        1 if size == 1 else -(-n // (size * network.coarsest)) * network.coarsest
        for n, size in zip(cube.shape, cell, strict=True)
    )
    boxes = [list(box) for box in zip(*map(network.spans, wanted), strict=True)]
    # A layer that is added further on runs ahead of the one that adds it.
    probe = network.spans((0, network.coarsest))
    added = network.added
    slots = {other: probe[other][1] - probe[index][0] for index, other in added.items()}
    channels = [cube[i :: cell[0], j :: cell[1], k :: cell[2]] for i, j, k in np.ndindex(cell)]
    source: _Features = _Input(channels, shape, boxes[-1])
    features: list[_Features] = []
    for index, layer in enumerate(network.layers):
        if layer.role == "guide":
            assert guide is not None
            source = _Input(list(guide), shape, [network.guide_span(span) for span in wanted])
        other = features[added[index]] if index in added else None
        source = _Filtered(layer, source, other, boxes[index], slots.get(index, _FILTER_ROWS))
        features.append(source)
    return source


@inline
def _activate(total: Vector, fold: f32, scale: Vector, shift: Vector, floor: f32) -> Vector:
    return larger(larger(total, fold * total) * scale + shift, floor)


@jit
def _filter(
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
            for sample in range(0, samples, _RUN):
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
                for k in range(min(_RUN, samples - sample)):
                    to = col * writing[0] + (sample + k) * writing[1] + group
                    bias = shift + _load(added, to) if len(added) else shift
                    store(target, to, _activate(totals[k], fold, scale, bias, floor))
