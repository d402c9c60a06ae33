"""The preview's controls, which follow from the attribute's options."""

from collections.abc import Callable
from typing import Any

import numpy as np
from bokeh import models as bk
from bokeh.layouts import column
from bokeh.plotting import figure

from pcdask._attributes.registry import BY_OUTPUT
from pcdask._errors import PcdaskError
from pcdask._parameters import FLAG, Parameter
from pcdask._view.planes import Plane
from pcdask._view.viewer.preview import Preview
from pcdask._view.viewer.session import Session
from pcdask._view.viewer.widgets import SIDE, Act, checkbox, on, sized, text

_OFF = "(off)"
_SLIDER_STEPS = 200  # a longer span is typed


def _as_text(value: Any) -> str:
    if isinstance(value, tuple):
        return ",".join(map(_as_text, value))
    return "" if value is None else str(value)


def _control(parameter: Parameter, value: Any) -> tuple[Any, str, str]:
    """The widget, the property that holds its value, and the one that says it has changed."""
    kind = parameter.kind
    name = parameter.name
    if kind is FLAG:
        return checkbox(name, name, value), "active", "active"
    if (
        kind.span
        and value is not None
        and kind.span[1] - kind.span[0] <= _SLIDER_STEPS * kind.span[2]
    ):
        start, end, step = kind.span
        slider = bk.Slider(name=name, title=name, start=start, end=end, step=step, value=value)
        return slider, "value", "value_throttled"
    shared: dict[str, Any] = {"name": name, "title": name, "description": parameter.help}
    if kind.choices:
        return bk.Select(options=list(kind.choices), value=value, **shared), "value", "value"
    return bk.TextInput(value=_as_text(value), **shared), "value", "value"


class PreviewControls:
    """The widgets that choose an attribute and set its options."""

    def __init__(self, session: Session, act: Act, plane: Callable[[], Plane]) -> None:
        """`plane` gives the one that is previewed."""
        self._session = session
        self._act = act
        self._plane = plane
        self._stored: Preview | None = None
        self._controls: dict[str, tuple[Any, str]] = {}
        self._output = bk.Select(
            name="preview",
            title="Preview on the chosen plane",
            options=[_OFF, *BY_OUTPUT],
            value=_OFF,
        )
        self._options = column(bk.Spacer())
        self._counts = bk.ColumnDataSource({"x": [], "top": []})
        self._thresholds = bk.ColumnDataSource({"x": []})
        self._histogram: Any = figure(
            width=SIDE, height=90, x_range=(0, 1), toolbar_location=None, tools="", visible=False
        )
        self._histogram.vbar("x", 0.01, "top", source=self._counts, color="grey")
        self._histogram.vspan("x", source=self._thresholds, color="red")
        self._histogram.yaxis.visible = False
        self._file = sized(bk.TextInput(name="file", title="Workflow file", value="tuned.yaml"))
        save: Any = bk.Button(name="save", label="Save as workflow")
        save.on_click(self._save)
        self._saved = text("saved")
        self._saving = column(self._file, save, self._saved, visible=False)
        chooser = sized(on(self._output, "value", act, self._choose))
        self.layout = column(chooser, self._histogram, self._options, self._saving)

    @property
    def output(self) -> str | None:
        return None if self._output.value == _OFF else str(self._output.value)

    def _choose(self) -> None:
        attribute = BY_OUTPUT[self.output] if self.output else None
        if self._stored and self._stored.attribute is attribute:
            return
        self._stored = Preview.as_stored(self._session, attribute.name) if attribute else None
        self._controls = {}
        for parameter in attribute.parameters if attribute else ():
            if self._stored and parameter.name != "slices":
                widget, holder, signal = _control(parameter, self._stored.options[parameter.name])
                self._controls[parameter.name] = sized(on(widget, signal, self._act)), holder
        self._options.children = [widget for widget, _ in self._controls.values()] or [bk.Spacer()]
        self._saving.visible = attribute is not None
        self._histogram.visible = "thresholds" in self._controls

    def preview(self) -> Preview:
        assert self._stored
        given = {name: getattr(*control) for name, control in self._controls.items()}
        given = {n: bool(v) if isinstance(v, list) else v for n, v in given.items()}
        given = {n: round(v, 6) if isinstance(v, float) else v for n, v in given.items() if v != ""}
        return self._stored.tuned(given, self._plane())

    def show_source(self, values: np.ndarray, preview: Preview) -> None:
        """Its histogram, if thresholds are set on it."""
        if self._histogram.visible:
            counts = np.histogram(values[np.isfinite(values)], 100, (0, 1))[0]
            self._counts.data = {"x": np.arange(0.005, 1, 0.01), "top": np.sqrt(counts)}
            self._thresholds.data = {"x": list(preview.options["thresholds"])}

    def _save(self) -> None:
        try:
            path = self.preview().save(self._output.value, self._file.value)
            self._saved.text = f"Saved {path}. Run it with pcdask workflow or pcdask submit."
        except (PcdaskError, OSError) as error:
            self._saved.text = str(error)
