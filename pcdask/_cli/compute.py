"""run, ingest and extract."""

from argparse import Namespace
from typing import Any

from pcdask._cli.parser import (
    Parser,
    add_cluster,
    add_extraction,
    add_reading,
    cluster_of,
    command_line,
    extraction_of,
    given,
)
from pcdask._errors import PcdaskError
from pcdask._files.outputs import CommandFiles
from pcdask._formats.options import READ_PARAMETERS

MAIN_ATTRIBUTES = "pc,monogenic_pc,coherence,fusion"
_AXES = ("inline", "crossline", "time", "depth", "trace", "x", "y")


def ingest_flags(parser: Parser) -> None:
    parser.add_argument("input", help="SEG-Y, a store, .npy or a grid; a path or a URL")
    parser.add_argument("output", help="the Zarr store to write or resume")
    group = parser.add_argument_group("selecting a part (inclusive; either end may be left out)")
    for axis in _AXES:
        group.add_argument(f"--{axis}", metavar="FIRST:LAST")
    add_cluster(parser)
    add_reading(parser)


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
    parser.add_argument(
        "-v", "--variables", metavar="NAMES", help="the variables to extract (default: all)"
    )
    _attribute_flags(parser, "none")
    add_extraction(parser)
    ingest_flags(parser)


def _carry_out(
    arguments: Namespace, attributes: list[str], threads_will_do: bool, extraction: Any = None
) -> None:
    from pcdask._pipeline.driver import Driver
    from pcdask._pipeline.job import Job
    from pcdask._runs.journal import Journal

    parameters = {}
    for assignment in getattr(arguments, "set", []):
        key, equals, value = assignment.partition("=")
        if not equals:
            raise PcdaskError(f"--set {assignment} has no value. Write it as pc.scales=5.")
        parameters[key.strip()] = value.strip()
    selection = {axis: getattr(arguments, axis) for axis in _AXES}
    read = given(arguments, READ_PARAMETERS)
    job = Job.of(
        arguments.input,
        arguments.output,
        attributes,
        parameters,
        selection,
        read,
        arguments.overwrite,
        extraction,
    )
    files = CommandFiles([*job.reads, job.output], arguments.overwrite)
    cluster, reporter = cluster_of(arguments, files, threads_will_do)
    if arguments.dry_run:
        with cluster:
            driver = Driver(job, cluster, reporter)
            driver.check_reuse()
            print(driver.plan().describe())
        return
    with Journal(job.output, reporter, command_line(arguments)) as journal, cluster:
        outcome = Driver(job, cluster, reporter).run(journal)
        print(f"{job.output}: {', '.join(outcome.variables)}")


def run(arguments: Namespace) -> None:
    _carry_out(arguments, arguments.attributes or [MAIN_ATTRIBUTES], threads_will_do=False)


def ingest(arguments: Namespace) -> None:
    _carry_out(arguments, ["amplitude"], threads_will_do=True)


def extract(arguments: Namespace) -> None:
    extraction = extraction_of(arguments, arguments.variables)
    if extraction is None:
        raise PcdaskError("Say what to extract with --horizon FILE or --line A,B A,B.")
    _carry_out(arguments, arguments.attributes or [], True, extraction)
