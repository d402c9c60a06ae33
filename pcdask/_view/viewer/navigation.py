"""Which inline, crossline and time slice are shown, and the controls and the map that move them."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from bokeh import models as bk
from bokeh.document import Document
from bokeh.events import Tap
from bokeh.layouts import column, row

from pcdask._parameters import NUMBER
from pcdask._structure.horizons.extraction import Extraction
from pcdask._structure.horizons.sampling import POINTS, Polyline
from pcdask._survey.grid import Grid
from pcdask._survey.placement import apply_affine, placement_by_lines
from pcdask._survey.survey import Survey
from pcdask._view.planes import Plane, axis_label
from pcdask._view.viewer.address import Address
from pcdask._view.viewer.marks import Horizon, MarkLayer, Marks, contours, joined
from pcdask._view.viewer.pane import BLUE, blank_plot, north_arrow
from pcdask._view.viewer.widgets import (
    SIDE,
    Act,
    Action,
    checkbox,
    on,
    on_ready,
    sized,
    without_tex,
)

_KEYS = """
const ways = {PageDown: 1, ArrowRight: 1, PageUp: -1, ArrowLeft: -1}
window.addEventListener("keydown", event => {
    const isTaken = event.composedPath()[0].matches?.("input, select, .noUi-handle")
    if (event.key in ways && !(isTaken && event.key.startsWith("Arrow"))) {
        event.preventDefault()
        counter.tags = [counter.tags[0] + ways[event.key]]
    }
})
"""

_CONTOURS = 12
_OUTLINE_CELLS = 200  # along each side, at most; the map is about that many pixels wide


class Navigation:
    """The position of the three planes, with its sliders and keys."""

    def __init__(
        self, survey: Survey, act: Act, soon: Action, address: Address, document: Document
    ) -> None:
        """`soon` redraws after a moment, so that what a drag or a held key passes is skipped."""
        self._survey = survey
        self.heading: tuple[str, int] | None = None  # the last move, if it was a step
        self._sliders = {}
        self._typed = {}
        rows = []
        for dim, size in zip(survey.dims, survey.shape, strict=True):
            slider = self._sliders[dim] = bk.Slider(
                name=f"{dim}_slider",
                start=0,
                end=max(size - 1, 1),
                value=size // 2,
                show_value=False,
                tooltips=False,
                align="end",
            )
            typed = self._typed[dim] = bk.NumericInput(
                name=f"{dim}_number", title=without_tex(axis_label(survey.frame[dim])), mode="float"
            )
            slider.on_change("value", lambda attr, old, new: soon())
            on(typed, "value", act, partial(self._take_typed, dim))
            address.keep(dim, partial(self.position, dim), partial(self._restore, dim))
            rows.append(row(sized(typed, 90), sized(slider, SIDE - 105)))
        self._direction = bk.RadioButtonGroup(
            name="direction", labels=list(survey.dims), active=survey.geometry.slice_axis("auto")
        )
        self._step: Any = bk.NumericInput(name="step", title="Step", value=1, low=1, tags=[0])
        self._step.on_change("tags", lambda attr, old, new: self._advance(new[0] - old[0]))
        on_ready(document, _KEYS, counter=self._step)
        on(address.bind(self._step), "value", act)
        buttons: list[Any] = [
            sized(bk.Button(name=label.lower(), label=label, align="end"), SIDE // 3 - 7)
            for label in ("Previous", "Next")
        ]
        for button, way in zip(buttons, (-1, 1), strict=True):
            button.on_click(lambda event, way=way: self._advance(way))
        self._enlarged = address.bind(checkbox("alone", "Show this plane alone"), "active")
        address.keep("plane", lambda: self.active, self._activate)
        self.layout = column(
            *rows,
            sized(on(self._direction, "active", act)),
            row(buttons[0], sized(self._step, SIDE // 3 - 7), buttons[1]),
            sized(on(self._enlarged, "active", act)),
        )

    @property
    def active(self) -> str:
        """The plane that the keys move, and that previews are computed on."""
        return str(self._survey.dims[self._direction.active])

    @property
    def is_enlarged(self) -> bool:
        return bool(self._enlarged.active)

    def index(self, dim: str) -> int:
        return min(int(self._sliders[dim].value), self._survey.frame.sizes[dim] - 1)

    def position(self, dim: str) -> float:
        return float(self._survey.frame[dim].values[self.index(dim)])

    def show_numbers(self) -> None:
        for dim, typed in self._typed.items():
            typed.value = round(self.position(dim), 6)

    def go_to(self, positions: Mapping[str, float]) -> None:
        for dim, value in positions.items():
            self._sliders[dim].value = int(np.abs(self._survey.frame[dim].values - value).argmin())

    def _restore(self, dim: str, value: Any) -> None:
        self.go_to({dim: NUMBER.convert(value)})

    def _activate(self, dim: str) -> None:
        self._direction.active = self._survey.dims.index(dim)

    def _take_typed(self, dim: str) -> None:
        value = self._typed[dim].value
        self.show_numbers()
        self._activate(dim)
        if value is not None:
            self._sliders[dim].value = Plane.at(self._survey, {dim: value}).index

    def _advance(self, count: int) -> None:
        dim = self.active
        step = self._step.value or 1
        self.heading = dim, step if count > 0 else -step
        last = self._survey.frame.sizes[dim] - 1
        self._sliders[dim].value = int(np.clip(self.index(dim) + count * step, 0, last))


class BaseMap:
    """A click moves the planes, or adds a point to the line while one is being drawn."""

    def __init__(
        self, survey: Survey, act: Act, address: Address, go_to: Callable[[np.ndarray], None]
    ) -> None:
        self._grid = grid = Grid.of(survey)
        self._go_to = go_to
        self.points: list[tuple[float, float]] = []  # of the line, as inline and crossline
        self.plot = plot = blank_plot("map", match_aspect=True)
        plot.title.text = "Base map"
        if grid.placement is not None:
            self._matrix = grid.placement
            units = survey.xy_units
            labels = [f"{name} ({units})" if units else name for name in "XY"]
            plot.center += north_arrow(90)
            if units.startswith("degree"):
                plot.aspect_scale = float(np.cos(np.radians(grid.placement[0, 1])))
        else:
            self._matrix = placement_by_lines(*grid.axes[:2])
            labels = list(survey.dims[1::-1])
        plot.xaxis.axis_label, plot.yaxis.axis_label = map(without_tex, labels)
        self._last = rows, cols = np.array(grid.shape) - 1
        box = plot.patch(*self._xy([0, 0, rows, rows], [0, cols, cols, 0]), color="#eceff1")
        plot.line(*self._outline(survey), color="#546e7a")
        places = [(label, f"${key}{{0.[000000]}}") for label, key in zip(labels, "xy", strict=True)]
        plot.add_tools(bk.HoverTool(renderers=[box], tooltips=places, point_policy="follow_mouse"))
        self._marks = MarkLayer("map", plot)
        self._marked: Marks | None = None
        for limits in (plot.x_range, plot.y_range):  # a well may leave the survey
            limits.renderers = [box]
        address.keep("line", lambda: self.points, self._restore_line)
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
        point = float(self._grid.axes[0][row]), float(self._grid.axes[1][col])
        if not self._drawing.active:
            self._go_to(indices)
        elif point not in self.points[-1:]:
            self._set_line([*self.points, point])

    def _restore_line(self, points: Any) -> None:
        Polyline(points, "lines", self._grid)  # it refuses what is no line of this survey
        self._set_line(list(POINTS.convert(points)))

    def show_marks(self, marks: Marks, trial: Sequence[Horizon]) -> None:
        """The wells, and the seeds and the contours of the horizon in hand."""
        if marks is self._marked:
            return
        self._marked = marks
        rows, cols = (np.arange(0, n, -(-n // _OUTLINE_CELLS)) for n in self._grid.shape)
        lines = []
        for z in (horizon.z[np.ix_(rows, cols)] for horizon in trial):
            levels = np.linspace(np.fmin.reduce(z, None), np.fmax.reduce(z, None), _CONTOURS)
            edge = contours(cols, rows, np.isfinite(z) * 1.0, 0.5)
            found = joined([edge, *(contours(cols, rows, z, level) for level in levels[1:-1])])
            lines.append(self._xy(found[:, 1], found[:, 0]).T)
        paths = {well.name: self._xy(*well.path[:, :2].T).T for well in marks.wells}
        crossings = joined([self._xy(*well.crossings[:, :2].T).T for well in marks.wells])
        darker = [horizon._replace(colour="#b28900") for horizon in trial]
        self._marks.draw(darker, lines, paths, crossings, self._xy(*marks.seeds[:, :2].T).T)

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
