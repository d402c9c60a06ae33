"""The viewer's page: it lays the parts out, and redraws the panes whose content has changed."""

import operator
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from bokeh import models as bk
from bokeh.document import Document
from bokeh.layouts import column, row

from pcdask._errors import PcdaskError
from pcdask._files.failures import explain
from pcdask._formats.segy import textual
from pcdask._picks.planes import Stick
from pcdask._regions import Region
from pcdask._structure.faults.fault import Fault
from pcdask._structure.wells.well import Well
from pcdask._survey.survey import Survey
from pcdask._view.planes import Plane
from pcdask._view.scene import scene_of
from pcdask._view.viewer.address import Address
from pcdask._view.viewer.editor import FaultEditor
from pcdask._view.viewer.layers import Layers
from pcdask._view.viewer.marks import Horizon, Marks, coloured
from pcdask._view.viewer.navigation import BaseMap, Navigation
from pcdask._view.viewer.pane import Pane
from pcdask._view.viewer.preview import Preview, PreviewControls
from pcdask._view.viewer.scene_tab import SceneTab
from pcdask._view.viewer.session import Session, fetch_stepped
from pcdask._view.viewer.table import FaultTable
from pcdask._view.viewer.tracking import TrackControls
from pcdask._view.viewer.widgets import SIDE, Action, on, say, text
from pcdask._view.viewer.window import Window
from pcdask._view.wells import Track, tracks_on

_REFRESH_MILLISECONDS = 2000  # between looks for newly finished variables
_ZOOM_MILLISECONDS = 150  # of rest after a zoom, before the plane is read again
_PAINT_MILLISECONDS = 120  # that the browser gets for a picture, before anything else is sent
_FLAT = "plane"  # the one pane of 2D data
_MAP_PIXELS = 260
_HORIZONS = 2  # the place of their tab
_FILLING: dict[str, Any] = {"sizing_mode": "stretch_both"}


def _tabs(**children: Any) -> Any:
    tabs = [bk.TabPanel(child=c, title=name.replace("_", " ")) for name, c in children.items()]
    return bk.Tabs(tabs=tabs)


def _open_tab(tabs: Any) -> tuple[Callable[[], int], Callable[[Any], None]]:
    """How to read which is open, and how to open it again."""

    def put(place: Any) -> None:
        if place >= 0 and not tabs.tabs[place].disabled:
            tabs.active = place

    return lambda: tabs.active, put


def _header(survey: Survey) -> Any:
    stored = survey.frame.get("textual_header")
    lines = "None." if stored is None else textual.decode(stored.values.tobytes())[0]
    return bk.PreText(text=lines, css_classes=["header"])


def _read_section(section: Survey, name: str, region: Region) -> np.ndarray:
    if name not in section.variables:  # it is unfinished
        return np.full([len(range(p.stop)[p]) for p in region], np.nan, np.float32)
    return fetch_stepped(section, name, region)


