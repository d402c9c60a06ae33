"""The sidebar's widgets. Names and headers reach the page only as plain text."""

import re
from collections.abc import Callable
from typing import Any

from bokeh import models as bk
from bokeh.document import Document
from bokeh.events import DocumentReady

from pcdask._errors import PcdaskError
from pcdask._files.failures import explain

SIDE = 340  # pixels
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


def on_ready(document: Document, code: str, **args: Any) -> None:
    document.js_on_event(DocumentReady, bk.CustomJS(args=args, code=code))


class Message:
    """A line that says what some buttons last did, or why they could not."""

    def __init__(self, name: str, act: Act) -> None:
        self.label = text(name)
        self._act = act

    def carry_out(self, action: Callable[[], str]) -> None:
        def told() -> None:
            try:
                self.label.text = action()
            except (PcdaskError, OSError) as error:
                self.label.text = explain(error)

        self._act(told)

    def button(self, label: str, action: Callable[[], str], width: int, waiting: str = "") -> Any:
        """`waiting` is said first, if the action takes a while."""

        def clicked() -> None:
            if waiting:
                self.label.text = waiting
                self.label.document.add_timeout_callback(lambda: self.carry_out(action), 50)
            else:
                self.carry_out(action)

        button = sized(bk.Button(name=re.sub(r"\W+", "_", label.lower()), label=label), width)
        button.stylesheets = [".bk-btn {padding-left: 0; padding-right: 0}"]
        button.on_click(clicked)
        return button


def on(widget: Any, attribute: str, act: Act, action: Action | None = None) -> Any:
    widget.on_change(attribute, lambda attr, old, new: act(action))
    return widget
