"""python -m training.validation [cubes] [sections]: the shipped models on held-out examples."""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.common import table
from benchmarks.faults.scoring import Detector, best_f1
from pcdask._kernels.faults import probability
from pcdask._kernels.faults.network import Model, shipped
from pcdask._regions import whole
from training.recipes import RECIPES

_TOLERANCES = {False: 2, True: 4}  # cells, on usual bins and on fine ones


def detector(model: Model, large_only: bool = False) -> Detector:
    """What `fault_probability` would be with `model`, on a whole cube or section."""

    def detect(values: np.ndarray) -> np.ndarray:
        cube = values if values.ndim == 3 else values[:, None]
        found = probability.of_block(model, cube, whole(cube.shape), large_only)
        return found.reshape(values.shape)

    return detect


def print_scores(name: str, model: Model, work: Path) -> None:
    stage = RECIPES[name].second[0]
    rows = []
    for large_only, faults in enumerate(("All faults", "Large faults")):
        for fine_bins, bins in enumerate(("usual bins", "fine bins")):
            sets = stage.validation(work, bool(fine_bins), bool(large_only))
            detect = detector(model, bool(large_only))
            scores = [best_f1(each, detect, _TOLERANCES[bool(fine_bins)]) for each in sets.values()]
            rows.append([f"{faults}, {bins}", *(f"{score:.2f}" for score in scores)])
    table([f"Best F1 on held-out {name}", *sets], rows)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m training.validation", description=__doc__)
    parser.add_argument("names", nargs="+", choices=RECIPES)
    parser.add_argument("--work", type=Path, default=Path("build/training"))
    arguments = parser.parse_args()
    for name in arguments.names:
        print_scores(name, shipped(name), arguments.work)


if __name__ == "__main__":
    main()
