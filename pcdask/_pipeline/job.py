"""What a run is asked to do, checked as far as it can be without opening the data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from pcdask._attributes import registry
from pcdask._attributes.registry import ALIASES, ATTRIBUTES, BY_OUTPUT, NAME, RESERVED
from pcdask._device.choosing import CPU, DEVICE
from pcdask._engine.definition import Attribute
from pcdask._engine.rounding import KEEP_BITS
from pcdask._errors import PcdaskError, flag, unknown
from pcdask._files.location import Location, PathLike
from pcdask._formats.opening import files_of
from pcdask._formats.options import ReadOptions
from pcdask._parameters import RANGE, TEXT, FileValue, resolve
from pcdask._store.derived import Wanted
from pcdask._structure.horizons.extraction import Extraction
from pcdask._structure.horizons.zones import ZoneRequest
from pcdask._survey.survey import Range

COMPUTING = (DEVICE, KEEP_BITS)
_COMMON = ("source", "keep_bits")  # options of every attribute


@dataclass
class Request:
    """An attribute with one set of options. `outputs` maps variable names to its outputs."""

    label: str
    attribute: Attribute
    outputs: dict[str, str] = field(default_factory=dict)
    given: dict[str, Any] = field(default_factory=dict)
    is_wanted: bool = True  # if not, it only says how a source was made
    is_recorded: bool = False  # it comes from a store, and takes nothing from the job

    @property
    def source(self) -> str:
        return str(
            TEXT.read(f"{self.label}.source", self.given.get("source", self.attribute.source))
        )

    @property
    def keep_bits(self) -> int | None:
        bits = self.given.get("keep_bits")
        return None if bits is None else int(KEEP_BITS.kind.read(f"{self.label}.keep_bits", bits))

    @property
    def options(self) -> dict[str, Any]:
        given = {key: value for key, value in self.given.items() if key not in _COMMON}
        known = [parameter.name for parameter in self.attribute.parameters]
        for key in given:
            if key not in known:
                raise unknown(f"{self.label} option", key, [*known, *_COMMON])
        return resolve(self.label, self.attribute.parameters, given)


@dataclass(frozen=True)
class Job:
    """An input, a store, and what the store must hold."""

    input: Location
    output: Location
    requests: dict[str, Request]  # those with no outputs only hold options for a source
    selection: dict[str, Range]
    read: dict[str, Any]
    copy_amplitude: bool = False
    overwrite: bool = False
    extraction: Extraction | None = None
    derived: Sequence[Wanted] = ()
    behind: Sequence[Location] = ()  # the files that a lazy array reads, if that is the input
    zone: ZoneRequest | None = None
    device: str = CPU
    keep_bits: int | None = None  # of what it computes, unless a request has its own

    @property
    def reads(self) -> list[Location]:
        """The input, and any horizon, line, polygon or model."""
        given = (value for request in self.requests.values() for value in request.given.values())
        models = (Location(value.path) for value in given if isinstance(value, FileValue))
        shapes = (file for each in (self.extraction, self.zone) if each for file in each.files)
        return [*files_of(self.input), *shapes, *models]

    @classmethod
    def of(
        cls,
        input: PathLike | Location,
        output: PathLike | Location,
        attributes: Sequence[str] | str = (),
        parameters: Mapping[str, Any] | None = None,
        selection: Mapping[str, Any] | None = None,
        read: Mapping[str, Any] | None = None,
        overwrite: bool = False,
        extraction: Extraction | None = None,
        place: Callable[[str], Location] = Location.of,
        zone: Mapping[str, Any] | None = None,
        computing: Mapping[str, Any] | None = None,
    ) -> "Job":
        """`place` finds the files that options name. `computing` has those of `COMPUTING`."""
        registry.renew()
        names = [
            part.strip()
            for item in ([attributes] if isinstance(attributes, str) else attributes)
            for part in item.split(",")
        ]
        requests = _requests([name for name in names if name and name != "amplitude"])
        _configure(requests, parameters or {}, place)
        ranges = {
            dim: RANGE.read(f"The {dim} selection", value)
            for dim, value in (selection or {}).items()
            if value is not None
        }
        how = {
            p.name: p.kind.read(flag(p.name), v)
            for p in COMPUTING
            if (v := (computing or {}).get(p.name)) is not None
        }
        options = ReadOptions.of(read).given()
        return cls(
            Location.of(input),
            Location.of(output),
            requests,
            ranges,
            options,
            "amplitude" in names,
            overwrite,
            extraction,
            zone=ZoneRequest.of(zone or {}, place),
            **how,
        )


def _requests(names: Sequence[str]) -> dict[str, Request]:
    """`pc_corner` shares the request `pc`; `fine=pc` is a request of its own."""
    requests: dict[str, Request] = {}
    for name in dict.fromkeys(names):
        alias, _, output = (part.strip() for part in name.rpartition("="))
        output = ALIASES.get(output, output)
        if not registry.giving(output) and (alias or output not in ATTRIBUTES):
            raise unknown("attribute", output, registry.output_names())
        attribute = BY_OUTPUT.get(output) or ATTRIBUTES[output]
        if alias and alias != output:
            if not NAME.fullmatch(alias) or alias in {
                *RESERVED,
                *BY_OUTPUT,
                *ATTRIBUTES,
                *requests,
            }:
                raise PcdaskError(
                    f"{alias!r} cannot name a variable. Use an unused name of letters, digits and "
                    "underscores."
                )
            requests[alias] = Request(alias, attribute, {alias: output})
            continue
        request = requests.setdefault(attribute.name, Request(attribute.name, attribute))
        request.outputs |= {
            each: each for each in ([output] if output in BY_OUTPUT else attribute.outputs)
        }
    return requests


def _configure(
    requests: dict[str, Request], parameters: Mapping[str, Any], place: Callable[[str], Location]
) -> None:
    """Take {"pc": {"scales": 5}} or {"pc.scales": 5}."""
    for key, value in parameters.items():
        label, _, option = key.partition(".")
        if not option and not isinstance(value, Mapping):
            raise PcdaskError(
                f"{key!r} does not say which attribute it is for. Write it as pc.{key}, for "
                "example."
            )
        if label not in requests:
            label = ALIASES.get(label, label)
            attribute = ATTRIBUTES.get(label) or registry.giving(label)
            if attribute is None:
                raise unknown("attribute", label, {**requests, **ATTRIBUTES})
            label = requests.setdefault(attribute.name, Request(attribute.name, attribute)).label
        requests[label].given |= {option: value} if option else dict(value)
    used = {label for label, request in requests.items() if request.outputs}
    for _ in requests:
        sources = (requests[label].source for label in used if label in requests)
        used |= {BY_OUTPUT[source].name for source in sources if source in BY_OUTPUT}
    for label, request in requests.items():
        if label not in used:
            raise PcdaskError(
                f"Options are set for {label}, which is not computed. Add it to the attributes, "
                "or drop them."
            )
        for parameter in request.attribute.parameters:
            path = request.given.get(parameter.name)
            if parameter.kind.is_file and type(path) is str:
                request.given[parameter.name] = place(path)
        # Bad values are refused before any work, and a file is read once.
        request.given |= {k: v for k, v in request.options.items() if isinstance(v, FileValue)}
