"""A grid written as rows of x, y and a value."""

import numpy as np

from pcdask._errors import PcdaskError
from pcdask._files import limits
from pcdask._files.location import Location
from pcdask._formats.gridded import GriddedSurface, shape_from
from pcdask._formats.horizons.cells import is_null
from pcdask._formats.horizons.columns import named_roles
from pcdask._formats.horizons.table import read_table
from pcdask._survey.lattice import fit_lattice, indices_on

_GEOGRAPHIC = {"x": ("lon", "long", "longitude"), "y": ("lat", "latitude")}


def read_xyz(location: Location, null: float | None) -> GriddedSurface:
    table = read_table(location)
    roles = named_roles(table)
    names = [name.lower() for name in table.names]
    angles = {
        axis: names.index(n) for axis, each in _GEOGRAPHIC.items() for n in each if n in names
    }
    is_geographic = len(angles) == 2 and not {"x", "y"} <= set(roles)
    named = angles if is_geographic else {a: roles.index(a) for a in "xy" if a in roles}
    place = [named["x"], named["y"]] if len(named) == 2 else [0, 1]
    others = [
        column
        for column in range(table.values.shape[1])
        if column not in place and roles[column : column + 1] not in (["inline"], ["crossline"])
    ]
    if len(named) == 2 and "z" in roles:
        others = [roles.index("z")]
    if len(others) != 1:
        raise PcdaskError(
            f"{location} has {table.values.shape[1]} columns of numbers. Head three of them x, y "
            "and z, or save just those."
        )
    xy = table.values[:, place]
    z = table.values[:, others[0]]
    is_placed = (np.abs(xy) < limits.COORDINATE).all()
    matrix = _upright(xy) if is_placed else None
    matrix = fit_lattice(xy) if matrix is None and is_placed else matrix
    cells = np.zeros((0, 2), int) if matrix is None else np.rint(indices_on(matrix, xy)).astype(int)
    if matrix is None or len(np.unique(cells, axis=0)) < len(cells):
        raise PcdaskError(
            f"{location}: its points are not one to a node of a regular grid. Grid them first."
        )
    low = cells.min(axis=0)
    values = np.full(shape_from(*np.ptp(cells, axis=0) + 1), np.nan)
    values[tuple((cells - low).T)] = np.where(is_null(z, null, 1e29), np.nan, z)
    placement = np.vstack([matrix[0] + low @ matrix[1:], matrix[1:]])
    return GriddedSurface(values, placement, "degrees" * is_geographic)


def _upright(xy: np.ndarray) -> np.ndarray | None:
    """For a grid along x and y, whose points may come in any order."""
    steps = []
    for values in map(np.unique, xy.T):
        if len(values) < 2:
            return None
        counts = np.cumsum(np.rint(np.diff(values) / np.median(np.diff(values))))
        step = np.ptp(values) / counts[-1]
        if (
            not np.diff(counts, prepend=0).all()
            or np.abs(values[1:] - values[0] - step * counts).max() > 0.1 * step
        ):
            return None
        steps.append(step)
    if np.prod(np.ptp(xy, axis=0) / steps + 1) > 20 * len(xy):
        return None
    return np.array([xy.min(axis=0), [0, steps[1]], [steps[0], 0]])
