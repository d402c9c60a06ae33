"""The viewer's 3D tab."""

from collections.abc import Callable, Mapping
from typing import Any

from bokeh import models as bk
from bokeh.layouts import column, row

from pcdask._parameters import resolve
from pcdask._view import scene
from pcdask._view.viewer.address import Address
from pcdask._view.viewer.widgets import Act, on, sized


class SceneTab:
    """It is drawn only while it is looked at, and only if something has changed."""

    def __init__(self, act: Act, address: Address) -> None:
        self._inputs = (
            bk.Select(name="colour", title="Colour by", options=["name", "throw"], value="name"),
            bk.NumericInput(
                name="exaggeration", title="Vertical exaggeration", mode="float", placeholder="auto"
            ),
            bk.NumericInput(name="largest", title="Most faults", value=60, low=0),
        )
        self._frame = bk.Div(name="scene", sizing_mode="stretch_both", disable_math=True)
        self._frame.stylesheets = [":host > div {width: 100%; height: 100%}"]
        self._drawn: Any = None
        controls = row(*(sized(on(address.bind(each), "value", act), 150) for each in self._inputs))
        self.layout = column(controls, self._frame, sizing_mode="stretch_both")

    def draw(
        self, place: Mapping[str, float], state: Any, page_for: Callable[[Mapping[str, Any]], str]
    ) -> None:
        """`state` is all else that the picture depends on."""
        given = {each.name: each.value for each in self._inputs}
        options = resolve("3D", scene.PARAMETERS, {**given, **place})
        if self._drawn != (options, state):
            self._frame.text = scene.framed(page_for(options), "100%", keeps_camera=True)
            self._drawn = (options, state)
