"""What a run is doing now. Its record, `status` and the dashboard all show this."""

import contextlib
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from pcdask._errors import PcdaskError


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
    latest: float = 0  # when a task last finished
    counted: int = 0  # the tasks that finished since it began
    under_way: dict[int, float] = field(default_factory=dict)  # each long task's share that is done

    @property
    def reached(self) -> float:
        """In tasks, with those that are under way."""
        return min(self.done + sum(list(self.under_way.values())), self.total)

    @property
    def rate(self) -> float | None:
        """Tasks a second."""
        known = self.counted and self.began is not None and self.latest > self.began
        return self.counted / (self.latest - (self.began or 0)) if known else None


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

    def progress(self) -> list[dict[str, Any]]:
        """Each pass, with the seconds until it ends. A planned one goes at the pace so far."""
        paces = [1 / (p.rate * p.task_seconds) for p in self.passes if p.rate and p.task_seconds]
        pace = paces[-1] if paces else 1 / self.slots
        until = 0.0
        rows = []
        for each in self.passes:
            left = each.total - each.done
            until += (
                left / each.rate
                if each.rate
                else (each.total - each.reached) * each.task_seconds * pace
            )
            rows.append(
                {
                    "label": each.label,
                    "variables": list(each.variables),
                    "done": each.done,
                    "total": each.total,
                    "percent": int(100 * each.reached / max(each.total, 1)),
                    "has_begun": each.began is not None,
                    "tasks_a_minute": each.rate and 60 * each.rate,
                    "seconds_left": round(until) if left else 0,
                }
            )
        return rows
