"""The first stage: one network, trained from random weights on small faults and usual bins."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks.faults.scoring import Labelled
from pcdask._kernels.faults.balance import balance
from pcdask._kernels.faults.network import Network
from pcdask._networks.networks import TrainableNetwork
from training.fit import fit, loss
from training.model import Design
from training.storage import stored
from training.synthesis.examples import PICKED, Shape, example

# Parts of each example's seed, so that the two sets never meet.
_TRAINING = 0
_VALIDATION = 1
# Levels of a stored byte, for each unit.
_AMPLITUDE_LEVELS = 31
_LABEL_LEVELS = 127
_FINISH = 0.9  # the share of the steps after which crops are larger


def _as_bytes(arguments: tuple[Any, ...]) -> np.ndarray:
    amplitude, label = example(*arguments)
    return np.rint([_AMPLITUDE_LEVELS * balance(amplitude), _LABEL_LEVELS * label]).astype(np.int8)


@dataclass(frozen=True)
class Examples:
    """Balanced amplitudes and their labels, as bytes of (example, inline, crossline, sample)."""

    amplitude: np.ndarray
    label: np.ndarray
    attribute: np.ndarray | None = None  # a second input, from 0 to 1

    @classmethod
    def make(cls, folder: Path, count: int, shape: Shape, *seed: int) -> "Examples":
        return cls(*stored(folder, _as_bytes, count, shape, *seed).swapaxes(0, 1))

    def __len__(self) -> int:
        return len(self.amplitude)

    def __getitem__(self, key: int | tuple[int | slice, ...]) -> tuple[np.ndarray, ...]:
        """The inputs, and then the label."""
        others = (each for each in (self.attribute, self.label) if each is not None)
        return (
            self.amplitude[key] / np.float32(_AMPLITUDE_LEVELS),
            *(each[key] / np.float32(_LABEL_LEVELS) for each in others),
        )

    def with_attribute(self, of: Callable[[np.ndarray], np.ndarray]) -> "Examples":
        found = [of(self[index][0]) for index in range(len(self))]
        return replace(self, attribute=np.rint(_LABEL_LEVELS * np.stack(found)).astype(np.int8))

    def batch(self, rng: np.random.Generator, count: int, crop: Shape) -> np.ndarray:
        """(example, ..., input or label): random crops, mirrored and turned sideways."""
        crops = []
        for index in rng.integers(len(self), size=count):
            corner = rng.integers(np.subtract(self.label.shape[1:], crop) + 1)
            region = (slice(c, c + n) for c, n in zip(corner, crop, strict=True))
            arrays = np.stack(self[index, *region], axis=-1)
            arrays = arrays[:: rng.choice((-1, 1)), :: rng.choice((-1, 1))]
            # A network takes a section as one crossline.
            swap = crop[0] == 1 or rng.random() < 0.5
            crops.append(arrays.swapaxes(0, 1) if swap else arrays)
        return np.stack(crops)


@dataclass(frozen=True)
class FirstStage:
    """The network's design, what it is trained on, and for how long."""

    design: Design
    shape: Shape
    examples: int
    validation_examples: int
    steps: int
    batch: int
    crop: Shape
    last_crop: Shape  # so that the network also knows places far from any face

    def training(self, folder: Path, seed: int) -> Examples:
        return Examples.make(folder, self.examples, self.shape, seed, _TRAINING)

    def validation(self, folder: Path) -> list[Labelled]:
        held_out = Examples.make(folder, self.validation_examples, self.shape, 0, _VALIDATION)
        pairs = (held_out[index] for index in range(len(held_out)))
        return [Labelled(values.squeeze(), label.squeeze() > PICKED) for values, label in pairs]

    def train(
        self, examples: Examples, seed: int, report: Callable[[str], None] | None = None
    ) -> Network:
        torch.manual_seed(seed)
        inputs = 1 if examples.attribute is None else 2
        network = TrainableNetwork(self.design.untrained(inputs), batch_norm=True)
        rng = np.random.default_rng(seed)

        def losses(done: float) -> torch.Tensor:
            crop = self.crop if done < _FINISH else self.last_crop
            arrays = torch.from_numpy(examples.batch(rng, self.batch, crop))
            return loss(network(arrays[..., :-1]), arrays[..., -1:])

        fit([(network, 1.0)], losses, self.steps, report)
        return network.frozen()
