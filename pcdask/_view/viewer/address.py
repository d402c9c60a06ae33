"""The page's address, which holds all that a reload or a bookmark must bring back."""

import contextlib
import json
from collections.abc import Callable
from functools import partial
from typing import Any
from urllib.parse import urlencode

from bokeh import models as bk
from bokeh.document import Document

from pcdask._errors import PcdaskError
from pcdask._view.viewer.widgets import channel

# A page whose server has stopped says so, and reloads when the server is back.
_RECONNECT = """
const notice = document.body.appendChild(document.createElement("div"))
notice.textContent = "The viewer has stopped. Start it on this port again, and the page reloads."
notice.style = "position: fixed; inset: 0 0 auto; z-index: 999; padding: 1em; background: #ffd54f"
const look = () => fetch("metadata").then(() => location.reload(), () => setTimeout(look, 1000))
look()
"""


def _decoded(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        return text


def _encoded(value: Any) -> str:
    is_plain = isinstance(value, str) and _decoded(value) == value
    return value if is_plain else json.dumps(value, separators=(",", ":"))


class Address:
    """Each part says how to read and to set its own state. The address has no copy of its own."""

    def __init__(self, document: Document) -> None:
        context: Any = document.session_context
        arguments = context.request.arguments if context else {}
        self._given = {key: values[0].decode(errors="replace") for key, values in arguments.items()}
        self._parts: dict[str, tuple[Callable[[], Any], Callable[[Any], Any]]] = {}
        self._usual: dict[str, Any] = {}
        self.holder = channel("history.replaceState(null, '', '?' + cb_obj.tags[0])")
        document.config.update(reconnect_session=False, notify_connection_status=False)
        document.js_on_event("connection_lost", bk.CustomJS(code=_RECONNECT))

    def keep(self, key: str, get: Callable[[], Any], put: Callable[[Any], Any]) -> None:
        """`get` gives plain data, and `put` may raise on what someone has typed there."""
        self._parts[key] = get, put

    def bind(self, widget: Any, attribute: str = "value") -> Any:
        """Keep a widget's value under its name."""

        def put(value: Any) -> None:
            if value in getattr(widget, "options", [value]):
                setattr(widget, attribute, value)

        self.keep(widget.name, partial(getattr, widget, attribute), put)
        return widget

    def restore(self) -> None:
        self._usual = {key: get() for key, (get, _) in self._parts.items()}
        for key, (_, put) in self._parts.items():
            with contextlib.suppress(ValueError, TypeError, LookupError, PcdaskError):
                put(_decoded(self._given[key]))

    def show(self) -> None:
        values = {key: get() for key, (get, _) in self._parts.items()}
        changed = {k: _encoded(v) for k, v in values.items() if v != self._usual.get(k)}
        self.holder.tags = [urlencode(changed, safe=",[]:")]
