"""Grow a horizon from trace to trace, the surest step first. All depths are in samples.

A step compares the next trace with two waveforms: that of the last few traces, which lets the
event change, and that of the seeds, which keeps it from drifting in phase.
"""

import math
from typing import NamedTuple

import numpy as np

from pcdask._kernels.jit import inline, jit

f32 = np.float32
BRICK = (64, 64, 32)
SLOPE_CELL = 4  # traces; slopes are smooth, so a brick keeps only so many
NO_DATA = -32768
DONE, FULL, MISSING = 0, 1, 2  # why `grow` has returned
# The columns of a step in the heap.
PRIORITY, ROW, COL, DEPTH, MATCH, FROM_ROW, FROM_COL, OWNER, LIKENESS = range(9)
NEIGHBOURS = ((1, 0), (-1, 0), (0, 1), (0, -1))
_RENEWAL = 0.3  # the share of the running waveform that each trace replaces
_SEEDS_SAY = 0.3  # in the match
_LEVEL_SAY = 0.8  # of the likeness in amplitude too, against that in shape alone
_MEMORY = 0.5  # the share of a step's match that is the last step's
# The likeness to the seeds may fade slowly. If it falls below its mean over the last dozen traces
# by more than noise explains, the step has slid onto another cycle.
_FADING, _SUDDEN, _SLIDING = 0.08, 0.2, 1.0
_OFF_DIP = 30.0  # what straying from the dip by a whole period would cost
_DIM, _DIMMING = 0.5, 0.4  # below this share of the seeds' amplitude, each factor e costs so much
_SUPPORT = 0.05  # for each tracked neighbour that agrees; one that does not costs twice that
_AGREEING = 0.19  # periods


class Bricks(NamedTuple):
    """Smoothed amplitude near the horizon. Each has a rim of one trace and `margin` samples."""

    slots: np.ndarray  # for each brick of the survey, its place in the others, or -1
    amplitudes: np.ndarray  # int16
    scales: np.ndarray
    slopes: np.ndarray  # (slot, axis, inline, crossline, sample)
    is_fault: np.ndarray  # with the rim, but no margin
    margin: int
    samples: int  # of the survey


class Front(NamedTuple):
    """The maps that grow. `z` is NaN where nothing is tracked."""

    z: np.ndarray
    match: np.ndarray  # the worst on the way from a seed
    owner: np.ndarray  # that seed
    likeness: np.ndarray  # to the seeds' waveform, over the last traces on that way
    slopes: np.ndarray  # (axis, inline, crossline)
    waveforms: np.ndarray
    stopped: np.ndarray  # a bit for each of `NEIGHBOURS` that a fault cuts off
    top: np.ndarray  # other horizons, which it must stay between
    base: np.ndarray


class Event(NamedTuple):
    """What is followed."""

    waveform: np.ndarray  # of the seeds
    taper: np.ndarray
    period: float
    search: int  # samples each way


