"""The design of a network, and the pair that the second stage starts from."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from pcdask._kernels.faults.network import Layer, Model, Network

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
