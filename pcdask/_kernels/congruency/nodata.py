"""Find the samples of a slice that hold no signal, and fill them so that they make no edge."""

import numpy as np

from pcdask._kernels.jit import jit

_PATCH = 5  # exact zeros count as a mute from this many samples square
_STRETCH = 32  # samples that are filled or passed over together
_SWEEPS = 6  # of smoothing over the filled samples


def muted(image: np.ndarray) -> np.ndarray | None:
    """Where a slice of recorded data is filled with zeros, or one of coherence with ones, or None.

    A drawing (a disc on a zero background) is told apart by its flat or thin shapes:
    there, zero is a value like any other.
    """
    zero = image == 0
    if np.fmax.reduce(image, None) == 1 and np.fmin.reduce(image, None) >= 0:
        zero |= image == 1
    if np.count_nonzero(zero) < _PATCH**2:
        return None
    patches = _erode(zero)
    if not patches.any():
        return None
    mute = _flood(zero, np.flatnonzero(patches), patches.shape[1])
    return mute if _is_recorded(image, mute) else None


def _erode(mask: np.ndarray) -> np.ndarray:
    """True at the first corner of each full square of `_PATCH` samples."""
    for _ in range(_PATCH - 1):
        mask = mask[1:] & mask[:-1]
        mask = mask[:, 1:] & mask[:, :-1]
    return mask


def _is_recorded(image: np.ndarray, mute: np.ndarray) -> bool:
    live = np.isfinite(image) & ~mute
    varied = live[1:, 1:] & (image[1:, 1:] != image[1:, :-1]) & (image[1:, 1:] != image[:-1, 1:])
    half = np.count_nonzero(live) / 2
    return bool(np.count_nonzero(varied) > half and np.count_nonzero(_erode(live)) > half)


@jit
def _flood(zero: np.ndarray, seeds: np.ndarray, seed_width: int) -> np.ndarray:
    """The zeros connected to a seed."""
    rows, cols = zero.shape
    reached = np.zeros((rows, cols), np.bool_)
    stack = np.empty((rows * cols, 2), np.int32)
    for top in range(seeds.size):
        y, x = divmod(seeds[top], seed_width)
        stack[top, 0], stack[top, 1], reached[y, x] = y, x, True
    top = seeds.size
    while top:
        top -= 1
        y, x = np.int64(stack[top, 0]), np.int64(stack[top, 1])
        for j, i in ((y - 1, x), (y + 1, x), (y, x - 1), (y, x + 1)):
            if 0 <= j < rows and 0 <= i < cols and zero[j, i] and not reached[j, i]:
                stack[top, 0], stack[top, 1], reached[j, i] = j, i, True
                top += 1
    return reached


def filled(image: np.ndarray, dead: np.ndarray) -> np.ndarray:
    """A copy with a membrane over the dead samples: Laplace's equation, coarse to fine."""
    if dead.all():
        return np.zeros_like(image)
    coarse, coarse_dead = _halve(image, dead)
    if coarse_dead.any():
        coarse = filled(coarse, coarse_dead)
    result = image.copy()
    _relax(result, dead, coarse)
    return result


@jit
def _halve(image: np.ndarray, dead: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of the live samples in each 2 x 2 cell, and the cells that have none."""
    rows, cols = image.shape
    mean = np.empty(((rows + 1) // 2, (cols + 1) // 2), np.float32)
    empty = np.empty(mean.shape, np.bool_)
    total, count = np.zeros(cols + 1, np.float32), np.zeros(cols + 1, np.float32)
    for j in range(mean.shape[0]):
        a, b = 2 * j, min(2 * j + 1, rows - 1)
        for x in range(cols):
            upper, lower = image[a, x], image[b, x]
            total[x] = (np.float32(0) if dead[a, x] else upper) + (
                np.float32(0) if dead[b, x] else lower
            )
            count[x] = np.float32(not dead[a, x]) + np.float32(not dead[b, x])
        for i in range(mean.shape[1]):
            live = count[2 * i] + count[2 * i + 1]
            mean[j, i] = (total[2 * i] + total[2 * i + 1]) / max(live, np.float32(1))
            empty[j, i] = live == 0
    return mean, empty


@jit
def _spans(dead: np.ndarray) -> np.ndarray:
    """The row, start and stop of each stretch that has dead samples, row by row."""
    rows, cols = dead.shape
    spans = np.empty((rows * (cols // _STRETCH + 1), 3), np.int64)
    count = 0
    for y in range(rows):
        is_open = False
        for start in range(0, cols, _STRETCH):
            part = dead[y, start : start + _STRETCH]
            is_dead = False
            for x in range(part.size):
                is_dead |= part[x]
            if is_dead:
                if not is_open:
                    spans[count, 0] = y
                    spans[count, 1] = start
                    count += 1
                spans[count - 1, 2] = start + part.size
            is_open = is_dead
    return spans[:count]


@jit
def _relax(image: np.ndarray, dead: np.ndarray, coarse: np.ndarray) -> None:
    """Start the dead samples from the coarser level, then average each with its neighbours."""
    rows, cols = image.shape
    spans = _spans(dead)
    for y, start, stop in spans:
        for x in range(start, stop):
            if dead[y, x]:
                image[y, x] = coarse[y // 2, x // 2]
    line = np.empty(cols + 2, np.float32)
    for _ in range(_SWEEPS):
        for y, start, stop in spans:
            row, hole = image[y, start:stop], dead[y, start:stop]
            above, below = image[max(y - 1, 0), start:stop], image[min(y + 1, rows - 1), start:stop]
            for x in range(row.size):
                line[x + 1] = row[x]
            line[0], line[row.size + 1] = image[y, max(start - 1, 0)], image[y, min(stop, cols - 1)]
            for x in range(row.size):
                mean = np.float32(0.2) * (line[x] + line[x + 1] + line[x + 2] + above[x] + below[x])
                row[x] = mean if hole[x] else line[x + 1]
