"""Faults of known throw, planted in a cube that keeps its own noise, dips and natural faults."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage


@dataclass(frozen=True)
class Size:
    """A class of planted faults."""

    label: int
    count: int  # in 256 x 256 traces
    throws: tuple[float, float]  # samples
    length: float  # traces


@dataclass(frozen=True)
class Form:
    """The shape that the planted faults have."""

    spread: float = 0.0  # traces over which the throw is taken up
    turn: float = 0.3  # radians by which the strike changes from tip to tip, at most
    leans: tuple[float, float] = (0.0, 0.25)  # traces a sample


SIZES = {
    "main": Size(3, 1, (3.0, 5.0), 300),
    "secondary": Size(2, 3, (1.0, 1.6), 110),
    "tiny": Size(1, 7, (0.3, 0.6), 60),
}
FORMS = {
    "sharp": Form(),
    "spread": Form(spread=4),
    "curved": Form(turn=2.4),
    "leaning": Form(leans=(0.5, 0.9)),
}


def plant(cube: np.ndarray, form: Form, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The faulted cube, and each fault's `Size.label` on it. Faults are arcs of cones."""
    rng = np.random.default_rng(seed)
    rows, cols, samples = cube.shape
    y, x, z = np.ogrid[:rows, :cols, :samples]
    source = np.zeros(cube.shape) + z
    labels = np.zeros(cube.shape, np.int8)
    for size in SIZES.values():
        for _ in range(max(1, round(size.count * rows * cols / 256**2))):
            turn = form.turn * rng.uniform(0.5, 1)
            facing = np.exp(2j * np.pi * rng.random())
            radius = size.length / turn
            middle = complex(*rng.uniform(0.1, 0.9, 2) * (rows, cols))
            from_axis = (y + 1j * x - middle) / facing + radius
            lean = rng.choice((-1, 1)) * rng.uniform(*form.leans)
            across = np.abs(from_axis) - radius - lean * (z - samples / 2)
            tips = np.clip(4 - 8 * np.abs(np.angle(from_axis)) / turn, 0, 1)
            step = np.clip(across / max(form.spread, 1e-6), -0.5, 0.5)
            fade = np.exp(-np.abs(across) / min(size.length / 3, radius / 2))
            source += rng.choice((-1, 1)) * rng.uniform(*size.throws) * step * tips * fade
            labels = np.maximum(labels, size.label * ((np.abs(across) <= 0.5) & (tips > 0)))
    places = np.broadcast_arrays(y, x, source)
    return ndimage.map_coordinates(cube, places, np.float32, mode="mirror"), labels


def recall(values: np.ndarray, labels: np.ndarray) -> list[float]:
    """The share of each size above the background's 95th percentile, give or take a trace."""
    inner = np.s_[10:-10, 10:-10, 10:-10]
    near = ndimage.maximum_filter(values, (3, 3, 1))[inner]
    clear = ndimage.maximum_filter(labels, (9, 9, 1))[inner] == 0
    hit = near > np.quantile(near[clear], 0.95)
    return [float(hit[labels[inner] == size.label].mean()) for size in SIZES.values()]
