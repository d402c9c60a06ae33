"""The tab that shows the faults in 3D."""

from collections.abc import Callable, Mapping
from typing import Any

from bokeh import models as bk
from bokeh.layouts import column, row

from pcdask._parameters import resolve
from pcdask._view import pages, scene
from pcdask._view.viewer.widgets import Act, on, sized


class SceneTab:
    """It is drawn only while it is looked at, and only if something has changed."""

    def __init__(self, act: Act) -> None:
        self._colour = bk.Select(name="colour", title="Colour by", options=["name", "throw"])
        self._colour.value = "name"
        self._exaggeration = bk.NumericInput(
            name="exaggeration", title="Vertical exaggeration", mode="float", placeholder="auto"
        )
        self._largest = bk.NumericInput(name="largest", title="Most faults", value=60, low=0)
        self._frame = bk.Div(name="scene", sizing_mode="stretch_both", disable_math=True)
        self._frame.stylesheets = [":host > div {width: 100%; height: 100%}"]
        self._drawn: Any = None
        inputs = (self._colour, self._exaggeration, self._largest)
        controls = row(*(sized(on(each, "value", act), 150) for each in inputs))
        self.layout = column(controls, self._frame, sizing_mode="stretch_both")

    def draw(
        self, place: Mapping[str, float], state: Any, page_for: Callable[[Mapping[str, Any]], str]
    ) -> None:
        """`state` is all else that the picture depends on."""
        given = {
            each.name: each.value for each in (self._colour, self._exaggeration, self._largest)
        }
        options = resolve("3D", scene.PARAMETERS, {**given, **place})
        if self._drawn != (options, state):
            self._frame.text = pages.framed(page_for(options), "100%")
            self._drawn = (options, state)
