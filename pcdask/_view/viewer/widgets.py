"""The sidebar's widgets. Names and headers reach the page only as plain text."""

from collections.abc import Callable
from typing import Any

from bokeh import models as bk

SIDE = 310  # pixels
Action = Callable[[], None]
Act = Callable[[Action | None], None]  # carries an action out, and then redraws what it changed


def sized(widget: Any, width: int = SIDE) -> Any:
    widget.width = width
    widget.css_classes = [widget.name]
    return widget


def text(name: str) -> Any:
    return sized(bk.Div(name=name, render_as_text=True))


def checkbox(name: str, label: str, is_on: bool = False) -> Any:
    """Its `active` is a list, which is empty if it is off. Bokeh's own box has a dead label."""
    return bk.CheckboxGroup(name=name, labels=[label], active=[0] * is_on)


def without_tex(title: str) -> str:
    return title.replace("$$", "$ $").replace("\\[", "\\ [").replace("\\(", "\\ (")


def on(widget: Any, attribute: str, act: Act, action: Action | None = None) -> Any:
    widget.on_change(attribute, lambda attr, old, new: act(action))
    return widget
