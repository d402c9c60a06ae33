"""python -m training [cubes] [sections]: make the weights that pcdask ships."""

import argparse
from pathlib import Path

import torch

from pcdask._kernels.faults.network import WEIGHTS
from training.recipes import RECIPES


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m training", description=__doc__)
    parser.add_argument("names", nargs="+", choices=RECIPES)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--work", type=Path, default=Path("build/training"), help="for 4 GB of examples"
    )
    parser.add_argument("--output", type=Path, default=WEIGHTS)
    arguments = parser.parse_args()
    torch.set_num_threads(1)  # sums then have one order, and a seed one result
    arguments.output.mkdir(parents=True, exist_ok=True)
    for name in arguments.names:
        print(f"Training the network for {name}.", flush=True)
        RECIPES[name].train(arguments.work, arguments.seed).save(arguments.output / f"{name}.npz")


if __name__ == "__main__":
    main()
