"""The sidebar's widgets. Names and headers reach the page only as plain text."""

from collections.abc import Callable
from typing import Any

from bokeh import models as bk

SIDE = 310  # pixels
_SAY = """
const [text] = cb_obj.tags
const shown = Bokeh.index.find_one(label)?.shadow_el.querySelector(".bk-clearfix")
label.setv({text}, {sync: false, silent: Boolean(shown)})
if (shown) shown.textContent = text
"""
Action = Callable[[], None]
Act = Callable[[Action | None], None]  # carries an action out, and then redraws what it changed


def sized(widget: Any, width: int = SIDE) -> Any:
    widget.width = width
    widget.css_classes = [widget.name]
    return widget


def channel(code: str, **args: Any) -> Any:
    """A model with nothing to draw. `code` runs in the page whenever its `tags` change.

    It must be put in the `tags` of a model of the page. Any change to a Div itself makes Bokeh lay
    the whole page out again, which takes longer than drawing a slice.
    """
    carrier = bk.Range1d()
    carrier.js_on_change("tags", bk.CustomJS(args=args, code=code))
    return carrier


def text(name: str) -> Any:
    label = bk.Div(name=name, render_as_text=True)
    label.tags = [channel(_SAY, label=label)]
    return sized(label)


def say(label: Any, message: str) -> None:
    """Change what a `text` shows, if that changes often."""
    if label.text:
        label.tags[0].tags = [message]
    else:
        label.text = message


def checkbox(name: str, label: str, is_on: bool = False) -> Any:
    """Its `active` is a list, which is empty if it is off. Bokeh's own box has a dead label."""
    return bk.CheckboxGroup(name=name, labels=[label], active=ticked(is_on))


def ticked(is_on: bool) -> list[int]:
    return [0] if is_on else []


def without_tex(title: str) -> str:
    return title.replace("$$", "$ $").replace("\\[", "\\ [").replace("\\(", "\\ (")


def on(widget: Any, attribute: str, act: Act, action: Action | None = None) -> Any:
    widget.on_change(attribute, lambda attr, old, new: act(action))
    return widget
