"""The networks in PyTorch, made from and into the plain arrays that pcdask reads.

Features are (example, inline, crossline, sample, channel). A section has one crossline.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from pcdask._kernels.faults.network import Layer, Model, Network
from training.convolution import convolve, direct

_RARE = -3.5  # the logit that an untrained network starts from, since faults are rare
_COARSE_OUTPUTS = 2  # any fault, and a large one
_AFTER_GUIDE = 2  # layers; they are few, since each widens the halo


@dataclass(frozen=True)
class Design:
    """A U-Net. Each level is half as fine as the one before, and the first is half the data's."""

    axes: int
    down: tuple[tuple[int, ...], ...]  # each level's channels: on entering, then after each filter
    up: tuple[tuple[int, ...], ...]  # the same on the way back, after the skipped level is added

    def untrained(self, inputs: int = 1) -> Network:
        """With random filters, from PyTorch's seed."""
        wiring = []
        for level, (entering, *filters) in enumerate(self.down):
            wiring += [("down", 2, entering) if level else ("first", 3, entering)]
            wiring += [("same", 3, count) for count in filters]
        for skipped, going_up in zip(self.down[-2::-1], self.up, strict=True):
            wiring += [("up", 2, skipped[-1]), *(("same", 3, count) for count in going_up)]
        layers = []
        channels = inputs * 2**self.axes
        for role, size, count in (*wiring, ("last", 3, 2**self.axes)):
            shape = (size, size if self.axes == 3 else 1, size, channels, count)
            fan_in = channels if role == "up" else math.prod(shape[:-1])
            kernel = torch.randn(shape).numpy() / np.float32(fan_in**0.5)
            shift = np.full(count, _RARE if role == "last" else 0, np.float32)
            layers.append(Layer(role, kernel, np.ones(count, np.float32), shift))
            channels = count
        return Network(tuple(layers))


def paired(network: Network, coarse_step: int) -> Model:
    """A coarse and a fine network that each start by doing what `network` does.

    The coarse one gives a result for every `coarse_step` samples, which is 1 or 2.
    """
    first, *middle, last = network.layers
    # It starts from the mean of those samples, and gives its output twice.
    means = np.repeat(first.kernel, coarse_step, axis=3) / coarse_step
    twice = (np.tile(part, _COARSE_OUTPUTS) for part in (last.kernel, last.scale, last.shift))
    coarse = (replace(first, kernel=means), *middle, Layer("last", *twice))
    # The fine one at first pays no heed to its guide.
    before = network.layers[:-_AFTER_GUIDE]
    scale = before[-1].scale
    channels = _COARSE_OUTPUTS * 2 // coarse_step
    kernel = np.zeros((*first.kernel.shape[:3], channels, len(scale)), np.float32)
    guide = Layer("guide", kernel, np.ones_like(scale), np.zeros_like(scale))
    return Model(Network(coarse), Network((*before, guide, *network.layers[-_AFTER_GUIDE:])))


