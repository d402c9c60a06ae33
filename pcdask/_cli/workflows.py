"""The commands whose flags become a workflow.

Their imports wait for the parsed flags, since Dask must not load before its workers are set up.
"""

import re
import shlex
from argparse import SUPPRESS, Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pcdask._cli.main import Parser, add_overwrite, add_parameters, add_quiet, add_reading, given
from pcdask._device.choosing import DEVICE
from pcdask._engine.rounding import KEEP_BITS
from pcdask._errors import PcdaskError, dashed
from pcdask._files.location import Location
from pcdask._files.outputs import CommandFiles
from pcdask._files.system import in_this_folder
from pcdask._formats.options import READ_PARAMETERS
from pcdask._structure.horizons.options import FILE_PARAMETERS, LEVEL_PARAMETERS
from pcdask._workflow import MAIN_ATTRIBUTES

if TYPE_CHECKING:
    from pcdask._runs.record import Run
    from pcdask._workflow.workflow import Workflow

# command: its product's key in a workflow file, and then the options that are typed with no flag
_PRODUCTS = {
    "export": ("exports", "variable", "path"),
    "plot": ("pictures", "variables"),
    "plot3d": ("plot3d",),
    "report": ("report",),
    "surfaces": ("surfaces",),
    "track": ("horizons",),
    "polygons": ("polygons",),
    "wells": ("wells", "wells"),
    "compare": ("compare", "picks"),
    "lineaments": ("lineaments",),
    "outlines": ("outlines",),
    "phase": ("residual_phase",),
}
_ON_PLANES = ("plot", "lineaments", "outlines")  # these take a horizon
_CUBE_AXES = ("inline", "crossline", "time", "depth", "trace")
_AXES = (*_CUBE_AXES, "x", "y")
_WHERE = ("workers", "memory_limit", "cluster", "scheduler", "report")
_STORED = "what other parameters, input or revisions made, and "


def _carry_out(arguments: Namespace, flow: "Workflow", submitted: "Run | None" = None) -> None:
    """Print a workflow's plan, or run it and print what it made."""
    from pcdask._cluster.config import choose_cluster
    from pcdask._report import Reporter
    from pcdask._runs.journal import Journal

    flags = vars(arguments)  # a command has only those that can matter to it
    reporter = Reporter(flags.get("quiet", False))
    where = {name: flags.get(name) for name in _WHERE}
    cluster = choose_cluster(reporter, flow.files, **where, threads_will_do=flow.threads_will_do)
    if flags.get("dry_run"):
        with cluster:
            for text in flow.plans(cluster, reporter):
                print(text)
        return
    command = in_this_folder(["pcdask", *arguments.typed])
    results = flow.run(cluster, reporter, Journal(flow.output, reporter, command, submitted))
    for name, (lines, findings) in results.items():
        if "json" in flags:  # the command's one finding is its answer
            print(findings[0].json if arguments.json else findings[0].text)
            continue
        for finding in findings:
            reporter.say(f"{name}: {finding.text}" if name else finding.text)
        for line in lines:
            print(line)


def _add_cluster(parser: Parser, plans: bool = True) -> None:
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
    add_overwrite(parser, _STORED)
    if plans:
        parser.add_argument("--dry-run", action="store_true", help="print the plan and stop")
    add_quiet(parser)


def _add_ranges(group: Any, axes: Sequence[str]) -> None:
    for axis in axes:
        group.add_argument(f"--{axis}", metavar="FIRST:LAST")


def _texts(arguments: Namespace, names: Sequence[str]) -> dict[str, Any]:
    return {name: text for name in names if (text := getattr(arguments, name)) is not None}


def _add_extraction(parser: Parser) -> None:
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


def _extractions(arguments: Namespace, variables: str | None = None) -> dict[str, dict[str, Any]]:
    """A horizon, a line, and the layer that `extract` takes between a top and a base."""
    from pcdask._structure.horizons.extraction import HORIZON_PARAMETERS
    from pcdask._structure.horizons.sampling import LINE_COORDINATES, SLICES

    found = {}
    on_horizon = given(arguments, HORIZON_PARAMETERS)
    on_line = given(arguments, [LINE_COORDINATES])
    if arguments.command == "extract":
        between = _levels(arguments) | given(arguments, [SLICES])
        if between:
            found["between"] = between | on_horizon
    if arguments.horizon:
        found["horizon"] = on_horizon | {"file": arguments.horizon}
    if arguments.line:
        text = " ".join(arguments.line)
        is_file = len(arguments.line) == 1 and not re.fullmatch(r"[-+\d.,eE\s]+", text)
        found["line"] = on_line | {"file" if is_file else "points": text}
    for options, owner in ((on_horizon, "horizon"), (on_line, "line")):
        if options and not found.keys() & {owner, "between"}:
            raise PcdaskError(f"{dashed(next(iter(options)))} goes with --{owner}.")
    return {key: options | {"variables": variables} for key, options in found.items()}


