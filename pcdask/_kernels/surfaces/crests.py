"""The crests of a fault cube, their linking into small flat patches, and loops over those.

A patch lies inside one cell of a fixed grid, so it does not depend on the block in which it is
found. Positions are (inline, crossline, sample) indices.
"""

import math

import numpy as np

from pcdask._kernels.jit import inline, jit

CELL = 8  # samples along a cell's side; within one, a fault is nearly flat
_MOST_LEVEL = 0.88  # a normal's vertical part; flatter crests are layers, not faults
_SAME_FACING = math.cos(math.radians(28))
_SAME_PLANE = 1.25  # cells from a patch's plane
_FEWEST_POINTS = 3  # fewer do not define a plane
# The columns of a cell's crest points: the sample, the lateral offset from it to the crest, the
# normal and the value.
_I, _J, _K, _DI, _DJ, _NI, _NJ, _NK, _VALUE = range(9)
_COLUMNS = _VALUE + 1
# The points that are returned have the same first five columns, and then these.
SAMPLE = slice(_I, _K + 1)
OFFSET = slice(_DI, _DJ + 1)
VALUE, PATCH = 5, 6
_FREE = -1  # the patch of a point that has none yet
_REFITS = 3  # of a patch's plane to its points
_USUAL_RARITY = 16  # samples for each crest point, as a first guess at the room needed


@inline
def _across(s: np.ndarray, i: int, j: int, k: int) -> tuple[float, float, float]:
    """The direction in which `s` bends down most: an eigenvector of its Hessian."""
    twice = 2.0 * s[i, j, k]
    a = twice - s[i - 1, j, k] - s[i + 1, j, k]
    b = twice - s[i, j - 1, k] - s[i, j + 1, k]
    c = twice - s[i, j, k - 1] - s[i, j, k + 1]
    d = (s[i - 1, j + 1, k] + s[i + 1, j - 1, k] - s[i - 1, j - 1, k] - s[i + 1, j + 1, k]) / 4
    e = (s[i - 1, j, k + 1] + s[i + 1, j, k - 1] - s[i - 1, j, k - 1] - s[i + 1, j, k + 1]) / 4
    f = (s[i, j - 1, k + 1] + s[i, j + 1, k - 1] - s[i, j - 1, k - 1] - s[i, j + 1, k + 1]) / 4
    # The largest root of the characteristic cubic, by its trigonometric solution.
    mean = (a + b + c) / 3
    a, b, c = a - mean, b - mean, c - mean
    size = math.sqrt((a * a + b * b + c * c + 2 * (d * d + e * e + f * f)) / 6) + 1e-30
    determinant = a * (b * c - f * f) - d * (d * c - f * e) + e * (d * f - b * e)
    root = 2 * size * math.cos(math.acos(min(max(determinant / (2 * size**3), -1.0), 1.0)) / 3)
    a, b, c = a - root, b - root, c - root
    if b * c - f * f >= a * c - e * e:
        x, y, z = b * c - f * f, e * f - d * c, d * f - b * e
    else:
        x, y, z = e * f - d * c, a * c - e * e, d * e - a * f
    length = math.sqrt(x * x + y * y + z * z)
    return (x / length, y / length, z / length) if length > 0 else (0.0, 0.0, 1.0)


@inline
def _crests_in_cell(
    values: np.ndarray,
    smoothed: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    least: float,
    found: np.ndarray,
) -> int:
    """Fills a row of `found` for each crest point, and returns their count."""
    count = 0
    for i in range(low[0], high[0]):
        for j in range(low[1], high[1]):
            for k in range(low[2], high[2]):
                if not values[i, j, k] >= least:
                    continue
                here = smoothed[i, j, k]
                peaks_i = smoothed[i - 1, j, k] < here >= smoothed[i + 1, j, k]
                peaks_j = smoothed[i, j - 1, k] < here >= smoothed[i, j + 1, k]
                if not (peaks_i or peaks_j):
                    continue
                x, y, z = _across(smoothed, i, j, k)
                along_i = abs(x) >= abs(y)
                if abs(z) > _MOST_LEVEL or not (peaks_i if along_i else peaks_j):
                    continue
                before = smoothed[i - 1, j, k] if along_i else smoothed[i, j - 1, k]
                after = smoothed[i + 1, j, k] if along_i else smoothed[i, j + 1, k]
                offset = 0.5 * (after - before) / ((here - before) + (here - after))
                row = found[count]
                row[_I], row[_J], row[_K] = i - low[0], j - low[1], k - low[2]
                row[_DI], row[_DJ] = offset * along_i, offset * (not along_i)
                row[_NI], row[_NJ], row[_NK] = x, y, z
                row[_VALUE] = values[i, j, k]
                count += 1
    return count


