"""One horizon, from its seeds to its map. Depths are in samples."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import ndimage, sparse

from pcdask._errors import PcdaskWarning
from pcdask._kernels.surfaces import growth
from pcdask._kernels.surfaces.growth import BRICK, Front
from pcdask._store.derived import Workers
from pcdask._structure.faults.fault import Fault
from pcdask._structure.faults.painting import Painter
from pcdask._structure.tracking.crossing import Crosser
from pcdask._structure.tracking.event import Wavelet, event_of, snapped
from pcdask._structure.tracking.filling import filled
from pcdask._structure.tracking.seeds import Seeds
from pcdask._structure.tracking.slab import Slab
from pcdask._structure.tracking.tracked import Tracked

# The matches down to which it grows before it next tries to cross. A fault is better crossed by
# its throw than passed by poor ground.
_LEVELS = (0.9, 0.8, 0.7)
_CHANCE = 0.5  # the match that is a confidence of 0
_SEED_PRIORITY = 9.0
_FIRST_PATCH = 16  # traces around each seed
_STALLED = 0.005  # of the mean area that a seed has grown
_CLOSING, _CLOSED_TRACES = 0.75, 3  # the match with which it grows onto a fault, and how far
_TIDY_RADIUS = 3  # traces
_TIDY_SIGMAS = (0.1, 0.1, 1.5)  # each pass closes a gap further, and only the last smooths
_TIE_SIGMA = 2.0  # traces, over which the surface bends to a seed
_AGREEING = 0.2  # of the border between two seeds' areas, which must have no step


def track(
    workers: Workers,
    seeds: Seeds,
    faults: Sequence[Fault],
    others: Mapping[str, np.ndarray],
    options: Mapping[str, Any],
) -> Tracked:
    """It stays on its seeds' side of each of the `others`."""
    wavelet = Wavelet.around(seeds, workers)
    slab = Slab(workers, Painter(faults), wavelet.half_window + wavelet.search, wavelet.amplitude)
    event, starts = event_of(seeds, slab, wavelet, options["event"])
    shape = workers.grid.shape
    front = Front(
        np.full(shape, np.nan, np.float32),
        np.zeros(shape, np.float32),
        np.zeros(shape, np.int32),
        np.full(shape, np.nan, np.float32),
        np.zeros((2, *shape), np.float32),
        np.zeros((*shape, len(event.taper)), np.float32),
        np.zeros(shape, np.uint8),
        *_bounds(seeds, others, slab.shape[2]),
    )
    grower = _Grower(slab, front, event)
    count = len(starts)
    grower.add(_SEED_PRIORITY, seeds.cells, starts, np.ones(count), seeds.cells, np.arange(count))
    least = _CHANCE + (1 - _CHANCE) * options["min_confidence"]
    grower.get_started(_FIRST_PATCH * count, least)
    crosser = Crosser(slab, front, faults, wavelet.period)
    for level in (*(each for each in _LEVELS if each > least), least):
        grower.grow(level)
        grower.grow_stalled(count, least)
        while len((found := crosser.crossings()).z):
            at = tuple(found.far.T)
            is_free = (front.top[at] < found.z) & (found.z < front.base[at])
            near, far, z, match = (column[is_free] for column in found)
            grower.add(match, far, z, match, near, front.owner[tuple(near.T)])
            grower.grow(level)
    _warn_of_other_events(seeds, front, wavelet.period)
    grower.close_on_faults(max(least, _CLOSING))

    z = np.where(front.match >= least, front.z, np.nan)
    for sigma in _TIDY_SIGMAS:
        z = growth.tidied(z, front.slopes, wavelet.period, _TIDY_RADIUS, sigma)
    z = z.clip(0, slab.shape[2] - 1)
    z = z if options["event"] == "auto" else snapped(z, slab, wavelet, options["event"])
    # A seed may move onto a named event. Otherwise, it moves by no more than its own rounding.
    z = _tied(z, seeds, wavelet.period / 4 if options["event"] != "auto" else 0.5, wavelet.period)
    rows, cols = np.nonzero(np.isfinite(z))
    points = np.column_stack([rows, cols, np.rint(z[rows, cols]).astype(int)])
    z[rows, cols] = np.where(np.isnan(slab.amplitude(points)), np.nan, z[rows, cols])
    is_picked = np.isfinite(z)
    z = filled(z, slab) if options["fill"] else z
    z[(z <= front.top) | (z >= front.base)] = np.nan
    # A pinhole has the confidence of the picks around it.
    match = np.where(front.match >= least, front.match, ndimage.median_filter(front.match, 5))
    confidence = is_picked * ((match - _CHANCE) / (1 - _CHANCE)).clip(options["min_confidence"], 1)
    confidence = np.where(np.isfinite(z), confidence, np.nan).astype(np.float32)
    points = np.column_stack([seeds.cells, seeds.z])
    return Tracked(z, confidence, np.isfinite(z) & ~is_picked, points, workers.grid)


def _bounds(seeds: Seeds, others: Mapping[str, np.ndarray], samples: int) -> np.ndarray:
    """The top and the base."""
    bounds = np.empty((2, *seeds.grid.shape), np.float32)
    bounds[0], bounds[1] = -0.5, samples - 0.5
    for name, other in others.items():
        nearest = ndimage.distance_transform_edt(np.isnan(other), None, False, True)
        at = tuple(seeds.cells.T)
        is_below = np.median(seeds.z - other[tuple(nearest)][at]) > 0
        lead = (seeds.z - other[at]) * (1 if is_below else -1)
        seeds.refuse(
            lead <= 1, f"the horizon would meet or cross {name}. Correct the seeds of either"
        )
        side, closer, gap = (0, np.fmax, 0.5) if is_below else (1, np.fmin, -0.5)
        bounds[side] = closer(bounds[side], other + gap)
    return bounds


