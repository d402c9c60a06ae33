"""What `pcdask status` reports, and how `pcdask cancel` stops a run with its workers."""

import contextlib
import os
import time
from collections.abc import Callable, Iterator
from typing import Any

import psutil

from pcdask._errors import PcdaskError
from pcdask._files.location import Location
from pcdask._files.system import IS_WINDOWS
from pcdask._runs.record import AT_WORK, LIVE, OVER, Fate, Run, beating, fates
from pcdask._store.claims import REPLACEMENT, Holder, alive_here, holders
from pcdask._store.integrity import frame_findings, unrecorded_findings, variable_findings
from pcdask._store.reading import StoreSurvey
from pcdask._store.snapshot import StoreSnapshot
from pcdask._store.store import PRIVATE, Store, not_a_store
from pcdask._survey.survey import PER_TRACE

Entries = dict[str, dict[str, Any]]
# The whole store's state is the first of these that a run or a variable has.
_PRECEDENCE = (*LIVE, "failed", "damaged", "missing", "cancelled", "interrupted", "finished")
_GRACE_SECONDS = 45  # that a run gets to stop by itself


def _stores_in(folder: Location, depth: int = 2) -> Iterator[Location]:
    for name in folder.names():
        child = folder / name
        if child.local and not os.access(child.address, os.R_OK | os.X_OK):  # such as lost+found
            continue
        if (child / PRIVATE).exists():
            yield child
        elif depth > 1 and name != PRIVATE:
            yield from _stores_in(child, depth - 1)


def status_of(location: Location) -> dict[str, Any]:
    """Of a store, or of a folder of stores, which then has `stores` with the status of each."""
    store = Store(location)
    runs = Run.all_in(store)
    known = sorted(zip(runs, fates(runs), strict=True), key=lambda pair: pair[1].state in LIVE)
    # A run may have finished while it was watched.
    known = [(run, fate) for run, fate in known if run.file.exists()]
    snapshot = StoreSnapshot.of(store)
    replacement = StoreSnapshot.of(store.replacement)
    stores = {}
    for inner in _stores_in(location) if snapshot is None and replacement is None else ():
        with contextlib.suppress(PcdaskError):  # a run that was refused has just left it
            stores[inner.address.removeprefix(f"{location.address}/")] = status_of(inner)
    if snapshot is None and replacement is None and not known and not stores:
        raise not_a_store(location)
    variables = _finished(snapshot) if snapshot else {}
    finished = set(variables)
    variables |= _begun(snapshot, replacement, _live_holders(store, known))
    described = []
    for run, fate in known:  # live ones have the last word
        unmade = run.unmade(snapshot)
        if unmade or run.record.products or fate.state in LIVE:
            described.append(_described(run, fate))
            for name in unmade:
                variables[name] = _asked_for(name, variables.get(name, {}), run, fate)
    for name in finished:
        if "run" in variables[name]:
            variables[name]["replaces_finished"] = True
    states = {entry["state"] for entry in (*variables.values(), *described, *stores.values())}
    if "outdated" in states:  # it is whole, and no run is to be waited for
        states.add("finished")
    state = next((each for each in _PRECEDENCE if each in states), "interrupted")
    return {
        "path": str(location),
        "finished": state == "finished",
        "state": state,
        "variables": variables,
        "runs": described,
        **({"stores": stores} if stores else {}),
    }


def _live_holders(store: Store, known: list[tuple[Run, Fate]]) -> list[Holder]:
    def key(process: dict[str, Any] | None) -> Any:
        return process and (process["host"], process["namespace"], process["pid"])

    recorded = {key(run.record.process): fate.state in AT_WORK for run, fate in known}
    lives = [
        (each, recorded.get(key(each.process), alive_here(each.process))) for each in holders(store)
    ]
    pulses = beating(each.pulse for each, alive in lives if alive is None)
    return [each for each, alive in lives if alive or each.pulse in pulses]


