"""python -m training.trials: what each classical attribute adds to the network for cubes."""

import argparse
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch

import pcdask
from benchmarks.common import table
from benchmarks.faults.scoring import Labelled, best_f1
from benchmarks.quality import RIVALS, Indicator, on_values
from pcdask._networks.networks import TrainableNetwork
from training.first_stage import Examples
from training.recipes import RECIPES

# Five whole trainings would take a day. A short one favours an input, which gives a head start.
_SHORT = replace(RECIPES["cubes"].first, examples=250, validation_examples=30, steps=700)
_unsteered = partial(pcdask.coherence, steering=False)
_ATTRIBUTES: dict[str, Indicator] = {
    "`pc` of unsteered coherence": lambda a: pcdask.pc(_unsteered(a), outputs=["pc"]).pc,
    "`fusion` of that, with Kovesi's filters and noise": lambda a: pcdask.fusion(
        _unsteered(a), scales=4, min_wavelength=3, noise="median"
    ),
    "Fault likelihood": RIVALS["`fault_likelihood`"],
}


def _of(indicator: Indicator, amplitude: np.ndarray) -> np.ndarray:
    return np.nan_to_num(on_values(indicator)(amplitude)).clip(0, 1)


def _as_input(
    examples: Examples, validation: list[Labelled], indicator: Indicator | None, seed: int
) -> float:
    if indicator:
        examples = examples.with_attribute(lambda amplitude: _of(indicator, amplitude))
    network = TrainableNetwork(replace(_SHORT, last_crop=_SHORT.crop).train(examples, seed))
    return best_f1(
        validation, lambda a: network.predict(a, *([_of(indicator, a)] if indicator else []))[0]
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m training.trials", description=__doc__)
    parser.add_argument("--work", type=Path, default=Path("build/training"))
    work = parser.parse_args().work
    torch.set_num_threads(1)
    examples = _SHORT.training(work, 0)
    validation = _SHORT.validation(work)
    trials = [("Nothing", None, 0), ("Nothing, another seed", None, 1)]
    trials += [(name, indicator, 0) for name, indicator in _ATTRIBUTES.items()]
    rows = []
    for name, indicator, seed in trials:
        rows.append([name, f"{_as_input(examples, validation, indicator, seed):.3f}"])
    table(["Added as an input", "Best F1"], rows)


if __name__ == "__main__":
    main()
