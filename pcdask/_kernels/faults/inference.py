"""Runs a U-Net, an inline or two at a time.

Each layer keeps only the few inlines that the next still needs, and computes only the cells that
the wanted region depends on. A cell's sum always has the same order, so it does not depend on the
block. Features are (inline, crossline, sample, channel). A section has one crossline.
"""

import math
import operator
from functools import lru_cache

import numpy as np

from pcdask._kernels.faults.filters import LANES, RUN, filter_cells, filter_tiles, transformed
from pcdask._kernels.faults.network import Layer, Network, Span
from pcdask._kernels.simd.scratch import allocate
from pcdask._kernels.simd.vectors import f32
from pcdask._progress import report_share

_KEPT_INLINES = 5  # the four behind a pair, and one more that came with the last of them
_KEPT_LAYERS = 128  # more than the shipped models have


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
    result = np.empty((outputs, bottom - top, 2, right - left, cell[1], stop - first), np.uint64)
    for row in range(top, bottom):
        last.advance(row)
        report_share((row - top) / (bottom - top))
        logits = last.inline(row)[left:right, first:stop, : outputs * math.prod(cell)]
        # A cell's two samples are copied as one item, which is several times as quick.
        pairs = logits.view(np.uint64).reshape(*logits.shape[:2], outputs, *cell[:2])
        result[:, row - top] = pairs.transpose(2, 3, 0, 4, 1)
        _to_probability(result[:, row - top].view(f32))
    samples = result.view(f32).reshape(outputs, 2 * (bottom - top), -1, 2 * (stop - first))
    parts = zip(core, cell, strict=True)
    return samples[:, *(slice(p.start % n, p.start % n + p.stop - p.start) for p, n in parts)]


def _to_probability(logits: np.ndarray) -> None:
    """The logistic function, in place."""
    logits *= 0.5
    np.tanh(logits, out=logits)
    logits *= 0.5
    logits += 0.5


@lru_cache(_KEPT_LAYERS)
def _packed(layer: Layer, in_tiles: bool) -> tuple[np.ndarray, np.ndarray]:
    """The kernel, and the scale with the shift, in groups of `LANES` outputs."""

    def grouped(values: np.ndarray) -> np.ndarray:
        rows = values.reshape(-1, len(layer.scale))
        rows = np.pad(rows, ((0, 0), (0, -len(layer.scale) % LANES)))
        groups = rows.reshape(len(rows), -1, LANES).swapaxes(0, 1)
        aligned = allocate(groups.shape)
        aligned[:] = groups
        return aligned

    kernel = transformed(layer.kernel) if in_tiles else layer.kernel
    return grouped(kernel), grouped(np.stack([layer.scale, layer.shift]))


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
        self.flat = allocate(((slots + 1) * self._plane + 2 * RUN * channels + LANES,))
        self.flat.fill(0)
        self._next = self.box[0][0]

    def address(self, row: int, col: int, sample: int) -> int:
        slot = row % self._slots if 0 <= row < self.shape[0] else self._slots
        return slot * self._plane + (col + 1) * int(self.steps[0]) + (sample + 1) * self.channels

    def inline(self, row: int) -> np.ndarray:
        plane = self.flat[self.address(row, -1, -1) :][: self._plane]
        return plane.reshape(self.shape[1] + 2, -1, self.channels)[1:-1, 1:-1]

    def advance(self, row: int) -> None:
        while self._next <= min(row, self.box[0][1] - 1):
            self._next = self._compute(self._next)

    def _compute(self, row: int) -> int:
        """Makes that inline, and returns the next one that is not made."""
        raise NotImplementedError


class _Input(_Features):
    """Features that are copied from arrays, one for each channel."""

    def __init__(self, channels: list[np.ndarray], shape: tuple[int, ...], box: list[Span]) -> None:
        super().__init__(shape, len(channels), box, _KEPT_INLINES)
        self._arrays = channels

    def _compute(self, row: int) -> int:
        target = self.inline(row)
        target.fill(0)
        for channel, values in enumerate(self._arrays):
            if row < len(values):
                target[: values.shape[1], : values.shape[2], channel] = values[row]
        return row + 1