class Page:
    """The viewer in one browser tab."""

    def __init__(
        self,
        session: Session,
        horizons: Sequence[Horizon],
        sticks: Sequence[Stick],
        wells: Sequence[Well],
        document: Document,
    ) -> None:
        self._session = session
        self._horizons = horizons
        self._sticks = sticks
        self._wells = wells
        self._document = document
        self._busy = True
        self._pending = False
        self._line: tuple[Any, Survey, np.ndarray] | None = None
        self._marks = Marks((), (), (), np.empty((0, 3)))
        self._marked: Any = None  # what decided them
        self._tracks: tuple[Any, list[Track]] = (
            self,
            [],
        )  # some faults, and the wells through them
        self._address = address = Address(document)
        self._layers = Layers(session, self._act, address)
        self._status = text("status")
        self._report = ""  # of the last drawing
        self._problem = ""  # with the user's last action, or with what it asks to be drawn
        self._preview_controls = PreviewControls(
            session, self._act, lambda: self._plane(self._active), self._layers.preview_legend
        )
        self._table = FaultTable(
            session.faults.grid if session.faults is not None else session.grid,
            self._act,
            self._soon,
            self._go_to_fault,
            address,
            document,
        )
        self._editor = FaultEditor(session, self._table, self._act, self._split_place)
        self._tracking = TrackControls(session, self._act, address, lambda: self._layers.background)
        self._listed: Any = None  # the faults that the table has
        self._scene = SceneTab(self._act, address)
        survey = session.survey
        self._navigation: Navigation | None = None
        self._map: BaseMap | None = None
        is_cube = len(survey.dims) == 3 and 1 not in survey.shape[:2]
        layers = self._layers
        zoomed = partial(self._soon, _ZOOM_MILLISECONDS)
        self._panes = {
            name: Pane(name, layers.mappers, layers.opacity, self._table.descriptions, zoomed)
            for name in ((*survey.dims, "line") if is_cube else (_FLAT,))
        }
        for name, pane in self._panes.items():
            pane.on_click(partial(self._click, name))
            pane.keep_zoom(name, address, document)
        if is_cube:
            pictures, controls = self._lay_out_cube(survey)
        else:
            pictures = self._panes[_FLAT].plot
            controls = []
            self._panes[_FLAT].face(self._plane(_FLAT))
        in_3d = {"3D": self._scene.layout} if is_cube else {}
        self._views = _tabs(Planes=pictures, **in_3d, Textual_header=_header(survey))
        self._views.update(**_FILLING)
        on(self._views, "active", self._act)
        address.keep("view", *_open_tab(self._views))
        document.title = "pcdask"
        document.add_root(row(self._side(controls), self._views, **_FILLING))
        document.add_periodic_callback(self._poll, _REFRESH_MILLISECONDS)
        self._busy = False
        self._act(self._start)

    def _side(self, controls: Sequence[Any]) -> Any:
        settings = _tabs(Display=self._layers.layout, Preview=self._preview_controls.layout)
        tall: dict[str, Any] = {"width": SIDE + 30, "sizing_mode": "stretch_height"}
        scrolling = {"overflow": "hidden auto"}
        self._sides = _tabs(
            Move=column(*controls, settings, styles=scrolling, **tall),
            Faults=column(self._table.layout, self._editor.layout, styles=scrolling, **tall),
            Horizons=column(self._tracking.layout, styles=scrolling, **tall),
        )
        self._sides.tabs[_HORIZONS].disabled = self._session.survey.geometry.is_map
        self._address.keep("table", *_open_tab(self._sides))
        self._editor.listen(self._document, self._sides)
        self._sides.update(**tall)
        on(self._sides, "active", self._act)
        return column(self._sides, self._status, tags=[self._address.holder], **tall)

    def _start(self) -> None:
        self._list_variables()
        self._list_faults()
        self._address.restore()

    def _list_variables(self) -> None:
        self._layers.list_variables()
        self._tracking.list_horizons()

    def _list_faults(self) -> None:
        faults = self._session.faults
        self._sides.tabs[1].disabled = faults is None
        if faults is not None and faults is not self._listed:
            self._table.load(faults)
        self._listed = faults

    def _go_to_fault(self, fault: Fault) -> None:
        """To its point that is nearest its centre, so that all three planes cut it."""
        if self._navigation:
            vertices = fault.load_mesh().vertices
            nearest = np.linalg.norm(vertices - vertices.mean(axis=0), axis=1).argmin()
            place = zip(self._session.survey.dims, fault.lines[nearest], strict=True)
            self._navigation.go_to(dict(place))

    def _split_place(self) -> dict[str, float]:
        return {self._active: self._navigation.position(self._active)} if self._navigation else {}

    def _lay_out_cube(self, survey: Survey) -> tuple[Any, list[Any]]:
        self._navigation = navigation = Navigation(
            survey, self._act, self._soon, self._address, self._document
        )

        def go_to(indices: np.ndarray) -> None:
            places = zip(survey.dims, indices, strict=False)
            navigation.go_to({dim: survey.frame[dim].values[index] for dim, index in places})

        self._map = BaseMap(survey, self._act, self._address, go_to)
        for dim in survey.dims:
            self._panes[dim].face(self._plane(dim))
        inline, crossline, level, line = (pane.plot for pane in self._panes.values())
        self._map.plot.update(sizing_mode="stretch_height", width=_MAP_PIXELS)
        self._upper = row(inline, crossline, **_FILLING)
        self._lower = row(level, line, self._map.plot, **_FILLING)
        pictures = column(self._upper, self._lower, **_FILLING)
        return pictures, [navigation.layout, self._map.controls]

    @property
    def _active(self) -> str:
        return self._navigation.active if self._navigation else _FLAT

    def _plane(self, name: str) -> Plane:
        survey = self._session.survey
        navigation = self._navigation
        return Plane(survey, name, navigation.index(name)) if navigation else Plane.at(survey, {})

    def _click(self, name: str, x: float, y: float, fault: int, is_adding: bool) -> None:
        """On a fault it chooses that. With no key held, it also moves the other planes."""
        if self._sides.active == _HORIZONS and (name == "line" or self._plane(name).is_section):
            plane, traces = (
                (Plane(self._line[1]), self._line[2])
                if name == "line" and self._line
                else (self._plane(name), None)
            )
            self._act(lambda: self._tracking.click(plane.indices(x, y, traces)))
            return

        def follow() -> None:
            if fault or not is_adding:
                self._table.choose([fault], is_adding)
            if self._navigation and name != "line" and not is_adding:
                across, up = (str(axis.name) for axis in self._plane(name).axes)
                self._navigation.go_to({across: x, up: y})

        self._act(follow)

    def _soon(self, milliseconds: int = 1) -> None:
        def redraw() -> None:
            self._pending = False
            self._redraw()

        if not (self._pending or self._busy):
            self._pending = True
            self._document.add_timeout_callback(redraw, milliseconds)

    def _act(self, action: Action | None = None) -> None:
        """Something that the user did. It ends the last problem."""
        if not self._busy:
            self._problem = ""
            self._redraw(action)

    def _redraw(self, action: Action | None = None) -> None:
        if self._busy:  # setting a widget from here calls back
            return
        self._busy = True
        try:
            if action:
                action()
            self._draw()
        except (PcdaskError, OSError) as error:
            self._problem = explain(error)
        finally:
            for pane in self._panes.values():
                pane.release()
            self._busy = False
        self._document.add_timeout_callback(self._annotate, _PAINT_MILLISECONDS)

    def _annotate(self) -> None:
        """What goes with the pictures is sent after them, so that it does not hold them up."""
        self._busy = True
        try:
            self._address.show()
            self._editor.show_cut()
            if self._navigation:
                self._mark_planes(self._navigation)
            for pane in self._panes.values():
                pane.show_readout()
        except (PcdaskError, OSError) as error:  # a line's tooltip reads its positions
            self._problem = explain(error)
        finally:
            self._busy = False
        refusals = (pane.refusal for pane in self._panes.values() if pane.plot.visible)
        say(self._status, self._problem or next(filter(None, refusals), self._report))

    def _draw(self) -> None:
        started = time.perf_counter()
        session = self._session
        navigation = self._navigation
        if not session.variables:
            raise PcdaskError("Nothing is written yet.")
        self._list_faults()
        self._table.refresh()
        self._tracking.refresh()
        self._gather_marks()
        if navigation and self._views.active == 1:
            self._draw_scene(navigation)
            return
        self._layers.show_controls(self._preview_controls.output)
        self._layers.choose_colours(self._plane(self._active), not self._preview_controls.output)
        # The active plane is first, since a preview's colours come from it.
        names = sorted(set(self._panes) - {"line"}, key=lambda name: name != self._active)
        if navigation:
            self._arrange(navigation)
        drawn = [
            self._show(name, self._plane(name), session.read)
            for name in names
            if self._panes[name].plot.visible
        ]
        drawn.append(self._show_line())
        for pane in self._panes.values():
            pane.fade(self._layers.opacity.value)
            pane.show_faults(
                None if session.faults is None else self._table.shown, self._table.chosen
            )
        if any(drawn):
            unfinished = (f" {n} is unfinished: {done}%." for n, done in session.progress.items())
            self._report = (
                f"{self._plane(self._active).title or 'Drawn'} in "
                f"{time.perf_counter() - started:.2f} s.{''.join(unfinished)}"
            )

    def _gather_marks(self) -> None:
        """They are made anew only when one changes, since a pane redraws when they are."""
        session = self._session
        tracking = self._tracking
        if self._wells and self._tracks[0] is not session.faults:
            options = {"wells": self._wells, "velocity": session.velocity}
            self._tracks = session.faults, tracks_on(session.survey, session.faults, options)
        has_horizons = self._layers.has_horizons
        state = (has_horizons, session.horizons, self._tracks, tracking.seeds, tracking.tracked)
        if self._marked and all(map(operator.is_, state, self._marked)):
            return
        self._marked = state
        kept = [Horizon(name, each.heights) for name, each in session.horizons.items()]
        others = [
            each
            for each in coloured([*self._horizons, *kept])
            if has_horizons and each.name != tracking.mended
        ]
        self._marks = Marks(
            [*others, *tracking.trial], self._sticks, self._tracks[1], tracking.seeds
        )

    def _draw_scene(self, navigation: Navigation) -> None:
        session = self._session
        shown = set(self._table.shown.tolist())
        faults = session.faults
        faults = None if faults is None else faults[[each for each in faults if each.id in shown]]
        place = {dim: navigation.position(dim) for dim in session.survey.dims}
        wells = {"wells": self._wells, "velocity": session.velocity}

        def page_for(options: Mapping[str, Any]) -> str:
            # All of a store's horizons would hide its faults.
            horizons = [each.z for each in (*self._horizons, *self._tracking.trial)]
            return scene_of(session.survey, faults, horizons, {**options, **wells})

        self._scene.draw(place, (shown, session.edition, self._marks), page_for)

    def _arrange(self, navigation: Navigation) -> None:
        assert self._map
        dims = self._session.survey.dims
        is_alone = navigation.is_enlarged
        self._upper.visible = not is_alone or navigation.active in dims[:2]
        self._lower.visible = not is_alone or navigation.active == dims[2]
        self._map.plot.visible = not is_alone
        self._panes["line"].plot.visible = not is_alone and len(set(self._map.points)) > 1
        for dim in dims:
            self._panes[dim].plot.visible = dim == navigation.active or not is_alone

    def _mark_planes(self, navigation: Navigation) -> None:
        assert self._map
        dims = self._session.survey.dims
        navigation.show_numbers()
        self._map.show_planes(*map(navigation.index, dims[:2]))
        self._map.show_marks(self._marks, self._tracking.trial)
        for dim in dims:
            axes = self._plane(dim).axes
            self._panes[dim].mark(*(navigation.position(str(axis.name)) for axis in axes))

    def _show(self, name: str, plane: Plane, read: Any, traces: np.ndarray | None = None) -> bool:
        """Say whether anything had to be drawn."""
        pane = self._panes[name]
        layers = self._layers
        output = self._preview_controls.output
        window = pane.window(plane)
        stored = layers.stored(not output)
        preview = values = None
        refusal = ""
        try:
            preview = self._preview_controls.preview() if output and name == self._active else None
        except PcdaskError as error:
            refusal = explain(error)
        state = window, stored, preview, refusal, output, self._session.edition, self._marks
        if pane.shown == (state, layers.limits):
            return False
        labels = [stored[key] for key in ("base", "overlay") if key in stored]
        if preview and output:
            try:
                values = self._previewed(preview, output, window)
                labels.append(f"{output} (preview)")
            except PcdaskError as error:  # the plane is drawn without it
                refusal = explain(error)
        images, faults = layers.images(window, read, not output, values)
        pane.show(window, images, labels, faults, self._marks, traces)
        pane.shown = state, layers.limits
        pane.refusal = refusal
        self._read_ahead(window, not output)
        return True

    def _previewed(self, preview: Preview, output: str, window: Window) -> np.ndarray:
        values, source = preview.compute(output, window.unthinned.region)
        self._layers.colour_preview(output, preview.options, values)
        self._preview_controls.show_source(source, preview)
        return window.thinned(values)

    def _read_ahead(self, window: Window, with_overlay: bool) -> None:
        heading = self._navigation.heading if self._navigation else None
        if self._navigation and heading and heading[0] == window.plane.dim:
            axis = self._session.survey.dims.index(heading[0])
            self._navigation.heading = None
            for name, region in self._layers.regions(window, with_overlay).values():
                self._session.read_ahead(name, region, axis, heading[1])

    def _show_line(self) -> bool:
        if not self._map or not (pane := self._panes["line"]).plot.visible:
            return False
        key = (self._map.points, self._session.edition)
        if not self._line or self._line[0] != key:
            if self._line and self._line[0][0] != key[0]:
                pane.zoom_out()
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
            self._redraw(self._list_variables)
