"""python -m training.confidence: fit the weights of a fault's `confidence`, and check them."""

import argparse
import json
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import ndimage, optimize, special

import pcdask
from benchmarks.common import DIMS, table
from pcdask._structure.faults import evidence
from pcdask._structure.faults.measures import throw_across
from training.batches import CALIBRATION, VALIDATION
from training.recipes import RECIPES
from training.synthesis.acquisition import Survey
from training.synthesis.examples import PICKED

_MORE_SCENES = 3  # than the networks are calibrated on, since a scene has few faults
_THRESHOLDS = (None, 0.12)  # users lower it too, and then find more false faults
_TOLERANCE = 2  # traces on usual bins, by which a vertex may miss its fault
_REAL_SHARE = 0.5  # of a real fault's vertices, that lie on a labelled one
_RIDGE = 0.02  # keeps the weights finite where few faults are false
_NEARLY = 0.05  # a fault reads about p if it is this near
_READINGS = (0.1, 0.3, 0.5, 0.7, 0.8, 0.9)


class Example(NamedTuple):
    """One fault that was found."""

    kind: str
    features: dict[str, float]
    confidence: float
    on_fault: float  # the share of its vertices that lie on a labelled fault

    @property
    def is_real(self) -> bool:
        return self.on_fault > _REAL_SHARE


def examples_in(survey: Survey) -> Iterator[Example]:
    amplitude = xr.DataArray(survey.amplitude, dims=DIMS)
    probability = pcdask.fault_probability(amplitude)
    side = 2 * round(_TOLERANCE * survey.zoom) + 1
    is_near = ndimage.maximum_filter(survey.labels()[0] > PICKED, (side, side, 1))
    for threshold in _THRESHOLDS:
        with warnings.catch_warnings(action="ignore", category=pcdask.PcdaskWarning):
            faults = pcdask.fault_surfaces(probability, amplitude=amplitude, threshold=threshold)
        for matched in (fault.load_mesh() for fault in faults):
            on_fault = float(is_near[tuple(np.rint(matched.vertices).astype(int).T)].mean())
            for mesh in (matched, replace(matched, throw=np.nan * matched.throw, is_matched=False)):
                throw = throw_across(mesh)
                confidence = evidence.evidence_of(mesh, throw)["confidence"]
                yield Example(
                    evidence.kind_of(mesh), evidence.features(mesh, throw), confidence, on_fault
                )


def examples(work: Path, use: int) -> dict[str, list[Example]]:
    found = defaultdict(list)
    for source in (each for recipe in RECIPES.values() for each in recipe.sources):
        wider = replace(source, held_out=_MORE_SCENES * source.held_out)
        for survey in wider.held_out_surveys(work, 0, use):
            for example in examples_in(survey):
                found[example.kind].append(example)
    return dict(sorted(found.items()))


def fitted(some: list[Example]) -> dict[str, float]:
    """A logistic regression, in which more evidence of any kind cannot lower the confidence."""
    names = list(some[0].features)
    values = np.array([list(example.features.values()) for example in some])
    is_real = np.array([example.is_real for example in some])

    def cost(weights: np.ndarray) -> tuple[float, np.ndarray]:
        logits = values @ weights
        entropy = np.sum(np.logaddexp(0, logits) - is_real * logits)
        gradient = values.T @ (special.expit(logits) - is_real)
        return entropy + _RIDGE * weights @ weights, gradient + 2 * _RIDGE * weights

    bounds = [(None if name == "constant" else 0, None) for name in names]
    best = optimize.minimize(cost, np.zeros(len(names)), jac=True, bounds=bounds).x
    return dict(zip(names, best.round(3).tolist(), strict=True))


def share_real(some: Iterable[Example], reading: float) -> tuple[float, int]:
    """Of the faults whose confidence is about a `reading`, and their count."""
    truths = [each.is_real for each in some if abs(each.confidence - reading) < _NEARLY]
    return sum(truths) / max(len(truths), 1), len(truths)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m training.confidence", description=__doc__)
    parser.add_argument("--work", type=Path, default=Path("build/training"))
    parser.add_argument("--check", action="store_true", help="only score the shipped weights")
    arguments = parser.parse_args()
    if not arguments.check:
        found = examples(arguments.work, CALIBRATION)
        weights = {kind: fitted(some) for kind, some in found.items()}
        evidence.WEIGHTS.write_text(json.dumps(weights, indent=2) + "\n", "utf-8")
        evidence.weights.cache_clear()
    rows = [
        [kind, *("{:.2f} of {}".format(*share_real(some, p)) for p in _READINGS)]
        for kind, some in examples(arguments.work, VALIDATION).items()
    ]
    table(["Real, at a confidence of", *map(str, _READINGS)], rows)


if __name__ == "__main__":
    main()
