"""Serve the slice viewer on loopback."""

import asyncio
import errno
import html
import threading
from concurrent.futures import Future
from typing import Any, Self

from bokeh.server.server import Server

from pcdask._errors import PcdaskError
from pcdask._files.location import Location, PathLike
from pcdask._view.page import Page
from pcdask._view.session import Session

_LOOPBACK = "127.0.0.1"


class Viewer:
    """A running viewer. It shows inline in Jupyter, and at `url` in any browser on this machine."""

    def __init__(self, location: Location, port: int) -> None:
        Session(location)  # refuses bad input here, not in the browser
        started: Future[int] = Future()
        self._thread = threading.Thread(
            target=lambda: asyncio.run(self._serve(location, port, started)), daemon=True
        )
        self._thread.start()
        try:
            self.url = f"http://{_LOOPBACK}:{started.result()}/"
        except OSError as error:
            problem = (
                "is in use"
                if error.errno == errno.EADDRINUSE
                else f"cannot be used ({error.strerror})"
            )
            raise PcdaskError(f"Port {port} {problem}. Choose another, or leave it out.") from None

    async def _serve(self, location: Location, port: int, started: "Future[int]") -> None:
        self._loop, self._stop = asyncio.get_running_loop(), asyncio.Event()

        def build(document: Any) -> None:
            Page(Session(location), document)

        try:
            server = Server(
                {"/": build},
                address=_LOOPBACK,
                port=port,
            )
        except OSError as error:
            started.set_exception(error)
            return
        # Only pages of this server may connect; an SSH tunnel keeps the port and may say localhost.
        server._tornado._websocket_origins = {
            f"{host}:{server.port}" for host in (_LOOPBACK, "localhost")
        }
        server.start()
        started.set_result(server.port or port)
        await self._stop.wait()
        server.stop()

    def close(self) -> None:
        """Stop serving."""
        if self._thread.is_alive():
            self._loop.call_soon_threadsafe(self._stop.set)
            self._thread.join()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<pcdask viewer at {self.url}>"

    def _repr_html_(self) -> str:
        style = "width: 100%; height: 820px; border: 0"
        return f'<iframe src="{html.escape(self.url)}" style="{style}"></iframe>'


def view(store: PathLike, *, port: int = 0) -> Viewer:
    """Step through a store's slices, overlay its attributes and tune them.

    The store may still be filling. Port 0 takes a free one. As a notebook cell's last line the
    viewer shows inline; otherwise open its ``url``. ``close()`` stops it.
    """
    return Viewer(Location.of(store), port)
