"""Loops over the small pieces of plane that a fault is made of."""

import math

import numpy as np

from pcdask._kernels.jit import jit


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
