"""Run tasks with progress, and only on workers that see the driver's files."""

import contextlib
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from pcdask._activity import Pass
from pcdask._cluster.base import Cluster, ShareListener, Task, TaskResults
from pcdask._errors import PcdaskError
from pcdask._files.failures import with_retries
from pcdask._files.identity import quick_digest
from pcdask._files.location import Location
from pcdask._progress import Listener, listening
from pcdask._report import Reporter
from pcdask._store.scratch import Arrays, Checkpoints

T = TypeVar("T")
_PATIENCE_SECONDS = 5  # a network file system may take a moment to show a new file
_FEW_TASKS = 100  # with more, their count shows the progress, and each need not report its own
_confirmed: set[str] = set()  # the views that this process is known to share


@dataclass(frozen=True)
class _View:
    """Some files as the driver sees them: what each belongs to, and its digest."""

    token: str
    files: tuple[tuple[str, Location, str], ...]

    def confirm(self) -> None:
        deadline = time.monotonic() + _PATIENCE_SECONDS
        for owner, file, digest in () if self.token in _confirmed else self.files:
            while quick_digest(file) != digest:
                if time.monotonic() > deadline:
                    raise PcdaskError(
                        f"A worker on {socket.gethostname()} does not see {owner} as the driver "
                        "does. Put it on storage that every machine shares, under the same path."
                    )
                time.sleep(0.5)
        _confirmed.add(self.token)


def _in_view(view: _View, task: Task, listener: Listener) -> Any:
    with_retries(view.confirm)  # for workers that join later
    with listening(listener):
        return with_retries(task)


def _say_nothing(index: int, share: float) -> None:
    pass


class _Halted(Exception):
    """Ends the other stages' threads once one has failed."""


class Runner:
    """Runs passes of tasks on a cluster, shows their progress, and ends them on request."""

    def __init__(self, cluster: Cluster, reporter: Reporter) -> None:
        self.cluster = cluster
        self.reporter = reporter
        self._view = _View("", ())
        self._is_checked = True
        self._halt = threading.Event()

    def require(self, files: Mapping[str, Sequence[Location]]) -> None:
        """From now on, workers must see these `files`, which are listed under what they are of."""
        seen = ((owner, file, quick_digest(file)) for owner, each in files.items() for file in each)
        self._view = _View(uuid.uuid4().hex, tuple(seen))
        self._is_checked = False
        _confirmed.add(self._view.token)

    def check(self) -> None:
        self.reporter.activity.check()
        if self._halt.is_set():
            raise _Halted

    @contextlib.contextmanager
    def halting(self) -> Iterator[None]:
        """On the way out, every thread that still gathers is made to stop."""
        try:
            yield
        except BaseException:
            self._halt.set()
            raise

    def start(self) -> None:
        """Before anything is gathered."""
        self._halt.clear()
        self.cluster.start()
        self.reporter.activity.slots = self.cluster.capacity().slots
        if not self._is_checked:
            self.cluster.on_every_worker(partial(with_retries, self._view.confirm))
            self._is_checked = True

    def gather(
        self, sweep: Pass, tasks: Iterable[Task], on_ending: Callable[[], None] = lambda: None
    ) -> TaskResults:
        """Each task's position and result, as they finish. `on_ending` is told when none waits."""
        if sweep.done >= sweep.total:
            return
        finished: set[int] = set()

        def hear(index: int, share: float) -> None:
            if index not in finished:  # word may come late
                self.reporter.activity.hear(sweep, index, share)
                self.reporter.show(sweep)

        def check() -> None:
            self.reporter.show(sweep)  # the time left counts down
            self.check()

        with contextlib.ExitStack() as stack:
            finish_one = stack.enter_context(self.reporter.progress(sweep))
            tell: ShareListener = _say_nothing
            if sweep.total <= _FEW_TASKS:
                tell = stack.enter_context(self.cluster.relay(hear))
            guarded = (
                partial(_in_view, self._view, task, partial(tell, index))
                for index, task in enumerate(tasks)
            )
            results = self.cluster.run(sweep.label, guarded, check)
            for result in stack.enter_context(contextlib.closing(results)):
                finished.add(result[0])
                sweep.under_way.pop(result[0], None)
                finish_one()
                if sweep.total - sweep.done <= self.reporter.activity.slots:
                    on_ending()
                yield result

    def collect(self, label: str, tasks: Sequence[Task]) -> list[Any]:
        """The tasks' results, in their order."""
        found = dict(self.gather(Pass(label, len(tasks)), tasks))
        return [found[index] for index in range(len(tasks))]

    def checkpointed(
        self,
        label: str,
        checkpoints: Checkpoints | None,
        items: Mapping[int, T],
        task_for: Callable[[T], Task],
        finish: Callable[[Any], Arrays] = dict,
        seconds: float = 0,
    ) -> dict[int, Arrays]:
        """A pass that a later run resumes. Returns the arrays of each item, in their order.

        `finish` turns a task's result into those arrays, which are saved. `seconds` are planned for
        the whole pass.
        """
        saved = {number: checkpoints.get(number) if checkpoints else None for number in items}
        found = {number: arrays for number, arrays in saved.items() if arrays is not None}
        left = [number for number in items if number not in found]
        tasks = (task_for(items[number]) for number in left)
        sweep = Pass(label, len(items), len(found), task_seconds=seconds / max(len(items), 1))
        for index, result in self.gather(sweep, tasks):
            found[left[index]] = arrays = finish(result)
            if checkpoints:
                checkpoints.put(left[index], arrays)
        return {number: found[number] for number in items}
