"""run, ingest and extract."""

from argparse import Namespace
from collections.abc import Iterator
from typing import Any

from pcdask._cli.parser import (
    Parser,
    add_cluster,
    add_extraction,
    add_parameters,
    add_reading,
    cluster_of,
    command_line,
    extraction_of,
    given,
)
from pcdask._errors import PcdaskError, in_callers_words
from pcdask._files.location import Location
from pcdask._files.outputs import CommandFiles
from pcdask._formats.options import READ_PARAMETERS
from pcdask._structure.horizons.options import FILE_PARAMETERS, LEVEL_PARAMETERS

MAIN_ATTRIBUTES = "pc,monogenic_pc,coherence,fusion"
_AXES = ("inline", "crossline", "time", "depth", "trace", "x", "y")


def _common_flags(parser: Parser) -> Any:
    """Returns the group of the zone's flags."""
    parser.add_argument("input", help="SEG-Y, a store, .npy or a grid; a path or a URL")
    parser.add_argument("output", help="the Zarr store to write or resume")
    parser.add_argument(
        "more",
        nargs="*",
        metavar="...",
        help="with several inputs, end with a folder or with a path such as 'out/{input}.zarr'",
    )
    group = parser.add_argument_group("selecting a part (inclusive; either end may be left out)")
    for axis in _AXES:
        group.add_argument(f"--{axis}", metavar="FIRST:LAST")
    zone = parser.add_argument_group("a zone of interest")
    zone.add_argument("--top", metavar="HORIZON", help="a horizon's file, or a number")
    zone.add_argument("--base", metavar="HORIZON", help="the same")
    zone.add_argument("--polygon", metavar="FILE", help="text, ZMAP, GeoJSON or a GIS file")
    add_parameters(zone, LEVEL_PARAMETERS)
    add_cluster(parser)
    add_reading(parser)
    return zone


def ingest_flags(parser: Parser) -> None:
    add_parameters(_common_flags(parser), FILE_PARAMETERS)


def _attribute_flags(parser: Parser, default: str) -> None:
    parser.add_argument(
        "-a",
        "--attributes",
        action="append",
        metavar="NAMES",
        help=f"as `pcdask attributes` lists them (default: {default}); NAME=pc stores pc as NAME",
    )
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="ATTRIBUTE.OPTION=VALUE",
        help="such as pc.scales=5 or pc.source=coherence",
    )


def run_flags(parser: Parser) -> None:
    _attribute_flags(parser, MAIN_ATTRIBUTES)
    ingest_flags(parser)


def extract_flags(parser: Parser) -> None:
    from pcdask._structure.horizons.sampling import SLICES

    parser.add_argument(
        "-v", "--variables", metavar="NAMES", help="the variables to extract (default: all)"
    )
    _attribute_flags(parser, "none")
    add_extraction(parser)
    add_parameters(_common_flags(parser), [SLICES])


def _carry_out(
    arguments: Namespace,
    attributes: list[str],
    interval: dict[str, Any],
    threads_will_do: bool,
    extraction: Any = None,
) -> None:
    from pcdask._pipeline.batch import Batch
    from pcdask._pipeline.driver import Driver
    from pcdask._pipeline.job import Job
    from pcdask._pipeline.planning.plan import Plan
    from pcdask._report import Reporter
    from pcdask._runs.journal import Journal

    parameters = {}
    for assignment in getattr(arguments, "set", []):
        key, equals, value = assignment.partition("=")
        if not equals:
            raise PcdaskError(f"--set {assignment} has no value. Write it as pc.scales=5.")
        parameters[key.strip()] = value.strip()
    selection = {axis: getattr(arguments, axis) for axis in _AXES}
    read = given(arguments, READ_PARAMETERS)
    *inputs, output = map(Location.of, [arguments.input, arguments.output, *arguments.more])
    job = Job.of(
        inputs[0],
        output,
        attributes,
        parameters,
        selection,
        read,
        arguments.overwrite,
        extraction,
        zone={"polygon": arguments.polygon} | interval,
    )
    batch = Batch.of(inputs, output)
    jobs = batch.jobs(job)
    paths = (path for each in jobs.values() for path in (*each.reads, each.output))
    cluster, reporter = cluster_of(arguments, CommandFiles(paths, job.overwrite), threads_will_do)

    def describe(plan: Plan) -> str:
        notes = plan.notes if job.zone else []
        return in_callers_words("\n".join([*notes, plan.describe()]))

    def plan(name: str) -> Iterator[str]:
        return Driver(jobs[name], cluster, reporter).preview(describe)

    def carry_out(name: str, own: Reporter, journal: Journal) -> str:
        with cluster:
            outcome = Driver(jobs[name], cluster, own).run(journal)
        return f"{jobs[name].output}: {', '.join(outcome.variables)}"

    if arguments.dry_run:
        with cluster:
            for text in batch.plans(plan):
                print(text)
    else:
        journal = Journal(batch.folder, reporter, command_line(arguments))
        print("\n".join(batch.run(cluster, reporter, journal, carry_out).values()))


def _interval(arguments: Namespace) -> dict[str, Any]:
    options = given(arguments, (*LEVEL_PARAMETERS, *FILE_PARAMETERS))
    return {"top": arguments.top, "base": arguments.base} | options


def run(arguments: Namespace) -> None:
    _carry_out(
        arguments,
        arguments.attributes or [MAIN_ATTRIBUTES],
        _interval(arguments),
        threads_will_do=False,
    )


def ingest(arguments: Namespace) -> None:
    _carry_out(arguments, ["amplitude"], _interval(arguments), threads_will_do=True)


def extract(arguments: Namespace) -> None:
    """Here a top and a base are what is extracted, and only a polygon makes a zone."""
    from pcdask._structure.horizons.extraction import Extraction
    from pcdask._structure.horizons.sampling import SLICES, WINDOW_PARAMETERS

    options = given(arguments, [SLICES, *LEVEL_PARAMETERS])
    if arguments.top is None and arguments.base is None and not options:
        extraction = extraction_of(arguments, arguments.variables)
    elif arguments.horizon or arguments.line:
        raise PcdaskError("Give only one of --horizon, --line, or --top with --base.")
    else:
        options |= given(arguments, WINDOW_PARAMETERS) | {"variables": arguments.variables}
        extraction = Extraction.between(_interval(arguments) | options)
    if extraction is None:
        raise PcdaskError(
            "Say what to extract with --horizon FILE, --line A,B A,B, or --top and --base."
        )
    _carry_out(arguments, arguments.attributes or [], {}, True, extraction)