class _Filtered(_Features):
    """The output of a layer, which filters `source` and may add `added`."""

    _IN_TILES = False

    def __init__(
        self, layer: Layer, source: _Features, added: _Features | None, box: list[Span], slots: int
    ) -> None:
        scale = {"down": operator.floordiv, "up": operator.mul}.get(layer.role)
        shape = tuple(map(scale, source.shape, layer.kernel.shape[:3])) if scale else source.shape
        self._kernel, self._norm = _packed(layer, self._IN_TILES)
        super().__init__(shape, LANES * len(self._kernel), box, slots)
        self._layer = layer
        self._source = source
        self._added = added
        self._fold = f32(-1 if layer.role == "first" else 1)
        self._floor = f32(-np.inf if layer.role in ("first", "last") else 0)

    def _compute(self, row: int) -> int:
        top, bottom = self._layer.needs((row, row + 1))
        self._source.advance(bottom - 1)
        if self._added:
            self._added.advance(row)
        if self._layer.role == "up":
            self._spread(row, top)
        else:
            self._gather(row, top)
        return row + 1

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
        added = self._added
        filter_cells(
            self._source.flat,
            starts,
            length,
            self._source.steps * reading,
            self._kernel,
            self._norm,
            part,
            self._fold,
            self._floor,
            added.flat[added.address(*cell) :] if added else self.flat[:0],
            self.flat[self.address(*cell) :],
            self.steps * writing // LANES,
            *counts,
        )


class _FilteredInTiles(_Filtered):
    """The same with fewer products, for 2 x 2 traces at a time. A tile starts on an even cell."""

    _IN_TILES = True

    def _compute(self, row: int) -> int:
        row -= row % 2
        source = self._source
        source.advance(row + 2)
        if self._added:
            self._added.advance(row + 1)
        _, (left, right), (first, stop) = self.box
        left -= left % 2

        def pair_in(features: _Features) -> np.ndarray:
            return np.array([features.address(row + i, left, first) // LANES for i in range(2)])

        filter_tiles(
            source.flat,
            np.array([source.address(row + i, left - 1, first - 1) for i in range(-1, 3)]),
            source.steps,
            self._kernel,
            self._norm,
            self._fold,
            self._floor,
            self._added.flat if self._added else self.flat[:0],
            pair_in(self._added or self),
            self.flat,
            pair_in(self),
            self.steps // LANES,
            (right - left + 1) // 2,
            stop - first,
        )
        return row + 2


def _lead(network: Network, kept: int, adding: int) -> int:
    """The inlines to keep of a layer that runs ahead of the one that adds it."""
    leads = [_KEPT_INLINES]
    for row in range(4 * network.coarsest):
        last = row
        for layer in network.layers[adding:kept:-1]:
            last = layer.needs((last, (last | 1) + 1))[1] - 1
        leads.append((last | 1) - row + 2)
    return max(leads)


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
    added = network.added
    slots = {other: _lead(network, other, index) for index, other in added.items()}
    channels = [cube[i :: cell[0], j :: cell[1], k :: cell[2]] for i, j, k in np.ndindex(cell)]
    source: _Features = _Input(channels, shape, boxes[-1])
    features: list[_Features] = []
    cell_size = 1
    for index, layer in enumerate(network.layers):
        if layer.role == "down":
            cell_size *= 2
        elif layer.role == "up":
            cell_size //= 2
        elif layer.role == "guide":
            assert guide is not None
            source = _Input(list(guide), shape, [network.guide_span(span) for span in wanted])
        other = features[added[index]] if index in added else None
        # A block may start on an odd cell of the coarsest level, so that level has no tiles.
        in_tiles = layer.kernel.shape[:2] == (3, 3) and cell_size < network.coarsest
        kind = _FilteredInTiles if in_tiles else _Filtered
        source = kind(layer, source, other, boxes[index], slots.get(index, _KEPT_INLINES))
        features.append(source)
    return source
