"""surfaces, polygons and edit."""

from argparse import Namespace
from typing import Any

from pcdask._cli.parser import Parser, add_cluster, add_parameters, cluster_of, command_line, given
from pcdask._errors import PcdaskError
from pcdask._files.location import Location
from pcdask._files.outputs import CommandFiles

_AXES = ("inline", "crossline", "time", "depth", "trace")
_EDITS = {
    "merge": "FAULT FAULT ...",
    "split": "FAULT inline=N, or crossline=N, time=N or depth=N",
    "drop": "FAULT ...",
    "keep": "FAULT ...",
    "rename": "FAULT NAME",
    "undo": "",
    "history": "",
}


def _add_choosing(parser: Parser) -> None:
    from pcdask._workflow.fault_products import KEEP, PLACES

    group = parser.add_argument_group(
        "choosing faults (one that reaches into a place is kept whole)"
    )
    group.add_argument("--keep", action="append", metavar="COLUMN=RANGE", help=KEEP.help)
    for axis in _AXES:
        group.add_argument(f"--{axis}", metavar="FIRST:LAST")
    add_parameters(group, PLACES)


def _choosing(arguments: Namespace) -> dict[str, Any]:
    from pcdask._workflow.fault_products import KEEP, PLACES

    window = {axis: text for axis in _AXES if (text := getattr(arguments, axis))}
    return given(arguments, (KEEP, *PLACES)) | ({"window": window} if window else {})


def _make(arguments: Namespace, products: list[Any], search: Any, files: CommandFiles) -> None:
    from dataclasses import replace

    from pcdask._pipeline.driver import derive
    from pcdask._pipeline.job import Job
    from pcdask._runs.journal import Journal
    from pcdask._store.derived import Wanted
    from pcdask._structure.faults.stored import StoredFaults

    job = Job.of(arguments.store, arguments.store, overwrite=arguments.overwrite)
    cluster, reporter = cluster_of(arguments, files, threads_will_do=True)
    with Journal(job.output, reporter, command_line(arguments)) as journal, cluster:
        job = replace(job, derived=[Wanted(StoredFaults, search)])
        faults = derive(job, cluster, reporter, journal).derived[0]()
    for product in products:
        product.write(faults, reporter)
    print("\n".join(str(file) for product in products for file in product.files.values()))


def surfaces_flags(parser: Parser) -> None:
    from pcdask._structure.faults.fault import SPACING, STICKS
    from pcdask._structure.faults.options import SEARCHING

    parser.add_argument("store", help="a store, which keeps the faults; or any other input")
    parser.add_argument(
        "-o",
        "--output",
        required=True,
        action="append",
        metavar="FILE",
        help=".txt for fault sticks, .ts for GOCAD surfaces, .csv for a table; may be repeated. "
        "With {name} in it, each fault gets a file",
    )
    parser.add_argument("--rose", metavar="PNG", help="also draw a rose diagram")
    add_parameters(parser, (*SEARCHING, SPACING, STICKS))
    _add_choosing(parser)
    add_cluster(parser, plans=False)


def surfaces(arguments: Namespace) -> None:
    from pcdask._structure.faults.fault import SPACING, STICKS
    from pcdask._structure.faults.options import SEARCHING
    from pcdask._workflow.fault_products import Surfaces

    store = Location.of(arguments.store)
    options = given(arguments, (*SEARCHING, SPACING, STICKS)) | _choosing(arguments)
    files = CommandFiles([store], arguments.overwrite)
    paths = list(dict.fromkeys(arguments.output))
    roses = [arguments.rose, *[None] * len(paths)]
    products = [
        Surfaces.of("surfaces", options | {"path": path, "rose": rose}, files)
        for path, rose in zip(paths, roses, strict=False)
    ]
    _make(arguments, products, products[0].search, files)


def polygons_flags(parser: Parser) -> None:
    from pcdask._workflow.fault_products import CHOOSING, Polygons

    parser.add_argument("store", help="its faults are found first, if it keeps none")
    parser.add_argument(
        "-o", "--output", required=True, metavar="FILE", help=".gpkg, .shp, .geojson, .zmap or .xyz"
    )
    parser.add_argument(
        "--horizon", required=True, metavar="FILE", help=Polygons.parameters[0].help
    )
    parser.add_argument("--plot", metavar="PNG", help="draw them on the horizon's map")
    parser.add_argument("--density", metavar="FILE", help="a map of fault density, as .tif or .txt")
    parser.add_argument("--distance", metavar="FILE", help="a map of the distance to a fault")
    add_parameters(parser, [p for p in Polygons.parameters[1:] if p not in CHOOSING])
    _add_choosing(parser)
    add_cluster(parser, plans=False)


def polygons(arguments: Namespace) -> None:
    from pcdask._workflow.fault_products import CHOOSING, Polygons

    store = Location.of(arguments.store)
    options = given(arguments, [p for p in Polygons.parameters if p not in CHOOSING])
    options |= {key: getattr(arguments, key) for key in Polygons.file_keys[1:]}
    files = CommandFiles([store], arguments.overwrite)
    product = Polygons.of(
        "polygons", options | _choosing(arguments) | {"path": arguments.output}, files
    )
    _make(arguments, [product], {}, files)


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
