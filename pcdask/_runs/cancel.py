"""Stop the runs on a store, with their spares and workers."""

import contextlib
import time
from collections.abc import Callable

import psutil

from pcdask._errors import PcdaskError
from pcdask._files.location import Location
from pcdask._files.system import IS_WINDOWS
from pcdask._runs.liveness import LIVE, fates
from pcdask._runs.record import OVER, Run
from pcdask._store.claims import alive_here
from pcdask._store.store import Store

_GRACE_SECONDS = 45  # that a run gets to stop by itself


def cancel(location: Location) -> list[str]:
    """Returns a line for each run that was stopped, or cleared up after."""
    store = Store(location)
    lines = []
    runs = Run.all_in(store)
    if not runs and store.manifest() is None:
        raise PcdaskError(f"{location} is not a pcdask store. Name the output of a run.")
    for run, fate in zip(runs, fates(runs), strict=True):
        if run.is_copy:
            lines.append(f"{location} is a copy. The run of {run.record.store} is left alone.")
            continue
        is_live = fate.state in LIVE
        if is_live:
            run.ask_to_cancel()
        jobs, problems = run.cancel_jobs(run.drivers[::-1])  # spares first, or one would start
        has_stopped = not is_live or _stop(run)
        workers, more = (Run.find(store, run.record.id) or run).clear_leftovers()
        if problems := problems + more:
            raise PcdaskError(
                f"The run will stop, but not all its jobs could be cancelled ({problems[0]}). "
                "Repeat this on a login node of its cluster."
            )
        if not has_stopped:
            raise PcdaskError(
                f"Process {(run.record.process or {}).get('pid')} has not stopped yet. It will "
                "once its present task ends; see pcdask status."
            )
        if is_live or jobs or workers:
            listed = f" (jobs {', '.join([*jobs[::-1], *workers])})" if jobs or workers else ""
            lines.append(f"Cancelled the run{listed}. To resume: {run.record.resume}")
    return lines


def _within(seconds: float, condition: Callable[[], bool]) -> bool:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.25)
    return True


def _stop(run: Run) -> bool:
    """Every driver sees the request in its record. A command on this machine is signalled too."""

    def has_stopped() -> bool:
        now = Run.find(run.store, run.record.id)
        if now is None or now.record.process is None or now.record.state in OVER:
            return True
        return alive_here(now.record.process) is False

    process = run.record.process
    if IS_WINDOWS and _within(_GRACE_SECONDS, has_stopped):  # its only signal kills
        return True
    if not (process and run.record.owns_process and alive_here(process)) or run.drivers:
        # A queue kills a job that does not stop.
        return _within(_GRACE_SECONDS, has_stopped) or bool(run.drivers)
    with contextlib.suppress(psutil.NoSuchProcess, psutil.AccessDenied):
        driver = psutil.Process(process["pid"])
        family = [driver, *driver.children(recursive=True)]
        for member in family if IS_WINDOWS else [driver]:
            with contextlib.suppress(psutil.NoSuchProcess):
                member.terminate()
        for member in family:
            with contextlib.suppress(psutil.NoSuchProcess):
                member.resume()
        if not _within(_GRACE_SECONDS, lambda: not alive_here(process)):
            for member in family:
                with contextlib.suppress(psutil.NoSuchProcess):
                    member.kill()
    return _within(_GRACE_SECONDS, has_stopped)
