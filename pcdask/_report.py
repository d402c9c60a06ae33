"""Messages and progress, on stderr."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from tqdm import tqdm

from pcdask._activity import Activity, Pass, duration
from pcdask._errors import in_callers_words

_LOG_SECONDS = 15  # between lines of progress, where there is no terminal


class Reporter:
    """Prints a run's messages and progress, and keeps its `Activity` up to date."""

    def __init__(self, quiet: bool = False) -> None:
        self._quiet = quiet
        self.activity = Activity()
        self._said: set[str] = set()
        self._bars: dict[int, tqdm] = {}

    def say(self, message: str) -> None:
        """Print a message, once however often it comes up."""
        if not self._quiet and message not in self._said:
            self._said.add(message)
            print(in_callers_words(message), file=sys.stderr, flush=True)

    @contextlib.contextmanager
    def progress(self, sweep: Pass) -> Iterator[Callable[[], None]]:
        """Gives the function to call as each task finishes. It raises once the run is cancelled."""
        with self._bar(sweep) as bar, self.activity.running(sweep) as count:

            def finish_one() -> None:
                count()
                self.show(sweep)
                self.activity.check()

            self._bars[id(sweep)] = bar
            try:
                yield finish_one
            finally:
                del self._bars[id(sweep)]

    def show(self, sweep: Pass) -> None:
        """Bring its bar up to date."""
        if (bar := self._bars.get(id(sweep))) is None or self._quiet:
            return
        percent, seconds, _ = self.activity.progress()
        bar.unit = f"{int(100 * sweep.reached / sweep.total):3}%"
        status = f"{sweep.done}/{sweep.total} tasks"
        if percent is not None and any(each.done < each.total for each in self.activity.passes):
            status += f"; the run: {percent}%"
        bar.postfix = f"{status}, {duration(seconds)} left" if seconds else status
        bar.update(max(sweep.reached - bar.n, 0))

    def _bar(self, sweep: Pass) -> tqdm:
        """A bar on a terminal, and a line now and then in a log."""
        live = sys.stderr.isatty() or "ipykernel" in sys.modules
        return tqdm(
            desc=sweep.label,
            total=sweep.total,
            initial=sweep.done,
            unit=f"{100 * sweep.done // max(sweep.total, 1):3}%",  # tqdm would round up to 100
            postfix=f"{sweep.done}/{sweep.total} tasks",
            miniters=0,
            disable=self._quiet,
            file=sys.stderr if live else _Lines(),
            mininterval=0.2 if live else _LOG_SECONDS,
            maxinterval=2 * _LOG_SECONDS,
            bar_format="{desc}: {unit} " + ("|{bar}| " if live else "in ") + "{elapsed}{postfix}",
        )


class _Lines:
    """A stream that turns each update of a progress bar into a line of a log."""

    def write(self, text: str) -> None:
        if text.strip():
            print(text.strip(), file=sys.stderr, flush=True)

    def flush(self) -> None:
        pass
