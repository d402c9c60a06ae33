"""A section along each well, beside the well's distance from the nearest fault."""

from collections.abc import Sequence

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pcdask._errors import PcdaskError
from pcdask._formats.opening import survey_of
from pcdask._parameters import resolve
from pcdask._structure.faults.surfaces import FaultSurfaces
from pcdask._structure.horizons.extraction import Extraction
from pcdask._structure.wells.well import Well
from pcdask._survey.grid import Grid
from pcdask._survey.survey import FAULT_ID, Survey
from pcdask._view import pictures
from pcdask._view.style import NotebookFigure
from pcdask._view.wells import COLOUR, Track

MOST_WELLS = 12  # in one picture
_BEYOND = 50  # traces by which a section goes on past each end of its well
_STRAIGHT = 1  # traces by which a section may stray from its well


def draw(survey: Survey, faults: FaultSurfaces, wells: Sequence[Well]) -> Figure:
    if len(wells) > MOST_WELLS:
        raise PcdaskError(f"One picture holds {MOST_WELLS} wells. Draw fewer at a time.")
    if FAULT_ID not in survey.variables:  # it is no store, and does not keep the faults
        survey = survey_of(pictures.with_faults(survey.to_dataset(), faults))
    shown = "amplitude" if "amplitude" in survey.variables else survey.variables[0]
    figure = NotebookFigure((14, 5.5 * len(wells)), layout="constrained")
    panels = figure.subplots(len(wells), 2, width_ratios=(4, 1), squeeze=False)
    for (section, beside), well in zip(panels, wells, strict=True):
        points = faults.grid.lines(_line_along(well, faults))[:, :2]
        along = Extraction.on_line(points.tolist(), {"variables": [shown, FAULT_ID]}).of(survey)
        look = {"variables": [shown], "labels": True, "title": f"Along {well.name}"}
        options = resolve("plot", pictures.PARAMETERS, look) | {"wells": [well]}
        pictures.draw(along, options, section, faults)
        _draw_distance(beside, faults, well)
    return figure


def _line_along(well: Well, faults: FaultSurfaces) -> np.ndarray:
    """Its corners, as indices. That of a vertical well crosses the nearest fault squarely."""
    grid = faults.grid
    path = Track.of(well, grid).path[:, :2]
    path = path[grid.holds(path)]
    corners = shapely.get_coordinates(
        shapely.simplify(shapely.LineString([path[0], *path]), _STRAIGHT)
    )
    if np.ptp(corners, axis=0).max() > 2 * _STRAIGHT:
        back, on = corners[0] - corners[1], corners[-1] - corners[-2]
    else:
        nearest = faults.distance(well).dropna().sort_values("distance")["name"]
        on = faults[nearest.iloc[0]].load_mesh().across[:2] if len(nearest) else np.array([0, 1.0])
        corners, back = path[-1:], -on
    ends = [_beyond(corners[n], towards, grid) for n, towards in ((0, back), (-1, on))]
    line = np.vstack([ends[0], corners, ends[1]]).clip(0, np.subtract(grid.shape, 1))
    return np.column_stack([line, np.zeros(len(line))])


def _beyond(place: np.ndarray, towards: np.ndarray, grid: Grid) -> np.ndarray:
    steps = place + np.arange(_BEYOND + 1)[:, None] * towards / np.hypot(*towards)
    return np.asarray(steps[grid.holds(steps)][-1])


def _draw_distance(axes: Axes, faults: FaultSurfaces, well: Well) -> None:
    along = faults.distance(well)
    axes.plot(along.distance, along.md, color=COLOUR)
    for crossing in faults.crossings(well).itertuples():
        axes.plot(0, crossing.md, "o", color="k", clip_on=False)
        axes.annotate(
            str(crossing.name),
            (0, crossing.md),
            (8, 0),
            textcoords="offset points",
            size=8,
            va="center",
            parse_math=False,
        )
    axes.set(
        xlabel="to the nearest fault (m)", ylabel="measured depth (m)", ylim=(along.md.max(), 0)
    )
    axes.set_xlim(left=0)
    axes.grid(alpha=0.3)
