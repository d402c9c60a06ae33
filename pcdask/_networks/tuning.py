"""Tune both networks of a model to some tiles, with PyTorch.

Crops are never mirrored. A survey's faults and an interpreter's picks both have a handedness.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import ndimage
from torch.nn import functional

from pcdask._device.choosing import CPU, opened
from pcdask._device.filters import on
from pcdask._device.networks import TrainableNetwork, as_guide
from pcdask._kernels.faults.network import Model, Network
from pcdask._networks.tiles import Tile
from pcdask._picks.matching import crests, distance_to
from pcdask._regions import Region

_RATE = 0.004  # of each array's RMS, for one step of Adam
_WARM_UP = 10  # steps
_THREADS = 2  # each takes one crop at a time, so the result does not depend on the cores
_PLACES = (0.5, 0.35, 0.15)  # shares of the crops: on a pick, on a recent mistake, and anywhere
_INVENTED = 0.3  # a probability on unfaulted rock that is a mistake
_RIDGE_SIGMA = 1.3  # cells
_COARSE_SIGMA = 2.5
_COARSE_WEIGHT = 0.5
_PULL = 0.5  # tolerances: the deviation of a pick from its fault
_FAINT = 0.1  # added to a probability, so that where nothing is seen the pick itself stands


@dataclass(frozen=True)
class _Crop:
    """In traces and samples."""

    count: int  # in each step
    side: int  # of the part of a plane that it teaches
    fine_margin: int
    coarse_margin: int  # beyond the fine network's, along the lateral axes


_CUBE_CROP = _Crop(count=2, side=48, fine_margin=8, coarse_margin=16)
_SECTION_CROP = _Crop(count=2, side=128, fine_margin=16, coarse_margin=32)


def _target(tile: Tile, found: np.ndarray, region: Region, tolerance: float) -> np.ndarray:
    """Each cell's distance from a fault. A pick moves to the crest that lies beside it, if any."""
    distance = tile.distance[region]
    along = (0.7, 2.5) if tile.is_section else 1
    # The pick pulls the crest, so an offset that all the picks share is learnt, and a slip is not.
    pull = np.exp(-0.5 * (distance / (_PULL * tolerance)) ** 2)
    belief = (ndimage.gaussian_filter(found, along) + _FAINT) * pull
    width = 2 * round(tolerance) + 1
    strongest = ndimage.maximum_filter(belief, (width, 1) if tile.is_section else 3)
    is_on = np.isfinite(crests(belief, tile.is_section)) & (belief >= 0.8 * strongest)
    # A stick's end is not drawn out along its own line.
    beside = ndimage.maximum_filter(tile.picked[region], (width, 1 if tile.is_section else width))
    return distance_to(is_on & beside & (distance <= tolerance))


def _loss(found: torch.Tensor, target: np.ndarray, weight: np.ndarray) -> torch.Tensor:
    """Cross-entropy and Dice, as in training, over the cells that were looked at."""
    label = on(found.device, target.astype(np.float32))
    mask = on(found.device, weight.astype(np.float32))
    found = found.clamp(1e-6, 1 - 1e-6)
    entropy = functional.binary_cross_entropy(found, label, mask)
    overlap = (mask * found * label).sum()
    dice = 2 * overlap / ((mask * (found * found + label * label)).sum() + 20)
    return 4 * entropy + 1 - dice