def compute_flags(parser: Parser) -> None:
    """Those of run, ingest and extract."""
    command = parser.get_default("command")
    parser.add_argument("input", help="SEG-Y, a store, .npy or a grid; a path or a URL")
    parser.add_argument("output", help="the Zarr store to write or resume")
    parser.add_argument(
        "more",
        nargs="*",
        metavar="...",
        help="with several inputs, end with a folder or with a path such as 'out/{input}.zarr'",
    )
    if command == "ingest":
        parser.set_defaults(attributes=["amplitude"], set=[])
    else:
        usual = ",".join(MAIN_ATTRIBUTES) if command == "run" else "none"
        parser.add_argument(
            "-a",
            "--attributes",
            action="append",
            metavar="NAMES",
            help=f"as `pcdask attributes` lists them (default: {usual}); NAME=pc stores pc as NAME",
        )
        parser.add_argument(
            "--set",
            action="append",
            default=[],
            metavar="ATTRIBUTE.OPTION=VALUE",
            help="such as pc.scales=5 or pc.source=coherence",
        )
        add_parameters(parser, (DEVICE, KEEP_BITS))
    part = parser.add_argument_group("selecting a part (inclusive; either end may be left out)")
    _add_ranges(part, _AXES)
    zone = parser.add_argument_group("a zone of interest")
    zone.add_argument("--top", metavar="HORIZON", help="a horizon's file, or a number")
    zone.add_argument("--base", metavar="HORIZON", help="the same")
    zone.add_argument("--polygon", metavar="FILE", help="text, ZMAP, GeoJSON or a GIS file")
    add_parameters(zone, LEVEL_PARAMETERS)
    if command == "extract":
        from pcdask._structure.horizons.sampling import SLICES

        parser.add_argument(
            "-v", "--variables", metavar="NAMES", help="the variables to extract (default: all)"
        )
        add_parameters(zone, [SLICES])
        _add_extraction(parser)
    else:
        add_parameters(zone, FILE_PARAMETERS)
    _add_cluster(parser)
    add_reading(parser)


def _levels(arguments: Namespace) -> dict[str, Any]:
    return _texts(arguments, ("top", "base")) | given(arguments, LEVEL_PARAMETERS)


def compute(arguments: Namespace) -> None:
    from pcdask._workflow.work import Settings
    from pcdask._workflow.workflow import Workflow

    parameters = {}
    for assignment in arguments.set:
        key, equals, value = assignment.partition("=")
        if not equals:
            raise PcdaskError(f"--set {assignment} has no value. Write it as pc.scales=5.")
        parameters[key.strip()] = value.strip()
    zone = {"polygon": arguments.polygon}
    if arguments.command == "extract":  # a top and a base are what is extracted, and no zone
        attributes = arguments.attributes or ()
        extractions = _extractions(arguments, arguments.variables)
        if not extractions:
            raise PcdaskError(
                "Say what to extract with --horizon FILE, --line A,B A,B, or --top and --base."
            )
    else:
        attributes = arguments.attributes or MAIN_ATTRIBUTES
        extractions = {}
        zone |= _levels(arguments) | given(arguments, FILE_PARAMETERS)
    read = given(arguments, READ_PARAMETERS)
    computing = {name: vars(arguments).get(name) for name in (DEVICE.name, KEEP_BITS.name)}
    selection = _texts(arguments, _AXES)
    settings = Settings(attributes, parameters, selection, read, zone, extractions, computing)
    *inputs, output = map(Location.of, [arguments.input, arguments.output, *arguments.more])
    input = inputs if arguments.more else inputs[0]
    files = CommandFiles(overwrite=arguments.overwrite)
    _carry_out(arguments, Workflow(input, output, settings, (), files))


