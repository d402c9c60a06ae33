"""The commands that run no workflow. They look into a store, edit its faults or tune a model."""

import json
import sys
import threading
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

from pcdask._activity import duration
from pcdask._cli.main import Parser, add_overwrite, add_parameters, add_quiet, add_reading, given
from pcdask._errors import PcdaskError, PcdaskWarning, unknown
from pcdask._files.location import Location
from pcdask._formats.options import READ_PARAMETERS
from pcdask._parameters import integer, resolve

_EDITS = {
    "merge": "FAULT FAULT ...",
    "split": "FAULT inline=N, or crossline=N, time=N or depth=N",
    "drop": "FAULT ...",
    "keep": "FAULT ...",
    "accept": "FAULT ...",
    "rename": "FAULT NAME",
    "undo": "",
    "history": "",
}


def info_flags(parser: Parser) -> None:
    parser.add_argument("input", help="SEG-Y, a store, .npy or a grid")
    parser.add_argument("--json", action="store_true", help="print JSON")
    add_reading(parser)


def info(arguments: Namespace) -> None:
    from pcdask._formats.opening import open_survey
    from pcdask._formats.summary import describe, info_lines

    found = describe(open_survey(arguments.input, given(arguments, READ_PARAMETERS)))
    print(json.dumps(found, indent=2) if arguments.json else "\n".join(info_lines(found)))


def attributes_flags(parser: Parser) -> None:
    parser.add_argument("names", nargs="*", metavar="NAME", help="show only these")


def attributes(arguments: Namespace) -> None:
    from pcdask._attributes import registry
    from pcdask._attributes.registry import ALIASES, ATTRIBUTES, BY_OUTPUT

    for name in arguments.names or registry.output_names():
        try:
            registry.giving(name)
        except PcdaskError as error:
            if arguments.names:
                raise
            warnings.warn(str(error), PcdaskWarning, stacklevel=1)  # the others are still listed
    aliases = {alias: ATTRIBUTES[name] for alias, name in ALIASES.items()}
    known = {**ATTRIBUTES, **BY_OUTPUT, **aliases}
    for name in arguments.names or ATTRIBUTES:
        if name not in known:
            raise unknown("attribute", name, known)
        attribute = known[name]
        for output, described in attribute.outputs.items():
            print(f"{output:<26}{described.long_name}")
        print(f"    {attribute.name}.source={attribute.source}")
        for parameter in attribute.parameters:
            setting = f"{attribute.name}.{parameter.name}={_as_typed(parameter.default)}"
            print(f"    {setting:<40}{parameter.help}")
        print()


def _as_typed(value: Any) -> str:
    if isinstance(value, tuple):
        return ",".join(item if isinstance(item, str) else f"{item:g}" for item in value)
    return str(value).lower()


def status_flags(parser: Parser) -> None:
    parser.add_argument("store", help="a store, or the folder that holds those of many inputs")
    parser.add_argument("--json", action="store_true", help="print JSON")


def status(arguments: Namespace) -> None:
    from pcdask._runs.commands import status_of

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
    if "replaces_finished" in entry:
        line += "; the earlier cube stays until this is whole"
    return line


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
    from pcdask._runs.commands import cancel

    store = Location.of(arguments.store)
    print("\n".join(cancel(store)) or f"No run is queued or going in {store}.")


def verify_flags(parser: Parser) -> None:
    parser.add_argument("store")
    parser.add_argument(
        "--repair",
        action="store_true",
        help="mark the bad pieces as not done, for the next run to compute",
    )


def verify(arguments: Namespace) -> None:
    """The exit status is 0 only for a store that is whole."""
    from pcdask._report import Reporter
    from pcdask._store import integrity
    from pcdask._store.store import Store

    store = Store(Location.of(arguments.store))
    integrity.verify(store, arguments.repair, partial(print, flush=True), Reporter().say)


def view_flags(parser: Parser) -> None:
    parser.add_argument("store", help="it may still be filling")
    parser.add_argument("--port", default=0, help="on 127.0.0.1 (default: a free one)")
    parser.add_argument(
        "--horizon", action="append", default=[], metavar="FILE", help="draw it; may be repeated"
    )
    parser.add_argument("--picks", metavar="FILE", help="your own fault sticks, to draw too")
    parser.add_argument(
        "--wells", action="append", default=[], metavar="FILE", help="a well; may be repeated"
    )
    parser.add_argument("--velocity", help="for the wells; by default the one that the store has")


def view(arguments: Namespace) -> None:
    from pcdask._view.viewer.server import view

    port = integer(0, 65535).read("--port", arguments.port)
    with (
        view(
            arguments.store,
            port=port,
            horizons=arguments.horizon,
            picks=arguments.picks,
            wells=arguments.wells,
            velocity=arguments.velocity,
        ) as viewer,
        suppress(KeyboardInterrupt),
    ):
        print(viewer.url, flush=True)
        print("Open that address in a browser. Ctrl-C stops the viewer.", file=sys.stderr)
        threading.Event().wait()


def edit_flags(parser: Parser) -> None:
    parser.add_argument("store", help="on which `pcdask surfaces` has been run")
    parser.add_argument("action", choices=_EDITS)
    parser.add_argument(
        "words",
        nargs="*",
        metavar="WORD",
        help="; ".join(f"{action} {words}" for action, words in _EDITS.items() if words),
    )


def edit(arguments: Namespace) -> None:
    from pcdask._store.store import Store
    from pcdask._structure.faults.reading import stored_faults

    action = arguments.action
    words = [word for each in arguments.words for word in each.split(",") if word]
    counts = {"split": 2, "rename": 2, "undo": 0, "history": 0}
    if len(words) != counts.get(action, len(words)) or (action == "split" and "=" not in words[1]):
        raise PcdaskError(f"Write it as: pcdask edit STORE {action} {_EDITS[action]}".strip() + ".")
    store = Store(Location.of(arguments.store))
    faults = stored_faults(store)
    if action == "history":
        print("\n".join(faults.history) or "There are no edits.")
    elif action == "undo":
        last = faults.history[-1:]
        faults.undo()
        print(f"Undone: {last[0]}")
    elif action == "split":
        axis, _, at = words[1].partition("=")
        first, second = faults.split(words[0], **{axis: at})
        print(f"Done: {faults.history[-1]}, into {first.name} and {second.name}")
    else:
        getattr(faults, action)(*words)
        print(f"Done: {faults.history[-1]}")


def adapt_flags(parser: Parser) -> None:
    from pcdask._networks.adapting import PARAMETERS

    parser.add_argument("store", help="a store with the amplitude, or any other input")
    parser.add_argument("picks", help="fault sticks or surfaces, as for `pcdask compare`")
    parser.add_argument("-o", "--output", required=True, metavar="MODEL.npz")
    add_parameters(parser, PARAMETERS)
    add_overwrite(parser)
    add_quiet(parser)


def adapt(arguments: Namespace) -> None:
    from pcdask._files.outputs import CommandFiles
    from pcdask._formats.opening import files_of, open_whole
    from pcdask._networks.adapting import PARAMETERS, check_model_path, tune_to_file
    from pcdask._report import Reporter

    options = resolve("adapt", PARAMETERS, given(arguments, PARAMETERS))
    picks = Location.of(arguments.picks)
    reads = [*files_of(Location.of(arguments.store)), picks]
    check_model_path(Location.of(arguments.output))
    target = CommandFiles(reads, arguments.overwrite).output(arguments.output)
    amplitude = open_whole(arguments.store, needed=("amplitude",)).to_dataset().amplitude
    print(tune_to_file([(amplitude, picks)], target, options, Reporter(arguments.quiet), reads))
