"""Wells in a survey's own indices, and as they show on a plane."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import scipy  # which imports its parts as they are used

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

    def on(self, plane: Plane, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
        """Both as places across and up a plane of the grid. They are NaN away from a section."""
        if plane.is_section:
            self.refuse_unless_deep()
        return _on_plane(self.path, plane, grid), _on_plane(self.crossings, plane, grid)


def well_options(wells: Any, velocity: Any) -> dict[str, Any]:
    """The keywords of a public function, as a product has them."""
    listed = wells if isinstance(wells, list | tuple) else [wells]
    return {
        "wells": read_wells(listed),
        "velocity": None if velocity is None else model_of(velocity),
    }


def tracks_on(
    survey: Survey | None, faults: FaultSurfaces | None, options: Mapping[str, Any]
) -> tuple[list[Track], Grid]:
    """The wells among some options, and the cube's grid with their velocity or the faults'."""
    if survey is None:
        assert faults is not None
        grid = faults.grid
    else:
        grid = Grid.of(survey.cube if isinstance(survey, ExtractedSurvey) else survey)
    velocity = options.get("velocity") or (None if faults is None else faults.grid.velocity)
    grid = replace(grid, velocity=velocity)
    return [Track.of(well, grid, faults) for well in read_wells(options.get("wells") or ())], grid


def _on_plane(indices: np.ndarray, plane: Plane, grid: Grid) -> np.ndarray:
    lines = grid.lines(indices)
    if not plane.is_section:
        return lines[:, [1, 0]]
    if plane.dim:
        axis = plane.survey.dims.index(plane.dim)
        apart, across = np.abs(indices[:, axis] - plane.index), lines[:, 1 - axis]
    else:
        assert isinstance(plane.survey, ExtractedSurvey)
        traces = plane.survey.polyline.indices
        apart, nearest = scipy.spatial.KDTree(traces).query(indices[:, :2])
        step = np.gradient(traces, axis=0)[nearest]
        beyond = ((indices[:, :2] - traces[nearest]) * step).sum(axis=1) / (step**2).sum(axis=1)
        across = np.interp(nearest + beyond, np.arange(len(traces)), plane.axes[0].values)
    return np.where((apart <= NEAR)[:, None], np.column_stack([across, lines[:, 2]]), np.nan)
