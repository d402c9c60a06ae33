"""Wells in a survey's own indices, and as they show on a plane."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from pcdask._errors import PcdaskError, flag
from pcdask._structure.depth.reading import model_of
from pcdask._structure.faults.in_depth import conversion_of
from pcdask._structure.faults.surfaces import FaultSurfaces
from pcdask._structure.horizons.extraction import ExtractedSurvey
from pcdask._structure.wells.reading import read_wells
from pcdask._structure.wells.well import Well
from pcdask._survey.grid import Grid
from pcdask._survey.survey import Survey
from pcdask._survey.units import METRES
from pcdask._view.planes import Plane

COLOUR = "#00c853"
NEAR = 5  # traces from a section, within which a well is drawn on it


class Track(NamedTuple):
    """A well's path and its crossings, as rows of indices. With no velocity, the last is NaN."""

    name: str
    path: np.ndarray
    crossings: np.ndarray

    @classmethod
    def of(cls, well: Well, grid: Grid, faults: FaultSurfaces | None = None) -> Self:
        def indices(xyz: np.ndarray) -> np.ndarray:
            z = np.full(len(xyz), np.nan)
            if grid.z_units in METRES:
                z = xyz[:, 2] / METRES[grid.z_units]
            elif grid.velocity and grid.z.domain == "time":
                z = conversion_of(grid).times(xyz)
            return np.column_stack([grid.from_xy(xyz[:, :2]), grid.index_of(2, z)])

        path = indices(well.on(grid).path[:, 1:])
        crossings = np.empty((0, 3))
        if faults and not faults.grid.lacks():
            crossings = indices(faults.crossings(well)[["x", "y", "z"]].to_numpy())
        return cls(well.name, path, crossings)

    def refuse_unless_deep(self) -> None:
        if np.isnan(self.path[:, 2]).all():
            raise PcdaskError(
                f"{self.name} is in depth, and needs a {flag('velocity')} that reaches it to be "
                "drawn in time."
            )

    def on(self, plane: Plane) -> tuple[np.ndarray, np.ndarray]:
        """Both as places across and up a plane. A map has all of them, and a section the near."""
        if plane.is_section:
            self.refuse_unless_deep()
        is_line = isinstance(plane.survey, ExtractedSurvey) and plane.is_section and not plane.dim
        traces = plane.survey.polyline.indices if is_line else None  # type: ignore[attr-defined]
        reach = NEAR if plane.is_section else np.inf
        return plane.places(self.path, reach, traces), plane.places(self.crossings, reach, traces)


def well_options(wells: Any, velocity: Any) -> dict[str, Any]:
    """The keywords of a public function, as a product has them."""
    listed = wells if isinstance(wells, list | tuple) else [wells]
    return {
        "wells": read_wells(listed),
        "velocity": None if velocity is None else model_of(velocity),
    }


def tracks_on(
    survey: Survey | None, faults: FaultSurfaces | None, options: Mapping[str, Any]
) -> list[Track]:
    """The wells among some options, placed by the velocity there, or else by that of the faults."""
    if survey is None:
        assert faults is not None
        grid = faults.grid
    else:
        grid = Grid.of(survey.cube if isinstance(survey, ExtractedSurvey) else survey)
    velocity = options.get("velocity") or (None if faults is None else faults.grid.velocity)
    grid = replace(grid, velocity=velocity)
    return [Track.of(well, grid, faults) for well in read_wells(options.get("wells") or ())]
