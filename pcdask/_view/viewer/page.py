"""The viewer's page: it lays the parts out, and redraws the panes whose content has changed."""

import time
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from bokeh import models as bk
from bokeh.document import Document
from bokeh.layouts import column, row

from pcdask._errors import PcdaskError
from pcdask._formats.segy import textual
from pcdask._regions import Region
from pcdask._survey.survey import Survey
from pcdask._view.planes import Plane
from pcdask._view.viewer.basemap import BaseMap
from pcdask._view.viewer.controls import PreviewControls
from pcdask._view.viewer.horizons import Horizon, crossings
from pcdask._view.viewer.layers import Layers
from pcdask._view.viewer.navigation import Navigation
from pcdask._view.viewer.pane import Pane
from pcdask._view.viewer.session import Session
from pcdask._view.viewer.widgets import SIDE, Action, text
from pcdask._view.viewer.window import Window

_REFRESH_MILLISECONDS = 2000  # between looks for newly finished variables
_ZOOM_MILLISECONDS = 150  # of rest after a zoom, before the plane is read again
_FLAT = "plane"  # the one pane of 2D data
_FILLING: dict[str, Any] = {"sizing_mode": "stretch_both"}


def _tabs(**children: Any) -> Any:
    tabs = [bk.TabPanel(child=c, title=name.replace("_", " ")) for name, c in children.items()]
    return bk.Tabs(tabs=tabs)


def _header(survey: Survey) -> Any:
    stored = survey.frame.get("textual_header")
    lines = "None." if stored is None else textual.decode(stored.values.tobytes())[0]
    return bk.PreText(text=lines, css_classes=["header"])


def _read_section(section: Survey, name: str, region: Region) -> np.ndarray:
    box = tuple(slice(part.start, part.stop) for part in region)
    if name not in section.variables:  # it is unfinished
        return np.full([len(range(p.stop)[p]) for p in region], np.nan, np.float32)
    return section.fetch([name], box)()[name][tuple(slice(0, None, p.step) for p in region)]


