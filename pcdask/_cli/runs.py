"""status and cancel."""

import json
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

from pcdask._activity import duration
from pcdask._cli.parser import Parser
from pcdask._files.location import Location


def status_flags(parser: Parser) -> None:
    parser.add_argument("store", help="a store, or the folder that holds those of many inputs")
    parser.add_argument("--json", action="store_true", help="print JSON")


def status(arguments: Namespace) -> None:
    from pcdask._runs.status import status_of

    found = status_of(Location.of(arguments.store))
    if arguments.json:
        print(json.dumps(found, indent=2))
        return
    lines = [_variable_line(name, entry) for name, entry in found["variables"].items()]
    for name, each in found.get("stores", {}).items():
        lines.append(f"{name}: {each['state']}")
        lines += [f"  {_variable_line(*entry)}" for entry in each["variables"].items()]
    lines += [line for run in found["runs"] for line in _run_lines(run)]
    print("\n".join(lines) or "Nothing is written yet.")


def _variable_line(name: str, entry: dict[str, Any]) -> str:
    line = f"{name:<24} {entry['state']:<12}{entry['percent']:>4}%"
    if entry.get("blocks"):
        line += f"  {entry['blocks_done']} of {entry['blocks']} blocks"
    if entry.get("seconds_left") is not None:
        line += f", {duration(entry['seconds_left'])} left"
    if entry.get("reason"):
        line += f"  {entry['reason']}"
    if entry.get("run"):
        line += f", by {entry['run']}"
    return line + "; the earlier cube stays until this is whole" * ("replaces_finished" in entry)


def _run_lines(run: dict[str, Any]) -> Iterator[str]:
    verb = {"failed": "has failed", "interrupted": "was interrupted", "cancelled": "was cancelled"}
    said = f"The run {verb.get(run['state'], 'is ' + run['state'])}"
    joint = " " if run["state"] == "waiting" else ". "
    yield f"\n{said}{joint}{run['reason']}".rstrip()
    left = run["seconds_left"]
    details = {
        "Now": run["now"],
        "Time left": left is not None and duration(left),
        "To write": ", ".join(run["products"]),
        "Driver jobs": ", ".join(run["jobs"]["drivers"]),
        "Worker jobs": ", ".join(run["jobs"]["workers"]),
        "Log": run["log"],
        "Dashboard": run["dashboard"],
        "Tunnel": run["tunnel"],
        "To resume": run["resume"],
    }
    yield from (f"  {label:<12} {text}" for label, text in details.items() if text)


def cancel_flags(parser: Parser) -> None:
    parser.add_argument("store")


def cancel(arguments: Namespace) -> None:
    from pcdask._runs.cancel import cancel

    store = Location.of(arguments.store)
    print("\n".join(cancel(store)) or f"No run is queued or going in {store}.")
