"""Named, typed options, read alike from Python, YAML and the command line."""

import math
import numbers
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from pcdask._errors import PcdaskError, unknown
from pcdask._files import limits


class FileValue(str):
    """An option that is a file. Its text is a digest, so that a store knows it by its content."""

    path: str
    content: bytes

    @classmethod
    def of(cls, digest: str, path: str, content: bytes) -> Self:
        value = cls(digest)
        value.path = path
        value.content = content
        return value


@dataclass(frozen=True)
class Kind:
    """A type of value: `convert` raises ValueError or TypeError for anything but `expected`."""

    expected: str
    convert: Callable[[Any], Any]
    choices: tuple[str, ...] = ()  # all its values, if they are names
    span: tuple[float, float, float] | None = None  # or its least, its greatest and a step
    is_file: bool = False  # if so, it takes a path and gives a `FileValue`
    is_repeated: bool = False  # if so, its flag is given once for each item

    def __or__(self, other: "Kind") -> "Kind":
        def either(value: Any) -> Any:
            try:
                return self.convert(value)
            except (TypeError, ValueError):
                return other.convert(value)

        return Kind(f"{self.expected}, or {other.expected}", either)

    def where(self, expected: str, holds: Callable[[Any], bool]) -> "Kind":
        def checked(value: Any) -> Any:
            if not holds(converted := self.convert(value)):
                raise ValueError(value)
            return converted

        return Kind(expected, checked)

    def read(self, label: str, value: Any) -> Any:
        try:
            return self.convert(value)
        except PcdaskError:  # it has a better message of its own
            raise
        except (TypeError, ValueError, OverflowError):
            raise PcdaskError(f"{label} must be {self.expected}, not {value!r}.") from None


def _real(value: Any) -> float:
    if getattr(value, "ndim", None) == 0 and value.dtype.kind in "fiu":  # such as an array's mean
        value = float(value)
    if (
        isinstance(value, bool)
        or not isinstance(value, str | numbers.Real)
        or not math.isfinite(float(value))
    ):
        raise ValueError(value)
    return float(value)


def _is_list(value: Any) -> bool:
    is_text = isinstance(value, str)
    return isinstance(value, Iterable) and not is_text and getattr(value, "ndim", 1) > 0


def _whole(value: Any) -> int:
    if not _real(value).is_integer():
        raise ValueError(value)
    return int(float(value))


def _flag(value: Any) -> bool:
    meanings = {"true": True, "yes": True, "false": False, "no": False}
    if (word := str(value).lower()) not in meanings:
        raise ValueError(value)
    return meanings[word]


def _text(value: Any) -> str:
    if not isinstance(value, str) or not value:
        raise ValueError(value)
    return value


NUMBER = Kind("a number", _real)
POSITIVE = NUMBER.where("a number above 0", lambda value: value > 0)
FLAG = Kind("true or false", _flag)
TEXT = Kind("text", _text)


def number(low: float, high: float = math.inf) -> Kind:
    expected = (
        f"a number of at least {low:g}"
        if high == math.inf
        else f"a number from {low:g} to {high:g}"
    )
    kind = NUMBER.where(expected, lambda value: low <= value <= high)
    return kind if high == math.inf else replace(kind, span=(low, high, 0.01))


FACTOR = NUMBER.where(
    f"a number from {1 / limits.FACTOR:g} to {limits.FACTOR:g} in size",
    lambda value: not value or 1 / limits.FACTOR <= abs(value) <= limits.FACTOR,
)
SAMPLE_VALUE = NUMBER.where("a number that fits 32 bits", lambda value: abs(value) < 3.4028236e38)


def integer(low: int, high: int) -> Kind:
    expected = f"a whole number from {low} to {high}"
    kind = Kind("", _whole).where(expected, lambda value: low <= value <= high)
    return replace(kind, span=(low, high, 1))


def choice(*names: str) -> Kind:
    return Kind(f"one of {', '.join(names)}", lambda value: names[names.index(_text(value))], names)


def several(item: Kind, expected: str = "a list") -> Kind:
    """A list, which the command line writes with commas."""

    def convert(value: Any) -> tuple[Any, ...]:
        if isinstance(value, str):
            value = [part.strip() for part in value.strip("[]() ").split(",")]
        if isinstance(value, Mapping):
            raise TypeError(value)
        return tuple(map(item.convert, value if _is_list(value) else [value]))

    return Kind(expected, convert)


def repeated(item: Kind) -> Kind:
    """One or a list, whose flag is repeated. A path may hold a comma."""
    return Kind(
        f"{item.expected}, or a list of those",
        lambda value: tuple(map(item.convert, value if _is_list(value) else [value])),
        is_repeated=True,
    )


def _range(value: Any) -> tuple[float | None, float | None]:
    if isinstance(value, slice):
        value = (value.start, value.stop) if value.step is None else ()
    elif isinstance(value, str):
        value = re.split("[:,]", value)
    ends = list(value) if _is_list(value) else [value]
    low, high = (
        None if end is None or str(end) == "" else _real(end)
        for end in (ends * 2 if len(ends) == 1 else ends)
    )
    return low, high


RANGE = Kind("a range such as 1000:1400", _range)


@dataclass(frozen=True)
class Parameter:
    """One option, with its default and the values that it takes."""

    name: str
    default: Any
    kind: Kind
    help: str


def automatic(parameters: Iterable[Parameter], *names: str) -> tuple[Parameter, ...]:
    """The parameters, with "auto" as the default of those that are named."""
    return tuple(
        replace(p, default="auto", kind=choice("auto") | p.kind) if p.name in names else p
        for p in parameters
    )


def settled(options: Mapping[str, Any], **values: Any) -> dict[str, Any]:
    """The options, with these values in the place of "auto"."""
    return {**options, **{name: values[name] for name in values if options[name] == "auto"}}


def resolve(
    owner: str, parameters: Iterable[Parameter], given: Mapping[str, Any]
) -> dict[str, Any]:
    """Every parameter's checked value: the one given, or its default."""
    known = {parameter.name: parameter for parameter in parameters}
    for name in given:
        if name not in known:
            raise unknown(f"{owner} option", name, known)
    return {
        name: p.default if given.get(name) is None else p.kind.read(f"{owner}.{name}", given[name])
        for name, p in known.items()
    }
