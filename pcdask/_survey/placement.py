"""Where a grid lies on the ground, and the regular grid on which unnumbered positions lie."""

import math
from dataclasses import dataclass

import numpy as np

OFF_NODE = 0.3  # cells; a position further than this from its node is not on the grid
_MOST_OBLONG = 16  # a bin's long side over its short one; more means separate 2D lines

_FIT_POINTS = 17  # along each axis; a plane needs few, and each is a read
_SQUARE_TOLERANCE = 0.02  # rounded coordinates make square bins look slightly oblong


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


@dataclass(frozen=True)
class Bins:
    """The shape of a bin, as the filters need it.

    `spacing` is the distance between samples along the two axes. `azimuths` are those axes'
    directions, in degrees clockwise from north. With no coordinates, bins are square, the first
    axis points north and the second east.
    """

    spacing: tuple[float, float] = (1.0, 1.0)
    azimuths: tuple[float, float] = (0.0, 90.0)

    @property
    def aspect(self) -> tuple[float, float]:
        """The spacing relative to the coarser axis."""
        first, second = (round(step / max(self.spacing), 3) for step in self.spacing)
        return (1.0, 1.0) if min(first, second) > 1 - _SQUARE_TOLERANCE else (first, second)

    def to_azimuth(self, angle: np.ndarray, period: int = 180) -> np.ndarray:
        """Turn degrees from the first axis towards the second into degrees from north.

        It works in place, a cacheful at a time.
        """
        clockwise = (self.azimuths[1] - self.azimuths[0]) % 360 < 180
        azimuth = angle if clockwise else np.negative(angle, out=angle)
        for rows in np.array_split(azimuth, max(1, min(len(azimuth), azimuth.size >> 15))):
            rows += np.float32(self.azimuths[0])
            rows -= period * np.floor(rows / period)  # several times faster than %
            rows.clip(0, np.nextafter(np.float32(period), np.float32(0)), rows)  # after rounding
        return azimuth


def fit_steps(shape: tuple[int, ...]) -> tuple[slice, slice]:
    """The sparse sample of a grid from which its bins are fitted."""
    rows, cols = (slice(0, size, max(1, (size - 1) // (_FIT_POINTS - 1))) for size in shape[:2])
    return rows, cols


def fit_affine(rows: np.ndarray, cols: np.ndarray, xy: np.ndarray) -> np.ndarray | None:
    """The (3, 2) matrix with xy = (1, row, col) @ matrix, or None if the points do not fix it.

    An axis that never changes gets a step of zero.
    """
    known = np.isfinite(xy).all(axis=1)
    placed = known & xy.any(axis=1)  # 0, 0 is what headers hold when nobody set them
    known = placed if placed.sum() >= 4 else known
    if not placed.any():
        return None
    index = np.column_stack([rows[known], cols[known]]).astype(float)
    middle = index.mean(axis=0)
    centre = xy[known].mean(axis=0)
    steps, _, rank, _ = np.linalg.lstsq(index - middle, xy[known] - centre, rcond=1e-9)
    if rank < int(np.ptp(rows) > 0) + int(np.ptp(cols) > 0):
        return None
    return np.vstack([centre - middle @ steps, steps])


def apply_affine(matrix: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """Coordinates as (..., 2) for broadcastable rows and columns."""
    return (
        matrix[0]
        + np.asarray(rows)[..., None] * matrix[1]
        + np.asarray(cols)[..., None] * matrix[2]
    )


def fit_grid(x: np.ndarray, y: np.ndarray, shape: tuple[int, ...]) -> np.ndarray | None:
    """`fit_affine` of coordinates sampled at `fit_steps(shape)`, in terms of array indices."""
    rows, cols = np.mgrid[fit_steps(shape)]
    return fit_affine(rows.ravel(), cols.ravel(), np.column_stack([x.ravel(), y.ravel()]))


def placement_by_lines(rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """For a map with no X and Y: the numbers of its columns stand for x, and of its rows for y."""
    steps = [(a[-1] - a[0]) / (len(a) - 1) if len(a) > 1 else 1 for a in (rows, cols)]
    return np.array([[cols[0], rows[0]], [0, steps[0]], [steps[1], 0]], float)


def is_angular(units: str) -> bool:
    return units.startswith(("degree", "arcsec"))


def ground_steps(matrix: np.ndarray, units: str) -> np.ndarray:
    """The (east, north) of one step along each axis. Longitude and latitude become metres."""
    steps = matrix[1:].copy()
    if is_angular(units):
        per_degree = 3600 if units.startswith("arcsec") else 1
        steps[:, 0] *= math.cos(math.radians(matrix[0, 1] / per_degree))
        steps *= 111_195 / per_degree
    return steps


def bins_of(matrix: np.ndarray | None, units: str = "") -> Bins:
    if matrix is None:
        return Bins()
    steps = ground_steps(matrix, units)
    lengths = np.hypot(*steps.T)
    if abs(np.linalg.det(steps)) <= 0.1 * lengths.prod() or lengths.min() < 1e-3 * lengths.max():
        return Bins()
    first, second = (round(math.degrees(math.atan2(*step)) % 360, 2) % 360 for step in steps)
    return Bins((float(f"{lengths[0]:.5g}"), float(f"{lengths[1]:.5g}")), (first, second))
