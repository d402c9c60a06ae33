"""The data around the picks, in pieces that are small enough to tune a network on."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pcdask._kernels.faults import balance, probability, resampling
from pcdask._kernels.faults.network import Model
from pcdask._picks.matching import Matches, crests, distance_to
from pcdask._picks.planes import PickedPlane
from pcdask._regions import Region, blocks, grown, relative

_HELD_BACK = 0.2  # of the picks, at least
_COARSEST_CELL = 32  # of the shipped networks, in traces and samples
_MOSTLY = 0.8  # a plane with this share of them is as good as the only one


@dataclass(frozen=True)
class Sizes:
    """In traces and samples. Each is a whole number of the networks' coarsest cells."""

    tile: int  # along each side of a plane
    context: int  # around a tile
    most_tiles: int  # so that a large survey needs no more memory or time


CUBES = Sizes(tile=128, context=32, most_tiles=32)
SECTIONS = Sizes(tile=384, context=96, most_tiles=200)


@dataclass(frozen=True, eq=False)
class Tile:
    """A part of a picked plane, and the amplitudes around it. A section has one crossline."""

    amplitude: np.ndarray  # NaN beyond the survey
    cells: np.ndarray  # (across, down, axis): each cell's indices in `amplitude`
    picked: np.ndarray
    distance: np.ndarray  # to the nearest pick, which may lie in another tile
    taught: np.ndarray  # the cells that are tuned on
    held: np.ndarray  # those that are held back
    is_section: bool

    @cached_property
    def inputs(self) -> tuple[np.ndarray, np.ndarray]:
        """What the fine and the coarse network see."""
        wide = resampling.on_wider_bins(self.amplitude)
        return balance.balance(self.amplitude), balance.balance(wide)

    def predicted(self, model: Model) -> np.ndarray:
        corner = self.cells.min(axis=(0, 1))
        core = tuple(map(slice, corner.tolist(), (self.cells.max(axis=(0, 1)) + 1).tolist()))
        found = probability.of_block(model, self.amplitude, core)
        return np.asarray(found[tuple((self.cells - corner).T)].T)

    def matches(self, model: Model, tolerance: float) -> Matches:
        """On the cells that are held back."""
        heights = crests(self.predicted(model), self.is_section)
        return Matches.of(heights, self.picked, self.held, tolerance)


def thinned_out(plane: PickedPlane, step: int) -> PickedPlane:
    """On every `step`-th sample, as the networks see finely sampled data."""
    rows, cols, samples = plane.indices
    if not plane.is_section:
        return replace(plane, indices=(rows, cols, samples // step))
    starts = np.arange(0, samples.size, step)
    picked, looked_at = (
        np.logical_or.reduceat(image, starts, axis=1) for image in (plane.picked, plane.looked_at)
    )
    return PickedPlane(plane.name, (rows, cols, starts[None] // step), picked, looked_at)


def held_back(planes: Sequence[PickedPlane], rng: np.random.Generator) -> list[np.ndarray]:
    """For each plane, the cells that are kept out of the tuning.

    They are whole planes if there are several, since a fault is easy to guess from its other parts.
    """
    masks = [np.zeros(plane.picked.shape, bool) for plane in planes]
    counts = np.array([plane.picked.sum() for plane in planes])
    if counts.max() < _MOSTLY * counts.sum():
        for n in rng.permutation(np.flatnonzero(counts <= counts.sum() / 2)):
            masks[n][...] = True
            if counts[[mask.all() for mask in masks]].sum() >= _HELD_BACK * counts.sum():
                break
        return masks
    # One end of the only plane that matters.
    traces = np.argwhere(planes[int(counts.argmax())].picked)[:, 0]
    first, last = np.quantile(traces, (_HELD_BACK, 1 - _HELD_BACK)).astype(int)
    masks[counts.argmax()][np.s_[: first + 1] if rng.random() < 0.5 else np.s_[last:]] = True
    return masks


def tile_regions(plane: PickedPlane, sizes: Sizes) -> Iterator[Region]:
    """Of about equal size, over what was looked at."""
    seen = np.argwhere(plane.looked_at)
    if not len(seen):
        return
    first = seen.min(axis=0)
    shape = seen.max(axis=0) - first + 1
    block = -(-shape // -(-shape // sizes.tile))
    for part in blocks(shape.tolist(), block.tolist()):
        region = tuple(slice(p.start + at, p.stop + at) for p, at in zip(part, first, strict=True))
        if plane.looked_at[region].any():
            yield region


def read_tile(
    cube: Any,
    step: int,
    line_axis: int | None,
    plane: PickedPlane,
    region: Region,
    held: np.ndarray,
) -> Tile:
    """`plane` is thinned out by `step`, and `cube` is not. Sections lie across `line_axis`."""
    sizes = CUBES if line_axis is None else SECTIONS
    cells = plane.cells[region]
    context = np.array([0 if axis == line_axis else sizes.context for axis in range(3)])
    unit = np.where(context, _COARSEST_CELL, 1)
    low = (cells.min(axis=(0, 1)) - context) // unit * unit
    high = -(-(cells.max(axis=(0, 1)) + 1 + context) // unit) * unit
    steps = np.array([1, 1, step])
    first = np.maximum(low, 0)
    values = np.asarray(cube[tuple(map(slice, first * steps, high * steps))], np.float32)
    values = resampling.coarsened(values, step)
    padding = np.column_stack([first - low, high - first - values.shape])
    amplitude = np.pad(values, padding, constant_values=np.nan)
    cells = cells - low
    if line_axis == 0:
        amplitude = amplitude.swapaxes(0, 1)
        cells = cells[..., [1, 0, 2]]
    around = grown(region, [sizes.context] * 2, plane.picked.shape)
    distance = distance_to(plane.picked[around])[relative(region, around)]
    is_usable = plane.looked_at[region] & np.isfinite(amplitude[tuple(cells.T)].T)
    return Tile(
        np.ascontiguousarray(amplitude),
        cells,
        plane.picked[region] & is_usable,
        distance.astype(np.float32),
        is_usable & ~held[region],
        is_usable & held[region],
        plane.is_section,
    )