@inline
def _gather(found: np.ndarray, count: int, patch: np.ndarray, plane: np.ndarray, mark: int) -> int:
    """Marks the free points that agree with `plane` (a point and a normal), and refits it."""
    size, px, py, pz, nx, ny, nz = 0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    for n in range(count):
        if patch[n] != _FREE and patch[n] != mark:
            continue
        row = found[n]
        x, y, z = row[_I] + row[_DI], row[_J] + row[_DJ], row[_K]
        facing = row[_NI] * plane[3] + row[_NJ] * plane[4] + row[_NK] * plane[5]
        off = (x - plane[0]) * plane[3] + (y - plane[1]) * plane[4] + (z - plane[2]) * plane[5]
        agrees = abs(facing) >= _SAME_FACING and abs(off) <= _SAME_PLANE
        patch[n] = mark if agrees else _FREE
        if agrees:
            size, px, py, pz = size + 1, px + x, py + y, pz + z
            nx, ny, nz = nx + facing * row[_NI], ny + facing * row[_NJ], nz + facing * row[_NK]
    if size:
        length = math.sqrt(nx * nx + ny * ny + nz * nz)
        plane[0], plane[1], plane[2] = px / size, py / size, pz / size
        plane[3], plane[4], plane[5] = nx / length, ny / length, nz / length
    return size


@jit
def _link_cells(
    values: np.ndarray,
    smoothed: np.ndarray,
    corner: np.ndarray,
    start: np.ndarray,
    stop: np.ndarray,
    least: float,
    points: np.ndarray,
    normals: np.ndarray,
) -> tuple[int, int]:
    """Counts the points and patches, and writes as many as there is room for."""
    found, patch = np.empty((CELL**3, _COLUMNS)), np.empty(CELL**3, np.int64)
    tried, plane = np.empty(CELL**3, np.bool_), np.empty(6)
    low, high, written, patches = np.empty(3, np.int64), np.empty(3, np.int64), 0, 0
    for i in range(corner[0], stop[0], CELL):
        for j in range(corner[1], stop[1], CELL):
            for k in range(corner[2], stop[2], CELL):
                low[0], low[1], low[2] = i, j, k
                for axis in range(3):
                    high[axis] = min(low[axis] + CELL, stop[axis])
                    low[axis] = max(low[axis], start[axis])
                count = _crests_in_cell(values, smoothed, low, high, least, found)
                patch[:count], tried[:count] = _FREE, False
                for _ in range(count):
                    seed = -1
                    for n in range(count):
                        is_free = patch[n] == _FREE and not tried[n]
                        if is_free and (seed < 0 or found[n, _VALUE] > found[seed, _VALUE]):
                            seed = n
                    if seed < 0:
                        break
                    tried[seed], row, size = True, found[seed], 0
                    plane[0], plane[1], plane[2] = row[_I] + row[_DI], row[_J] + row[_DJ], row[_K]
                    plane[3], plane[4], plane[5] = row[_NI], row[_NJ], row[_NK]
                    for _ in range(_REFITS):
                        size = _gather(found, count, patch, plane, patches)
                    has_room = written + size <= len(points)
                    for n in range(count):
                        if patch[n] == patches and size < _FEWEST_POINTS:
                            patch[n] = _FREE
                        elif patch[n] == patches:
                            for axis in range(3 * has_room):
                                points[written, axis] = low[axis] - start[axis] + found[n, axis]
                            if has_room:
                                points[written, _DI] = found[n, _DI]
                                points[written, _DJ] = found[n, _DJ]
                                points[written, VALUE] = found[n, _VALUE]
                                points[written, PATCH] = patches
                            written += 1
                    if size >= _FEWEST_POINTS:
                        for axis in range(3 * has_room):
                            normals[patches, axis] = plane[3 + axis]
                        patches += 1
    return written, patches


