"""The loops that match the layers on the two sides of a fault, by dynamic warping (Hale 2013).

A column is a line down the fault. A lag is how many samples lower a layer lies on the side that the
fault's normal points to.
"""

import math

import numpy as np

from pcdask._kernels.jit import inline, jit
from pcdask._kernels.simd.vectors import ONE, TWO, larger, loader, store

_STEEPEST = 1.5  # samples a trace; steeper layers are aliased
MATCH_REACH = 6  # each way: a window of about a period and a half
_LANES = 8
_load_from = loader(_LANES, step=1)


@inline
def _bilinear(cube: np.ndarray, i: float, j: float, k: int) -> float:
    if not (0 <= i <= cube.shape[0] - 1 and 0 <= j <= cube.shape[1] - 1 and 0 <= k < cube.shape[2]):
        return np.nan
    row = int(i)
    col = int(j)
    below = min(row + 1, cube.shape[0] - 1)
    right = min(col + 1, cube.shape[1] - 1)
    first = cube[row, col, k] + (j - col) * (cube[row, right, k] - cube[row, col, k])
    second = cube[below, col, k] + (j - col) * (cube[below, right, k] - cube[below, col, k])
    return first + (i - row) * (second - first)


@inline
def _window(sums: np.ndarray, middle: int, reach: int) -> float:
    """From running sums, which start with 0."""
    return sums[min(middle + reach + 1, len(sums) - 1)] - sums[max(middle - reach, 0)]


@inline
def _onto_fault(traces: np.ndarray, nearest: int, reach: int, result: np.ndarray) -> None:
    """Stack traces beside a fault, each moved along the layers' slope to where it meets it."""
    offsets, count = traces.shape
    cross = np.zeros(count + 1)
    square = np.zeros(count + 1)
    for k in range(count):
        cross[k + 1] = cross[k]
        square[k + 1] = square[k]
        for n in range(offsets - 1 if 2 <= k < count - 2 else 0):
            near = traces[n]
            far = traces[n + 1]
            close = near[k + 1] + far[k + 1] - near[k - 1] - far[k - 1]
            wide = near[k + 2] + far[k + 2] - near[k - 2] - far[k - 2]
            down = (8 * close - wide) / 24  # the five-point derivative of their mean
            away = far[k] - near[k]
            if np.isfinite(down * away):
                cross[k + 1] += away * down
                square[k + 1] += down * down
    for k in range(count):
        slope = -_window(cross, k, reach) / (_window(square, k, reach) + 1e-300)
        slope = min(max(slope, -_STEEPEST), _STEEPEST)
        total = 0.0
        used = 0
        for n in range(offsets):
            at = k + slope * (nearest + n)
            above = math.floor(at)
            if 0 <= above < count - 1:
                value = traces[n, above] + (at - above) * (traces[n, above + 1] - traces[n, above])
                if np.isfinite(value):
                    total += value
                    used += 1
        result[k] = total / used if used else np.nan


@inline
def _balance(trace: np.ndarray, reach: int) -> None:
    """To no mean and an RMS of 1, with 0 for no-data."""
    counts = np.zeros(len(trace) + 1)
    sums = np.zeros(len(trace) + 1)
    squares = np.zeros(len(trace) + 1)
    for k in range(len(trace)):
        value = float(trace[k]) if np.isfinite(trace[k]) else 0.0
        counts[k + 1] = counts[k] + np.isfinite(trace[k])
        sums[k + 1] = sums[k] + value
        squares[k + 1] = squares[k] + value * value
    for k in range(len(trace)):
        count = max(_window(counts, k, reach), 1.0)
        mean = _window(sums, k, reach) / count
        power = _window(squares, k, reach) / count
        is_signal = np.isfinite(trace[k]) and power - mean * mean > 1e-9 * power
        trace[k] = (trace[k] - mean) / math.sqrt(power - mean * mean) if is_signal else 0.0


