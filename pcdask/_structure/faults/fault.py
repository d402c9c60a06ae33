"""One fault surface."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pcdask._parameters import Parameter, choice, number
from pcdask._structure.faults.in_depth import conversion_of, mesh_in_depth
from pcdask._structure.faults.measures import (
    MEASURES,
    PROFILE,
    SCALED,
    SENSES,
    measure,
    throw_profile,
)
from pcdask._structure.faults.mesh import FaultMesh, size_of
from pcdask._structure.faults.sticks import DIRECTIONS, sticks_of
from pcdask._survey.grid import Grid

COLUMNS = ("name", "id", *MEASURES, "slope", "accepted")
SPACING = Parameter("spacing", 8.0, number(1), "traces between the sticks of a .txt file")
STICKS = Parameter(
    "sticks",
    "strike",
    choice(*DIRECTIONS),
    "strike: square to it; inline or crossline: on those; lines: on whichever suit each fault",
)


class Fault:
    """A fault surface. Each column of the table is an attribute too, such as ``strike``.

    Attributes
    ----------
    name, id
        `id` is its value in ``fault_id``: 1 for the largest that was found.
    size
        The samples that lie on it.
    """

    def __init__(
        self,
        name: str,
        id: int,
        size: int | None,
        load_mesh: Callable[[], FaultMesh],
        grid: Grid,
        mean: float = np.nan,
        measures: Mapping[str, float] | None = None,
        box: np.ndarray | None = None,
        accepted: bool = False,
    ) -> None:
        """A mesh is loaded whenever it is needed, so a survey's need not fit in memory."""
        self.name = name
        self.id = id
        self._size = size
        self.load_mesh = load_mesh
        self.grid = grid
        self.mean = mean
        self._measures = measures or {}
        self._box = box
        self.accepted = accepted

    def __repr__(self) -> str:
        return f"<{self.name}, of {self.size} samples>"

    def __getattr__(self, name: str) -> Any:
        if name not in COLUMNS[2:]:
            raise AttributeError(
                f"A fault has no {name!r}. Its measures are {', '.join(COLUMNS[2:])}."
            )
        return self.row[name]

    def renamed(self, name: str, accepted: bool = False) -> "Fault":
        known = (self.mean, self._measures, self._box, accepted or self.accepted)
        return Fault(name, self.id, self._size, self.load_mesh, self.grid, *known)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *COLUMNS[2:]]

    @cached_property
    def size(self) -> int:
        return size_of(self.load_mesh()) if self._size is None else self._size

    @cached_property
    def box(self) -> np.ndarray:
        """The first and the last indices of the samples that it may pass through."""
        return self.load_mesh().box if self._box is None else self._box

    @cached_property
    def row(self) -> dict[str, Any]:
        """Measures that it did not come with are taken from its mesh."""
        known = dict(self._measures)
        if not known.keys() >= set(MEASURES):
            values = measure(self.load_mesh(), self.mean, self.grid)
            known = dict(zip(MEASURES, values, strict=True)) | known
        row: dict[str, Any] = {name: known[name] for name in MEASURES}
        row["slope"] = self.grid.slope(row["dip"])
        if self.grid.is_stretched and not self.grid.lacks():
            row |= self._in_depth()
        row |= {name: np.nan for name in SCALED if self.grid.lacks(name)}
        row |= {"sense": SENSES.get(row["sense"], np.nan), "accepted": self.accepted}
        return {"name": self.name, "id": self.id, **row}

    def _in_depth(self) -> dict[str, float]:
        """Its true dip and area. They are blank if the velocity model does not reach all of it."""
        conversion = conversion_of(self.grid)
        mesh = mesh_in_depth(self.load_mesh(), conversion)
        if np.isnan(mesh.vertices).any():
            return {"dip": np.nan, "area": np.nan}
        row = dict(zip(MEASURES, measure(mesh, self.mean, conversion.deep), strict=True))
        return {name: row[name] for name in ("dip", "area")}

    @property
    def points(self) -> np.ndarray:
        """The vertices as rows of x, y and z. Those of a found fault are four samples apart."""
        return self.grid.xyz(self.load_mesh().vertices)

    @property
    def lines(self) -> np.ndarray:
        """The same vertices as rows of inline, crossline and z."""
        return self.grid.lines(self.load_mesh().vertices)

    @property
    def triangles(self) -> np.ndarray:
        """Rows of three indices into `points`."""
        return self.load_mesh().triangles

    @property
    def throws(self) -> np.ndarray:
        """The throw at each of `points`, in the units of z. It is NaN where it is not sure."""
        return np.abs(self.load_mesh().throw) * abs(self.grid.geometry.interval)

    @property
    def profile(self) -> pd.DataFrame:
        """The median and the largest throw down the fault, every four traces along it."""
        return pd.DataFrame(throw_profile(self.load_mesh(), self.grid), columns=list(PROFILE))

    def sticks(self, spacing: float = 8, direction: str = "strike") -> list[np.ndarray]:
        """Lines down the fault, `spacing` traces apart, as rows of inline, crossline, x, y, z.

        They are square to the ``"strike"``, or lie on each ``"inline"`` or ``"crossline"``, or on
        whichever of those ``"lines"`` cross the fault best. Picked sticks are given as they were.
        """
        grid = self.grid
        spacing = SPACING.kind.read("spacing", spacing)
        found = sticks_of(self.load_mesh(), grid, spacing, STICKS.kind.read("direction", direction))
        return [np.column_stack([grid.lines(stick)[:, :2], grid.xyz(stick)]) for stick in found]
