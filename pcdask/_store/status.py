"""What `pcdask status` reports."""

from typing import Any

from pcdask._errors import PcdaskError
from pcdask._files.location import Location
from pcdask._store.claims import REPLACEMENT, holders
from pcdask._store.holdings import Holdings
from pcdask._store.integrity import frame_findings, variable_findings
from pcdask._store.store import Store
from pcdask._survey.survey import PER_TRACE


def status_of(location: Location) -> dict[str, Any]:
    store = Store(location)
    held, successor = Holdings.of(store), Holdings.of(store.successor)
    if held is None and successor is None:
        raise PcdaskError(
            f"{location} is not a pcdask store. Name the output of a run that has started."
        )
    variables = _finished(held) if held else {}
    running = [holder for holder in holders(store) if not holder.is_known_dead]
    for each in filter(None, (held, successor)):
        for name, draft in each.drafts.items():
            if name in PER_TRACE and any(other not in PER_TRACE for other in each.drafts):
                continue
            claimed = {name if each is held else REPLACEMENT}
            done, run = (
                len(draft.done()),
                next((str(h) for h in running if h.scope.writes & claimed), None),
            )
            progress = {
                "state": "running" if run else "interrupted",
                "percent": 100 * done // draft.total,
                "blocks_done": done, "blocks": draft.total, "run": run,
            }  # fmt: skip
            variables[name] = progress | ({"replaces_finished": True} if name in variables else {})
    finished = bool(variables) and all(entry["state"] == "finished" for entry in variables.values())
    return {"path": str(location), "finished": finished, "variables": variables}


def _finished(held: Holdings) -> dict[str, dict[str, Any]]:
    """By a look at each file's size and label, which `pcdask verify` goes beyond."""
    if held.manifest.swapping:
        names = (name for name in held.manifest.records if name not in PER_TRACE)
        return {name: {"state": "interrupted", "percent": 100} for name in names}
    states = dict.fromkeys(held.variables, "finished")
    states |= {name: "damaged" for name in held.records if variable_findings(held, name)}
    states |= {finding.name: "damaged" for finding in frame_findings(held)}
    states |= dict.fromkeys(held.removed, "missing")
    return {
        name: {"state": state, "percent": 100 * (state == "finished")}
        for name, state in states.items()
    }
