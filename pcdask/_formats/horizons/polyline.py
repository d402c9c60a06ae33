"""A polyline file: a point on each row."""

import numpy as np

from pcdask._errors import PcdaskError
from pcdask._files.location import Location
from pcdask._formats.horizons.columns import named_roles
from pcdask._formats.horizons.table import read_table

_MAP_SIZED = 100_000  # line numbers are smaller than this, and map coordinates larger


def read_polyline(location: Location) -> tuple[np.ndarray, str]:
    """The points, and whether they look like "lines" or "xy"."""
    table = read_table(location, least=2)
    roles = named_roles(table)
    values = table.values
    values = values[~(values == 999).all(axis=1)]  # how Petrel and RMS end a polygon
    for kind, pair in (("lines", ("inline", "crossline")), ("xy", ("x", "y"))):
        if set(pair) <= set(roles):
            return values[:, [roles.index(role) for role in pair]], kind
    if values.shape[1] > 3:
        raise PcdaskError(
            f"{location} has {values.shape[1]} columns of numbers and no header. Head them inline "
            "and crossline, or x and y."
        )
    points = values[:, :2]
    return points, "xy" if np.nanmax(np.abs(points), initial=0) > _MAP_SIZED else "lines"
