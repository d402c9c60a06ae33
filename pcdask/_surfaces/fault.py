"""One fault surface, and its measures."""

from typing import Any

import numpy as np

from pcdask._surfaces.ground import Ground
from pcdask._surfaces.sheet import Sheet

COLUMNS = (
    "name", "id", "inline", "crossline", "x", "y", "z", "strike", "dip", "dip_azimuth", "length",
    "height", "area", "mean_probability", "throw",
)  # fmt: skip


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
        self, name: str, id: int, size: int, mean: float, throw: float, sheet: Sheet, ground: Ground
    ) -> None:
        self.name, self.id, self.size = name, id, size
        self._mean, self._throw, self._sheet, self._ground = mean, throw, sheet, ground

    def __repr__(self) -> str:
        return f"<{self.name}, of {self.size} samples>"

    @property
    def points(self) -> np.ndarray:
        """The vertices as rows of x, y and z, about four samples apart."""
        return self._ground.xyz(self._sheet.mesh()[0])

    @property
    def lines(self) -> np.ndarray:
        """The same vertices as rows of inline, crossline and z."""
        return self._ground.lines(self._sheet.mesh()[0])

    @property
    def triangles(self) -> np.ndarray:
        """Rows of three indices into `points`."""
        return self._sheet.mesh()[1]

    def sticks(self, spacing: float = 8) -> list[np.ndarray]:
        """Lines down the fault, `spacing` traces apart, as rows of inline, crossline, x, y, z."""
        ground, sticks = self._ground, self._sheet.sticks(spacing)
        found = (np.column_stack([ground.lines(s)[:, :2], ground.xyz(s)]) for s in sticks)
        return [stick[np.argsort(stick[:, 4])] for stick in found]

    def _measures(self) -> dict[str, Any]:
        ground, (vertices, triangles) = self._ground, self._sheet.mesh()
        corners = (vertices @ ground.steps)[triangles]
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) / 2
        areas, total = np.linalg.norm(normals, axis=1), normals.sum(axis=0)
        east, north, down = total * (-1 if total[2] > 0 else 1)  # the upper side faces down-dip
        azimuth = np.degrees(np.arctan2(east, north)) % 360
        # The level part is summed piece by piece, so that a bend does not flatten the fault.
        dip = np.degrees(np.arctan2(np.hypot(*normals[:, :2].T).sum(), -down))
        centre = np.average(vertices[triangles].mean(axis=1), 0, areas + 1e-30)[None]
        along = np.linalg.norm(np.diff(self._sheet.places @ ground.steps, axis=0), axis=-1)
        counts = np.isfinite(along).sum(axis=1)
        length = (np.nansum(along, axis=1) / np.maximum(counts, 1)).sum()
        interval = abs(ground.geometry.interval)
        values = (
            self.name, self.id, *ground.lines(centre)[0, :2], *ground.xyz(centre)[0],
            (azimuth - 90) % 180, dip, azimuth, length, np.ptp(vertices[:, 2]) * interval,
            areas.sum(), self._mean, self._throw * interval,
        )  # fmt: skip
        return dict(zip(COLUMNS, values, strict=True))
