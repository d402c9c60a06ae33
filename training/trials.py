"""python -m training.trials: what each classical attribute adds to the network for cubes."""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

import pcdask
from benchmarks.common import table
from benchmarks.faults.scoring import Labelled, best_f1
from benchmarks.quality import RIVALS, Indicator, on_values
from training.data import Examples
from training.fit import fit
from training.model import Network
from training.recipes import RECIPES

# Five whole trainings would take a day. A short one favours an input, which gives a head start.
_SHORT = replace(RECIPES["cubes"], examples=250, validation_examples=30, steps=700)
_ATTRIBUTES: dict[str, Indicator] = {
    "`pc` of coherence": lambda a: pcdask.phase_congruency(pcdask.coherence(a), outputs=["pc"]).pc,
    "`fusion`": RIVALS["`fusion`"],
    "Steered semblance": RIVALS["1 - steered semblance, 3 x 3 x 21"],
    "Fault likelihood": RIVALS["`fault_likelihood`"],
}


def _of(indicator: Indicator, amplitude: np.ndarray) -> np.ndarray:
    return np.nan_to_num(on_values(indicator)(amplitude)).clip(0, 1)


def _as_input(
    examples: Examples, validation: list[Labelled], indicator: Indicator | None, seed: int
) -> float:
    if indicator:
        examples = examples.with_attribute(lambda amplitude: _of(indicator, amplitude))
    torch.manual_seed(seed)
    network, rng = Network(_SHORT.design, 2 if indicator else 1), np.random.default_rng(seed)
    fit(network, lambda _: examples.batch(rng, _SHORT.batch, _SHORT.crop), _SHORT.steps)
    return best_f1(
        validation, lambda a: network.predict(a, *([_of(indicator, a)] if indicator else []))
    )


def _as_factor(validation: list[Labelled], indicator: Indicator | None) -> float:
    """With a third of the say, as on sections."""
    probability = on_values(pcdask.fault_probability)
    return best_f1(
        validation, lambda a: probability(a) * (2 + (_of(indicator, a) if indicator else 1)) / 3
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m training.trials", description=__doc__)
    parser.add_argument("--work", type=Path, default=Path("build/training"))
    work = parser.parse_args().work
    torch.set_num_threads(1)
    examples, validation = _SHORT.training(work, 0), _SHORT.validation(work)
    trials = [("Nothing", None, 0), ("Nothing, another seed", None, 1)]
    trials += [(name, indicator, 0) for name, indicator in _ATTRIBUTES.items()]
    rows = []
    for name, indicator, seed in trials:
        scores = _as_input(examples, validation, indicator, seed), _as_factor(validation, indicator)
        rows.append([name, *(f"{score:.3f}" for score in scores)])
    table(["Added", "As an input", "As a factor"], rows)


if __name__ == "__main__":
    main()
