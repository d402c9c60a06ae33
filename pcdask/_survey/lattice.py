"""The regular grid on which some positions lie, when nothing numbers them."""

import numpy as np

from pcdask._survey.placement import apply_affine, fit_affine

OFF_NODE = 0.3  # cells; a position further than this from its node is not on the grid
_MOST_OBLONG = 16  # a bin's long side over its short one; more means separate 2D lines


def indices_on(matrix: np.ndarray, xy: np.ndarray) -> np.ndarray:
    """The inverse of `apply_affine`, not rounded."""
    return (xy - matrix[0]) @ np.linalg.inv(matrix[1:])


def _first_guess(xy: np.ndarray) -> np.ndarray | None:
    """From the steps between positions: most run along a line, and the rest begin the next."""
    steps = np.diff(xy, axis=0)
    lengths = np.hypot(*steps.T)
    if not lengths.any():
        return None
    usual = np.median(lengths[lengths > 0])
    short = steps[np.abs(lengths - usual) < 0.25 * usual]
    if not len(short):
        return None
    heading = np.angle(np.sum((short @ (1, 1j)) ** 2)) / 2
    direction = np.array([np.cos(heading), np.sin(heading)])
    direction *= np.sign(short[np.abs(short @ direction).argmax()] @ direction)
    along_line = np.abs(short @ direction) > 0.9 * np.hypot(*short.T)
    if along_line.mean() < 0.6:
        return None
    along = (short * np.sign(short @ direction)[:, None])[along_line].mean(axis=0)
    along *= np.sign(np.median(short[along_line][:5] @ along)) or 1
    normal = np.array([-along[1], along[0]]) / np.hypot(*along)
    sideways = steps @ normal
    turns = sideways[np.abs(sideways) > 0.2 * usual]
    if not len(turns):
        return None
    across = np.quantile(np.abs(turns), 0.4, method="lower") * np.sign(turns[0])
    return np.array([xy[0], across * normal, along])


def fit_lattice(xy: np.ndarray) -> np.ndarray | None:
    """The matrix with xy = (1, row, col) @ matrix, for positions that come line by line.

    The first is at row 0 and column 0, and both count up as the positions do. None unless nearly
    all lie on the nodes of one rectangular grid, and cover an area of it.
    """
    matrix = _first_guess(xy) if len(xy) >= 6 else None
    if matrix is None:
        return None
    reach = 3.0
    while True:  # the fit grows outwards, so that a slight error in a step never miscounts a line
        cells = np.rint(indices_on(matrix, xy))
        near = np.abs(cells).max(axis=1) <= reach
        if np.ptp(cells[near], axis=0).all():
            fitted = fit_affine(cells[near, 0], cells[near, 1], xy[near])
            matrix = fitted if fitted is not None and np.linalg.det(fitted[1:]) else matrix
        if near.all():
            break
        reach *= 2
    cells = np.rint(indices_on(matrix, xy))
    sides = np.hypot(*matrix[1:].T)
    off = np.abs(indices_on(matrix, xy) - cells).max(axis=1)
    is_square = abs(np.linalg.det(matrix[1:])) > 0.995 * sides.prod()
    nodes = np.unique(cells, axis=0)
    counts = np.array([len(np.unique(column)) for column in nodes.T])
    covers = counts.max() <= 0.6 * len(nodes) and len(nodes) >= counts.prod() / min(
        counts.min() / 5 + 1, 100
    )
    if not (is_square and covers and sides.max() < _MOST_OBLONG * sides.min()):
        return None
    residual = np.hypot(*(apply_affine(matrix, *cells.T) - xy).T)
    return matrix if off.max() < OFF_NODE and np.median(residual) < 0.1 * sides.min() else None
