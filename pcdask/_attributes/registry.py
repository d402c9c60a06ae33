"""Every attribute. Flags, workflow validation, help and the plan all follow from this list."""

import re
import uuid
from collections import UserDict
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache, cached_property
from importlib.metadata import EntryPoint, entry_points

from pcdask._engine.definition import Attribute
from pcdask._engine.functions import CodeDigest
from pcdask._errors import PcdaskError, cause_of
from pcdask._survey.survey import FAULT_ID, PER_TRACE


@cache
def _built_in() -> tuple[Attribute, ...]:
    from pcdask._attributes import (
        complex_trace,
        conditioning,
        congruency,
        discontinuity,
        edges,
        fault,
        fault_likelihood,
        fault_probability,
        monogenic,
        potential_fields,
        structure,
    )

    return (
        congruency.PC,
        monogenic.MONOGENIC_PC,
        monogenic.MONOGENIC_PC_3D,
        discontinuity.COHERENCE,
        discontinuity.FUSION,
        fault_probability.FAULT_PROBABILITY,
        fault_likelihood.FAULT_LIKELIHOOD,
        fault.FAULT,
        structure.DIP,
        structure.CURVATURE,
        edges.COHERENCE_GRADIENT,
        edges.CANNY,
        edges.HORIZONTAL_GRADIENT,
        complex_trace.QUADRATURE,
        complex_trace.ENVELOPE,
        complex_trace.PHASE,
        complex_trace.FREQUENCY,
        complex_trace.ROTATION,
        complex_trace.ERROR,
        conditioning.STRUCTURE_SMOOTHING,
        conditioning.DESTRIPE,
        conditioning.BAND_PASS,
        conditioning.SPECTRAL_MAGNITUDE,
        potential_fields.REDUCED_TO_POLE,
        potential_fields.VERTICAL_DERIVATIVE,
        potential_fields.UPWARD_CONTINUATION,
        potential_fields.TILT,
        potential_fields.ANALYTIC_SIGNAL,
    )


class _Table(UserDict[str, Attribute]):
    """It is filled on first use, so that a command that computes nothing loads no kernel."""

    def __init__(self, keys_of: Callable[[Attribute], Iterable[str]]) -> None:
        self._keys_of = keys_of

    @cached_property
    def data(self) -> dict[str, Attribute]:  # type: ignore[override]
        return {key: attribute for attribute in _built_in() for key in self._keys_of(attribute)}


ATTRIBUTES = _Table(lambda attribute: [attribute.name])
BY_OUTPUT = _Table(lambda attribute: attribute.outputs)
# The Python functions' longer names.
ALIASES = {
    "phase_congruency": "pc",
    "monogenic_phase_congruency": "monogenic_pc",
    "monogenic_phase_congruency_3d": "monogenic_pc_3d",
}
NEED_ASCENDING_LINES = ("fault_probability", "fault")  # a mirrored cube gives other values
NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,63}")  # of a variable
# A store's other arrays and its dimensions.
RESERVED = {
    *PER_TRACE,
    *("inline", "crossline", "time", "depth", "trace", "x", "y", "spatial_ref", "distance"),
    *("amplitude", "textual_header", "binary_header", "extended_textual_header"),
    *("header_byte", "textual_byte", "binary_byte", "extended_byte"),
}
_ENTRY_POINTS = "pcdask.attributes"


def _is_taken(name: str) -> bool:
    """By pcdask itself."""
    is_attribute = any(name == each.name or name in each.outputs for each in _built_in())
    return is_attribute or name in {*RESERVED, *ALIASES, FAULT_ID}


def is_free(name: str) -> bool:
    """Whether it can name something of a user's in a store."""
    return bool(NAME.fullmatch(name)) and not _is_taken(name)


def register(attribute: Attribute) -> None:
    """Add a user's own. It takes the place of an earlier one, as when a cell is run again."""
    name = attribute.name
    if not is_free(name):
        raise PcdaskError(
            f"{name!r} cannot name an attribute. Give it a name of letters, digits and "
            "underscores that pcdask does not use."
        )
    ATTRIBUTES[name] = attribute
    BY_OUTPUT[name] = attribute


def renew() -> None:
    """Have each user's attribute look again at what it reads, as it must before a run."""
    is_filled = "data" in vars(ATTRIBUTES)  # if not, no user's is there either
    for attribute in list(ATTRIBUTES.values()) if is_filled else []:
        if not attribute.is_built_in:
            register(afresh(attribute))


def afresh(attribute: Attribute) -> Attribute:
    """A user's attribute as a new definition, whose code has not been digested yet."""
    digest = attribute.weights
    renewed = digest.afresh() if isinstance(digest, CodeDigest) else None
    return replace(attribute, weights=renewed, token=uuid.uuid4().hex)


def giving(output: str) -> Attribute | None:
    """The attribute with this output. Another package's is imported only once it is named."""
    if output not in BY_OUTPUT and not _is_taken(output):
        for entry in entry_points(group=_ENTRY_POINTS, name=output):
            _load(entry)
    return BY_OUTPUT.get(output)


def output_names() -> list[str]:
    """With those that other packages offer."""
    return list(dict.fromkeys([*BY_OUTPUT, *(e.name for e in entry_points(group=_ENTRY_POINTS))]))


def _load(entry: EntryPoint) -> None:
    """Importing it registers it."""
    origin = f"The attribute {entry.name}, from {entry.value},"
    try:
        entry.load()
    except Exception as error:
        raise PcdaskError(
            f"{origin} cannot be loaded ({cause_of(error)}). Repair its package, or uninstall it."
        ) from error
    if entry.name not in BY_OUTPUT:
        raise PcdaskError(
            f"{origin} is not a function of that name that is marked with @pcdask.attribute. Give "
            "the entry point and the function one name."
        )
