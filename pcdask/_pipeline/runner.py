"""Run tasks with progress, and only on workers that see the driver's files."""

import contextlib
import socket
import time
import uuid
from collections.abc import Generator, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from pcdask._cluster.base import Cluster, Task
from pcdask._errors import PcdaskError
from pcdask._files.identity import glance
from pcdask._files.location import Location
from pcdask._report import Reporter

_PATIENCE_SECONDS = 5  # a network file system may take a moment to show a new file
_confirmed: set[str] = set()  # the views that this process is known to share


@dataclass(frozen=True)
class _View:
    """Some files as the driver sees them: what each belongs to, and its digest."""

    token: str
    files: tuple[tuple[str, Location, str], ...]

    def confirm(self) -> None:
        deadline = time.monotonic() + _PATIENCE_SECONDS
        for owner, file, digest in () if self.token in _confirmed else self.files:
            while glance(file) != digest:
                if time.monotonic() > deadline:
                    raise PcdaskError(
                        f"A worker on {socket.gethostname()} does not see {owner} as the driver "
                        "does. Put it on storage that every machine shares, under the same path."
                    )
                time.sleep(0.5)
        _confirmed.add(self.token)


def _in_view(view: _View, task: Task) -> Any:
    view.confirm()  # for workers that join later
    return task()


class Runner:
    def __init__(self, cluster: Cluster, reporter: Reporter) -> None:
        self.cluster, self.reporter = cluster, reporter
        self._view, self._is_checked = _View("", ()), True

    def require(self, files: Mapping[str, Sequence[Location]]) -> None:
        """From now on, workers must see these `files`, which are listed under what they are of."""
        seen = ((owner, file, glance(file)) for owner, each in files.items() for file in each)
        self._view, self._is_checked = _View(uuid.uuid4().hex, tuple(seen)), False
        _confirmed.add(self._view.token)

    def gather(
        self, label: str, tasks: Iterable[Task], count: int, done: int = 0
    ) -> Generator[tuple[int, Any], None, None]:
        """Each task's position and result, as they finish."""
        if not count:
            return
        self.cluster.start()
        if not self._is_checked:
            self.cluster.on_every_worker(self._view.confirm)
            self._is_checked = True
        guarded = (partial(_in_view, self._view, task) for task in tasks)
        with (
            self.reporter.progress(label, count + done, done) as progress,
            contextlib.closing(self.cluster.run(label, guarded)) as results,
        ):
            for result in results:
                progress.update()
                yield result
