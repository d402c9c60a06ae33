"""The amplitude around a horizon, read and smoothed in bricks as the horizon reaches them."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import ndimage

from pcdask._kernels.conditioning import layers
from pcdask._kernels.discontinuity.structure import MAX_DIP
from pcdask._kernels.mutes import muted
from pcdask._kernels.simd.reorder import slices_first
from pcdask._kernels.surfaces.growth import BRICK, NO_DATA, SLOPE_CELL, Bricks
from pcdask._regions import Region, grown, overlap, relative, whole
from pcdask._store.derived import Workers
from pcdask._structure.faults.painting import Painter

_HALO = (6, 6, 0)  # for the smoothing; the margin serves down the trace
_RADIUS = 2  # of that smoothing
_LARGEST = 32000  # in an int16
_FIRST_SLOTS = 64


class Slab:
    """Its memory grows with the bricks that the horizon passes through."""

    def __init__(self, workers: Workers, painter: Painter, reach: int, unit: float) -> None:
        """A step looks `reach` samples up and down. Amplitudes are given in multiples of `unit`."""
        self._workers = workers
        self._painter = painter
        self._unit = unit
        self.shape = workers.grid.geometry.shape
        margin = reach + math.ceil(MAX_DIP) + 2
        self._rim = (1, 1, margin)
        # A 2D line has only one trace across.
        sides = [min(side, size) for side, size in zip(BRICK[:2], self.shape, strict=False)]
        rimmed = [side + 2 for side in sides]
        cells = [-(-side // SLOPE_CELL) for side in sides]
        self._used = 0
        self.bricks = Bricks(
            np.full([-(-n // side) for n, side in zip(self.shape, BRICK, strict=True)], -1, "i4"),
            np.zeros((_FIRST_SLOTS, *rimmed, BRICK[2] + 2 * margin), np.int16),
            np.zeros(_FIRST_SLOTS, np.float32),
            np.zeros((_FIRST_SLOTS, 2, *cells, BRICK[2]), np.float32),
            np.zeros((_FIRST_SLOTS, *rimmed, BRICK[2]), bool),
            margin,
            self.shape[2],
        )

    def load(self, places: Iterable[tuple[int, ...]]) -> None:
        """Each is a brick's place among the survey's."""
        for place in places:
            core = tuple(
                slice(n * side, (n + 1) * side) for n, side in zip(place, BRICK, strict=True)
            )
            rimmed = tuple(
                slice(p.start - n, p.stop + n) for p, n in zip(core, self._rim, strict=True)
            )
            inside = overlap(rimmed, whole(self.shape))
            read = grown(inside, _HALO, self.shape)
            slot = self._free_slot()
            self._fill(slot, self._workers.sample([read])[0], core, rimmed, read)
            self.bricks.slots[place] = slot

    def _free_slot(self) -> int:
        if self._used == len(self.bricks.scales):
            for name in ("amplitudes", "scales", "slopes", "is_fault"):
                old = getattr(self.bricks, name)
                new: Any = np.zeros((len(old) * 3 // 2, *old.shape[1:]), old.dtype)
                new[: len(old)] = old
                self.bricks = self.bricks._replace(**{name: new})
        self._used += 1
        return self._used - 1

    def _fill(
        self, slot: int, values: np.ndarray, core: Region, rimmed: Region, read: Region
    ) -> None:
        bricks = self.bricks
        everything = whole(self.shape)
        inside, core = overlap(rimmed, everything), overlap(core, everything)
        cube = slices_first(np.where(muted(values), np.nan, values).astype(np.float32))
        slopes = layers.layer_slopes(cube)
        smoothed = np.moveaxis(layers.smoothed(cube, _RADIUS, slopes), 0, 2)[relative(inside, read)]
        largest = float(np.fmax.reduce(np.abs(smoothed), None, initial=0)) or 1
        bricks.scales[slot] = largest / self._unit / _LARGEST
        bricks.amplitudes[slot] = NO_DATA
        coded = np.nan_to_num(np.rint(smoothed * np.float32(_LARGEST / largest)), nan=NO_DATA)
        bricks.amplitudes[slot][relative(inside, rimmed)] = coded
        for target, slope in zip(bricks.slopes[slot], slopes, strict=True):
            own = np.moveaxis(slope, 0, 2)[relative(core, read)]
            middles = (np.minimum(np.arange(0, n, SLOPE_CELL) + 2, n - 1) for n in own.shape[:2])
            own = own[np.ix_(*middles)]
            target[whole(own.shape)] = own
        # A leaning fault is painted in steps, between which a dipping layer could slip.
        around = grown((*inside[:2], core[2]), (0, 0, 1), self.shape)
        if len(self._painter.touching(around)):
            is_fault = ndimage.maximum_filter1d(self._painter.task(around)() > 0, 3)
            is_fault = is_fault[..., relative(core, around)[2]]
            bricks.is_fault[slot][*relative(inside, rimmed)[:2], : is_fault.shape[2]] = is_fault

    def _cells(self, points: np.ndarray) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
        """Whether each point is in the survey; and its slot, with its place in that brick."""
        inside = ((points >= 0) & (points < self.shape)).all(axis=-1)
        places, within = np.divmod(points[inside], BRICK)
        missing = places[self.bricks.slots[tuple(places.T)] < 0]
        numbers = np.unique(np.ravel_multi_index(tuple(missing.T), self.bricks.slots.shape))
        self.load(zip(*np.unravel_index(numbers, self.bricks.slots.shape), strict=True))
        return np.asarray(inside), (self.bricks.slots[tuple(places.T)], *within.T)

    def windows(self, points: np.ndarray, reach: int) -> np.ndarray:
        """The amplitude from `reach` samples above each point to as far below. No-data is NaN."""
        inside, (slot, row, col, sample) = self._cells(points)
        down = (sample + self.bricks.margin)[:, None] + np.arange(-reach, reach + 1)
        coded = self.bricks.amplitudes[slot[:, None], row[:, None] + 1, col[:, None] + 1, down]
        found = np.full((*inside.shape, 2 * reach + 1), np.nan, np.float32)
        found[inside] = np.where(coded == NO_DATA, np.nan, coded * self.bricks.scales[slot, None])
        return found

    def amplitude(self, points: np.ndarray) -> np.ndarray:
        return self.windows(points, 0)[..., 0]

    def is_fault(self, points: np.ndarray) -> np.ndarray:
        inside, (slot, row, col, sample) = self._cells(points)
        inside[inside] = self.bricks.is_fault[slot, row + 1, col + 1, sample]
        return inside
