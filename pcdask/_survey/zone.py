"""A zone of interest on a survey's grid, and the parts of blocks that it needs."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from pcdask._files.identity import fingerprint
from pcdask._regions import Region, enclosing, grown, overlap, relative, shape_of
from pcdask._survey.roles import absent_axis, with_axis, without_axis
from pcdask._survey.survey import PER_TRACE, Fetch, Survey

POSITIONS = ("cdp_x", "cdp_y")  # kept on every trace, since the grid's place is fitted to them
ZONE = "pcdask_zone"  # an attribute of each variable that has one: its digest
_CELL = 8  # traces along a side of the cells by which boxes are found


class Zone:
    """The samples from `first` up to `stop` on each trace. Regions have the survey's own axes."""

    def __init__(self, first: np.ndarray, stop: np.ndarray, survey: Survey) -> None:
        """Both have the first two axes of the survey as a cube. A map has one sample."""
        self.absent = absent_axis(survey.dims)
        self.shape = survey.shape
        self._samples = with_axis(survey.shape, self.absent, 1)[2]
        is_in = stop > first
        kind = np.min_scalar_type(self._samples)
        self.first = np.where(is_in, first, self._samples).astype(kind)
        self.stop = np.where(is_in, stop, 0).astype(kind)
        self._boxes: dict[str, Region | None] = {}

    @cached_property
    def digest(self) -> str:
        digests = (hashlib.sha256(each.tobytes()).hexdigest() for each in (self.first, self.stop))
        return fingerprint(self.shape, *digests)

    @property
    def share(self) -> float:
        """Of the survey's samples."""
        counts = self.stop - np.minimum(self.first, self.stop)
        return float(counts.mean(dtype=float) / self._samples)

    @cached_property
    def _cells(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest `first` and the highest `stop` in each."""
        first = self.first
        stop = self.stop
        for axis in (0, 1):
            starts = np.arange(0, first.shape[axis], _CELL)
            first = np.minimum.reduceat(first, starts, axis)
            stop = np.maximum.reduceat(stop, starts, axis)
        return first, stop

    def as_cube(self, region: Region) -> Region:
        return with_axis(region, self.absent, slice(0, 1))

    def box_in(self, region: Region) -> Region | None:
        """A small box that holds all of the zone within `region`, or None if there is none."""
        if repr(region) not in self._boxes:  # slices all ask about the whole map
            box = self._box_in(self.as_cube(region))
            self._boxes[repr(region)] = box and without_axis(box, self.absent)
        return self._boxes[repr(region)]

    def _box_in(self, region: Region) -> Region | None:
        cells = tuple(slice(part.start // _CELL, -(-part.stop // _CELL)) for part in region[:2])
        first, stop = (each[cells] for each in self._cells)
        is_reached = (first < region[2].stop) & (stop > region[2].start)
        if not is_reached.any():
            return None
        box = []
        for axis, part in enumerate(cells):
            at = part.start + np.flatnonzero(is_reached.any(axis=1 - axis))
            box.append(slice(int(at[0]) * _CELL, int(at[-1] + 1) * _CELL))
        depths = slice(int(first[is_reached].min()), int(stop[is_reached].max()))
        return overlap((*box, depths), region)


@dataclass(frozen=True)
class Patch:
    """The box of one block that has values. It is small, and is sent to a worker."""

    shape: tuple[int, ...]  # of the block
    box: Region  # within the block
    absent: int | None
    # On each trace of the block, the samples to keep. With none, all of the box is kept.
    limits: tuple[np.ndarray, np.ndarray] | None

    def filled(self, values: np.ndarray, per_trace: bool = False) -> np.ndarray:
        """The whole block, from the values of the box."""
        axes = len(self.shape) - (per_trace and self.absent != 2)
        nothing = np.nan if values.dtype.kind == "f" else 0
        block = np.full((*self.shape[:axes], *values.shape[axes:]), nothing, values.dtype)
        block[self.box[:axes]] = values
        if self.limits is None:
            return block
        first, stop = self.limits
        if per_trace:
            block[(stop <= first).reshape(self.shape[:axes])] = nothing
            return block
        cube = block.reshape(with_axis(self.shape, self.absent, 1))
        samples = np.arange(cube.shape[2])
        for line, tops, bases in zip(cube, first, stop, strict=True):
            line[(samples < tops[:, None]) | (samples >= bases[:, None])] = nothing
        return block


@dataclass(frozen=True)
class Cover:
    """Where a variable is wanted: on a zone, or else within `reach` of it and in some `boxes`.

    The second is for a source, of which an attribute reads more than it gives.
    """

    zone: Zone
    reach: tuple[int, ...] | None = None
    boxes: tuple[Region, ...] = ()

    @property
    def key(self) -> str:
        return fingerprint(self.zone.digest, self.reach, self.boxes)

    def widened(self, reach: Sequence[int], boxes: Sequence[Region] = ()) -> Self:
        shape = self.zone.shape
        total = np.minimum(np.add(self.reach or 0, reach), shape)
        own = (grown(box, reach, shape) for box in self.boxes)
        return replace(self, reach=tuple(total.tolist()), boxes=(*own, *boxes))

    @classmethod
    def joined(cls, covers: Sequence["Cover"]) -> Self:
        """One that holds all these sources."""
        reach = np.max([cover.reach or 0 for cover in covers], axis=0)
        boxes = {repr(box): box for cover in covers for box in cover.boxes}
        return cls(
            covers[0].zone, tuple(reach.tolist()), tuple(boxes[key] for key in sorted(boxes))
        )

    def box_in(self, block: Region) -> Region | None:
        """The part of a block that is wanted, or None if the block is not."""
        zone = self.zone
        if self.reach is None:
            return zone.box_in(block)
        near = zone.box_in(grown(block, self.reach, zone.shape))
        wanted = [*([grown(near, self.reach, zone.shape)] if near else []), *self.boxes]
        parts = [overlap(box, block) for box in wanted]
        parts = [part for part in parts if min(shape_of(part)) > 0]
        return enclosing(parts) if parts else None

    def patch(self, block: Region, box: Region) -> Patch:
        zone = self.zone
        limits = None
        if self.reach is None:
            *traces, samples = zone.as_cube(block)
            first, stop = (each[tuple(traces)].astype(np.int32) for each in (zone.first, zone.stop))
            limits = first - samples.start, stop - samples.start
        return Patch(shape_of(block), relative(box, block), zone.absent, limits)


def fetch_within(cover: Cover | None, survey: Survey, names: Sequence[str], block: Region) -> Fetch:
    """As `survey.fetch`, but it reads only what is wanted, and gives no-data for the rest."""
    if cover is None or set(names) <= set(POSITIONS):
        return survey.fetch(names, block)
    placing = [name for name in names if name in POSITIONS]
    others = [name for name in names if name not in POSITIONS]
    # Of a block that is not wanted, one sample is read for its type, and then masked.
    box = cover.box_in(block) or tuple(slice(part.start, part.start + 1) for part in block)
    positions = survey.fetch(placing, block) if placing else dict
    return partial(_filled, survey.fetch(others, box), cover.patch(block, box), positions)


def _filled(fetch: Fetch, patch: Patch, positions: Fetch) -> dict[str, np.ndarray]:
    filled = {name: patch.filled(values, name in PER_TRACE) for name, values in fetch().items()}
    return filled | positions()