def find_patches(
    values: np.ndarray,
    smoothed: np.ndarray,
    core: tuple[slice, ...],
    phase: np.ndarray,
    least: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The crest points of `core` that reach `least`, and each patch's normal.

    A point has the columns `SAMPLE` (within the core), `OFFSET`, `VALUE` and `PATCH`.
    The core starts `phase` samples into a cell, and has at least one sample around it.
    """
    start, stop = (np.array([getattr(part, end) for part in core]) for end in ("start", "stop"))
    corner = start - phase
    room = int(np.prod(stop - start)) // _USUAL_RARITY + CELL**3
    while True:
        points = np.empty((room, PATCH + 1), np.float32)
        normals = np.empty((room // _FEWEST_POINTS + 1, 3))
        written, patches = _link_cells(
            values, smoothed, corner, start, stop, least, points, normals
        )
        if written <= room:
            return points[:written], normals[:patches].copy()
        room = written


@jit
def spread(
    nodes: np.ndarray, slopes: np.ndarray, step: int, reach: int, near: float, totals: np.ndarray
) -> None:
    """Add each node's plane to the grid points within `reach` steps of it.

    A node is (along, down, across). `totals` gets the weights, the weighted sums of `across` and of
    its square, and the count of the nodes that are closer than `near` steps.
    """
    _, columns, rows = totals.shape
    down = np.empty(2 * reach + 1)
    for n in range(len(nodes)):
        middle = round(nodes[n, 0] / step)
        top = max(round(nodes[n, 1] / step) - reach, 0)
        bottom = min(round(nodes[n, 1] / step) + reach + 1, rows)
        for row in range(top, bottom):
            down[row - top] = math.exp(-((row - nodes[n, 1] / step) ** 2))
        for column in range(max(middle - reach, 0), min(middle + reach + 1, columns)):
            x = column - nodes[n, 0] / step
            along = math.exp(-x * x)
            for row in range(top, bottom):
                y = row - nodes[n, 1] / step
                across = nodes[n, 2] + step * (x * slopes[n, 0] + y * slopes[n, 1])
                weight = along * down[row - top]
                totals[0, column, row] += weight
                totals[1, column, row] += weight * across
                totals[2, column, row] += weight * across * across
                totals[3, column, row] += x * x + y * y < near * near


@jit
def aside_and_facing(
    centres: np.ndarray, normals: np.ndarray, first: np.ndarray, second: np.ndarray
) -> np.ndarray:
    """For pairs of patches: how far they lie off one plane, and the cosine between their normals.

    On an evenly curved fault, the chord between two points is square to their mean normal.
    """
    found = np.empty((2, len(first)))
    for n in range(len(first)):
        a = first[n]
        b = second[n]
        facing = 0.0
        for axis in range(3):
            facing += normals[a, axis] * normals[b, axis]
        aside = 0.0
        for axis in range(3):
            common = normals[a, axis] + math.copysign(1, facing) * normals[b, axis]
            aside += (centres[b, axis] - centres[a, axis]) * common
        found[0, n] = abs(aside) / math.sqrt(2 + 2 * abs(facing))
        found[1, n] = abs(facing)
    return found


@jit
def fill_rows(values: np.ndarray) -> np.ndarray:
    """Interpolate each row's inner NaNs. Returns the distance between the values that fill each."""
    widths = np.full(values.shape, np.inf)
    for row in range(len(values)):
        before = -1
        for after in range(values.shape[1]):
            if not np.isfinite(values[row, after]):
                continue
            widths[row, after] = 0
            for at in range(before + 1 if before >= 0 else after, after):
                rise = values[row, after] - values[row, before]
                values[row, at] = values[row, before] + rise * (at - before) / (after - before)
                widths[row, at] = after - before
            before = after
    return widths


@jit
def at_depths(across: np.ndarray, rows: np.ndarray, lean: float, most: float) -> np.ndarray:
    """Each column of a grid, whose inner NaNs are filled, at some fractional `rows`.

    Beyond its ends it moves by `lean` for each row, and is NaN once that is more than `most`.
    """
    found = np.empty((len(across), len(rows)))
    for column in range(len(across)):
        first = across.shape[1]
        last = 0
        for row in range(across.shape[1]):
            if np.isfinite(across[column, row]):
                first = min(first, row)
                last = row
        for n in range(len(rows)):
            at = min(max(rows[n], first), last)
            above = across[column, int(at)]
            below = across[column, min(int(at) + 1, last)]
            drift = lean * (rows[n] - at)
            inside = above + (at - int(at)) * (below - above)
            found[column, n] = inside + drift if abs(drift) <= most else np.nan
    return found
