"""How a long task says how far it has got. With no listener, that costs nothing."""

import contextlib
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar

Listener = Callable[[float], None]
_PAUSE_SECONDS = 2.0  # between reports, so that a short task makes none
_listener: ContextVar[Listener] = ContextVar("listener", default=lambda share: None)


def report_share(share: float) -> None:
    """The share of the present part of the work that is done."""
    _listener.get()(share)


@contextlib.contextmanager
def _told(listener: Listener) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def part_of_task(start: float, stop: float) -> contextlib.AbstractContextManager[None]:
    """What is reported inside is of the work between these two shares."""
    outer = _listener.get()
    return _told(lambda share: outer(start + share * (stop - start)))


class Parts:
    """Work that is done in parts, one after another. Their sizes add up to `total`."""

    def __init__(self, total: float) -> None:
        self._total = total or 1
        self._done = 0.0

    @contextlib.contextmanager
    def next(self, size: float) -> Iterator[None]:
        start = self._done / self._total
        self._done += size
        with part_of_task(start, min(self._done / self._total, 1)):
            yield
            report_share(1)


def listening(listener: Listener) -> contextlib.AbstractContextManager[None]:
    latest = time.monotonic()

    def now_and_then(share: float) -> None:
        nonlocal latest
        if time.monotonic() > latest + _PAUSE_SECONDS:
            latest = time.monotonic()
            listener(share)

    return _told(now_and_then)
