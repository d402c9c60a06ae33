"""The first stage: one network, trained from random weights on simple scenes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from pcdask._device.networks import TrainableNetwork
from pcdask._kernels.faults.balance import balance
from pcdask._kernels.faults.network import Network
from training.batches import TRAINING
from training.fit import Run, fit, loss
from training.model import Design
from training.storage import stored
from training.synthesis.examples import Shape, example

# Levels of a stored byte, for each unit.
_AMPLITUDE_LEVELS = 31
_LABEL_LEVELS = 127
_FINISH = 0.9  # the share of the steps after which crops are larger


def _as_bytes(arguments: tuple[Any, ...]) -> np.ndarray:
    amplitude, label = example(*arguments)
    return np.rint([_AMPLITUDE_LEVELS * balance(amplitude), _LABEL_LEVELS * label]).astype(np.int8)


def _batch(rng: np.random.Generator, examples: np.ndarray, count: int, crop: Shape) -> np.ndarray:
    """Inputs and labels, each as (example, ...): random crops, mirrored and turned sideways."""
    crops = []
    for index in rng.integers(len(examples), size=count):
        corner = rng.integers(np.subtract(examples.shape[2:], crop) + 1)
        arrays = examples[index, :, *map(slice, corner, corner + crop)]
        arrays = arrays[:, :: rng.choice((-1, 1)), :: rng.choice((-1, 1))]
        # A network takes a section as one crossline.
        swap = crop[0] == 1 or rng.random() < 0.5
        crops.append(arrays.swapaxes(1, 2) if swap else arrays)
    amplitudes, labels = np.stack(crops, axis=1)
    return np.stack([amplitudes / _AMPLITUDE_LEVELS, labels / _LABEL_LEVELS], dtype=np.float32)


@dataclass(frozen=True)
class FirstStage:
    """The network's design, what it is trained on, and for how long."""

    design: Design
    shape: Shape
    examples: int
    steps: int
    batch: int
    crop: Shape
    last_crop: Shape  # so that the network also knows places far from any face

    def train(self, run: Run) -> Network:
        examples = stored(run.folder, _as_bytes, self.examples, self.shape, run.seed, TRAINING)
        torch.manual_seed(run.seed)
        network = TrainableNetwork(self.design.untrained(), batch_norm=True).to(run.device)
        rng = np.random.default_rng(run.seed)

        def losses(done: float) -> torch.Tensor:
            crop = self.crop if done < _FINISH else self.last_crop
            batch = torch.from_numpy(_batch(rng, examples, self.batch, crop))
            inputs, labels = batch.to(run.device)[..., None]
            return loss(network(inputs.to(run.precision)).float(), labels)

        fit([(network, 1.0)], losses, self.steps, run.report)
        return network.frozen()
