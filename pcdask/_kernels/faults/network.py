"""The U-Nets of `fault_probability` as plain arrays, and what each of their layers depends on."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Self

import numpy as np

WEIGHTS = Path(__file__).with_name("weights")
Span = tuple[int, int]
_PARTS = ("kernel", "scale", "shift")


@dataclass(frozen=True, eq=False)
class Layer:
    """ReLU(scale * filter(x) + shift).

    The "first" takes the filter's magnitude instead of the ReLU, and the "last" has neither.
    "down" halves the grid. "up" doubles it, and adds what the last open "down" took in.
    "guide" filters the coarse network's result, and adds the output of the layer before.
    """

    role: str
    kernel: np.ndarray  # (inline, crossline, sample, input, output)
    scale: np.ndarray
    shift: np.ndarray

    def needs(self, span: Span) -> Span:
        """The cells that it filters to make some output cells, along one axis."""
        if self.role == "down":
            return 2 * span[0], 2 * span[1]
        if self.role == "up":
            return span[0] // 2, -(-span[1] // 2)
        return span[0] - 1, span[1] + 1


@dataclass(frozen=True)
class Network:
    """A U-Net. The samples in a cell of its first level are that level's channels."""

    layers: tuple[Layer, ...]

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], prefix: str = "") -> Self:
        roles = arrays[f"{prefix}roles"].tolist()
        return cls(
            tuple(
                Layer(role, *(arrays[f"{prefix}{part}{index}"] for part in _PARTS))
                for index, role in enumerate(roles)
            )
        )

    def to_arrays(self, prefix: str = "") -> dict[str, np.ndarray]:
        arrays = {f"{prefix}roles": np.array([layer.role for layer in self.layers])}
        for index, layer in enumerate(self.layers):
            arrays |= {f"{prefix}{part}{index}": getattr(layer, part) for part in _PARTS}
        return arrays

    @property
    def output_cell(self) -> tuple[int, int, int]:
        """Output samples in a cell of the first level. A section has one crossline."""
        return 2, 2 if self.layers[0].kernel.shape[1] > 1 else 1, 2

    @property
    def input_cell(self) -> tuple[int, int, int]:
        """The same for the input, which may have more samples on each trace."""
        rows, cols, _ = self.output_cell
        return rows, cols, self.layers[0].kernel.shape[3] // (rows * cols)

    @property
    def outputs(self) -> int:
        return len(self.layers[-1].scale) // math.prod(self.output_cell)

    @property
    def coarsest(self) -> int:
        """Cells of the first level along a side of the coarsest cell. A block starts on one."""
        return 1 << sum(layer.role == "down" for layer in self.layers)

    @property
    def added(self) -> dict[int, int]:
        """For each layer that adds another's output, that other layer."""
        added = {}
        open_levels = []
        for index, layer in enumerate(self.layers):
            if layer.role == "down":
                open_levels.append(index - 1)
            elif layer.role == "up":
                added[index] = open_levels.pop()
            elif layer.role == "guide":
                added[index] = index - 1
        return added

    def spans(self, wanted: Span) -> list[Span]:
        """The cells needed of each layer, and last of the input, for some first-level cells."""
        spans = {len(self.layers) - 1: wanted}
        added = self.added
        for index, layer in reversed(list(enumerate(self.layers))):
            if index in added:
                spans[added[index]] = spans[index]
            if layer.role != "guide":
                low, high = layer.needs(spans[index])
                also = spans.get(index - 1, (low, high))
                spans[index - 1] = min(low, also[0]), max(high, also[1])
        return [*(spans[index] for index in range(len(self.layers))), spans[-1]]

    def guide_span(self, wanted: Span) -> Span:
        """The cells of the guide behind some first-level cells."""
        index = [layer.role for layer in self.layers].index("guide")
        return self.layers[index].needs(self.spans(wanted)[index])


@dataclass(frozen=True)
class Model:
    """The two networks that serve cubes, or sections.

    `coarse` sees bins twice as wide, and gives the probability of any fault and of a large one.
    `fine` sees every trace, with those two as its guide. A model of format 1 `is_boosted`: it was
    tuned with factors that raise its result, and needs them.
    """

    coarse: Network
    fine: Network
    is_boosted: bool = False

    @property
    def coarse_steps(self) -> tuple[int, int, int]:
        """Traces and samples for each result of the coarse network."""
        rows, cols, samples = self.coarse.input_cell
        return rows, cols, samples // 2

    @property
    def coarsest_cell(self) -> tuple[int, int, int]:
        """In traces and samples. A block starts on one."""
        rows, cols, samples = (n * self.coarse.coarsest for n in self.coarse.input_cell)
        return 2 * rows, 2 * cols if self.coarse.input_cell[1] > 1 else 1, samples

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        return cls(Network.from_arrays(arrays, "coarse_"), Network.from_arrays(arrays, "fine_"))

    def to_arrays(self) -> dict[str, np.ndarray]:
        return self.coarse.to_arrays("coarse_") | self.fine.to_arrays("fine_")

    @classmethod
    def read(cls, path: Path) -> Self:
        with np.load(path, allow_pickle=False) as arrays:
            return cls.from_arrays(arrays)

    def write(self, path: Path) -> None:
        np.savez_compressed(path, allow_pickle=False, **self.to_arrays())


@cache
def shipped(name: str) -> Model:
    """The model for "cubes" or for "sections"."""
    return Model.read(WEIGHTS / f"{name}.npz")
