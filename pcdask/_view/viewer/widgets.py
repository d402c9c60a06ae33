"""The sidebar's widgets. Names and headers reach the page only as plain text."""

from collections.abc import Callable
from typing import Any

from bokeh import models as bk

SIDE = 290  # pixels
Action = Callable[[], None]
Act = Callable[[Action | None], None]  # carries an action out, and then redraws what it changed


def sized(widget: Any, width: int = SIDE) -> Any:
    widget.width = width
    widget.css_classes = [widget.name]
    return widget


def text(name: str) -> Any:
    return sized(bk.Div(name=name, render_as_text=True))


def without_tex(title: str) -> str:
    return title.replace("$$", "$ $").replace("\\[", "\\ [").replace("\\(", "\\ (")


def on(widget: Any, attribute: str, act: Act, action: Action | None = None) -> Any:
    widget.on_change(attribute, lambda attr, old, new: act(action))
    return widget
