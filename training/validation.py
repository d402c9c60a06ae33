"""python -m training.validation [cubes] [sections]: the shipped models on held-out scenes."""

import argparse
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import optimize, special

from benchmarks.common import table
from benchmarks.faults.scoring import Crests, Detector, Labelled, best_f1
from pcdask._kernels.faults import probability
from pcdask._kernels.faults.network import Model, Network, shipped
from pcdask._regions import whole
from training.batches import VALIDATION
from training.recipes import RECIPES
from training.synthesis.acquisition import Survey
from training.synthesis.examples import PICKED

_TOLERANCES = {"usual bins": 2, "fine bins": 4}  # cells by which a crest may miss its fault
_FAINTEST = 0.05  # of the crests that a calibration is fitted to
_READINGS = (0.1, 0.3, 0.5, 0.7, 0.9)
_NEARLY = 0.05  # a crest reads about p if it is this near


def detector(model: Model, large_only: bool = False) -> Detector:
    """What `fault_probability` would be with `model`, on a whole cube or section."""

    def detect(values: np.ndarray) -> np.ndarray:
        cube = values if values.ndim == 3 else values[:, None]
        found = probability.of_block(model, cube, whole(cube.shape), large_only)
        return found.reshape(values.shape)

    return detect


def labelled(survey: Survey, large_only: bool = False) -> Labelled:
    label = survey.labels()[int(large_only)]
    return Labelled(survey.amplitude.squeeze(), label.squeeze() > PICKED)


def _bins(survey: Survey) -> str:
    return "usual bins" if survey.zoom == 1 else "fine bins"


def crest_readings(
    model: Model, surveys: Iterable[Survey], large_only: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The probability on each crest, and whether that crest is on a fault."""
    readings = []
    truths = []
    for survey in surveys:
        item = labelled(survey, large_only)
        found = detector(model, large_only)(item.amplitude)
        crests = Crests(item, found, _TOLERANCES[_bins(survey)])
        chosen = (crests.right | crests.wrong) & (found > _FAINTEST)
        readings.append(found[chosen])
        truths.append(crests.right[chosen])
    return np.concatenate(readings), np.concatenate(truths)


def calibrated(model: Model, surveys: Iterable[Survey]) -> Model:
    """With a line fitted to the logits of its crests (Platt 1999), folded into the last layer."""
    readings, truths = crest_readings(model, surveys)
    logits = special.logit(readings.astype(float).clip(max=1 - 1e-6))

    def entropy(line: np.ndarray) -> float:
        fitted = line[0] * logits + line[1]
        return float(np.mean(np.logaddexp(0, fitted) - truths * fitted))

    slope, offset = optimize.minimize(entropy, (1, 0)).x.astype(np.float32)
    *layers, last = model.fine.layers
    last = replace(last, scale=slope * last.scale, shift=slope * last.shift + offset)
    return replace(model, fine=Network((*layers, last)))


def print_scores(name: str, model: Model, work: Path) -> None:
    sources = RECIPES[name].sources
    surveys = [each for source in sources for each in source.held_out_surveys(work, 0, VALIDATION)]
    rows = []
    for faults, large_only in (("All faults", False), ("`large_only`", True)):
        row = [faults]
        for bins, tolerance in _TOLERANCES.items():
            items = [labelled(each, large_only) for each in surveys if _bins(each) == bins]
            row.append(f"{best_f1(items, detector(model, large_only), tolerance):.2f}")
        readings, truths = crest_readings(model, surveys, large_only)
        row += [f"{truths[np.abs(readings - p) < _NEARLY].mean():.2f}" for p in _READINGS]
        rows.append(row)
    scores = [f"Best F1, {bins}" for bins in _TOLERANCES]
    table([f"Held-out {name}", *scores, *(f"Right at {p}" for p in _READINGS)], rows)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m training.validation", description=__doc__)
    parser.add_argument("names", nargs="+", choices=RECIPES)
    parser.add_argument("--work", type=Path, default=Path("build/training"))
    arguments = parser.parse_args()
    for name in arguments.names:
        print_scores(name, shipped(name), arguments.work)


if __name__ == "__main__":
    main()
