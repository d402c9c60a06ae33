"""surfaces."""

from argparse import Namespace

from pcdask._cli.parser import Parser, add_cluster, add_parameters, cluster_of, command_line, given
from pcdask._files.location import Location
from pcdask._files.outputs import CommandFiles


def surfaces_flags(parser: Parser) -> None:
    from pcdask._workflow.products import Surfaces

    parser.add_argument("store", help="a store, which gains fault_id; or any other input")
    parser.add_argument(
        "-o",
        "--output",
        required=True,
        action="append",
        metavar="FILE",
        help=".txt for fault sticks, .ts for GOCAD surfaces, .csv for a table; may be repeated",
    )
    parser.add_argument("--rose", metavar="PNG", help="also draw a rose diagram")
    add_parameters(parser, Surfaces.parameters)
    add_cluster(parser, plans=False)


def surfaces(arguments: Namespace) -> None:
    from pcdask._pipeline.surfaces import find_faults
    from pcdask._runs.journal import Journal
    from pcdask._workflow.products import Surfaces

    options = given(arguments, Surfaces.parameters)
    store = Location.of(arguments.store)
    files = CommandFiles([store], arguments.overwrite)
    paths = list(dict.fromkeys(arguments.output))
    roses = [arguments.rose, *[None] * len(paths)]
    products = [
        Surfaces.of("surfaces", options | {"path": path, "rose": rose}, files)
        for path, rose in zip(paths, roses, strict=False)
    ]
    cluster, reporter = cluster_of(arguments, files, threads_will_do=True)
    with Journal(store, reporter, command_line(arguments)) as journal, cluster:
        found = find_faults(store, products[0].search, cluster, reporter, journal)
        for product in products:
            product.write(found, reporter)
    print("\n".join(str(file) for product in products for file in product.files.values()))
