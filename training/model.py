"""The design of a network, and the pair that the second stage starts from."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from pcdask._kernels.faults.network import Layer, Model, Network

_RARE = -3.5  # the logit that an untrained network starts from, since faults are rare
_COARSE_OUTPUTS = 2  # any fault, and a large one
_ROLES = {"first": 3, "same": 3, "down": 2, "up": 2, "last": 3}  # each kernel's side


def _random_layer(role: str, axes: int, inputs: int, outputs: int) -> Layer:
    """From PyTorch's seed."""
    side = _ROLES[role]
    shape = (side, side if axes == 3 else 1, side, inputs, outputs)
    fan_in = inputs if role == "up" else math.prod(shape[:-1])
    kernel = torch.randn(shape).numpy() / np.float32(fan_in**0.5)
    shift = np.full(outputs, _RARE if role == "last" else 0, np.float32)
    return Layer(role, kernel, np.ones(outputs, np.float32), shift)


@dataclass(frozen=True)
class Design:
    """A U-Net. Each level is half as fine as the one before, and the first is half the data's."""

    axes: int
    wiring: str  # each layer's role and its channels, up to the last layer

    def layers(self, inputs: int) -> list[Layer]:
        layers = []
        for role, count in map(str.split, self.wiring.split(",")):
            layers.append(_random_layer(role, self.axes, inputs, int(count)))
            inputs = int(count)
        return layers

    def untrained(self) -> Network:
        cell = 2**self.axes
        layers = self.layers(cell)
        last = _random_layer("last", self.axes, len(layers[-1].scale), cell)
        return Network((*layers, last))


def _deepened(network: Network, level: Design) -> Network:
    """With one more level, which adds nothing at first."""
    layers = network.layers
    bottom = [layer.role for layer in layers].index("up")
    *new, up = level.layers(len(layers[bottom - 1].scale))
    # Without batch norms, each ReLU would halve the power of the features.
    new = [replace(layer, scale=layer.scale * 2**0.5) for layer in new]
    return Network((*layers[:bottom], *new, replace(up, scale=0 * up.scale), *layers[bottom:]))


def paired(network: Network, coarse_step: int, new_level: Design | None = None) -> Model:
    """A coarse and a fine network that each start by doing what `network` does.

    The coarse one gives a result for every `coarse_step` samples, which is 1 or 2.
    """
    first, *middle, last = network.layers
    # It starts from the mean of those samples, and gives its output twice.
    means = np.repeat(first.kernel, coarse_step, axis=3) / coarse_step
    twice = (np.tile(part, _COARSE_OUTPUTS) for part in (last.kernel, last.scale, last.shift))
    coarse = Network((replace(first, kernel=means), *middle, Layer("last", *twice)))
    if new_level:
        coarse = _deepened(coarse, new_level)
    # The fine one at first pays no heed to its guide, which comes late so that the halo is small.
    *before, penultimate, _ = network.layers
    scale = before[-1].scale
    channels = _COARSE_OUTPUTS * 2 // coarse_step
    kernel = np.zeros((*first.kernel.shape[:3], channels, len(scale)), np.float32)
    guide = Layer("guide", kernel, np.ones_like(scale), np.zeros_like(scale))
    return Model(coarse, Network((*before, guide, penultimate, last)))
