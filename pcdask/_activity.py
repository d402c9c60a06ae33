"""What a run is doing now. Its record, `status` and the dashboard all show this."""

import contextlib
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pcdask._errors import PcdaskError

_ALMOST = 0.94  # the most of a task that counts before it has ended; it has still to write
_TELLING_SHARE = 0.3  # of a task; less is mostly its start


class Cancelled(PcdaskError):
    """Someone asked this run to stop, with `pcdask cancel`."""

    def __init__(self) -> None:
        super().__init__("The run was cancelled. Repeat the command to resume.")


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.0f} hours"


@dataclass
class Pass:
    """One sweep of tasks. The plan's stages are known before they begin."""

    label: str
    total: int
    done: int = 0
    variables: Sequence[str] = ()
    task_seconds: float = 0  # as planned
    began: float | None = None
    latest: float = 0  # when a task last finished, or said how far it had got
    counted: int = 0  # the tasks that finished since it began
    under_way: dict[int, float] = field(default_factory=dict)  # each long task's share that is done

    @property
    def reached(self) -> float:
        """In tasks, with those that are under way."""
        return self.done + _ALMOST * sum(list(self.under_way.values()))

    @property
    def rate(self) -> float | None:
        """Tasks a second, once enough is done to tell."""
        made = self.counted + self.reached - self.done
        if self.began is None or self.latest <= self.began or made < _TELLING_SHARE:
            return None
        return made / (self.latest - self.began)


class Progress(NamedTuple):
    """Of a whole run. It has no `percent` until it has a plan."""

    percent: int | None
    seconds_left: int
    passes: list[dict[str, Any]]


class Activity:
    """Any thread may change it. Its clock stands still while the run waits for workers."""

    def __init__(self) -> None:
        self.run_id = uuid.uuid4().hex[:10]
        self.passes: list[Pass] = []
        self.slots = 1
        self.waiting = ""  # why no task can run
        self.cancelled = threading.Event()
        # The dashboard's address, the worker jobs, and whatever else outsiders need.
        self.facts: dict[str, Any] = {}
        self.on_change: Callable[[], None] = lambda: None
        self._percent = 0
        self._waited = 0.0
        self._waiting_since = 0.0
        self._lock = threading.Lock()

    def check(self) -> None:
        if self.cancelled.is_set():
            raise Cancelled

    def tell(self, **facts: Any) -> None:
        self.facts = self.facts | facts
        self.on_change()

    def _clock(self) -> float:
        return (self._waiting_since if self.waiting else time.monotonic()) - self._waited

    def wait_for(self, reason: str) -> None:
        """An empty `reason` ends the wait."""
        with self._lock:
            if reason and not self.waiting:
                self._waiting_since = time.monotonic()
            if self.waiting and not reason:
                self._waited += time.monotonic() - self._waiting_since
            is_news = reason != self.waiting
            self.waiting = reason
        if is_news:
            self.on_change()

    @contextlib.contextmanager
    def running(self, sweep: Pass) -> Iterator[Callable[[], None]]:
        """Gives the function to call as each task finishes."""
        with self._lock:
            sweep.began = self._clock()
            sweep.counted = 0
            others = (each for each in self.passes if each is not sweep)
            self.passes = sorted([*others, sweep], key=lambda p: (p.began is None, p.began))

        def count() -> None:
            sweep.done = sweep.done + 1
            sweep.counted = sweep.counted + 1
            sweep.latest = self._clock()

        yield count

    def hear(self, sweep: Pass, task: int, share: float) -> None:
        """A task that is tried again starts from nothing, which is not shown."""
        if share > sweep.under_way.get(task, 0):
            sweep.under_way[task] = share
            sweep.latest = self._clock()

    def _pace(self) -> float:
        """The seconds that pass for each second of the plan's, so far."""
        timed = [(p.reached, p.task_seconds, rate) for p in self.passes if (rate := p.rate)]
        planned = sum(tasks * seconds for tasks, seconds, _ in timed)
        taken = sum(tasks / rate for tasks, seconds, rate in timed if seconds)
        return taken / planned if planned else 1 / self.slots

    def _seconds_left(self, sweep: Pass, each: float) -> float:
        """With `each` for a task. It counts down between news, through the tasks that are begun."""
        left = (sweep.total - sweep.reached) * each
        if sweep.began is None:
            return left
        waiting = max(sweep.total - sweep.done - _ALMOST * self.slots, 0) * each
        silence = self._clock() - max(sweep.latest, sweep.began)
        return max(left - silence, min(waiting, left))

    def progress(self) -> Progress:
        """A pass that is only planned goes at the pace so far."""
        pace = self._pace()
        whole = 0.0
        until = 0.0
        rows = []
        for sweep in self.passes:
            rate = sweep.rate
            each = 1 / rate if rate else sweep.task_seconds * pace
            whole += sweep.total * each
            until += self._seconds_left(sweep, each)
            rows.append(
                {
                    "label": sweep.label,
                    "variables": list(sweep.variables),
                    "done": sweep.done,
                    "total": sweep.total,
                    "percent": int(100 * sweep.reached / max(sweep.total, 1)),
                    "has_begun": sweep.began is not None,
                    "tasks_a_minute": rate and 60 * rate,
                    "seconds_left": round(until) if sweep.done < sweep.total else 0,
                }
            )
        if not (whole and any(sweep.task_seconds for sweep in self.passes)):
            return Progress(None, round(until), rows)
        self._percent = max(self._percent, min(int(100 * (1 - until / whole)), 99))
        return Progress(self._percent, round(until), rows)
