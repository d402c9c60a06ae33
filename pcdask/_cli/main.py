"""The commands and their entry point. Every failure becomes one message and an exit status."""

import argparse
import gc
import importlib
import io
import os
import re
import signal
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterable, Sequence
from typing import Any, NoReturn

from pcdask._cluster.processes import preload_workers
from pcdask._errors import PcdaskWarning, dashed, naming_flags, unknown
from pcdask._files.failures import RESUME, explain
from pcdask._files.location import Location, redact
from pcdask._formats.options import READ_PARAMETERS
from pcdask._parameters import FLAG, Parameter
from pcdask._version import __version__

_COMPUTE = "workflows.compute"
_PRODUCT = "workflows.product"
_WITHOUT_LOCAL_WORKERS = ("--cluster", "--scheduler", "--dry-run", "--help", "-h")
# name: (home, summary). A home is a module with `<name>(arguments)` and `<name>_flags(parser)`, or
# names the pair that several commands share. Only the home in hand is imported, so --help is quick.
COMMANDS = {
    "run": (_COMPUTE, "compute attributes of a survey into a Zarr store"),
    "ingest": (_COMPUTE, "convert SEG-Y or another input to a store"),
    "extract": (_COMPUTE, "make a store of a horizon map, a layer or an arbitrary line"),
    "workflow": ("workflows", "carry out a workflow file"),
    "submit": ("workflows", "queue a workflow as a batch job"),
    "info": ("tools", "describe an input, and say how it would be read"),
    "status": ("tools", "show what a store's runs are doing, and each variable's progress"),
    "cancel": ("tools", "stop a store's runs, with their spares and workers"),
    "verify": ("tools", "check every value of a store against its checksums"),
    "attributes": ("tools", "list the attributes and their options"),
    "export": (_PRODUCT, "write a variable as SEG-Y, ZGY, GeoTIFF or text"),
    "plot": (_PRODUCT, "draw slices, horizon maps or arbitrary lines"),
    "plot3d": (_PRODUCT, "draw the faults in 3D, as one HTML file"),
    "report": (_PRODUCT, "write one HTML file about a store, for a colleague"),
    "view": ("tools", "step through slices, track horizons and review faults in a browser"),
    "surfaces": (_PRODUCT, "find named faults in a fault cube, choose some, and write them"),
    "edit": ("tools", "merge, split, drop, keep, accept or rename a store's faults, or undo that"),
    "track": (_PRODUCT, "track horizons from seeds, keep them in the store, and write them"),
    "polygons": (_PRODUCT, "map a store's faults on a horizon, as polygons"),
    "wells": (_PRODUCT, "find where wells cross a store's faults, and draw a section along each"),
    "compare": (_PRODUCT, "compare a store's faults with an interpreter's picks"),
    "adapt": ("tools", "tune fault_probability to an interpreter's picks, and write the model"),
    "lineaments": (_PRODUCT, "trace a map's ridges into lines, for a GIS"),
    "outlines": (_PRODUCT, "outline a map's closed features, such as pockmarks"),
    "phase": (_PRODUCT, "estimate the residual phase"),
    "demo": ("workflows", "make a faulted survey, find its faults and draw them"),
}

# A queue ends a job with one of these. Leaving by the usual way cancels the workers' jobs.
_STOPS = [
    getattr(signal, name) for name in ("SIGTERM", "SIGUSR2", "SIGHUP") if hasattr(signal, name)
]


class Parser(argparse.ArgumentParser):
    """An argument parser whose errors are one line, and whose flags cannot be abbreviated."""

    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so that --time -100:200 is a value

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}. See {self.prog} --help.\n")


def parse(argv: list[str]) -> Namespace:
    parser = Parser(
        prog="pcdask",
        description="Find faults and edges in large surveys: phase congruency and fusion on Dask.",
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
        text = p.help.replace("%", "%%")  # argparse formats it
        if p.kind is FLAG:
            group.add_argument(dashed(p.name), action="store_true", default=None, help=text)
        else:
            default = f" (default {p.default})" if p.default else ""
            group.add_argument(dashed(p.name), metavar="VALUE", help=text + default)


def given(arguments: Namespace, parameters: Iterable[Parameter]) -> dict[str, Any]:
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


def _show_warning(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
    if issubclass(category, PcdaskWarning) or os.environ.get("PCDASK_DEBUG"):
        print(f"Warning: {redact(str(message))}", file=sys.stderr)


def _preload_any_workers(words: list[str]) -> None:
    """It guesses from the words alone, since parsing some commands imports Dask, which is late."""
    command, first = [*words, "", ""][:2]
    if any(word.partition("=")[0] in _WITHOUT_LOCAL_WORKERS for word in words):
        return
    if command == "run":
        preload_workers()
    elif command == "workflow" and os.path.isfile(first):
        from pcdask._files.yamlfile import read_yaml

        if "attributes" in read_yaml(Location.of(first)):
            preload_workers()
    elif command == "surfaces" and os.path.isdir(first) and not os.path.exists(f"{first}/fault_id"):
        preload_workers(
            "pcdask._pipeline.stages.derived", "pcdask._structure.faults.finding.search"
        )


def _open_closed_streams() -> None:
    """Or the next file to be opened would get a stream's number, and all that is printed to it."""
    for name, mode in (("stdin", "r"), ("stdout", "w"), ("stderr", "w")):
        if getattr(sys, name) is None:
            stream = open(os.devnull, mode, encoding="utf-8")  # noqa: SIM115
            os.set_inheritable(stream.fileno(), True)
            setattr(sys, name, stream)


@naming_flags()
def main(argv: Sequence[str] | None = None) -> int:
    _open_closed_streams()
    stops = (stop for stop in _STOPS if signal.getsignal(stop) != signal.SIG_IGN)  # as by nohup
    previous = {stop: signal.signal(stop, signal.default_int_handler) for stop in stops}
    gc.set_threshold(50_000)  # collecting while the libraries load costs a quarter of the start
    if isinstance(sys.stdout, io.TextIOWrapper):  # a pipe on Windows lacks most letters
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", PcdaskWarning)
            warnings.showwarning = _show_warning
            if argv is None:
                _preload_any_workers(sys.argv[1:])
            arguments = parse(sys.argv[1:] if argv is None else list(argv))
            arguments.handler(arguments)
            sys.stdout.flush()
    except KeyboardInterrupt:
        print(f"\npcdask: interrupted. {RESUME}", file=sys.stderr)
        return 130
    except BrokenPipeError:  # such as `pcdask info FILE | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        if os.environ.get("PCDASK_DEBUG"):
            raise
        print(f"pcdask: error: {explain(error)}", file=sys.stderr)
        return 1
    finally:
        for stop, handler in previous.items():
            signal.signal(stop, handler)
        if argv is None:
            gc.freeze()  # nor need they be collected on the way out
    return 0
