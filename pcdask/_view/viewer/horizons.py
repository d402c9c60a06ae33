"""Horizons, and where they cut a plane."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from contourpy import contour_generator

from pcdask._files.location import Location
from pcdask._interpretation.extraction import Extraction, grid_of
from pcdask._interpretation.horizons import picks_on
from pcdask._survey.survey import Survey
from pcdask._view.viewer.window import Window

_COLOURS = ("#00c853", "#00b0ff", "#d500f9", "#ffd600", "#1de9b6", "#ff4081")
Lines = dict[str, list[Any]]


class Horizon(NamedTuple):
    """A horizon's Z on the survey's grid, with its name and colour."""

    name: str
    z: np.ndarray  # on the survey's lines
    colour: str


def read_horizons(survey: Survey, given: Any) -> list[Horizon]:
    is_one = isinstance(given, str | os.PathLike | xr.DataArray | xr.Dataset)
    found = []
    for count, each in enumerate([given] if is_one else given):
        source = Extraction.on_horizon(each, {})
        assert isinstance(source.path, Location | xr.DataArray)
        z = picks_on(source.path, grid_of(survey), source.options).astype(np.float32)
        found.append(Horizon(str(source.path.name), z, _COLOURS[count % len(_COLOURS)]))
    return found


def contours(x: np.ndarray, y: np.ndarray, z: np.ndarray, level: float) -> np.ndarray:
    """As (x, y) rows, with NaN between lines."""
    if min(z.shape) < 2:
        return np.empty((0, 2))
    lines: Any = contour_generator(x, y, z, line_type="ChunkCombinedNan").lines(level)
    return np.empty((0, 2)) if lines[0][0] is None else lines[0][0]


def crossings(horizons: Sequence[Horizon], window: Window, traces: np.ndarray | None) -> Lines:
    """`traces` holds an arbitrary line's inline and crossline indices."""
    plane = window.plane
    lines = []
    across = plane.axes[0].values[window.across]
    for horizon in horizons:
        if traces is not None:
            z = horizon.z[tuple(np.rint(traces[window.across]).astype(int).T)]
        else:
            z = horizon.z[window.region[:2]]
        if plane.is_section:
            lines.append(np.column_stack([across, z.ravel()]))
        else:
            level = float(plane.survey.frame[plane.dim].values[plane.index])
            lines.append(contours(across, plane.axes[1].values[window.up], z, level))
    return {
        "xs": [line[:, 0] for line in lines],
        "ys": [line[:, 1] for line in lines],
        "colour": [horizon.colour for horizon in horizons],
    }
