"""How each network is made, and the synthetic examples on which it is judged."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from benchmarks.faults.scoring import Labelled, best_f1
from training.data import Examples
from training.fit import fit
from training.model import Design, Network

_TRAINING, _VALIDATION = 0, 1  # parts of each example's seed, so that the two never meet
_FINISH = 0.9  # the share of the steps after which crops are larger
_PICKED = 0.55  # the label that counts as a fault


@dataclass(frozen=True)
class Recipe:
    design: Design
    shape: tuple[int, int, int]
    examples: int
    validation_examples: int
    steps: int
    batch: int
    crop: tuple[int, int, int]
    last_crop: tuple[int, int, int]  # so that the network also knows places far from any face

    def training(self, folder: Path, seed: int) -> Examples:
        return Examples.make(folder, self.examples, self.shape, seed, _TRAINING)

    def validation(self, folder: Path) -> list[Labelled]:
        held_out = Examples.make(folder, self.validation_examples, self.shape, 0, _VALIDATION)
        pairs = (held_out[index] for index in range(len(held_out)))
        return [Labelled(values.squeeze(), label.squeeze() > _PICKED) for values, label in pairs]

    def train(self, folder: Path, seed: int) -> Network:
        examples, validation = self.training(folder, seed), self.validation(folder)
        torch.manual_seed(seed)
        network, rng = Network(self.design), np.random.default_rng(seed)

        def batch(done: float) -> np.ndarray:
            found = examples.batch(rng, self.batch, self.crop if done < _FINISH else self.last_crop)
            return found if self.design.axes == 3 else found[:, :, 0]

        fit(network, batch, self.steps, lambda: best_f1(validation, network.predict))
        return network


RECIPES = {
    "cubes": Recipe(
        Design(3, ((48, 16, 16), (32, 48, 48), (64, 64, 64)), ((48,), (16, 16))),
        (64, 64, 76), examples=5000, validation_examples=60,
        steps=18_000, batch=4, crop=(48, 48, 48), last_crop=(64, 64, 72),
    ),
    "sections": Recipe(
        Design(2, ((64, 32), (48, 48, 48), (64, 64, 64), (96, 96, 96)), ((64,), (48,), (32,))),
        (1, 120, 108), examples=12_000, validation_examples=300,
        steps=8000, batch=12, crop=(1, 80, 96), last_crop=(1, 112, 96),
    ),
}  # fmt: skip