def _as_cells(x: torch.Tensor, cell: tuple[int, ...]) -> torch.Tensor:
    """The samples of each cell become its channels."""
    count, rows, cols, samples, _ = x.shape
    sides = (rows // cell[0], cols // cell[1], samples // cell[2])
    x = x.reshape(count, sides[0], cell[0], sides[1], cell[1], sides[2], -1)
    return x.permute(0, 1, 3, 5, 2, 4, 6).reshape(count, *sides, -1)


def _as_samples(x: torch.Tensor, cell: tuple[int, ...]) -> torch.Tensor:
    """The reverse of `_as_cells`."""
    count, rows, cols, samples, _ = x.shape
    x = x.reshape(count, rows, cols, samples, *cell[:2], -1).permute(0, 1, 4, 2, 5, 3, 6)
    return x.reshape(count, rows * cell[0], cols * cell[1], samples * cell[2], -1)


class TrainableLayer(nn.Module):
    """A `Layer` whose arrays are parameters, with or without a batch norm after its filter."""

    def __init__(self, layer: Layer, batch_norm: bool) -> None:
        super().__init__()
        self.role = layer.role
        self.kernel = nn.Parameter(torch.tensor(layer.kernel, dtype=torch.float32))
        self.scale = nn.Parameter(torch.tensor(layer.scale))
        self.shift = nn.Parameter(torch.tensor(layer.shift))
        self.norm = (
            nn.BatchNorm1d(len(layer.scale), momentum=0.02, affine=False) if batch_norm else None
        )

    def _filtered(self, x: torch.Tensor, kernel: torch.Tensor) -> torch.Tensor:
        cell = kernel.shape[:3]
        if self.role == "down":
            return _as_cells(x, cell) @ kernel.flatten(0, 3)
        if self.role == "up":
            return _as_samples(x @ kernel.movedim(3, 0).flatten(1), cell)
        return convolve(x, kernel) if self.training else direct(x, kernel)

    def forward(self, x: torch.Tensor, added: torch.Tensor | None = None) -> torch.Tensor:
        if self.norm is None and self.role != "first":  # scaling the kernel is less work
            x = self._filtered(x, self.kernel * self.scale) + self.shift
        else:
            x = self._filtered(x, self.kernel)
            if self.role == "first":  # with no bias before it, so polarity cannot matter
                x = x.abs()
            if self.norm is not None:
                x = self.norm(x.flatten(0, 3)).view(x.shape)
            x = torch.addcmul(self.shift, x, self.scale)
        if self.role in ("first", "last"):
            return x
        return functional.relu_(x if added is None else x.add_(added))

    @torch.no_grad()
    def frozen(self) -> Layer:
        """With the filter in half precision, and the batch norm folded in."""
        scale = self.scale.clone()
        shift = self.shift.clone()
        if self.norm is not None:
            scale /= (self.norm.running_var + self.norm.eps).sqrt()
            shift -= scale * self.norm.running_mean
        return Layer(self.role, self.kernel.half().numpy(), scale.numpy(), shift.numpy())


class TrainableNetwork(nn.Module):
    """A `Network` whose arrays are parameters."""

    def __init__(self, network: Network, batch_norm: bool = False) -> None:
        super().__init__()
        self.layers = nn.ModuleList(TrainableLayer(layer, batch_norm) for layer in network.layers)
        self._start = network

    def forward(self, x: torch.Tensor, guide: torch.Tensor | None = None) -> torch.Tensor:
        """Logits, with a channel for each output. The sides of `x` are whole coarsest cells."""
        start = self._start
        rows, cols, samples = start.input_cell
        x = _as_cells(x, (rows, cols, samples // x.shape[-1]))
        added = start.added
        outputs: list[torch.Tensor] = []
        for index, layer in enumerate(self.layers):
            source = guide if layer.role == "guide" else x
            x = layer(source, outputs[added[index]] if index in added else None)
            outputs.append(x)
        by_output = x.unflatten(-1, (start.outputs, -1)).transpose(-1, -2).flatten(-2)
        return _as_samples(by_output, start.output_cell)

    @torch.no_grad()
    def predict(self, *channels: np.ndarray, guide: np.ndarray | None = None) -> np.ndarray:
        """Probabilities as (output, ...) for one example of any size, by PyTorch's own filters."""
        start = self._start
        shape = channels[0].shape
        cell = (*start.input_cell[:2], start.input_cell[2] // len(channels))
        cells = [
            1 if size == 1 else -(-n // (size * start.coarsest)) * start.coarsest
            for n, size in zip(shape, cell, strict=True)
        ]

        def padded(values: np.ndarray, sides: np.ndarray | list[int]) -> torch.Tensor:
            padding = [(0, side - n) for side, n in zip(sides, values.shape[1:], strict=True)]
            return torch.from_numpy(np.pad(values, [(0, 0), *padding])).movedim(0, -1)[None]

        x = padded(np.stack(channels), np.multiply(cells, cell))
        found = self.eval()(x, None if guide is None else padded(guide, cells))
        samples = -(-shape[2] * 2 // cell[2])
        return found[0, : shape[0], : shape[1], :samples].sigmoid().movedim(-1, 0).numpy()

    def frozen(self) -> Network:
        return Network(tuple(layer.frozen() for layer in self.layers))
