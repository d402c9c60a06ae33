"""The commands and their flags. Only the command in hand is imported, so --help is quick."""

import argparse
import importlib
import re
from collections.abc import Iterable
from typing import Any, NoReturn

from pcdask._errors import dashed, unknown
from pcdask._files.system import in_this_folder
from pcdask._formats.options import READ_PARAMETERS
from pcdask._parameters import FLAG, Parameter
from pcdask._version import __version__

# name: (module, summary). The module has `<name>_flags(parser)` and `<name>(arguments)`.
COMMANDS = {
    "run": ("compute", "compute attributes of a survey into a Zarr store"),
    "ingest": ("compute", "convert SEG-Y or another input to a store"),
    "extract": ("compute", "make a store of a horizon map, a layer or an arbitrary line"),
    "workflow": ("workflows", "carry out a workflow file"),
    "submit": ("workflows", "queue a workflow as a batch job"),
    "info": ("inspect", "describe an input, and say how it would be read"),
    "status": ("runs", "show what a store's runs are doing, and each variable's progress"),
    "cancel": ("runs", "stop a store's runs, with their spares and workers"),
    "verify": ("verify", "check every value of a store against its checksums"),
    "attributes": ("inspect", "list the attributes and their options"),
    "export": ("results", "write a variable as SEG-Y, ZGY, GeoTIFF or text"),
    "plot": ("results", "draw slices, horizon maps or arbitrary lines"),
    "plot3d": ("pages", "draw the faults in 3D, as one HTML file"),
    "report": ("pages", "write one HTML file about a store, for a colleague"),
    "view": ("results", "step through slices and tune attributes in a browser"),
    "surfaces": ("surfaces", "find named faults in a fault cube, choose some, and write them"),
    "edit": ("surfaces", "merge, split, drop, keep or rename a store's faults, or undo that"),
    "polygons": ("surfaces", "map a store's faults on a horizon, as polygons"),
    "compare": ("picks", "compare a store's faults with an interpreter's picks"),
    "adapt": ("picks", "tune fault_probability to an interpreter's picks, and write the model"),
    "lineaments": ("results", "trace a map into GeoJSON lines"),
    "phase": ("results", "estimate the residual phase"),
    "demo": ("demo", "make a faulted survey, find its faults and draw them"),
}
STORED = "what other parameters, input or revisions made, and "  # for add_overwrite


class Parser(argparse.ArgumentParser):
    """An argument parser whose errors are one line, and whose flags cannot be abbreviated."""

    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so that --time -100:200 is a value

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}. See {self.prog} --help.\n")