def product_flags(parser: Parser) -> None:
    """A flag for each of the product's options, by the same name."""
    from pcdask._workflow.products import File, product_class

    command = parser.get_default("command")
    key, *positional = _PRODUCTS[command]
    kind = product_class(key)
    options = {parameter.name: parameter for parameter in kind.parameters}
    parser.add_argument("input", help="a store, or any other input")
    for name in positional:
        count = {"variables": "*", "wells": "+"}.get(name)
        parser.add_argument(name, nargs=count, help=options.pop(name).help)
    for name, option in options.items():
        if name == "keep":
            parser.add_argument("--keep", action="append", metavar="COLUMN=RANGE", help=option.help)
        elif name == "window" and "keep" in options:
            if kind.derived_kind:  # a page has these flags for its planes
                _add_ranges(parser.add_argument_group(option.help), _CUBE_AXES)
        elif isinstance(option, File):
            is_repeated = option.kind.is_repeated or (command, name) == ("surfaces", "path")
            parser.add_argument(
                *(("-o", "--output") if name == "path" else [dashed(name)]),
                dest=name,
                action="append" if is_repeated else "store",
                required=bool(option.needed_as),
                metavar="FILE",
                help=option.help,
            )
        else:
            add_parameters(parser, [option])
    if kind.has_finding:
        parser.add_argument("--json", action="store_true", help="print JSON")
    if command in _ON_PLANES:
        _add_extraction(parser)
    if kind.derived_kind:
        _add_cluster(parser, plans=False)
    else:
        add_overwrite(parser)


def product(arguments: Namespace) -> None:
    from pcdask._workflow.products import product_class
    from pcdask._workflow.work import Settings
    from pcdask._workflow.workflow import Workflow

    key = _PRODUCTS[arguments.command][0]
    kind = product_class(key)
    own = [each for each in kind.parameters if each.name in arguments and each.name != "path"]
    options = given(arguments, own)
    if kind.derived_kind and "keep" in arguments:
        options["window"] = _texts(arguments, _CUBE_AXES)
    first, *others = dict.fromkeys(arguments.path) if key == "surfaces" else [arguments.path]
    products = [(key, options | {"path": first})]
    products += [(key, options | {"path": path, "rose": None}) for path in others]
    settings = Settings(
        extractions=_extractions(arguments) if arguments.command in _ON_PLANES else None
    )
    files = CommandFiles(overwrite=arguments.overwrite)
    _carry_out(arguments, Workflow(Location.of(arguments.input), None, settings, products, files))


def demo_flags(parser: Parser) -> None:
    parser.add_argument(
        "folder", nargs="?", default="pcdask-demo", help="where to write (default: pcdask-demo)"
    )
    add_overwrite(parser, _STORED)


def demo(arguments: Namespace) -> None:
    from pcdask._report import Reporter
    from pcdask._workflow.demo import demo_workflow, draw

    folder = Location.of(arguments.folder)
    files = CommandFiles(overwrite=arguments.overwrite)
    picture = files.output(folder / "demo.png")
    Reporter().say(f"Making a faulted survey in {folder}. The first run also compiles the kernels.")
    flow = demo_workflow(folder, files)
    _carry_out(arguments, flow)
    draw(flow.output, picture)
    print(f"{picture}\n{folder / 'survey.sgy'}")


def workflow_flags(parser: Parser) -> None:
    parser.add_argument("file", help="a workflow; see workflows/")
    parser.add_argument("--submitted", help=SUPPRESS)  # the id of the run that this job drives
    _add_cluster(parser)


def workflow(arguments: Namespace) -> None:
    from pcdask._runs.journal import FINISHED
    from pcdask._workflow.files import read_workflow, submitted_run

    if arguments.submitted and Path(arguments.file).with_name(FINISHED).exists():
        print("The run has finished, so this spare does nothing.")
        return
    flow = read_workflow(arguments.file, arguments.overwrite)
    submitted = submitted_run(flow.output, arguments.submitted) if arguments.submitted else None
    _carry_out(arguments, flow, submitted)


def submit_flags(parser: Parser) -> None:
    parser.add_argument("file", help="a workflow; see workflows/")
    parser.add_argument(
        "--cluster", required=True, metavar="FILE", help="a cluster file with a jobqueue section"
    )
    parser.add_argument("--report", metavar="FILE.html", help="save Dask's performance report")
    add_overwrite(parser, _STORED)
    parser.add_argument(
        "--dry-run", action="store_true", help="print the plan and the job scripts, and stop"
    )


def submit(arguments: Namespace) -> None:
    from pcdask._report import Reporter
    from pcdask._workflow.files import Submission

    a = arguments
    reporter = Reporter()
    submission = Submission(a.file, a.cluster, a.report, a.overwrite, reporter)
    if a.dry_run:
        scripts = (f"# ---- {name} ----\n{text}" for name, text in submission.scripts.items())
        print("\n".join([submission.plan, "", *scripts]))
        return
    reporter.say(submission.plan)
    driver, *spares = submission.send()
    print(
        f"Submitted job {driver}"
        + (f", and {' and '.join(spares)} to resume it if it fails." if spares else ".")
    )
    store = shlex.quote(str(submission.output))
    reporter.say(
        f"Logs: {submission.logs.directory}\nProgress: pcdask status {store}\n"
        f"To stop it: pcdask cancel {store}"
    )