class Page:
    """The viewer in one browser tab."""

    def __init__(self, session: Session, horizons: Sequence[Horizon], document: Document) -> None:
        self._session = session
        self._horizons = horizons
        self._document = document
        self._busy = True
        self._pending = False
        self._line: tuple[Any, Survey, np.ndarray] | None = None
        self._layers = Layers(session, self._act)
        self._status = text("status")
        self._preview_controls = PreviewControls(
            session, self._act, lambda: self._plane(self._active)
        )
        survey = session.survey
        self._navigation: Navigation | None = None
        self._map: BaseMap | None = None
        names = (*survey.dims, "line") if len(survey.dims) == 3 else (_FLAT,)
        zoomed = partial(self._soon, _ZOOM_MILLISECONDS)
        self._panes = {
            name: Pane(name, self._layers.mappers, self._layers.opacity, zoomed) for name in names
        }
        if len(survey.dims) == 3:
            pictures, controls = self._lay_out_cube(survey)
        else:
            pictures = self._panes[_FLAT].plot
            controls = []
            self._panes[_FLAT].face(Plane(survey))
        settings = _tabs(Display=self._layers.layout, Preview=self._preview_controls.layout)
        side = column(
            *controls,
            self._status,
            settings,
            width=SIDE + 30,
            sizing_mode="stretch_height",
            styles={"overflow": "hidden auto"},
        )
        views = _tabs(Planes=pictures, Textual_header=_header(survey))
        views.update(**_FILLING)
        document.title = "pcdask"
        document.add_root(row(side, views, **_FILLING))
        document.add_periodic_callback(self._poll, _REFRESH_MILLISECONDS)
        self._busy = False
        self._act(self._layers.list_variables)

    def _lay_out_cube(self, survey: Survey) -> tuple[Any, list[Any]]:
        self._navigation = navigation = Navigation(survey, self._act, self._soon, self._document)

        def go_to(indices: np.ndarray) -> None:
            places = zip(survey.dims, indices, strict=False)
            navigation.go_to({dim: survey.frame[dim].values[index] for dim, index in places})

        self._map = BaseMap(survey, self._act, go_to)
        for dim in survey.dims:
            self._panes[dim].face(self._plane(dim))
            self._panes[dim].on_click(partial(self._click, dim))
        *planes, line = (pane.plot for pane in self._panes.values())
        self._lower = row(self._map.plot, line, **_FILLING)
        pictures = column(row(*planes, **_FILLING), self._lower, **_FILLING)
        return pictures, [navigation.layout, self._map.controls]

    @property
    def _active(self) -> str:
        return self._navigation.active if self._navigation else _FLAT

    def _plane(self, name: str) -> Plane:
        survey = self._session.survey
        navigation = self._navigation
        return Plane(survey, name, navigation.index(name)) if navigation else Plane(survey)

    def _click(self, dim: str, x: float, y: float) -> None:
        assert self._navigation
        across, up = (str(axis.name) for axis in self._plane(dim).axes)
        self._act(partial(self._navigation.go_to, {across: x, up: y}))

    def _soon(self, milliseconds: int = 1) -> None:
        def redraw() -> None:
            self._pending = False
            self._act()

        if not (self._pending or self._busy):
            self._pending = True
            self._document.add_timeout_callback(redraw, milliseconds)

    def _act(self, action: Action | None = None) -> None:
        if self._busy:  # setting a widget from here calls back
            return
        self._busy = True
        try:
            if action:
                action()
            self._draw()
        except (PcdaskError, OSError) as error:
            self._status.text = str(error)
        finally:
            self._busy = False

    def _draw(self) -> None:
        started = time.perf_counter()
        session = self._session
        navigation = self._navigation
        if not session.variables:
            raise PcdaskError("Nothing is written yet.")
        self._layers.choose_colours(self._plane(self._active), not self._preview_controls.output)
        # The active plane is first, since a preview's colours come from it.
        names = sorted(set(self._panes) - {"line"}, key=lambda name: name != self._active)
        if navigation:
            self._follow(navigation)
        drawn = [
            self._show(name, self._plane(name), session.read)
            for name in names
            if self._panes[name].plot.visible
        ]
        if any(drawn) | self._show_line():
            unfinished = (f" {n} is unfinished: {done}%." for n, done in session.progress.items())
            self._status.text = (
                f"{self._plane(self._active).title or 'Drawn'} in "
                f"{time.perf_counter() - started:.2f} s.{''.join(unfinished)}"
            )

    def _follow(self, navigation: Navigation) -> None:
        assert self._map
        dims = self._session.survey.dims
        navigation.show_numbers()
        self._lower.visible = not navigation.is_enlarged
        self._map.show_planes(*map(navigation.index, dims[:2]))
        for dim in dims:
            pane = self._panes[dim]
            pane.plot.visible = dim == navigation.active or not navigation.is_enlarged
            pane.mark(*(navigation.position(str(axis.name)) for axis in self._plane(dim).axes))

    def _show(self, name: str, plane: Plane, read: Any, traces: np.ndarray | None = None) -> bool:
        """Say whether anything had to be drawn."""
        pane = self._panes[name]
        layers = self._layers
        output = self._preview_controls.output
        window = pane.window(plane)
        stored = layers.stored(not output)
        preview = self._preview_controls.preview() if output and name == self._active else None
        state = window, stored, preview, output, self._session.edition
        if pane.shown == (state, layers.limits):
            return False
        labels = [stored[key] for key in ("base", "overlay") if key in stored]
        values = None
        if preview and output:
            values, source = preview.compute(output, window.unthinned.region)
            layers.colour_preview(output, values)
            self._preview_controls.show_source(source, preview)
            values = window.thinned(values)
            labels = [*labels, f"{output} (preview)"]
        images = layers.images(window, read, not output, values)
        pane.show(window, images, labels, crossings(self._horizons, window, traces))
        pane.shown = state, layers.limits
        self._read_ahead(window, not output)
        return True

    def _read_ahead(self, window: Window, with_overlay: bool) -> None:
        heading = self._navigation.heading if self._navigation else None
        if self._navigation and heading and heading[0] == window.plane.dim:
            axis = self._session.survey.dims.index(heading[0])
            self._navigation.heading = None
            for name, region in self._layers.regions(window, with_overlay).values():
                self._session.read_ahead(name, region, axis, heading[1])

    def _show_line(self) -> bool:
        if not self._map or not self._lower.visible:
            return False
        pane = self._panes["line"]
        key = (self._map.points, self._session.edition)
        if len(set(self._map.points)) < 2:
            pane.clear("Press Draw a line, and click on the map")
            return False
        if not self._line or self._line[0] != key:
            self._line = key, *self._map.section(self._session.survey)
            pane.face(Plane(self._line[1]))
        _, section, traces = self._line
        return self._show("line", Plane(section), partial(_read_section, section), traces)

    def _poll(self) -> None:
        try:
            changed = self._session.refresh()
        except (OSError, KeyError, ValueError):
            # A variable moved as it was read; the next look sees it.
            return
        if changed:
            self._act(self._layers.list_variables)
