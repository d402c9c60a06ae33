"""The survey from above, with the planes' places and an arbitrary line."""

from collections.abc import Callable
from typing import Any

import numpy as np
from bokeh import models as bk
from bokeh.events import Tap
from bokeh.layouts import row

from pcdask._structure.horizons.extraction import Extraction, grid_of
from pcdask._structure.horizons.sampling import Polyline
from pcdask._survey.placement import apply_affine
from pcdask._survey.roles import step_of
from pcdask._survey.survey import Survey
from pcdask._view.viewer.layers import contours
from pcdask._view.viewer.pane import BLUE, blank_plot, north_arrow
from pcdask._view.viewer.widgets import SIDE, Act, sized, without_tex

_OUTLINE_CELLS = 200  # along each side, at most; the map is about that many pixels wide


class BaseMap:
    """A click moves the planes, or adds a point to the line while one is being drawn."""

    def __init__(self, survey: Survey, act: Act, go_to: Callable[[np.ndarray], None]) -> None:
        self._grid = grid = grid_of(survey)
        self._go_to = go_to
        self.points: list[tuple[float, float]] = []  # of the line, as inline and crossline
        self.plot = plot = blank_plot("map", match_aspect=True)
        plot.title.text = "Base map"
        if grid.placement is not None and np.linalg.det(grid.placement[1:]):
            self._matrix = grid.placement
            units = survey.xy_units
            labels = [f"{name} ({units})" if units else name for name in "XY"]
            plot.center += north_arrow(90)
            if units.startswith("degree"):
                plot.aspect_scale = float(np.cos(np.radians(grid.placement[0, 1])))
        else:
            lines = (grid.inlines, grid.crosslines)
            steps = [step_of(axis) for axis in lines]
            self._matrix = np.array([[lines[1][0], lines[0][0]], [0, steps[0]], [steps[1], 0]])
            labels = list(survey.dims[1::-1])
        plot.xaxis.axis_label, plot.yaxis.axis_label = map(without_tex, labels)
        self._last = rows, cols = np.array(grid.shape) - 1
        box = plot.patch(*self._xy([0, 0, rows, rows], [0, cols, cols, 0]), color="#eceff1")
        plot.line(*self._outline(survey), color="#546e7a")
        places = [(label, f"${key}{{0.[000000]}}") for label, key in zip(labels, "xy", strict=True)]
        plot.add_tools(bk.HoverTool(renderers=[box], tooltips=places, point_policy="follow_mouse"))
        self._planes = bk.ColumnDataSource({"x": [], "y": []}, name="map_planes")
        self._line = bk.ColumnDataSource({"x": [], "y": []}, name="map_line")
        plot.line("x", "y", source=self._planes, color=BLUE, line_width=2)
        plot.line("x", "y", source=self._line, color="crimson", line_width=2)
        plot.scatter("x", "y", source=self._line, color="crimson")
        plot.on_event(Tap, lambda event: act(lambda: self._click(event.x, event.y)))
        self._drawing = bk.Toggle(name="draw", label="Draw a line")
        clear: Any = bk.Button(name="clear", label="Clear the line")
        clear.on_click(lambda: act(lambda: self._set_line([])))
        self.controls = row(*(sized(each, SIDE // 2 - 5) for each in (self._drawing, clear)))

    def _xy(self, rows: Any, cols: Any) -> np.ndarray:
        return apply_affine(self._matrix, np.asarray(rows), np.asarray(cols)).T

    def _outline(self, survey: Survey) -> np.ndarray:
        """Of the live traces."""
        part = tuple(slice(0, n, -(-n // _OUTLINE_CELLS)) for n in self._grid.shape)
        rows, cols = (np.arange(p.stop)[p] for p in part)
        live = np.ones((rows.size, cols.size))
        if "trace_mask" in survey.fields:
            live = survey.fetch(["trace_mask"], (*part, slice(0, 1)))()["trace_mask"]
        rows, cols = (np.r_[-1, axis, p.stop] for axis, p in zip((rows, cols), part, strict=True))
        edge = contours(cols, rows, np.pad(live.astype(float), 1), 0.5)
        return self._xy(edge[:, 1], edge[:, 0])

    def _click(self, x: float, y: float) -> None:
        at = np.linalg.solve(self._matrix[1:].T, np.array([x, y]) - self._matrix[0])
        row, col = indices = np.rint(at).clip(0, self._last).astype(int)
        point = float(self._grid.inlines[row]), float(self._grid.crosslines[col])
        if not self._drawing.active:
            self._go_to(indices)
        elif point not in self.points[-1:]:
            self._set_line([*self.points, point])

    def _set_line(self, points: list[tuple[float, float]]) -> None:
        self.points = points
        x, y = self._xy(*self._grid.from_lines(np.reshape(points, (-1, 2))).T)
        self._line.data = {"x": x, "y": y}

    def show_planes(self, row: int, col: int) -> None:
        rows, cols = self._last
        x, y = self._xy([row, row, np.nan, 0, rows], [0, cols, np.nan, col, col])
        if not np.array_equal([x, y], [self._planes.data[key] for key in "xy"], equal_nan=True):
            self._planes.data = {"x": x, "y": y}

    def section(self, survey: Survey) -> tuple[Survey, np.ndarray]:
        """Along the line, and its traces' inline and crossline indices."""
        traces = Polyline(self.points, "lines", self._grid).indices
        return Extraction.on_line(self.points, {}).of(survey), traces
