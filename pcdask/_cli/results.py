"""export, plot, view, lineaments and phase."""

import json
import sys
import threading
from argparse import Namespace
from contextlib import suppress
from typing import Any

from pcdask._cli.parser import (
    Parser,
    add_extraction,
    add_overwrite,
    add_parameters,
    extraction_of,
    given,
)
from pcdask._errors import PcdaskError
from pcdask._files.location import Location
from pcdask._files.outputs import CommandFiles, check_picture_path
from pcdask._parameters import integer


def export_flags(parser: Parser) -> None:
    parser.add_argument("store")
    parser.add_argument("variable")
    parser.add_argument("output", help="ends in .sgy or .zgy; or, for a map, in .tif or .txt")
    parser.add_argument("--ibm", action="store_true", help="write IBM floats instead of IEEE")
    parser.add_argument(
        "--bits",
        default=32,
        metavar="8|16|32",
        help="of each sample; fewer than 32 are whole numbers with one scale",
    )
    parser.add_argument(
        "--traces",
        choices=("source", "all", "live"),
        default="source",
        help="live: only live traces; all: fill the rectangle with traces flagged dead; "
        "source (default): fill it if the input was a full rectangle",
    )
    add_overwrite(parser)


def export(arguments: Namespace) -> None:
    from pcdask._formats.export import BITS, CubeOptions, export_with_retries, format_of
    from pcdask._report import Reporter

    style = CubeOptions(arguments.ibm, arguments.traces, BITS.kind.read("--bits", arguments.bits))
    format_of(Location.of(arguments.output), style)
    target = _files(arguments.store, arguments.overwrite).output(arguments.output)
    export_with_retries(arguments.store, arguments.variable, target, style, Reporter())
    print(target)


def _files(source: str, overwrite: bool = False) -> CommandFiles:
    from pcdask._formats.opening import files_of

    return CommandFiles(files_of(Location.of(source)), overwrite)


def make_product(
    kind: Any, arguments: Namespace, options: dict[str, Any], extraction: Any = None
) -> None:
    from pcdask._formats.opening import open_whole
    from pcdask._report import Reporter

    files = _files(arguments.store, arguments.overwrite)
    files.also_reads(extraction.files if extraction else ())
    product = kind.of(arguments.command, options, files)
    survey = open_whole(arguments.store, needed=product.variables)
    survey = extraction.of(survey) if extraction else survey
    product.check(survey)
    product.make(survey, Reporter())
    print("\n".join(map(str, product.files.values())))


def plot_flags(parser: Parser) -> None:
    from pcdask._view.pictures import PARAMETERS

    parser.add_argument("store", help="a store, or any other input")
    parser.add_argument("variables", nargs="*", help="one panel for each (default: all)")
    parser.add_argument("-o", "--output", required=True, metavar="PNG")
    add_parameters(parser, PARAMETERS[1:])
    add_overwrite(parser)
    add_extraction(parser)


def plot(arguments: Namespace) -> None:
    from pcdask._workflow.products import Plot

    options = given(arguments, Plot.parameters[1:]) | {
        "variables": ",".join(arguments.variables) or None,
        "path": arguments.output,
    }
    make_product(Plot, arguments, options, extraction_of(arguments))


def view_flags(parser: Parser) -> None:
    parser.add_argument("store", help="it may still be filling")
    parser.add_argument("--port", default=0, help="on 127.0.0.1 (default: a free one)")
    parser.add_argument(
        "--horizon", action="append", default=[], metavar="FILE", help="draw it; may be repeated"
    )
    parser.add_argument("--picks", metavar="FILE", help="your own fault sticks, to draw too")


def view(arguments: Namespace) -> None:
    from pcdask._view.viewer.server import view

    port = integer(0, 65535).read("--port", arguments.port)
    with (
        view(
            arguments.store, port=port, horizons=arguments.horizon, picks=arguments.picks
        ) as viewer,
        suppress(KeyboardInterrupt),
    ):
        print(viewer.url, flush=True)
        print("Open that address in a browser. Ctrl-C stops the viewer.", file=sys.stderr)
        threading.Event().wait()


def lineaments_flags(parser: Parser) -> None:
    from pcdask._workflow.products import Lineaments

    parser.add_argument("store")
    parser.add_argument("-o", "--output", required=True, metavar="FILE.geojson")
    parser.add_argument("--rose", metavar="PNG", help="also draw a rose diagram")
    add_parameters(parser, Lineaments.parameters)
    add_overwrite(parser)


def lineaments(arguments: Namespace) -> None:
    from pcdask._workflow.products import Lineaments

    options = given(arguments, Lineaments.parameters) | {
        "path": arguments.output,
        "rose": arguments.rose,
    }
    make_product(Lineaments, arguments, options)


def phase_flags(parser: Parser) -> None:
    from pcdask._workflow.products import ResidualPhase

    parser.add_argument("input", help="SEG-Y or a store")
    parser.add_argument("-o", "--output", metavar="PNG", help="draw the histogram")
    parser.add_argument("--json", action="store_true", help="print JSON, with the histogram")
    parser.add_argument("--inline", metavar="FIRST:LAST")
    parser.add_argument("--crossline", metavar="FIRST:LAST")
    add_parameters(parser, ResidualPhase.parameters)
    add_overwrite(parser)


def phase(arguments: Namespace) -> None:
    from pcdask._formats.opening import open_whole
    from pcdask._parameters import RANGE
    from pcdask._structure.residual_phase import residual_phase, why_no_estimate
    from pcdask._view.charts import phase_histogram
    from pcdask._view.pictures import save
    from pcdask._workflow.products import ResidualPhase

    options = given(arguments, ResidualPhase.parameters)
    name = options.pop("variable", "amplitude")
    picture = None
    if arguments.output:
        check_picture_path(Location.of(arguments.output))
        picture = _files(arguments.input, arguments.overwrite).output(arguments.output)
    survey = open_whole(arguments.input, needed=(name,))
    survey.refuse_outdated([name])
    lines = {
        dim: RANGE.read(f"--{dim}", text)
        for dim in ("inline", "crossline")
        if (text := getattr(arguments, dim))
    }
    estimate = residual_phase(survey.to_dataset()[name][survey.window(lines)], **options).compute()
    reason = why_no_estimate(estimate)
    if not (peaks := int(estimate.histogram.sum())):
        raise PcdaskError(reason)
    if picture:
        save(phase_histogram(estimate), picture)
    if arguments.json:
        found = {key: estimate[key].values.tolist() for key in estimate.variables}
        if reason:
            found |= {"residual_phase": None, "reason": reason}
        print(json.dumps(found | {"peaks": peaks}))
    elif reason:
        print(f"The residual phase has no estimate. {reason}")
    else:
        print(
            f"Residual phase: {float(estimate.residual_phase):.1f} degrees, from {peaks} peaks "
            f"(concentration {float(estimate.concentration):.2f} of 1)."
        )