def _near_faults(front: Front) -> np.ndarray:
    return ndimage.binary_dilation(front.stopped > 0, iterations=_CLOSED_TRACES)


class _Grower:
    """The steps that wait, from the best down."""

    def __init__(self, slab: Slab, front: Front, event: growth.Event) -> None:
        self._given = slab, front, event
        self._heap = np.empty((1024, growth.LIKENESS + 1), np.float32)
        self._size = 0

    def _make_room(self, count: int) -> None:
        if self._size + count > len(self._heap):
            self._heap = np.resize(self._heap, (2 * (self._size + count), self._heap.shape[1]))

    def add(self, priority: Any, *columns: np.ndarray) -> None:
        """The columns are in the heap's order."""
        count = len(columns[0])
        steps = np.column_stack(
            [np.broadcast_to(priority, count), *columns, np.full(count, np.nan)]
        )
        self._push(steps)

    def _push(self, steps: np.ndarray) -> None:
        self._make_room(len(steps))
        for step in steps.astype(np.float32):
            self._size = growth.push(self._heap, self._size, step)

    def get_started(self, traces: int, least: float) -> None:
        """A lone seed has no neighbours to support it, so its first steps are below every level."""
        front = self._given[1]
        for _ in range(_FIRST_PATCH):
            if self._size and np.isfinite(front.z).sum() < traces:
                self.grow(max(float(self._heap[0, growth.PRIORITY]), least))

    def grow_stalled(self, seeds: int, least: float) -> None:
        """A seed on a poor event keeps its fault block from the crossings of a better one."""
        front = self._given[1]
        areas = np.bincount(front.owner[np.isfinite(front.z)], minlength=seeds)
        steps = self._heap[: self._size].copy()
        is_stalled = areas[steps[:, growth.OWNER].astype(int)] < _STALLED * areas.mean()
        if is_stalled.any():
            self._size = 0
            self._push(steps[is_stalled])
            self.grow(least)
            self._push(steps[~is_stalled])

    def close_on_faults(self, level: float) -> None:
        """A fault's surface may lie a little off its break, so the last traces go by the match."""
        slab, front, event = self._given
        is_near = _near_faults(front)
        self._given = slab, front._replace(top=np.where(is_near, front.top, np.inf)), event
        cells = np.argwhere(front.stopped)
        at = tuple(cells.T)
        self._size = 0
        self.add(_SEED_PRIORITY, cells, front.z[at], front.match[at], cells, front.owner[at])
        front.z[at] = np.nan
        self.grow(level, through_faults=True)

    def grow(self, level: float, through_faults: bool = False) -> None:
        slab, front, event = self._given
        while True:
            self._size, cause = growth.grow(
                slab.bricks, through_faults, front, event, self._heap, self._size, level
            )
            if cause == growth.DONE:
                return
            self._make_room(len(growth.NEIGHBOURS))
            if cause == growth.MISSING:
                point = np.rint(self._heap[0, growth.ROW : growth.DEPTH + 1]).astype(int)
                slab.load([tuple(point.clip(0, np.subtract(slab.shape, 1)) // BRICK)])


def _warn_of_other_events(seeds: Seeds, front: Front, period: float) -> None:
    """Two seeds are on one event if their areas meet with no step, except at a fault."""
    is_at_fault = _near_faults(front)
    owners, is_level = [], []
    for here, there in ((np.s_[1:], np.s_[:-1]), (np.s_[:, 1:], np.s_[:, :-1])):
        step = np.abs(front.z[here] - front.z[there])
        meet = np.isfinite(step) & (front.owner[here] != front.owner[there])
        meet &= ~is_at_fault[here]
        owners.append(np.sort([front.owner[here][meet], front.owner[there][meet]], axis=0))
        is_level.append(step[meet] < period / 2)
    pairs, pair = np.unique(np.hstack(owners), return_inverse=True, axis=1)
    agrees = np.bincount(pair.ravel(), np.concatenate(is_level)) >= _AGREEING * np.bincount(
        pair.ravel()
    )
    count = len(seeds.z)
    links = sparse.coo_array((np.ones(agrees.sum()), tuple(pairs[:, agrees])), (count, count))
    group = sparse.csgraph.connected_components(links, directed=False)[1]
    sizes = np.bincount(group)
    is_stray = np.zeros(count, bool)
    for first, second in group[pairs].T:
        if first != second:
            is_stray |= np.isin(
                group, [g for g in (first, second) if sizes[g] == sizes[[first, second]].min()]
            )
    if is_stray.any():
        warnings.warn(
            f"The horizon has a step all around what grew from {seeds.named(is_stray)}. Unless a "
            "fault lies there, the seeds are on different events: check them on a section.",
            PcdaskWarning,
            stacklevel=2,
        )


def _tied(z: np.ndarray, seeds: Seeds, slack: float, period: float) -> np.ndarray:
    """The surface, bent so that it passes within `slack` of every seed."""
    at = tuple(seeds.cells.T)
    wanted = np.where(np.isnan(z[at]), seeds.z, z[at].clip(seeds.z - slack, seeds.z + slack))
    misses = np.zeros((2, *z.shape), np.float32)
    misses[0][at] = np.where(np.abs(wanted - z[at]) < period / 2, wanted - z[at], 0)
    misses[1][at] = 1
    total, weight = ndimage.gaussian_filter(misses, (0, _TIE_SIGMA, _TIE_SIGMA), mode="constant")
    tied = z + total / np.maximum(weight, weight[at].min())
    tied[at] = wanted
    return tied
