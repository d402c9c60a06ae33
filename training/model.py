"""The network in PyTorch, and its weights as the plain arrays that pcdask reads."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import nn
from torch.nn import functional


@dataclass(frozen=True)
class Design:
    """A U-Net. Each level is half as fine as the one before, and the first is half the data's."""

    axes: int
    down: tuple[tuple[int, ...], ...]  # each level's channels: on entering, then after each filter
    up: tuple[tuple[int, ...], ...]  # the same on the way back, after the skipped level is added


class Layer(nn.Module):
    """A filter and its batch norm. The weights are a matrix, which is what Muon optimises."""

    def __init__(self, axes: int, role: str, size: int, inputs: int, outputs: int) -> None:
        super().__init__()
        self.axes, self.role = axes, role
        rows, columns = (inputs, outputs) if role == "up" else (outputs, inputs)
        self._shape = (rows, *[size] * axes, columns)
        fan_in = inputs * (1 if role == "up" else size**axes)
        self.matrix = nn.Parameter(torch.randn(rows, math.prod(self._shape[1:])) / fan_in**0.5)
        self.norm = (nn.BatchNorm3d if axes == 3 else nn.BatchNorm2d)(outputs, momentum=0.02)

    @property
    def kernel(self) -> torch.Tensor:
        return self.matrix.view(self._shape).movedim(-1, 1)

    def filtered(self, x: torch.Tensor) -> torch.Tensor:
        if self.role == "up":
            return getattr(functional, f"conv_transpose{self.axes}d")(x, self.kernel, stride=2)
        convolve = getattr(functional, f"conv{self.axes}d")
        if self.role == "down":
            return convolve(x, self.kernel, stride=2)
        return convolve(x, self.kernel, padding=1)

    def forward(self, x: torch.Tensor, skipped: torch.Tensor | None = None) -> torch.Tensor:
        x = self.filtered(x)
        if self.role == "first":  # with no bias before it, so polarity cannot matter
            return self.norm(x.abs())
        x = self.norm(x)
        if self.role == "last":
            return x
        return functional.relu(x if skipped is None else x + skipped)


class Network(nn.Module):
    def __init__(self, design: Design, inputs: int = 1) -> None:
        super().__init__()
        self.axes, cell = design.axes, 2**design.axes
        wiring, channels = [], inputs * cell
        for level, (entering, *filters) in enumerate(design.down):
            wiring += [("down", 2, entering) if level else ("first", 3, entering)]
            wiring += [("same", 3, count) for count in filters]
        for skipped, filters in zip(design.down[-2::-1], design.up, strict=True):
            wiring += [("up", 2, skipped[-1]), *(("same", 3, count) for count in filters)]
        self.layers = nn.ModuleList()
        for role, size, count in (*wiring, ("last", 3, cell)):
            self.layers.append(Layer(design.axes, role, size, channels, count))
            channels = count
        nn.init.constant_(self.layers[-1].norm.bias, -3.5)  # faults are rare

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """Logits of (example, channel, ...), whose sides are whole cells of the coarsest level."""
        count, _, *sides = x.shape
        halves, axes = [side // 2 for side in sides], range(self.axes)
        # Each 2 x 2 x 2 cell becomes channels, and the last layer's channels become a cell.
        order = (0, *(2 + 2 * a for a in axes), 1, *(3 + 2 * a for a in axes))
        x = x.reshape(count, -1, *(n for half in halves for n in (half, 2))).permute(order)
        x, skipped = x.reshape(count, *halves, -1).movedim(-1, 1), []
        for layer in self.layers:
            if layer.role == "down":
                skipped.append(x)
            x = layer(x, skipped.pop() if layer.role == "up" else None)
        x = x.movedim(1, -1).reshape(count, *halves, *[2] * self.axes)
        x = x.permute(0, *(1 + a + k * self.axes for a in axes for k in (0, 1)))
        return x.reshape(count, *sides)

    @torch.no_grad()
    def predict(self, *channels: np.ndarray) -> np.ndarray:
        """Probabilities for one example of any size."""
        cell = 2 ** (1 + sum(layer.role == "down" for layer in self.layers))
        shape = channels[0].shape
        padded = np.pad(np.stack(channels), [(0, 0), *((0, -side % cell) for side in shape)])
        found = self.eval()(torch.from_numpy(padded)[None]).sigmoid()[0]
        return found.numpy()[tuple(map(slice, shape))]

    @torch.no_grad()
    def save(self, path: Path) -> None:
        """As the kernels' `Network.read` takes it, with the filters in half precision."""
        arrays = {"roles": np.array([layer.role for layer in self.layers])}
        for index, layer in enumerate(self.layers):
            norm, ends = layer.norm, ((0, 1) if layer.role == "up" else (1, 0))
            kernel = layer.kernel.movedim(ends, (-2, -1)).half()
            scale = norm.weight / (norm.running_var + norm.eps).sqrt()
            arrays[f"kernel{index}"] = (kernel if self.axes == 3 else kernel[:, None]).numpy()
            arrays[f"scale{index}"] = scale.numpy()
            arrays[f"shift{index}"] = (norm.bias - scale * norm.running_mean).numpy()
        np.savez_compressed(path, **arrays)