def parse(argv: list[str]) -> argparse.Namespace:
    parser = Parser(
        prog="pcdask",
        description="Find faults in seismic data with phase congruency.",
        epilog="Start with: pcdask demo",
    )
    parser.add_argument("--version", action="version", version=f"pcdask {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    if argv and not argv[0].startswith("-") and argv[0] not in COMMANDS:
        raise unknown("command", argv[0], COMMANDS)
    for name, (home, summary) in COMMANDS.items():
        command = commands.add_parser(
            name, help=summary, description=f"{summary[0].upper()}{summary[1:]}."
        )
        if argv[:1] == [name]:
            module = importlib.import_module(f"pcdask._cli.{home}")
            getattr(module, f"{name}_flags")(command)
            command.set_defaults(command=name, handler=getattr(module, name), typed=argv)
            return command.parse_intermixed_args(argv[1:])
    return parser.parse_args(argv)


def add_parameters(group: Any, parameters: Iterable[Parameter]) -> None:
    for p in parameters:
        if p.kind is FLAG:
            group.add_argument(dashed(p.name), action="store_true", default=None, help=p.help)
        else:
            group.add_argument(
                dashed(p.name),
                metavar="VALUE",
                help=p.help + (f" (default {p.default})" if p.default else ""),
            )


def given(arguments: argparse.Namespace, parameters: Iterable[Parameter]) -> dict[str, Any]:
    """The checked values of those flags that were passed."""
    values = ((p, getattr(arguments, p.name)) for p in parameters)
    return {p.name: p.kind.read(dashed(p.name), value) for p, value in values if value is not None}


def add_reading(parser: Parser) -> None:
    add_parameters(
        parser.add_argument_group("overriding what is inferred about the input"), READ_PARAMETERS
    )


def add_cluster(parser: Parser, plans: bool = True) -> None:
    group = parser.add_argument_group("where to run")
    group.add_argument(
        "--workers", metavar="N", help="processes on this machine (default: one for each core)"
    )
    group.add_argument("--memory-limit", metavar="SIZE", help="for each of them, such as 2GB")
    group.add_argument("--cluster", metavar="FILE", help="a cluster file; see cluster_configs/")
    group.add_argument(
        "--scheduler", metavar="ADDRESS", help="a running scheduler, or its scheduler file"
    )
    group.add_argument("--report", metavar="FILE.html", help="save Dask's performance report")
    add_overwrite(parser, STORED)
    if plans:
        parser.add_argument("--dry-run", action="store_true", help="print the plan and stop")
    parser.add_argument("-q", "--quiet", action="store_true", help="print no progress")


def cluster_of(
    arguments: argparse.Namespace, files: Any, threads_will_do: bool = False
) -> tuple[Any, Any]:
    """The cluster that `add_cluster`'s flags name, and the reporter that it prints to.

    `files` are the command's, which its report and its cluster file join.
    """
    from pcdask._cluster.config import choose_cluster
    from pcdask._report import Reporter

    reporter = Reporter(arguments.quiet)
    flags = ("workers", "memory_limit", "cluster", "scheduler", "report")
    chosen = {name: getattr(arguments, name) for name in flags}
    cluster = choose_cluster(reporter, **chosen, threads_will_do=threads_will_do, files=files)
    return cluster, reporter


def add_overwrite(parser: Parser, what: str = "") -> None:
    parser.add_argument(
        "--overwrite",
        action="store_true",
        help=f"replace {what}a file that is not as pcdask wrote it",
    )


def command_line(arguments: argparse.Namespace) -> str:
    """What repeats this command from any folder."""
    return in_this_folder(["pcdask", *arguments.typed])


def add_extraction(parser: Parser) -> None:
    from pcdask._structure.horizons.extraction import HORIZON_PARAMETERS
    from pcdask._structure.horizons.sampling import LINE_COORDINATES

    group = parser.add_argument_group("a horizon or an arbitrary line")
    group.add_argument(
        "--horizon", metavar="FILE", help="a table of picks, or a ZMAP, Irap or CPS-3 grid"
    )
    add_parameters(group, HORIZON_PARAMETERS)
    group.add_argument(
        "--line", metavar="A,B", nargs="+", help="the points of a polyline, or a file of them"
    )
    add_parameters(group, [LINE_COORDINATES])


def extraction_of(arguments: argparse.Namespace, variables: Any = None) -> Any:
    from pcdask._errors import PcdaskError
    from pcdask._files.location import Location
    from pcdask._structure.horizons.extraction import HORIZON_PARAMETERS, Extraction
    from pcdask._structure.horizons.sampling import LINE_COORDINATES

    on_horizon = given(arguments, HORIZON_PARAMETERS)
    on_line = given(arguments, [LINE_COORDINATES])
    if arguments.horizon and arguments.line:
        raise PcdaskError("Give either --horizon or --line, not both.")
    for options, owner in ((on_horizon, "horizon"), (on_line, "line")):
        if options and not getattr(arguments, owner):
            raise PcdaskError(f"{dashed(next(iter(options)))} goes with --{owner}.")
    if arguments.horizon:
        return Extraction.on_horizon(arguments.horizon, on_horizon | {"variables": variables})
    if not arguments.line:
        return None
    is_file = len(arguments.line) == 1 and not re.fullmatch(r"[-+\d.,eE\s]+", arguments.line[0])
    points = Location.of(arguments.line[0]) if is_file else " ".join(arguments.line)
    return Extraction.on_line(points, on_line | {"variables": variables})
