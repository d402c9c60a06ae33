"""plot3d and report."""

from argparse import Namespace
from typing import Any

from pcdask._cli.parser import Parser, add_overwrite, add_parameters, given
from pcdask._cli.results import make_product
from pcdask._workflow.fault_products import CHOOSING, KEEP, PLACES
from pcdask._workflow.page_products import Plot3D, Report


def _own(kind: Any) -> list[Any]:
    return [*(p for p in kind.parameters if p not in CHOOSING), *PLACES]


def _flags(parser: Parser, kind: Any) -> None:
    parser.add_argument("store", help="a store, or any other input")
    parser.add_argument("-o", "--output", required=True, metavar="FILE.html")
    parser.add_argument("--keep", action="append", metavar="COLUMN=RANGE", help=KEEP.help)
    add_parameters(parser, _own(kind))
    add_overwrite(parser)


def _make(kind: Any, arguments: Namespace) -> None:
    options = given(arguments, [KEEP, *_own(kind)])
    make_product(kind, arguments, options | {"path": arguments.output})


def plot3d_flags(parser: Parser) -> None:
    _flags(parser, Plot3D)


def plot3d(arguments: Namespace) -> None:
    _make(Plot3D, arguments)


def report_flags(parser: Parser) -> None:
    _flags(parser, Report)


def report(arguments: Namespace) -> None:
    _make(Report, arguments)
