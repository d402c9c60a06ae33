"""info and attributes."""

import json
import warnings
from argparse import Namespace

from pcdask._cli.parser import Parser, add_reading, given
from pcdask._errors import PcdaskError, PcdaskWarning, unknown
from pcdask._formats.options import READ_PARAMETERS


def info_flags(parser: Parser) -> None:
    parser.add_argument("input", help="SEG-Y, a store, .npy or a grid")
    parser.add_argument("--json", action="store_true", help="print JSON")
    add_reading(parser)


def info(arguments: Namespace) -> None:
    from pcdask._formats.opening import open_survey
    from pcdask._formats.summary import describe, info_lines

    found = describe(open_survey(arguments.input, given(arguments, READ_PARAMETERS)))
    print(json.dumps(found, indent=2) if arguments.json else "\n".join(info_lines(found)))


def attributes_flags(parser: Parser) -> None:
    parser.add_argument("names", nargs="*", metavar="NAME", help="show only these")


def attributes(arguments: Namespace) -> None:
    from pcdask._attributes import registry
    from pcdask._attributes.registry import ALIASES, ATTRIBUTES, BY_OUTPUT

    for name in arguments.names or registry.output_names():
        try:
            registry.giving(name)
        except PcdaskError as error:
            if arguments.names:
                raise
            warnings.warn(str(error), PcdaskWarning, stacklevel=1)  # the others are still listed
    aliases = {alias: ATTRIBUTES[name] for alias, name in ALIASES.items()}
    known = {**ATTRIBUTES, **BY_OUTPUT, **aliases}
    for name in arguments.names or ATTRIBUTES:
        if name not in known:
            raise unknown("attribute", name, known)
        attribute = known[name]
        for output, described in attribute.outputs.items():
            print(f"{output:<26}{described.long_name}")
        print(f"    {attribute.name}.source={attribute.source}")
        for parameter in attribute.parameters:
            default = parameter.default
            shown = (
                ",".join(v if isinstance(v, str) else f"{v:g}" for v in default)
                if isinstance(default, tuple)
                else str(default).lower()
            )
            print(f"    {f'{attribute.name}.{parameter.name}={shown}':<40}{parameter.help}")
        print()
