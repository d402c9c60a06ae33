"""What is drawn over the pictures: horizons, their seeds, wells, and a user's own sticks."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from bokeh import models as bk
from contourpy import contour_generator

from pcdask._picks.planes import Stick
from pcdask._structure.horizons.horizon import horizon_of, picks_on
from pcdask._structure.maps.density import densified
from pcdask._survey.grid import Grid
from pcdask._survey.survey import Survey
from pcdask._view import wells
from pcdask._view.viewer.window import Window

TRIAL_COLOUR = "#ffea00"
_COLOURS = ("#00c853", "#00b0ff", "#d500f9", "#ff9100", "#1de9b6", "#ff4081")
_NEAR = 0.75  # lines or samples, within which a stick is on a plane
_GAP = np.full((1, 2), np.nan)


class Horizon(NamedTuple):
    """A horizon's z on the survey's grid."""

    name: str
    z: np.ndarray  # with two axes, even on a 2D line
    colour: str = ""


@dataclass(frozen=True, eq=False)
class Marks:
    """Places are rows of the survey's indices."""

    horizons: Sequence[Horizon]
    sticks: Sequence[Stick]
    wells: Sequence[wells.Track]
    seeds: np.ndarray


def read_horizons(survey: Survey, given: Any) -> list[Horizon]:
    is_one = isinstance(given, str | os.PathLike | xr.DataArray | xr.Dataset)
    sources = map(horizon_of, [given] if is_one else given)
    return [Horizon(str(s.name), picks_on(s, Grid.of(survey)).astype("f4")) for s in sources]


def coloured(horizons: Sequence[Horizon]) -> list[Horizon]:
    return [h._replace(colour=_COLOURS[n % len(_COLOURS)]) for n, h in enumerate(horizons)]


def contours(x: np.ndarray, y: np.ndarray, z: np.ndarray, level: float) -> np.ndarray:
    """As (x, y) rows, with NaN between lines."""
    if min(z.shape) < 2:
        return np.empty((0, 2))
    lines: Any = contour_generator(x, y, z, line_type="ChunkCombinedNan").lines(level)
    return np.empty((0, 2)) if lines[0][0] is None else lines[0][0]


def _on_window(horizon: Horizon, window: Window, traces: np.ndarray | None) -> np.ndarray:
    plane = window.plane
    across = plane.axes[0].values[window.across]
    if traces is not None:
        z = horizon.z[tuple(np.rint(traces[window.across]).astype(int).T)]
    else:
        z = horizon.z[window.region[:-1]]
    if plane.is_section:
        return np.column_stack([across, z.ravel()])
    level = float(plane.survey.frame[plane.dim].values[plane.index])
    return contours(across, plane.axes[1].values[window.up], z, level)


def joined(lines: Sequence[np.ndarray]) -> np.ndarray:
    """With NaN between them."""
    return np.concatenate([np.empty((0, 2)), *(part for line in lines for part in (line, _GAP))])


class MarkLayer:
    """Their glyphs on one plot."""

    def __init__(self, name: str, plot: Any) -> None:
        def source(kind: str, *more: str) -> Any:
            return bk.ColumnDataSource(
                {key: [] for key in ("x", "y", *more)}, name=f"{name}_{kind}"
            )

        self._horizons = bk.ColumnDataSource(
            {"xs": [], "ys": [], "colour": []}, name=f"{name}_horizons"
        )
        plot.multi_line("xs", "ys", color="colour", line_width=2, source=self._horizons)
        self._sources = {kind: source(kind) for kind in ("sticks", "wells", "crossings", "seeds")}
        for kind, colour in (("sticks", "white"), ("wells", wells.COLOUR)):
            for look, width in (("black", 4), (colour, 2)):
                plot.line(
                    source=self._sources[kind], color=look, line_width=width, line_cap="round"
                )
        self._heads = source("heads", "text")
        for points, marker, colour in (
            (self._heads, "circle", wells.COLOUR),
            (self._sources["crossings"], "diamond", "white"),
            (self._sources["seeds"], "circle", "red"),
        ):
            plot.scatter(source=points, marker=marker, size=11, color=colour, line_color="black")
        names = {"text_font_size": "11px", "background_fill_color": "white", "anchor": "top_left"}
        plot.text(source=self._heads, x_offset=8, y_offset=2, **names)

    def show(self, marks: Marks, window: Window, traces: np.ndarray | None) -> None:
        """`traces` are an arbitrary line's indices."""
        plane = window.plane

        def placed(indices: np.ndarray, reach: float) -> np.ndarray:
            return plane.places(indices, reach, traces)

        lines = [_on_window(each, window, traces) for each in marks.horizons]
        # A map shows the whole of a well, and every seed.
        near, on = (wells.NEAR, 0.5) if plane.is_section else (np.inf, np.inf)
        sticks = [placed(densified(points), _NEAR) for _, points in marks.sticks]
        paths = {well.name: placed(well.path, near) for well in marks.wells}
        crossings = joined([placed(well.crossings, near) for well in marks.wells])
        self.draw(marks.horizons, lines, paths, crossings, placed(marks.seeds, on), sticks)

    def draw(
        self,
        horizons: Sequence[Horizon],
        lines: Sequence[np.ndarray],
        paths: dict[str, np.ndarray],
        crossings: np.ndarray,
        seeds: np.ndarray,
        sticks: Sequence[np.ndarray] = (),
    ) -> None:
        """All are rows of the plot's own x and y. Nothing is sent that stays empty."""
        if lines or self._horizons.data["xs"]:
            xs, ys = ([line[:, n] for line in lines] for n in range(2))
            self._horizons.data = {"xs": xs, "ys": ys, "colour": [h.colour for h in horizons]}
        paths = {name: path for name, path in paths.items() if np.isfinite(path).any()}
        sticks = [stick for stick in sticks if np.isfinite(stick).any()]
        parts = (joined(sticks), joined([*paths.values()]), crossings, seeds)
        for source, points in zip(self._sources.values(), parts, strict=True):
            if len(points) or len(source.data["x"]):
                source.data = {"x": points[:, 0], "y": points[:, 1]}
        if paths or len(self._heads.data["x"]):
            heads = np.reshape([p[np.isfinite(p).all(axis=1)][0] for p in paths.values()], (-1, 2))
            self._heads.data = {"x": heads[:, 0], "y": heads[:, 1], "text": list(paths)}
