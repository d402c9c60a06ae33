"""The viewer's place is kept in the page's address, so a reload or a bookmark returns to it."""

from collections.abc import Mapping
from typing import Any
from urllib.parse import urlencode

from bokeh.document import Document

from pcdask._view.viewer.widgets import channel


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
