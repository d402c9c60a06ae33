"""The verify command, which reads a whole store and can mark its bad pieces as not done."""

from argparse import Namespace
from functools import partial

from pcdask._cli.main import Parser
from pcdask._files.location import Location


def verify_flags(parser: Parser) -> None:
    parser.add_argument("store")
    parser.add_argument(
        "--repair",
        action="store_true",
        help="mark the bad pieces as not done, for the next run to compute",
    )


def verify(arguments: Namespace) -> None:
    """The exit status is 0 only for a store that is whole."""
    from pcdask._report import Reporter
    from pcdask._store import integrity
    from pcdask._store.store import Store

    store = Store(Location.of(arguments.store))
    integrity.verify(store, arguments.repair, partial(print, flush=True), Reporter().say)
