"""info and attributes."""

import json
import warnings
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

from pcdask._cli.parser import Parser, add_reading, given
from pcdask._errors import PcdaskError, PcdaskWarning, unknown
from pcdask._formats.options import READ_PARAMETERS


def info_flags(parser: Parser) -> None:
    parser.add_argument("input", help="SEG-Y, a store, .npy or a grid")
    parser.add_argument("--json", action="store_true", help="print JSON")
    add_reading(parser)


def info(arguments: Namespace) -> None:
    from pcdask._formats.opening import open_survey
    from pcdask._formats.summary import describe

    found = describe(open_survey(arguments.input, given(arguments, READ_PARAMETERS)))
    print(json.dumps(found, indent=2) if arguments.json else "\n".join(_info_lines(found)))


def _info_lines(found: dict[str, Any]) -> Iterator[str]:
    if found.get("textual_header"):
        yield found["textual_header"] + "\n"
    estimated = (
        " (estimated from a sample of the headers)" if found.get("geometry_estimated") else ""
    )
    yield f"{found['path']}: {' x '.join(map(str, found['shape']))}{estimated}"
    for dim, axis in found["axes"].items():
        step = f", step {axis['step']:g}" if axis["step"] else ""
        span = f"{axis['first']:.10g} to {axis['last']:.10g} {axis['units'] or ''}".rstrip()
        yield f"  {dim:<10} {span}{step}"
    yield f"  variables  {', '.join(found['variables'])}"
    if found.get("amplitude_range"):
        yield "  amplitude  {:g} to {:g}".format(*found["amplitude_range"]) + (
            " (in a sample)" if found["amplitude_sampled"] else ""
        )
    for dim, spacing in (found["bin_size"] or {}).items():
        yield (
            f"  bin        {spacing:g} {found['bin_units'] or 'units'} to the next {dim}, towards "
            f"{found['azimuth'][dim]:g} degrees"
        )
    for corner in found["corners"] or ():
        yield "  corner     " + ", ".join(f"{key} {value:.12g}" for key, value in corner.items())
    yield from found["evidence"]
    yield from (f"Warning: {warning}" for warning in found["warnings"])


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
