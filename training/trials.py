"""python -m training.trials: what the classical attributes add to the networks.

As inputs, they are tried on a small network for sections, since a trial on cubes takes an hour.
As factors of the output, they are tried on the shipped networks. Only synthetic data are scored.
"""

import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

import pcdask
from benchmarks.common import table
from benchmarks.faults.scoring import Labelled, best_f1
from benchmarks.quality import RIVALS, on_values
from pcdask._kernels.faults.network import shipped
from pcdask._kernels.faults.probability import both_ways
from pcdask._survey.regions import whole
from training.data import Examples
from training.fit import fit
from training.model import Design, Network
from training.recipes import RECIPES

Attribute = Callable[[np.ndarray], np.ndarray]
_CANDIDATES: dict[str, Attribute] = {
    "Phase congruency": on_values(lambda a: pcdask.phase_congruency(a, outputs=["pc"]).pc),
    "Fusion": on_values(RIVALS["`fusion`"]),
    "Steered semblance": on_values(RIVALS["1 - steered semblance, 3 x 3 x 21"]),
    "Fault likelihood": on_values(pcdask.fault_likelihood),
}
_DESIGN = Design(2, ((48, 32), (48, 48, 48), (64, 64, 64)), ((48,), (32,)))
_EXAMPLES, _STEPS, _BATCH = 2000, 600, 8


def _as_input(extra: Attribute | None, examples: Examples, validation: list[Labelled]) -> float:
    def channels(amplitude: np.ndarray) -> list[np.ndarray]:
        return [amplitude, *([4 * extra(amplitude)] if extra else [])]

    pairs = (examples[index, 0, :, :104] for index in range(_EXAMPLES))
    stack = np.stack([[*channels(amplitude), label] for amplitude, label in pairs], axis=1)
    torch.manual_seed(0)
    network, rng = Network(_DESIGN, inputs=len(stack) - 1), np.random.default_rng(0)

    def batch(_: float) -> np.ndarray:
        first = rng.integers(40)
        chosen = stack[:, rng.integers(_EXAMPLES, size=_BATCH), first : first + 80]
        return chosen[:, :, :: rng.choice((-1, 1))].copy()

    fit(network, batch, _STEPS)
    return best_f1(validation, lambda amplitude: network.predict(*channels(amplitude)))


def _as_factor(extra: Attribute | None, name: str, validation: list[Labelled]) -> float:
    """The network's output times 1 + the attribute, which is scaled to reach 1."""
    top = np.quantile([extra(item.amplitude) for item in validation[:10]], 0.99) if extra else 1

    def combined(amplitude: np.ndarray) -> np.ndarray:
        cube = amplitude if amplitude.ndim == 3 else amplitude[:, None]
        found = both_ways(shipped(name), cube, whole(cube.shape)).reshape(amplitude.shape)
        return found * (1 + np.minimum(extra(amplitude) / top, 1)) if extra else found

    return best_f1(validation, combined)


def main(folder: Path) -> None:
    torch.set_num_threads(1)
    validation = {name: recipe.validation(folder) for name, recipe in RECIPES.items()}
    examples, rows = RECIPES["sections"].training(folder, seed=0), []
    for label, extra in {"None": None, **_CANDIDATES}.items():
        scores = [_as_input(extra, examples, validation["sections"])]
        scores += [_as_factor(extra, name, validation[name]) for name in ("sections", "cubes")]
        rows.append([label, *(f"{score:.3f}" for score in scores)])
    table(["Added", "As an input, sections", "As a factor, sections", "As a factor, cubes"], rows)


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "build/training"))
