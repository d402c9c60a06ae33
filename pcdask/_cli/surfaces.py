"""surfaces."""

from argparse import Namespace

from pcdask._cli.parser import Parser, add_cluster, add_parameters, cluster_of, command_line, given
from pcdask._files.location import Location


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
    from pcdask._runs.journal import Journal
    from pcdask._workflow.products import Surfaces, make_surfaces

    options = given(arguments, Surfaces.parameters)
    store = Location.of(arguments.store)
    roses = [arguments.rose, *[None] * len(arguments.output)]
    products = [
        Surfaces.of("surfaces", options | {"path": path, "rose": rose})
        for path, rose in zip(arguments.output, roses, strict=False)
    ]
    for product in products:
        product.check_files(arguments.overwrite)
    cluster, reporter = cluster_of(arguments, threads_will_do=True)
    files = [str(file) for product in products for file in product.files.values()]
    with Journal(store, reporter, command_line(arguments)) as journal, cluster:
        make_surfaces(products, store, cluster, reporter, journal)
    print("\n".join(files))
