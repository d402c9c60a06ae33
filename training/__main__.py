"""python -m training [cubes] [sections]: make the weights that pcdask ships."""

import argparse
from functools import partial
from pathlib import Path

import torch

from pcdask._device.choosing import DEVICE, opened
from pcdask._kernels.faults.network import WEIGHTS, Model
from training.batches import CALIBRATION
from training.fit import Run
from training.recipes import RECIPES, Recipe
from training.validation import calibrated, print_scores


def trained(recipe: Recipe, run: Run) -> Model:
    run.report("The first stage.")
    network = recipe.first.train(run)
    run.report("The second stage.")
    model = recipe.pair(network, run)
    surveys = []
    for source in recipe.sources:
        surveys += source.held_out_surveys(run.folder, run.seed, CALIBRATION)
    return calibrated(model, surveys)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m training", description=__doc__)
    parser.add_argument("names", nargs="+", choices=RECIPES)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--work", type=Path, default=Path("build/training"), help="for 10 GB of scenes"
    )
    parser.add_argument("--output", type=Path, default=WEIGHTS)
    parser.add_argument(
        "--float32", action="store_true", help="for a processor on which bfloat16 is slow"
    )
    parser.add_argument("--device", default="cpu", help="cuda or mps trains on a GPU")
    arguments = parser.parse_args()
    precision = torch.float32 if arguments.float32 else torch.bfloat16
    device = str(opened(DEVICE.kind.read("--device", arguments.device)))
    run = Run(arguments.work, arguments.seed, precision, partial(print, flush=True), device)
    torch.set_num_threads(1)  # sums then have one order, and a seed one result
    arguments.output.mkdir(parents=True, exist_ok=True)
    for name in arguments.names:
        run.report(f"Training for {name}.")
        model = trained(RECIPES[name], run)
        model.write(arguments.output / f"{name}.npz")
        print_scores(name, model, run.folder)


if __name__ == "__main__":
    main()
