"""What `pcdask status` reports."""

from typing import Any

from pcdask._errors import PcdaskError
from pcdask._files.location import Location
from pcdask._store.drafts import drafts
from pcdask._store.lock import Lock
from pcdask._store.store import Store
from pcdask._survey.survey import PER_TRACE


def status_of(location: Location) -> dict[str, Any]:
    store, successor = Store(location), Store(Location(f"{location.address}.replacement"))
    if store.attrs() is None and successor.attrs() is None:
        raise PcdaskError(
            f"{location} is not a pcdask store. Name the output of a run that has started."
        )
    variables = {name: {"state": "finished", "percent": 100} for name in store.variables()}
    for each in (store, successor):
        for name, draft in drafts(each).items():
            if name in PER_TRACE or draft.fingerprint == store.fingerprint(name):
                continue
            done, holder = len(draft.done()), Lock(each, name).holder()
            progress = {
                "state": "running" if holder else "interrupted",
                "percent": 100 * done // draft.total,
                "blocks_done": done, "blocks": draft.total, "run": holder,
            }  # fmt: skip
            variables[name] = progress | ({"replaces_finished": True} if name in variables else {})
    finished = bool(variables) and all(entry["state"] == "finished" for entry in variables.values())
    return {"path": str(location), "finished": finished, "variables": variables}
