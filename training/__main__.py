"""python -m training [cubes] [sections]: make the weights that pcdask ships."""

import argparse
from functools import partial
from pathlib import Path

import torch

from pcdask._kernels.faults.network import WEIGHTS, Model
from pcdask._networks.tuning import blended
from training.model import paired
from training.recipes import RECIPES
from training.validation import print_scores

_say = partial(print, flush=True)


def _keep(checkpoints: list[Model], progress: str, model: Model) -> None:
    _say(progress)
    checkpoints.append(model)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m training", description=__doc__)
    parser.add_argument("names", nargs="+", choices=RECIPES)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--work", type=Path, default=Path("build/training"), help="for 11 GB of examples"
    )
    parser.add_argument("--output", type=Path, default=WEIGHTS)
    arguments = parser.parse_args()
    work = arguments.work
    seed = arguments.seed
    torch.set_num_threads(1)  # sums then have one order, and a seed one result
    arguments.output.mkdir(parents=True, exist_ok=True)
    for name in arguments.names:
        recipe = RECIPES[name]
        _say(f"The first stage for {name}.")
        start = recipe.first.train(recipe.first.training(work, seed), seed, _say)
        _say(f"The second stage for {name}.")
        model = paired(start, recipe.coarse_step)
        kept = []
        for each in recipe.second:
            checkpoints: list[Model] = []
            each.train(model, work, seed, partial(_keep, checkpoints))
            model = checkpoints[round(each.kept_at * len(checkpoints)) - 1]
            kept.append(model)
        if recipe.blend:
            earlier, share = recipe.blend
            model = blended(kept[earlier], model, share)
        model.write(arguments.output / f"{name}.npz")
        print_scores(name, model, work)


if __name__ == "__main__":
    main()