@jit
def walls(
    cube: np.ndarray,
    places: np.ndarray,
    normals: np.ndarray,
    first: int,
    nearest: int,
    offsets: int,
    reach: int,
) -> np.ndarray:
    """The layers as they meet a fault: (column, behind or ahead of its normal, sample).

    `places` is (column, sample, inline and crossline) in the cube, from its sample `first` down.
    Each side is a stack of `offsets` traces, from the `nearest` on. The layers' slope is averaged
    over `reach` samples each way, and the gain over twice that, so strong and weak layers differ.
    """
    columns, count, _ = places.shape
    found = np.empty((columns, 2, count), np.float32)
    traces = np.empty((offsets, count))
    stacked = np.empty(count)
    for column in range(columns):
        for side in range(2):
            for n in range(offsets):
                away = (2 * side - 1) * (nearest + n)
                for k in range(count):
                    i = places[column, k, 0] + away * normals[column, 0]
                    j = places[column, k, 1] + away * normals[column, 1]
                    traces[n, k] = _bilinear(cube, i, j, first + k)
            _onto_fault(traces, nearest, reach, stacked)
            _balance(stacked, 2 * reach)
            for k in range(count):
                found[column, side, k] = stacked[k]
    return found


@jit
def likeness(sides: np.ndarray, middles: np.ndarray, used: np.ndarray, lags: int) -> np.ndarray:
    """(column, row, lag), from -1 to 1. Each row's window is centred on its sample in `middles`.

    Half of a lag is taken from each side, so it does not matter which way the normal points.
    `lags` is even.
    """
    found = np.zeros((len(sides), len(middles), 2 * lags + 1), np.float32)
    count = sides.shape[2]
    sums = np.zeros(count + 1)
    # As the lag grows one side's window moves up, so that side is turned over.
    traces = np.empty((2, count), np.float32)
    energy = np.empty((2, count), np.float32)
    both = np.empty(lags + 1, np.float32)
    for column in range(len(sides)):
        for side in range(2):
            for k in range(count):
                traces[side, k] = sides[column, side, k if side else count - 1 - k]
                sums[k + 1] = sums[k] + traces[side, k] ** 2
            for k in range(count):
                energy[side, k] = _window(sums, k, MATCH_REACH)
        for row in range(len(middles)):
            for odd in range(2 * used[column, row]):
                upper = count - 1 - middles[row] - lags // 2
                lower = middles[row] - lags // 2 + odd
                both[:] = 0
                for n in range(-MATCH_REACH, MATCH_REACH + 1):
                    behind = traces[0, upper - n :]
                    ahead = traces[1, lower + n :]
                    for half in range(len(both)):
                        both[half] += behind[half] * ahead[half]
                behind = energy[0, upper:]
                ahead = energy[1, lower:]
                for half in range(lags + 1 - odd):
                    total = behind[half] + ahead[half] + ONE
                    found[column, row, 2 * half + odd] = TWO * both[half] / total
    return found


@jit
def accumulate(scores: np.ndarray, memory: float, strain: int, penalty: float) -> np.ndarray:
    """Each score, with those along the best path to it from both ends of the middle axis.

    A step along that axis fades what came before by `memory`. It may change the lag by up to
    `strain`, at a `penalty` for each sample.
    """
    lines, steps, lags = scores.shape
    found = -scores
    # Whole vectors are loaded, so both have room past their ends.
    before = np.empty(lags + 2 * strain + _LANES, np.float32)
    best = np.empty(lags + _LANES, np.float32)
    inner = before[strain:]
    for line in range(lines):
        for way in range(2):
            before[:] = -np.inf
            inner[:lags] = 0
            for count in range(steps):
                step = steps - 1 - count if way else count
                for lag in range(0, lags, _LANES):
                    most = _load_from(before, lag + strain)
                    for change in range(1, strain + 1):
                        above = _load_from(before, lag + strain - change)
                        below = _load_from(before, lag + strain + change)
                        most = larger(most, larger(above, below) - np.float32(penalty * change))
                    store(best, lag // _LANES, most)
                for lag in range(lags):
                    inner[lag] = scores[line, step, lag] + np.float32(memory) * best[lag]
                for lag in range(lags):
                    found[line, step, lag] += inner[lag]
    return found


@jit
def rivals(scores: np.ndarray, best: np.ndarray, apart: int) -> np.ndarray:
    """Each row's highest peak that lies more than `apart` from its `best`, or else -1."""
    found = np.full(len(scores), -1, np.float32)
    last = scores.shape[1] - 1
    for row in range(len(scores)):
        for lag in range(last + 1):
            score = scores[row, lag]
            if score > found[row] and abs(lag - best[row]) > apart:
                beside = max(scores[row, max(lag - 1, 0)], scores[row, min(lag + 1, last)])
                found[row] = score if score >= beside else found[row]
    return found
