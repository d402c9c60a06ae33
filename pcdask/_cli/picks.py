"""compare and adapt."""

from argparse import Namespace

from pcdask._cli.parser import Parser, add_overwrite, add_parameters, given
from pcdask._files.location import Location
from pcdask._files.outputs import CommandFiles
from pcdask._parameters import resolve

_PICKS = "Charisma, OpendTect or Landmark sticks, GOCAD surfaces, or a folder of them"


def compare_flags(parser: Parser) -> None:
    from pcdask._picks.comparison import PARAMETERS

    parser.add_argument("store", help="a store, or any other input")
    parser.add_argument("picks", help=_PICKS)
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.add_argument("-o", "--output", metavar="FILE.json", help="write the JSON")
    parser.add_argument(
        "--plot", metavar="PNG", help="draw the lines; with {line} in it, each gets a file"
    )
    add_parameters(parser, PARAMETERS)
    add_overwrite(parser)


def compare(arguments: Namespace) -> None:
    from pcdask._formats.opening import files_of, open_whole
    from pcdask._picks.comparison import PARAMETERS
    from pcdask._workflow.pick_products import Compare

    options = given(arguments, PARAMETERS)
    options |= {"picks": arguments.picks, "path": arguments.output, "plot": arguments.plot}
    files = CommandFiles(files_of(Location.of(arguments.store)), arguments.overwrite)
    product = Compare.of("compare", options, files)
    comparison = product.compared(open_whole(arguments.store, needed=product.variables))
    product.write(comparison)
    print(comparison.to_json() if arguments.json else comparison)


def adapt_flags(parser: Parser) -> None:
    from pcdask._networks.adapting import PARAMETERS

    parser.add_argument("store", help="a store with the amplitude, or any other input")
    parser.add_argument("picks", help=_PICKS)
    parser.add_argument("-o", "--output", required=True, metavar="MODEL.npz")
    add_parameters(parser, PARAMETERS)
    add_overwrite(parser)
    parser.add_argument("-q", "--quiet", action="store_true", help="print no progress")


def adapt(arguments: Namespace) -> None:
    from pcdask._formats.opening import files_of, open_whole
    from pcdask._networks.adapting import PARAMETERS, check_model_path, tune_to_file
    from pcdask._report import Reporter

    options = resolve("adapt", PARAMETERS, given(arguments, PARAMETERS))
    picks = Location.of(arguments.picks)
    reads = [*files_of(Location.of(arguments.store)), picks]
    check_model_path(Location.of(arguments.output))
    target = CommandFiles(reads, arguments.overwrite).output(arguments.output)
    amplitude = open_whole(arguments.store, needed=("amplitude",)).to_dataset().amplitude
    print(tune_to_file([(amplitude, picks)], target, options, Reporter(arguments.quiet), reads))
