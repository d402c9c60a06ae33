"""Sets of examples, made once into files and read from there."""

import hashlib
import multiprocessing
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from pcdask._kernels.faults import balance
from training import synthesis


def _generator_digest() -> str:
    """Of what makes the scenes. Surveys of them are not stored."""
    files = sorted(Path(synthesis.__file__).parent.glob("*.py"))
    files = [*(file for file in files if file.stem != "acquisition"), Path(balance.__file__)]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def stored(
    folder: Path, make: Callable[[tuple[Any, ...]], np.ndarray], count: int, *arguments: Any
) -> np.ndarray:
    """`make((*arguments, index))` for each index, stacked.

    A file from an earlier call is used if the generator has not changed since.
    """
    recipe = repr((_generator_digest(), make.__name__, count, arguments))
    path = folder / f"{hashlib.sha256(recipe.encode()).hexdigest()[:12]}.npy"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(".partial")
        first = make((*arguments, 0))
        file = np.lib.format.open_memmap(partial, "w+", first.dtype, (count, *first.shape))
        file[0] = first
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else None
        with multiprocessing.get_context("spawn").Pool(cores) as pool:
            tasks = ((*arguments, index) for index in range(1, count))
            for index, made in enumerate(pool.imap(make, tasks, 8), 1):
                file[index] = made
        file.flush()
        del file  # Windows cannot rename an open file
        partial.rename(path)
    return np.load(path, mmap_mode="r")
