"""The commands and their flags. Only the command in hand is imported, so --help is quick."""

import argparse
import importlib
import re
from collections.abc import Iterable
from typing import Any, NoReturn

from pcdask._errors import dashed, unknown
from pcdask._formats.options import READ_PARAMETERS
from pcdask._parameters import FLAG, Parameter
from pcdask._version import __version__

# name: (home, summary). A home is a module with `<name>(arguments)` and `<name>_flags(parser)`.
# Where commands share those two, their name follows the module's.
_COMPUTE = "workflows.compute"
_PRODUCT = "workflows.product"
COMMANDS = {
    "run": (_COMPUTE, "compute attributes of a survey into a Zarr store"),
    "ingest": (_COMPUTE, "convert SEG-Y or another input to a store"),
    "extract": (_COMPUTE, "make a store of a horizon map, a layer or an arbitrary line"),
    "workflow": ("workflows", "carry out a workflow file"),
    "submit": ("workflows", "queue a workflow as a batch job"),
    "info": ("tools", "describe an input, and say how it would be read"),
    "status": ("tools", "show what a store's runs are doing, and each variable's progress"),
    "cancel": ("tools", "stop a store's runs, with their spares and workers"),
    "verify": ("verify", "check every value of a store against its checksums"),
    "attributes": ("tools", "list the attributes and their options"),
    "export": (_PRODUCT, "write a variable as SEG-Y, ZGY, GeoTIFF or text"),
    "plot": (_PRODUCT, "draw slices, horizon maps or arbitrary lines"),
    "plot3d": (_PRODUCT, "draw the faults in 3D, as one HTML file"),
    "report": (_PRODUCT, "write one HTML file about a store, for a colleague"),
    "view": ("tools", "step through slices and tune attributes in a browser"),
    "surfaces": (
        "workflows.product",
        "find named faults in a fault cube, choose some, and write them",
    ),
    "edit": ("tools", "merge, split, drop, keep or rename a store's faults, or undo that"),
    "polygons": (_PRODUCT, "map a store's faults on a horizon, as polygons"),
    "compare": (_PRODUCT, "compare a store's faults with an interpreter's picks"),
    "adapt": ("tools", "tune fault_probability to an interpreter's picks, and write the model"),
    "lineaments": (_PRODUCT, "trace a map into GeoJSON lines"),
    "phase": (_PRODUCT, "estimate the residual phase"),
    "demo": ("workflows", "make a faulted survey, find its faults and draw them"),
}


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
            file, _, shared = home.partition(".")
            module = importlib.import_module(f"pcdask._cli.{file}")
            command.set_defaults(command=name, handler=getattr(module, shared or name), typed=argv)
            getattr(module, f"{shared or name}_flags")(command)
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
    passed = ((p, value) for p, value in values if value not in (None, []))
    return {p.name: p.kind.read(dashed(p.name), value) for p, value in passed}


def add_reading(parser: Parser) -> None:
    add_parameters(
        parser.add_argument_group("overriding what is inferred about the input"), READ_PARAMETERS
    )


def add_overwrite(parser: Parser, what: str = "") -> None:
    parser.add_argument(
        "--overwrite",
        action="store_true",
        help=f"replace {what}a file that is not as pcdask wrote it",
    )


def add_quiet(parser: Parser) -> None:
    parser.add_argument("-q", "--quiet", action="store_true", help="print no progress")
