"""The loss, the optimiser and the training loop."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch.nn import functional

from pcdask._device.networks import TrainableLayer, TrainableNetwork

# Shares of the steps over which the rate rises at the start, and falls to 0 at the end.
_WARM_UP = 0.03
_COOL_DOWN = 0.6
# At the full rate: the RMS of a filter's step, the share of it that decays, and Adam's step.
_FILTER_STEP = 1.2e-3
_DECAY = 3e-4
_NORM_STEP = 1e-2
_GUIDE_HASTE = 6  # the guide's filter starts from nothing
_MOMENTUM = 0.9
_NEWTON_SCHULZ = (3.4445, -4.775, 2.0315)  # Jordan et al. (2024), for five iterations
_REPORTS = 20
_ENTROPY_WEIGHT = 2.5
_USUAL_DICE = 0.45
_USUAL_SIZE = 0.015  # the sum of the mean squares of a batch's result and of its labels


@dataclass(frozen=True)
class Run:
    """What the stages of one training share."""

    folder: Path  # for the scenes
    seed: int
    precision: torch.dtype  # of the filters' arithmetic
    report: Callable[[str], None]
    device: str = "cpu"  # as PyTorch names it


def loss(logits: torch.Tensor, label: torch.Tensor) -> torch.Tensor:
    """Cross-entropy, and Dice so that thin faults are not drowned by the rock around them."""
    found = logits.sigmoid()
    dice = 2 * (found * label).sum() / ((found * found).sum() + (label * label).sum() + 100)
    return 4 * functional.binary_cross_entropy_with_logits(logits, label) + 1 - dice


def weighted_loss(
    logits: torch.Tensor, label: torch.Tensor, missed: torch.Tensor, invented: torch.Tensor
) -> torch.Tensor:
    """The same for batches that may have no fault, with a weight for each kind of mistake."""
    found = logits.sigmoid()
    on_fault = missed * label
    weight = on_fault + invented * (1 - label)
    entropy = (weight * functional.softplus(logits) - on_fault * logits).mean()
    # Alone, a batch with no fault has a Dice of 0 whatever is found. So a usual one is added to it.
    overlap = 2 * (on_fault * found).mean() + _USUAL_DICE * _USUAL_SIZE
    size = (weight * found * found + on_fault * label).mean() + _USUAL_SIZE
    return _ENTROPY_WEIGHT * entropy + 1 - overlap / size


def _orthogonal(matrix: torch.Tensor) -> torch.Tensor:
    """`matrix` with its singular values made nearly alike, and an RMS of about 1."""
    if len(matrix) > matrix.shape[1]:
        return _orthogonal(matrix.T).T
    a, b, c = _NEWTON_SCHULZ
    matrix = matrix / (matrix.norm() + 1e-12)
    # The iterations run on the small square of its rows, and their product is applied once.
    gram = matrix @ matrix.T
    identity = product = torch.eye(len(gram), device=gram.device)
    for _ in range(5):
        factor = a * identity + b * gram + c * gram @ gram
        product = factor @ product
        gram = factor @ gram @ factor
    return product @ matrix * matrix.shape[1] ** 0.5


class _Optimiser:
    """Muon for one network's filters, and Adam for their scales and shifts.

    PyTorch's own Muon works in bfloat16, which is very slow on a processor without it.
    """

    def __init__(self, network: TrainableNetwork) -> None:
        self._network = network
        self._layers = [layer for layer in network.modules() if isinstance(layer, TrainableLayer)]
        self._momenta = [torch.zeros_like(layer.kernel) for layer in self._layers]
        norms = [part for layer in self._layers for part in (layer.scale, layer.shift)]
        self._adam = torch.optim.Adam(norms)

    @torch.no_grad()
    def step(self, rate: float) -> None:
        torch.nn.utils.clip_grad_norm_(self._network.parameters(), 1.0)
        for layer, momentum in zip(self._layers, self._momenta, strict=True):
            gradient = layer.kernel.grad
            assert gradient is not None
            momentum.lerp_(gradient, 1 - _MOMENTUM)
            direction = _orthogonal(gradient.lerp(momentum, _MOMENTUM).flatten(0, 3))
            size = rate * _FILTER_STEP * (_GUIDE_HASTE if layer.role == "guide" else 1)
            layer.kernel.mul_(1 - rate * _DECAY).sub_(direction.reshape(gradient.shape), alpha=size)
        self._adam.param_groups[0]["lr"] = rate * _NORM_STEP
        self._adam.step()
        self._network.zero_grad()


def fit(
    rates: Iterable[tuple[TrainableNetwork, float]],
    losses: Callable[[float], torch.Tensor],
    steps: int,
    report: Callable[[str], None],
) -> None:
    """Trains each network at its share of the full rate.

    `losses(share of the steps done)` gives the losses on a new batch, whose sum is lessened.
    """
    torch.set_flush_denormal(True)
    optimisers = [(_Optimiser(network.train()), rate) for network, rate in rates]
    recent = []
    started = time.process_time()
    for step in range(steps):
        found = losses((step + 1) / steps)
        found.sum().backward()
        schedule = min((step + 1) / (_WARM_UP * steps), 1, (1 - step / steps) / _COOL_DOWN)
        for optimiser, rate in optimisers:
            optimiser.step(rate * schedule)
        recent.append(found.detach().cpu().numpy())
        if (step + 1) % max(steps // _REPORTS, 1) == 0:
            minutes = (time.process_time() - started) / 60
            means = np.round(np.mean(recent, axis=0, dtype=float), 3)
            report(f"Step {step + 1} of {steps}, {minutes:.1f} min: loss {means}")
            recent.clear()
