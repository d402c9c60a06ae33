"""The networks in PyTorch, for a GPU, training and tuning. They are kept as plain arrays.

Features are (example, inline, crossline, sample, channel). A section has one crossline.
"""

from functools import lru_cache
from typing import cast

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from pcdask._device.filters import on
from pcdask._kernels.faults.network import Layer, Network

_NORM_MOMENTUM = 0.02


def convolve(x: torch.Tensor, kernel: torch.Tensor) -> torch.Tensor:
    """With zeros beyond the faces. `kernel` is (inline, crossline, sample, input, output)."""
    if kernel.shape[1] == 1:
        lines = x[:, :, 0].movedim(-1, 1)
        found = functional.conv2d(lines, kernel[:, 0].permute(3, 2, 0, 1), padding=1)
        return found.movedim(1, -1)[:, :, None]
    if x.dtype == torch.bfloat16 and x.shape[1] == 2:  # oneDNN's gradient is wrong for two inlines
        return convolve(x.float(), kernel.float()).to(x.dtype)
    if len(x) > 1 or x.dtype == torch.bfloat16 or not x.is_cpu:
        found = functional.conv3d(x.movedim(-1, 1), kernel.permute(4, 3, 0, 1, 2), padding=1)
        return found.movedim(1, -1)
    # On one cube of float32 that filter is ten times slower, so three inlines become channels.
    padded = functional.pad(x[0], (0, 0, 0, 0, 0, 0, 1, 1))
    inlines = torch.cat([padded[:-2], padded[1:-1], padded[2:]], dim=-1).movedim(-1, 1)
    found = functional.conv2d(inlines, kernel.permute(4, 0, 3, 1, 2).flatten(1, 2), padding=1)
    return found.movedim(1, -1)[None]


def as_guide(found: torch.Tensor, coarse_step: int) -> torch.Tensor:
    """Each coarse output, at each of its samples in a cell of the fine network, is a channel."""
    return found.unflatten(3, (-1, 2 // coarse_step)).transpose(4, 5).flatten(4)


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
        self.norm = nn.BatchNorm1d(len(layer.scale), affine=False) if batch_norm else None

    def _filtered(self, x: torch.Tensor, kernel: torch.Tensor) -> torch.Tensor:
        kernel = kernel.to(x.dtype)
        cell = kernel.shape[:3]
        if self.role == "down":
            return _as_cells(x, cell) @ kernel.flatten(0, 3)
        if self.role == "up":
            return _as_samples(x @ kernel.movedim(3, 0).flatten(1), cell)
        return convolve(x, kernel)

    def forward(self, x: torch.Tensor, added: torch.Tensor | None = None) -> torch.Tensor:
        """The arithmetic has the precision of `x`."""
        # The first layer has no bias before its magnitude, so polarity cannot matter.
        is_first = self.role == "first"
        if self.norm is not None:
            x = self._filtered(x, self.kernel)
            x = x.abs() if is_first else x
            means, variances = self.norm.running_mean, self.norm.running_var
            parts = (x.flatten(0, 3), means, variances, self.scale, self.shift)
            x = functional.batch_norm(*parts, self.training, _NORM_MOMENTUM).view(x.shape)
        elif is_first:
            x = self._filtered(x, self.kernel).abs()
            x = torch.addcmul(self.shift.to(x.dtype), x, self.scale.to(x.dtype))
        else:  # scaling the kernel is less work
            x = self._filtered(x, self.kernel * self.scale) + self.shift.to(x.dtype)
        if self.role in ("first", "last"):
            return x
        return functional.relu_(x if added is None else x.add_(added))

    @torch.no_grad()
    def frozen(self) -> Layer:
        """With the filter in half precision, and the batch norm folded in."""
        scale = self.scale.clone()
        shift = self.shift.clone()
        if self.norm is not None:
            assert self.norm.running_var is not None
            assert self.norm.running_mean is not None
            scale /= (self.norm.running_var + self.norm.eps).sqrt()
            shift -= scale * self.norm.running_mean
        return Layer(
            self.role, *(part.cpu().numpy() for part in (self.kernel.half(), scale, shift))
        )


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
        waiting: dict[int, torch.Tensor] = {}  # only what a later layer adds is held
        for index, layer in enumerate(self.layers):
            source = guide if layer.role == "guide" else x
            x = layer(source, waiting.pop(added[index]) if index in added else None)
            if index in added.values():
                waiting[index] = x
        by_output = x.unflatten(-1, (start.outputs, -1)).transpose(-1, -2).flatten(-2)
        return _as_samples(by_output, start.output_cell)

    @property
    def device(self) -> torch.device:
        return next(self.parameters()).device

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
            return on(self.device, np.pad(values, [(0, 0), *padding])).movedim(0, -1)[None]

        x = padded(np.stack(channels), np.multiply(cells, cell))
        found = self.eval()(x, None if guide is None else padded(guide, cells))
        samples = -(-shape[2] * 2 // cell[2])
        return found[0, : shape[0], : shape[1], :samples].sigmoid().movedim(-1, 0).cpu().numpy()

    def frozen(self) -> Network:
        return Network(tuple(cast(TrainableLayer, layer).frozen() for layer in self.layers))


@lru_cache(4)
def _loaded(device: torch.device, network: Network) -> TrainableNetwork:
    return TrainableNetwork(network).to(device)


def predict(
    device: torch.device,
    network: Network,
    cube: np.ndarray,
    core: tuple[slice, ...],
    guide: np.ndarray | None = None,
) -> np.ndarray:
    """What the tuned `inference.predict` gives."""
    return _loaded(device, network).predict(cube, guide=guide)[:, *core]
