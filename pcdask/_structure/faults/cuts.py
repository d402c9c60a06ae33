"""Which horizons a fault cuts, and its throw at each."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy  # which imports its parts as they are used

from pcdask._files.location import Location
from pcdask._parameters import resolve
from pcdask._structure.faults.fault import Fault
from pcdask._structure.faults.mesh import FaultMesh
from pcdask._structure.horizons.options import FILE_PARAMETERS
from pcdask._structure.horizons.zones import Level, z_of
from pcdask._survey.grid import Grid

WIDEST_GAP = 12  # traces beside a fault that its horizon's picks may leave out


def _without_gaps(horizon: np.ndarray) -> np.ndarray:
    """Each blank that a fault may have left has its nearest pick."""
    if np.isfinite(horizon).all():
        return horizon
    distance, nearest = scipy.ndimage.distance_transform_edt(np.isnan(horizon), return_indices=True)
    return np.where(distance <= WIDEST_GAP, horizon[tuple(nearest)], np.nan)


def _label(level: Level, count: int) -> str:
    assert level is not None
    if isinstance(level, Location):
        return os.path.splitext(level.name)[0]
    if not level.ndim:
        return f"{float(level):g}"
    return str(count) if level.name in (None, "z", "horizon", "time", "depth") else str(level.name)


@dataclass(frozen=True)
class Cuts:
    """Some horizons, as a sample's index on each trace, by their columns in the table."""

    columns: Mapping[str, np.ndarray]
    grid: Grid

    @classmethod
    def of(cls, levels: Sequence[Level], grid: Grid) -> Self:
        found = cls({}, grid)
        for count, level in enumerate(levels, 1):
            z = z_of("horizon to cut", level, grid, resolve("horizon", FILE_PARAMETERS, {}))
            samples = _without_gaps(np.atleast_2d(grid.index_of(2, z)))
            name = re.sub(r"[^\w.]+", "_", f"throw_at_{_label(level, count)}")
            found = found.along_with(cls({name: samples}, grid))
        return found

    def along_with(self, other: Self) -> Self:
        columns = dict(self.columns)
        for name, samples in other.columns.items():
            columns[f"{name}_{len(columns) + 1}" if name in columns else name] = samples
        return type(self)(columns, self.grid)

    def are_all_cut(self, fault: Fault) -> bool:
        return all(len(_beside_cut(fault.load_mesh(), each)) for each in self.columns.values())

    def row(self, fault: Fault) -> dict[str, Any]:
        """Its row of the table, with its median throw along each horizon."""
        row = dict(fault.row)
        for name, horizon in self.columns.items():
            throws = fault.throws[_beside_cut(fault.load_mesh(), horizon)]
            known = throws[np.isfinite(throws)]
            row[name] = float(np.median(known)) if len(known) else np.nan
        return row


def _beside_cut(mesh: FaultMesh, horizon: np.ndarray) -> np.ndarray:
    """The vertices at the ends of the edges that pass through a horizon."""
    traces = np.rint(mesh.vertices[:, :2]).astype(int).clip(0, np.subtract(horizon.shape, 1))
    below = mesh.vertices[:, 2] - horizon[tuple(traces.T)]
    return np.unique(mesh.edges[below[mesh.edges].prod(axis=1) <= 0])