class _Tuner:
    """The two networks, and the loss of a random crop."""

    def __init__(
        self, start: Model, tiles: Sequence[Tile], tolerance: float, device: torch.device
    ) -> None:
        self.coarse = TrainableNetwork(start.coarse).to(device)
        self.fine = TrainableNetwork(start.fine).to(device)
        self.parameters = [*self.coarse.parameters(), *self.fine.parameters()]
        self._crop = _CUBE_CROP if start.fine.output_cell[1] > 1 else _SECTION_CROP
        self._start = start
        self._tiles = tiles
        self._tolerance = tolerance
        # Where a fault was invented when it was last looked for.
        self._mistakes = [tile.taught & (tile.distance > tolerance + 1) for tile in tiles]

    def _draw(self, rng: np.random.Generator) -> tuple[int, Region]:
        anywhere = [tile.taught for tile in self._tiles]
        on_picks = [tile.taught & tile.picked for tile in self._tiles]
        masks = (on_picks, self._mistakes, anywhere)[rng.choice(3, p=_PLACES)]
        masks = masks if any(mask.any() for mask in masks) else anywhere
        counts = np.array([mask.sum() for mask in masks])
        chosen = rng.choice(len(masks), p=counts / counts.sum())
        shape = np.array(masks[chosen].shape)
        side = np.minimum(self._crop.side, shape)
        corner = rng.choice(np.argwhere(masks[chosen])) - rng.integers(side // 4, 3 * side // 4 + 1)
        corner = corner.clip(0, shape - side)
        return chosen, tuple(map(slice, corner, corner + side))

    def _box(self, tile: Tile, cells: np.ndarray) -> tuple[np.ndarray, ...]:
        """The corner and the shape of the fine network's input, and the coarse one's margin."""
        shape = np.array(tile.amplitude.shape)
        unit = np.array(self._start.coarsest_cell)
        margin = np.where(shape > 1, self._crop.coarse_margin, 0) * (1, 1, 0)
        first = cells.min(axis=(0, 1))
        extent = cells.max(axis=(0, 1)) + 1 - first
        size = np.minimum(
            -(-(extent + 2 * self._crop.fine_margin) // unit) * unit, shape - 2 * margin
        )
        corner = (first + (extent - size + 1) // 2).clip(margin, shape - margin - size)
        return corner // 2 * 2, size, margin

    def set_gradients(self, pool: ThreadPoolExecutor, rng: np.random.Generator) -> None:
        """Of the mean loss of some new crops."""
        crops = [self._draw(rng) for _ in range(self._crop.count)]
        results = list(pool.map(lambda crop: self._gradients(*crop), crops))
        for (number, region), (found, _) in zip(crops, results, strict=True):
            tile = self._tiles[number]
            is_rock = tile.taught[region] & (tile.distance[region] > self._tolerance + 1)
            self._mistakes[number][region] = is_rock & (found > _INVENTED)
        by_parameter = zip(*(gradients for _, gradients in results), strict=True)
        for parameter, parts in zip(self.parameters, by_parameter, strict=True):
            parameter.grad = torch.stack(parts).mean(dim=0)

    def _gradients(self, number: int, region: Region) -> tuple[np.ndarray, Sequence[torch.Tensor]]:
        """With the probability on the crop."""
        tile = self._tiles[number]
        corner, size, margin = self._box(tile, tile.cells[region])
        cells = tile.cells[region] - corner
        fine_input, coarse_input = tile.inputs
        fine_input = fine_input[tuple(map(slice, corner, corner + size))]
        ends = ((corner - margin) // (2, 2, 1), -(-(corner + size + margin) // (2, 2, 1)))
        coarse_input = coarse_input[tuple(map(slice, *ends))]
        inner = tuple(map(slice, margin[:2] // 2, -(-(margin + size)[:2] // 2)))
        coarse = self.coarse(self._as_batch(coarse_input))[:, *inner].sigmoid()
        logits = self.fine(
            self._as_batch(fine_input), as_guide(coarse, self._start.coarse_steps[2])
        )
        large = coarse[0, ..., 1][tuple((cells // self._start.coarse_steps).T)].T
        found = logits[0, ..., 0][tuple(cells.T)].T.sigmoid()
        distance = _target(tile, found.detach().cpu().numpy(), region, self._tolerance)
        taught = tile.taught[region]
        total = _loss(found, np.exp(-0.5 * (distance / _RIDGE_SIGMA) ** 2), taught)
        broad = np.exp(-0.5 * (distance / _COARSE_SIGMA) ** 2)
        total = total + _COARSE_WEIGHT * _loss(large, broad, taught)
        return found.detach().cpu().numpy(), torch.autograd.grad(total, self.parameters)

    def _as_batch(self, values: np.ndarray) -> torch.Tensor:
        return on(self.fine.device, values)[None, ..., None]


@contextlib.contextmanager
def _one_thread_each() -> Iterator[ThreadPoolExecutor]:
    """Sums then have one order, and a seed one result."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with ThreadPoolExecutor(
            _THREADS, initializer=torch.set_flush_denormal, initargs=(True,)
        ) as pool:
            yield pool
    finally:
        torch.set_num_threads(before)


def tuned(
    start: Model,
    tiles: Sequence[Tile],
    tolerance: float,
    steps: int,
    seed: int,
    count_step: Callable[[], None],
    device: str = CPU,
) -> Model:
    tuner = _Tuner(start, tiles, tolerance, opened(device))
    rates = [_RATE * float(each.detach().square().mean().sqrt()) for each in tuner.parameters]
    optimiser = torch.optim.Adam([{"params": [each]} for each in tuner.parameters])
    rng = np.random.default_rng(seed)
    with _one_thread_each() as pool:
        for step in range(steps):
            tuner.set_gradients(pool, rng)
            torch.nn.utils.clip_grad_norm_(tuner.parameters, 1.0)
            schedule = min((step + 1) / _WARM_UP, 1, 2 * (1 - step / steps))
            for group, rate in zip(optimiser.param_groups, rates, strict=True):
                group["lr"] = rate * schedule
            optimiser.step()
            count_step()
    return Model(tuner.coarse.frozen(), tuner.fine.frozen())


def blended(start: Model, end: Model, share: float) -> Model:
    """Weights part of the way from `start` to `end`, which forget less (Wortsman et al. 2022)."""

    def between(first: Network, last: Network) -> Network:
        layers = []
        for a, b in zip(first.layers, last.layers, strict=True):
            parts = {
                part: (getattr(a, part) * (1 - share) + getattr(b, part) * share)
                for part in ("kernel", "scale", "shift")
            }
            layers.append(replace(a, **parts))
        return Network(tuple(layers))

    return Model(between(start.coarse, end.coarse), between(start.fine, end.fine))
