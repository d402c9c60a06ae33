"""The viewer's page. Names and headers reach it only through widgets that show plain text."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from bokeh import models as bk
from bokeh.document import Document
from bokeh.layouts import column, row
from bokeh.plotting import figure

from pcdask._errors import PcdaskError
from pcdask._formats.segy import textual
from pcdask._view.canvas import Canvas, Layer
from pcdask._view.planes import Plane, axis_label
from pcdask._view.session import TUNABLE, Session

_NONE, _OFF = "(none)", "(off)"
_REFRESH_MILLISECONDS = 2000
_SIDE = 280
_SLIDERS = {
    "scales": ("Scales", 2, 8, 1),
    "min_wavelength": ("Finest wavelength (bins)", 2, 16, 0.5),
    "noise_factor": ("Noise factor", 0, 20, 0.5),
}


def _in_sidebar(widget: Any) -> Any:
    widget.width, widget.css_classes = _SIDE, [widget.name]
    return widget


def _text(name: str) -> Any:
    return _in_sidebar(bk.Div(name=name, render_as_text=True))


class Page:
    def __init__(self, session: Session, document: Document) -> None:
        self._session, self._document = session, document
        self._plane, self._busy = Plane.at(session.survey, {}), False
        self._build_controls()
        self._build_tuning()
        self._canvas = Canvas(self._opacity)
        survey = session.survey
        header = (
            textual.decode(survey.frame.textual_header.values.tobytes())[0]
            if "textual_header" in survey.frame
            else "None."
        )
        navigation = [self._direction, self._position] if self._plane.dim else []
        slices = column(*navigation, self._base, self._overlay, self._opacity, self._status)
        tuning = column(
            self._tuned,
            *self._sliders.values(),
            self._thresholds,
            self._histogram,
            self._file,
            self._save,
            self._saved,
        )
        views = bk.Tabs(
            tabs=[
                bk.TabPanel(child=self._canvas.plot, title="Slice"),
                bk.TabPanel(
                    child=bk.PreText(text=header, css_classes=["header"]), title="Textual header"
                ),
            ],
            sizing_mode="stretch_both",
        )
        document.title = "pcdask"
        document.add_root(row(column(slices, tuning), views, sizing_mode="stretch_both"))
        document.add_periodic_callback(self._poll, _REFRESH_MILLISECONDS)
        self._act(self._turn)

    def _on(self, widget: Any, attribute: str, action: Callable[[], None] | None = None) -> Any:
        widget.on_change(attribute, lambda attr, old, new: self._act(action))
        return _in_sidebar(widget)

    def _build_controls(self) -> None:
        survey, names = self._session.survey, self._session.variables
        active = survey.dims.index(self._plane.dim) if self._plane.dim else 0
        self._direction = self._on(
            bk.RadioButtonGroup(name="direction", labels=list(survey.dims), active=active),
            "active",
            self._turn,
        )
        self._position = _in_sidebar(
            bk.Slider(name="position", start=0, end=1, value=0, format="0[.]000")
        )
        self._position.on_change("value", lambda attr, old, new: self._queue_redraw())
        self._queued = False
        overlay = next(
            (name for name in ("fault", "fusion", "pc", *names[1:]) if name in names), _NONE
        )
        self._base = self._on(
            bk.Select(
                name="base", title="Background", options=names, value=names[0] if names else ""
            ),
            "value",
        )
        self._overlay = self._on(
            bk.Select(name="overlay", title="Overlay", options=[_NONE, *names], value=overlay),
            "value",
        )
        self._opacity = _in_sidebar(
            bk.Slider(name="opacity", title="Opacity", start=0, end=1, step=0.05, value=0.8)
        )
        self._status = _text("status")

    def _build_tuning(self) -> None:
        self._tuned = self._on(
            bk.Select(
                name="tuned", title="Tune on this slice", options=[_OFF, *TUNABLE], value=_OFF
            ),
            "value",
            self._reset_tuning,
        )
        self._sliders = {
            name: self._on(
                bk.Slider(
                    name=name,
                    title=title,
                    start=start,
                    end=end,
                    step=step,
                    value=start,
                    visible=False,
                ),
                "value_throttled",
            )
            for name, (title, start, end, step) in _SLIDERS.items()
        }
        thresholds = bk.RangeSlider(
            name="thresholds",
            title="Fusion thresholds",
            start=0.01,
            end=0.99,
            step=0.01,
            value=(0.4, 0.9),
            visible=False,
        )
        self._thresholds = self._on(thresholds, "value_throttled")
        self._counts = bk.ColumnDataSource({"x": [], "top": []})
        self._histogram: Any = figure(
            width=_SIDE, height=110, x_range=(0, 1), toolbar_location=None, tools="", visible=False
        )
        self._histogram.vbar("x", 0.01, "top", source=self._counts, color="grey")
        self._histogram.yaxis.visible = False
        self._marks = [bk.Span(location=0, dimension="height", line_color="red") for _ in range(2)]
        for index, mark in enumerate(self._marks):
            self._histogram.add_layout(mark)
            thresholds.js_link("value", mark, "location", attr_selector=index)
        self._file = _in_sidebar(
            bk.TextInput(name="file", title="Workflow file", value="tuned.yaml", visible=False)
        )
        self._save = bk.Button(name="save", label="Save as workflow", visible=False)
        self._save.on_click(self._save_workflow)
        self._saved = _text("saved")

    def _queue_redraw(self) -> None:
        """While the slider is dragged, positions that were passed meanwhile are skipped."""

        def redraw() -> None:
            self._queued = False
            self._act()

        if not (self._queued or self._busy):
            self._queued = True
            self._document.add_timeout_callback(redraw, 10)

    def _act(self, action: Callable[[], None] | None = None) -> None:
        if self._busy:  # geometry a widget from here calls back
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

    def _turn(self) -> None:
        survey = self._session.survey
        if self._plane.dim:
            axis = survey.frame[survey.dims[self._direction.active]]
            values, step = axis.values.tolist(), float(axis[1] - axis[0]) if axis.size > 1 else 1.0
            self._plane = Plane(survey, str(axis.name), len(values) // 2)
            self._position.update(
                title=axis_label(axis),
                start=values[0],
                end=max(values[-1], values[0] + step),
                step=step,
                value=values[len(values) // 2],
            )
        self._canvas.face(self._plane)

    def _reset_tuning(self) -> None:
        name = self._tuned.value
        for widget in (*self._sliders.values(), self._file, self._save):
            widget.visible = name != _OFF
        self._thresholds.visible = self._histogram.visible = name == "fusion"
        options = self._session.stored_options(name) if name != _OFF else {}
        for key, slider in self._sliders.items():
            slider.value = options.get(key, slider.value)
        if name == "fusion" and len(options["thresholds"]) == 2:
            self._thresholds.value = options["thresholds"]

    def _tuning(self) -> dict[str, Any]:
        tuned = {name: round(slider.value, 3) for name, slider in self._sliders.items()}
        if self._tuned.value == "fusion":
            tuned["thresholds"] = sorted({round(value, 3) for value in self._thresholds.value})
        return tuned

    def _draw(self) -> None:
        started, session = time.perf_counter(), self._session
        if not session.variables:
            raise PcdaskError("Nothing is written yet.")
        position = (
            {
                self._plane.dim: min(
                    self._position.value, session.survey.frame[self._plane.dim].values[-1]
                )
            }
            if self._plane.dim
            else {}
        )
        self._plane = plane = Plane.at(session.survey, position)

        def stored(name: str) -> Layer:
            return Layer(name, session.attrs(name), session.read(name, plane))

        with ThreadPoolExecutor(1) as beside:
            base = beside.submit(stored, self._base.value)
            if self._tuned.value != _OFF:
                top = [self._recomputed(plane)]
            else:
                top = [] if self._overlay.value == _NONE else [stored(self._overlay.value)]
        self._canvas.show(plane, [base.result(), *top])
        unfinished = "".join(
            f" {name} is unfinished: {percent}%." for name, percent in session.progress.items()
        )
        self._status.text = (
            f"{plane.title or 'Drawn'} in {time.perf_counter() - started:.2f} s.{unfinished}"
        )

    def _recomputed(self, plane: Plane) -> Layer:
        name = self._tuned.value
        values, source = self._session.recompute(name, self._tuning(), plane)
        counts = np.histogram(source[np.isfinite(source)], 100, (0, 1))[0]
        self._counts.data = {"x": np.arange(0.005, 1, 0.01), "top": np.sqrt(counts)}
        for mark, threshold in zip(self._marks, self._thresholds.value, strict=True):
            mark.location = threshold
        return Layer(f"{name} (tuned)", {"pcdask_attribute": name}, values)

    def _poll(self) -> None:
        try:
            changed = self._session.refresh()
        except (OSError, KeyError, ValueError):
            # A variable moved as it was read; the next look sees it.
            return
        if changed:
            self._act(self._list_variables)

    def _list_variables(self) -> None:
        names = self._session.variables
        self._base.update(
            options=names,
            value=self._base.value if self._base.value in names else next(iter(names), ""),
        )
        self._overlay.update(
            options=[_NONE, *names],
            value=self._overlay.value if self._overlay.value in names else _NONE,
        )

    def _save_workflow(self) -> None:
        try:
            path = self._session.save_workflow(
                self._file.value, self._tuned.value, self._tuning(), self._plane
            )
            self._saved.text = f"Saved {path}. Run it with pcdask workflow or pcdask submit."
        except (PcdaskError, OSError) as error:
            self._saved.text = str(error)