@jit
def push(heap: np.ndarray, size: int, step: np.ndarray) -> int:
    """Returns the new size."""
    at = size
    while at and heap[(at - 1) // 2, PRIORITY] < step[PRIORITY]:
        _copy(heap[(at - 1) // 2], heap[at])
        at = (at - 1) // 2
    _copy(step, heap[at])
    return size + 1


@inline
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for column in range(len(source)):
        target[column] = source[column]


@jit
def _drop_first(heap: np.ndarray, size: int) -> int:
    size -= 1
    at = 0
    while 2 * at + 1 < size:
        child = 2 * at + 1
        if child + 1 < size and heap[child + 1, PRIORITY] > heap[child, PRIORITY]:
            child += 1
        if heap[child, PRIORITY] <= heap[size, PRIORITY]:
            break
        _copy(heap[child], heap[at])
        at = child
    _copy(heap[size], heap[at])
    return size


@jit
def grow(
    bricks: Bricks,
    through_faults: bool,
    front: Front,
    event: Event,
    heap: np.ndarray,
    size: int,
    level: float,
) -> tuple[int, int]:
    """Take the steps above `level`. Returns the heap's size, and why it has stopped.

    If a brick is missing, it is that of the heap's first step.
    """
    rows, cols = front.z.shape
    step = np.empty(heap.shape[1], f32)
    matches = np.empty((2, 2 * event.search + 3))
    while size and heap[0, PRIORITY] >= level:
        y, x, z = int(heap[0, ROW]), int(heap[0, COL]), heap[0, DEPTH]
        if not np.isnan(front.z[y, x]):
            size = _drop_first(heap, size)
            continue
        sample = min(max(round(z), 0), bricks.samples - 1)
        slot = bricks.slots[y // BRICK[0], x // BRICK[1], sample // BRICK[2]]
        if slot < 0 or size + len(NEIGHBOURS) > len(heap):
            return size, MISSING if slot < 0 else FULL
        _copy(heap[0], step)
        size = _drop_first(heap, size)
        j, i, k = y % BRICK[0], x % BRICK[1], sample % BRICK[2]
        first = sample - k - bricks.margin  # the sample at which the brick starts
        traces, scale = bricks.amplitudes[slot], bricks.scales[slot]
        slopes = bricks.slopes[slot, :, j // SLOPE_CELL, i // SLOPE_CELL, k]
        _settle(front, step, traces[j + 1, i + 1], scale, first, slopes)
        last_match = step[MATCH]
        for side, (dy, dx) in enumerate(NEIGHBOURS):
            v, u = y + dy, x + dx
            if not (0 <= v < rows and 0 <= u < cols and np.isnan(front.z[v, u])):
                continue
            if bricks.is_fault[slot, j + 1 + dy, i + 1 + dx, k] and not through_faults:
                front.stopped[y, x] |= 1 << side
                continue
            expected = z + dy * slopes[0] + dx * slopes[1]
            trace = traces[j + 1 + dy, i + 1 + dx]
            waveform = front.waveforms[y, x]
            found, match, likeness = _best(trace, scale, expected - first, waveform, event, matches)
            found += first
            if not (front.top[v, u] < found < front.base[v, u] and match > 0):
                continue
            match -= _OFF_DIP * ((found - expected) / event.period) ** 2
            if likeness < front.likeness[y, x] - _SUDDEN:
                match -= _SLIDING * (front.likeness[y, x] - _SUDDEN - likeness)
            match = _MEMORY * last_match + (1 - _MEMORY) * match
            step[PRIORITY] = match + _support(front, v, u, found, slopes, event.period)
            step[ROW], step[COL], step[DEPTH], step[MATCH] = v, u, found, match
            step[FROM_ROW], step[FROM_COL], step[LIKENESS] = y, x, likeness
            size = push(heap, size, step)
    return size, DONE


@jit
def _settle(
    front: Front, step: np.ndarray, trace: np.ndarray, scale: f32, first: int, slopes: np.ndarray
) -> None:
    """A seed comes from its own trace."""
    y, x = int(step[ROW]), int(step[COL])
    v, u = int(step[FROM_ROW]), int(step[FROM_COL])
    is_seed = (v, u) == (y, x)
    front.z[y, x] = step[DEPTH]
    front.match[y, x] = step[MATCH] if is_seed else min(step[MATCH], front.match[v, u])
    front.owner[y, x] = step[OWNER]
    likeness = front.likeness[v, u]  # it is NaN on a seed, and so is that of its step
    change = _FADING * (step[LIKENESS] - likeness) if np.isfinite(step[LIKENESS]) else 0
    front.likeness[y, x] = likeness + change if np.isfinite(likeness) else step[LIKENESS]
    front.slopes[0, y, x], front.slopes[1, y, x] = slopes[0], slopes[1]
    waveform, before = front.waveforms[y, x], front.waveforms[v, u]
    whole = math.floor(step[DEPTH])
    share = step[DEPTH] - whole
    start = whole - first - len(waveform) // 2
    for n in range(len(waveform)):
        above, below = trace[start + n], trace[start + n + 1]
        own = before[n]
        if above != NO_DATA and below != NO_DATA:
            own = scale * ((1 - share) * above + share * below)
        waveform[n] = own if is_seed else before[n] + _RENEWAL * (own - before[n])


@jit
def _best(
    trace: np.ndarray,
    scale: f32,
    expected: float,
    waveform: np.ndarray,
    event: Event,
    work: np.ndarray,
) -> tuple[float, float, float]:
    """Where on a trace the match has its highest peak near `expected`; and there that match, or 0,
    and the likeness to the seeds."""
    matches, likenesses = work[0], work[1]
    middle = round(expected)
    if trace[middle] == NO_DATA:
        return 0.0, 0.0, 0.0
    top = middle - event.search - 1
    for lag in range(len(matches)):
        start = top + lag - len(waveform) // 2
        own = running = seeds = with_running = with_seeds = 1e-20
        for n in range(len(waveform)):
            weight = event.taper[n] * (trace[start + n] != NO_DATA)
            value = scale * trace[start + n]
            own += weight * value * value
            running += weight * waveform[n] * waveform[n]
            seeds += weight * event.waveform[n] * event.waveform[n]
            with_running += weight * value * waveform[n]
            with_seeds += weight * value * event.waveform[n]
        alike = (1 - _LEVEL_SAY) / math.sqrt(own * running) + _LEVEL_SAY * 2 / (own + running)
        match = (1 - _SEEDS_SAY) * with_running * alike
        likenesses[lag] = with_seeds / math.sqrt(own * seeds)
        match += _SEEDS_SAY * likenesses[lag]
        if own < _DIM * _DIM * seeds:
            match -= _DIMMING * math.log(_DIM * _DIM * seeds / own) / 2
        matches[lag] = match
    found = best = likeness = 0.0
    for lag in range(1, len(matches) - 1):
        before, here, after = matches[lag - 1], matches[lag], matches[lag + 1]
        if here > max(before, best) and here >= after:
            offset = 0.5 * (before - after) / (before - 2 * here + after)
            found, best = top + lag + offset, min(here - 0.25 * (before - after) * offset, 1.0)
            likeness = likenesses[lag]
    return found, best, likeness


@jit
def _support(front: Front, y: int, x: int, z: float, slopes: np.ndarray, period: float) -> float:
    """It is 0 at a straight front. So bays are filled first, and no finger runs ahead."""
    rows, cols = front.z.shape
    count = -3 if min(rows, cols) > 1 else -1
    for v in range(max(y - 1, 0), min(y + 2, rows)):
        for u in range(max(x - 1, 0), min(x + 2, cols)):
            apart = front.z[v, u] + (y - v) * slopes[0] + (x - u) * slopes[1] - z
            if not np.isnan(apart):
                count += 1 if abs(apart) < _AGREEING * period else -2
    return _SUPPORT * count


@jit
def tidied(
    z: np.ndarray, slopes: np.ndarray, period: float, radius: int, sigma: float
) -> np.ndarray:
    """A pinhole, or a pick that its neighbours outvote, takes their z. The rest are smoothed."""
    rows, cols = z.shape
    result = np.full_like(z, np.nan)
    near = np.empty((2 * radius + 1) ** 2)
    weights = np.empty_like(near)
    bell = np.exp(-0.5 * (np.arange(radius + 1) / sigma) ** 2)
    for y, x in np.ndindex(rows, cols):
        count = cells = 0
        for v in range(max(y - radius, 0), min(y + radius + 1, rows)):
            for u in range(max(x - radius, 0), min(x + radius + 1, cols)):
                cells += 1
                if not np.isnan(z[v, u]):
                    near[count] = z[v, u] + (y - v) * slopes[0, v, u] + (x - u) * slopes[1, v, u]
                    weights[count] = bell[abs(y - v)] * bell[abs(x - u)]
                    count += 1
        if not count:
            continue
        own = near[:count]
        is_unanimous = own.max() - own.min() < period / 4 and not np.isnan(z[y, x])
        middle = z[y, x] if is_unanimous else np.sort(own)[count // 2]
        is_kept = abs(z[y, x] - middle) < period / 4
        centre = z[y, x] if is_kept else middle
        total = weight = agreeing = 0.0
        for n in range(count):
            if abs(near[n] - centre) < period / 3:
                total += weights[n] * near[n]
                weight += weights[n]
                agreeing += 1
        if is_kept:
            result[y, x] = total / weight
        elif agreeing > 0.55 * cells:
            result[y, x] = middle
    return result