def _begun(
    snapshot: StoreSnapshot | None, replacement: StoreSnapshot | None, running: list[Holder]
) -> Entries:
    entries: Entries = {}
    for each in filter(None, (snapshot, replacement)):
        for name, draft in each.drafts.items():
            if name in PER_TRACE and any(other not in PER_TRACE for other in each.drafts):
                continue
            claimed = name if each is snapshot else REPLACEMENT
            done = len(draft.done())
            run = next((str(holder) for holder in running if claimed in holder.scope.writes), None)
            entries[name] = {
                "state": "running" if run else "interrupted",
                "percent": 100 * done // draft.total,
                "blocks_done": done,
                "blocks": draft.total,
                "run": run,
            }
    return entries


def _asked_for(name: str, known: dict[str, Any], run: Run, fate: Fate) -> dict[str, Any]:
    begun = known if "blocks" in known else {}  # else it is a finished one, which is replaced
    sweep = next((each for each in run.record.passes if name in each["variables"]), {})
    done = sweep.get("done", 0)
    total = sweep.get("total", 0)
    entry = {"percent": 100 * done // max(total, 1), "blocks_done": done, "blocks": total}
    entry |= {"run": None} | begun | {"state": fate.state}
    if fate.state == "running":
        entry["state"] = "running" if begun or sweep.get("has_begun") else "pending"
        entry["seconds_left"] = sweep.get("seconds_left")
    return entry


def _described(run: Run, fate: Fate) -> dict[str, Any]:
    record = run.record
    logs = run.logs
    facts = record.facts if fate.state in AT_WORK else {}
    passes = record.passes if fate.state in AT_WORK else []
    seconds_left = max((each["seconds_left"] for each in passes), default=None)
    now = (each for each in passes if each["has_begun"] and each["done"] < each["total"])
    log = logs and (logs.of("driver", fate.job) if fate.job else logs.directory)
    return {
        "id": record.id,
        "state": fate.state,
        "reason": fate.reason,
        "error": record.error or None,
        "now": ", ".join(f"{each['label']} {each['done']} of {each['total']}" for each in now),
        "seconds_left": seconds_left if fate.state == "running" else None,
        "products": record.products,
        "jobs": {"drivers": run.drivers, "workers": facts.get("workers", [])},
        "log": log and str(log),
        "dashboard": facts.get("dashboard"),
        "tunnel": facts.get("tunnel"),
        "resume": record.resume,
    }


def _finished(snapshot: StoreSnapshot) -> dict[str, dict[str, Any]]:
    """By a look at each file's size and label, which `pcdask verify` goes beyond."""
    if snapshot.manifest.swapping:
        names = (name for name in snapshot.manifest.records if name not in PER_TRACE)
        return {name: {"state": "interrupted", "percent": 100} for name in names}
    states = dict.fromkeys(snapshot.results, "finished")
    states |= {name: "damaged" for name in snapshot.records if variable_findings(snapshot, name)}
    states |= {finding.name: "damaged" for finding in frame_findings(snapshot)}
    states |= dict.fromkeys(snapshot.removed, "missing")
    for name in snapshot.arrays:
        if any(unrecorded_findings(snapshot, name, thorough=False)):
            states[name] = "damaged"
    entries: Entries = {
        name: {"state": state, "percent": 100 if state == "finished" else 0}
        for name, state in states.items()
    }
    with contextlib.suppress(PcdaskError):  # its damage is reported instead
        survey = StoreSurvey(snapshot) if snapshot.variables else None
        for name in snapshot.results:
            if survey and states[name] == "finished" and (reason := survey.why_outdated(name)):
                entries[name] |= {"state": "outdated", "reason": reason}
    return entries


def cancel(location: Location) -> list[str]:
    """Returns a line for each run that was stopped, or cleared up after."""
    store = Store(location)
    lines = []
    runs = Run.all_in(store)
    if not runs and store.manifest() is None:
        raise not_a_store(location)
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
