"""Sets of examples, made once into files, and random batches of them."""

import hashlib
import multiprocessing
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from pcdask._kernels.faults import balance
from training import synthesis
from training.synthesis.examples import example

_LEVELS = 31  # of a stored byte, for each unit of balanced amplitude


def _as_bytes(arguments: tuple[Any, ...]) -> np.ndarray:
    amplitude, label = example(*arguments)
    return np.rint([_LEVELS * balance.balance(amplitude), 127 * label]).astype(np.int8)


@dataclass(frozen=True)
class Examples:
    amplitude: np.ndarray  # (example, inline, crossline, sample), balanced
    label: np.ndarray
    attribute: np.ndarray | None = None  # a second input, from 0 to 1

    @classmethod
    def make(cls, folder: Path, count: int, shape: tuple[int, int, int], *seed: int) -> "Examples":
        """A file from an earlier call is used if the generator has not changed since."""
        sources = (*sorted(Path(synthesis.__file__).parent.glob("*.py")), Path(balance.__file__))
        recipe = repr(([file.read_text() for file in sources], count, shape, seed))
        path = folder / f"{hashlib.sha256(recipe.encode()).hexdigest()[:12]}.npy"
        if not path.exists():
            folder.mkdir(parents=True, exist_ok=True)
            partial = path.with_suffix(".partial")
            stored = np.lib.format.open_memmap(partial, "w+", np.int8, (2, count, *shape))
            with multiprocessing.get_context("spawn").Pool() as pool:
                tasks = ((shape, *seed, index) for index in range(count))
                for index, pair in enumerate(pool.imap(_as_bytes, tasks, 8)):
                    stored[:, index] = pair
            stored.flush()
            partial.rename(path)
        return cls(*np.load(path, mmap_mode="r"))

    def __len__(self) -> int:
        return len(self.amplitude)

    def __getitem__(self, key: int | tuple[int | slice, ...]) -> tuple[np.ndarray, ...]:
        """The inputs, and then the label."""
        others = (each for each in (self.attribute, self.label) if each is not None)
        return (
            self.amplitude[key] / np.float32(_LEVELS),
            *(each[key] / np.float32(127) for each in others),
        )

    def with_attribute(self, of: Callable[[np.ndarray], np.ndarray]) -> "Examples":
        found = [np.rint(127 * of(self[index][0])).astype(np.int8) for index in range(len(self))]
        return replace(self, attribute=np.stack(found))

    def batch(self, rng: np.random.Generator, count: int, crop: tuple[int, ...]) -> np.ndarray:
        """(input or label, example, ...): random crops, mirrored and turned sideways."""
        pairs = []
        for index in rng.integers(len(self), size=count):
            corner = rng.integers(np.subtract(self.label.shape[1:], crop) + 1)
            pair = np.stack(
                self[index, *(slice(c, c + n) for c, n in zip(corner, crop, strict=True))]
            )
            pair = pair[:, :: rng.choice((-1, 1)), :: rng.choice((-1, 1))]
            pairs.append(pair.swapaxes(1, 2) if crop[0] == crop[1] and rng.random() < 0.5 else pair)
        return np.stack(pairs, axis=1)
