"""Serve the slice viewer on loopback."""

import asyncio
import errno
import html
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any, Self
from urllib.parse import urlparse

import xarray as xr
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from bokeh.server.util import bind_sockets
from bokeh.server.views.ws import WSHandler
from tornado.httpserver import HTTPServer
from tornado.ioloop import IOLoop

from pcdask._errors import PcdaskError
from pcdask._files.location import PathLike
from pcdask._files.own_user import refuse_other_users
from pcdask._formats.opening import Input
from pcdask._picks.planes import faults_of, sticks_on
from pcdask._structure.faults.surfaces import FaultSurfaces
from pcdask._survey.grid import Grid
from pcdask._survey.origins import files_behind
from pcdask._view.viewer.marks import read_horizons
from pcdask._view.viewer.page import Page
from pcdask._view.viewer.session import Session
from pcdask._view.wells import tracks_on, well_options

_LOOPBACK = "127.0.0.1"


class _OwnPagesOnly(WSHandler):
    """Bokeh's own check gives way to BOKEH_ALLOW_WS_ORIGIN, which may be set for other programs."""

    def check_origin(self, origin: str) -> bool:
        application: Any = self.application
        return urlparse(origin).netloc.lower() in application.websocket_origins


class _Application(BokehTornado):
    """Only its own pages may connect to it."""

    def get_handler_delegate(
        self, request: Any, target_class: Any, *more: Any, **named: Any
    ) -> Any:
        handler = _OwnPagesOnly if target_class is WSHandler else target_class
        return super().get_handler_delegate(request, handler, *more, **named)


class Viewer:
    """A running viewer. It shows inline in Jupyter, and at `url` in your own browser."""

    def __init__(self, build: Callable[[Any], None], port: int) -> None:
        started: Future[int] = Future()
        self._thread = threading.Thread(
            target=lambda: asyncio.run(self._serve(build, port, started)), daemon=True
        )
        self._thread.start()
        try:
            self.url = f"http://{_LOOPBACK}:{started.result()}/"
        except OSError as error:
            is_in_use = error.errno == errno.EADDRINUSE
            problem = "is in use" if is_in_use else f"cannot be used ({error.strerror})"
            raise PcdaskError(f"Port {port} {problem}. Choose another, or leave it out.") from None

    async def _serve(self, build: Callable[[Any], None], port: int, started: "Future[int]") -> None:
        self._loop = asyncio.get_running_loop()
        self._stop = asyncio.Event()
        try:
            sockets, port = bind_sockets(_LOOPBACK, port)
        except OSError as error:
            started.set_exception(error)
            return
        # An SSH tunnel keeps the port, and may say localhost.
        origins = [f"{host}:{port}" for host in (_LOOPBACK, "localhost")]
        application = _Application({"/": build}, extra_websocket_origins=origins)
        listener = HTTPServer(application)
        refuse_other_users(listener)
        listener.add_sockets(sockets)
        server = BaseServer(IOLoop.current(), application, listener)
        server.start()
        started.set_result(port)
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


def view(
    store: Input,
    *,
    port: int = 0,
    horizons: PathLike | xr.DataArray | Sequence[PathLike | xr.DataArray] = (),
    picks: PathLike | FaultSurfaces | None = None,
    wells: Any = (),
    velocity: Any = None,
) -> Viewer:
    """Show an inline, a crossline and a time slice together, and try attributes on them.

    Parameters
    ----------
    store
        A store, which may still be filling; any other input; or a Dataset or a DataArray.
    port
        On 127.0.0.1; 0 takes a free one.
    horizons
        Files of picks, or maps of z, to draw on the planes beside those that a store keeps.
    picks
        Your own fault sticks, to draw beside the store's faults: a file, or what `read_faults`
        returns.
    wells, velocity
        Wells to draw with their crossings, as files or from `read_well`. In time they need a
        velocity, which is by default the one that the store remembers.

    Returns
    -------
    Viewer
        As a notebook cell's last line it shows inline; otherwise open its ``url``. ``close()``
        stops it.

    Examples
    --------
    >>> import pcdask
    >>> survey = pcdask.synthetic.faulted_survey((32, 32, 32))
    >>> with pcdask.view(survey, horizons=survey.horizon) as viewer:
    ...     viewer.url.startswith("http://127.0.0.1:")
    True
    """
    # Bad input is refused here, not in the browser.
    options = well_options(wells, velocity)
    session = Session(store, velocity=options["velocity"])
    survey = session.survey
    for track in tracks_on(survey, session.faults, options):
        track.refuse_unless_deep()
    drawn = read_horizons(survey, horizons)
    reads = files_behind(*(horizons if isinstance(horizons, list | tuple) else [horizons]))
    reads += [file for well in options["wells"] for file in well.reads]
    sticks = []
    if picks is not None:
        faults = faults_of(picks, survey.to_dataset()[survey.variables[0]])
        sticks = sticks_on(Grid.of(survey), faults)
        reads += faults.reads

    def build(document: Any) -> None:
        Page(Session(store, reads, options["velocity"]), drawn, sticks, options["wells"], document)

    return Viewer(build, port)
