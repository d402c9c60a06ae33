"""Which inline, crossline and time slice are shown, and the controls that move them.

The place is kept in the page's address, so a reload or a bookmark returns to it.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any
from urllib.parse import urlencode

import numpy as np
from bokeh import models as bk
from bokeh.document import Document
from bokeh.events import DocumentReady
from bokeh.layouts import column, row

from pcdask._survey.survey import Survey
from pcdask._view.planes import Plane, axis_label
from pcdask._view.viewer.widgets import SIDE, Act, Action, channel, checkbox, on, sized, without_tex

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


class Address:
    """`given` holds the address' values as the page was opened."""

    def __init__(self, document: Document) -> None:
        context: Any = document.session_context
        arguments = context.request.arguments if context else {}
        self.given = {key: values[0].decode(errors="replace") for key, values in arguments.items()}
        self.holder = channel("history.replaceState(null, '', '?' + cb_obj.tags[0])")

    def numbers(self, key: str) -> list[float]:
        """Someone may have typed anything there."""
        try:
            return [float(each) for each in self.given[key].split(",")]
        except (KeyError, ValueError):
            return []

    def show(self, values: Mapping[str, object]) -> None:
        self.holder.tags = [urlencode({k: v for k, v in values.items() if v != ""}, safe=",")]


class Navigation:
    """The position of the three planes, with its sliders and keys."""

    def __init__(self, survey: Survey, act: Act, soon: Action, document: Document) -> None:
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
            rows.append(row(sized(typed, 90), sized(slider, SIDE - 105)))
        self._direction = bk.RadioButtonGroup(
            name="direction", labels=list(survey.dims), active=survey.geometry.slice_axis("auto")
        )
        self._step: Any = bk.NumericInput(name="step", title="Step", value=1, low=1, tags=[0])
        self._step.on_change("tags", lambda attr, old, new: self._advance(new[0] - old[0]))
        document.js_on_event(DocumentReady, bk.CustomJS(args={"counter": self._step}, code=_KEYS))
        buttons: list[Any] = [
            sized(bk.Button(name=label.lower(), label=label, align="end"), SIDE // 3 - 7)
            for label in ("Previous", "Next")
        ]
        for button, way in zip(buttons, (-1, 1), strict=True):
            button.on_click(partial(self._press, way))
        self._enlarged = checkbox("enlarge", "Show this plane alone")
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

    @property
    def place(self) -> dict[str, object]:
        """What `restore` takes."""
        positions = {dim: f"{self.position(dim):.10g}" for dim in self._sliders}
        return {**positions, "plane": self.active, "alone": "1" * self.is_enlarged}

    def restore(self, address: Address) -> None:
        dims = self._survey.dims
        self.go_to({dim: at for dim in dims for at in address.numbers(dim)[:1] if np.isfinite(at)})
        if address.given.get("plane") in dims:
            self._direction.active = dims.index(address.given["plane"])
        self._enlarged.active = [0] * ("alone" in address.given)

    def _take_typed(self, dim: str) -> None:
        value = self._typed[dim].value
        self.show_numbers()
        self._direction.active = self._survey.dims.index(dim)
        if value is not None:
            self._sliders[dim].value = Plane.at(self._survey, {dim: value}).index

    def _press(self, way: int, _: object = None) -> None:
        self._advance(way)

    def _advance(self, count: int) -> None:
        dim = self.active
        step = self._step.value or 1
        self.heading = dim, step if count > 0 else -step
        last = self._survey.frame.sizes[dim] - 1
        self._sliders[dim].value = int(np.clip(self.index(dim) + count * step, 0, last))
