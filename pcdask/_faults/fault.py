"""One fault surface, and its measures."""

from typing import Any

import numpy as np

from pcdask._faults.index_to_world import IndexToWorld
from pcdask._faults.mesh import FaultMesh

COLUMNS = (
    "name",
    "id",
    "inline",
    "crossline",
    "x",
    "y",
    "z",
    "strike",
    "dip",
    "dip_azimuth",
    "length",
    "height",
    "area",
    "mean_probability",
    "throw",
)


class Fault:
    """A fault surface.

    Attributes
    ----------
    name, id
        `id` is its value in ``fault_id``: 1 for the largest.
    size
        The samples that lie on it.
    """

    def __init__(
        self,
        name: str,
        id: int,
        size: int,
        mean: float,
        throw: float,
        mesh: FaultMesh,
        world: IndexToWorld,
    ) -> None:
        self.name = name
        self.id = id
        self.size = size
        self._mean = mean
        self._throw = throw
        self._mesh = mesh
        self._world = world

    def __repr__(self) -> str:
        return f"<{self.name}, of {self.size} samples>"

    @property
    def points(self) -> np.ndarray:
        """The vertices as rows of x, y and z, about four samples apart."""
        return self._world.xyz(self._mesh.triangulated()[0])

    @property
    def lines(self) -> np.ndarray:
        """The same vertices as rows of inline, crossline and z."""
        return self._world.lines(self._mesh.triangulated()[0])

    @property
    def triangles(self) -> np.ndarray:
        """Rows of three indices into `points`."""
        return self._mesh.triangulated()[1]

    def sticks(self, spacing: float = 8) -> list[np.ndarray]:
        """Lines down the fault, `spacing` traces apart, as rows of inline, crossline, x, y, z."""
        world = self._world
        sticks = self._mesh.sticks(spacing)
        found = (np.column_stack([world.lines(s)[:, :2], world.xyz(s)]) for s in sticks)
        return [stick[np.argsort(stick[:, 4])] for stick in found]

    def _measures(self) -> dict[str, Any]:
        world = self._world
        (vertices, triangles) = self._mesh.triangulated()
        corners = (vertices @ world.steps)[triangles]
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) / 2
        areas = np.linalg.norm(normals, axis=1)
        total = normals.sum(axis=0)
        east, north, down = total * (-1 if total[2] > 0 else 1)  # the upper side faces down-dip
        azimuth = np.degrees(np.arctan2(east, north)) % 360
        # The level part is summed piece by piece, so that a bend does not flatten the fault.
        dip = np.degrees(np.arctan2(np.hypot(*normals[:, :2].T).sum(), -down))
        centre = np.average(vertices[triangles].mean(axis=1), 0, areas + 1e-30)[None]
        along = np.linalg.norm(np.diff(self._mesh.places @ world.steps, axis=0), axis=-1)
        counts = np.isfinite(along).sum(axis=1)
        length = (np.nansum(along, axis=1) / np.maximum(counts, 1)).sum()
        interval = abs(world.geometry.interval)
        values = (
            self.name,
            self.id,
            *world.lines(centre)[0, :2],
            *world.xyz(centre)[0],
            (azimuth - 90) % 180,
            dip,
            azimuth,
            length,
            np.ptp(vertices[:, 2]) * interval,
            areas.sum(),
            self._mean,
            self._throw * interval,
        )
        return dict(zip(COLUMNS, values, strict=True))
