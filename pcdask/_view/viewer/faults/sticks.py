"""An interpreter's own sticks, and where they meet a plane."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from pcdask._faults.mesh import densified
from pcdask._picks.planes import Stick
from pcdask._view.planes import Plane

_NEAR = 0.75  # lines or samples, within which a point is on a plane


def sticks_on_plane(sticks: Sequence[Stick], plane: Plane, traces: np.ndarray | None) -> np.ndarray:
    """Rows of x and y, with NaN between the pieces. `traces` are an arbitrary line's indices."""
    dims = plane.survey.dims
    tree = None if traces is None else KDTree(traces)
    pieces = [np.empty((0, 2))]
    for _, points in sticks:
        points = densified(points)
        if tree:
            away, nearest = tree.query(points[:, :2])
            cells = np.column_stack([nearest, points[:, 2]])
        else:
            axis = dims.index(plane.dim) if plane.dim else plane.survey.geometry.absent or 0
            away = np.abs(points[:, axis] - plane.index)
            cells = np.delete(points, axis, 1)[:, :: 1 if plane.is_section else -1]
        if (away <= _NEAR).any():
            axes = zip(cells.T, plane.axes, strict=True)
            places = np.column_stack([np.interp(at, range(len(axis)), axis) for at, axis in axes])
            pieces += [np.where(away[:, None] <= _NEAR, places, np.nan), np.full((1, 2), np.nan)]
    return np.concatenate(pieces)
