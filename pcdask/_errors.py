"""The one error that bad input raises, and helpers that word it."""

import contextlib
import difflib
import importlib
import re
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from types import ModuleType

_SWITCHES = ("as-2d", "allow-truncated", "overwrite")
_FLAG = re.compile(
    r"(?<![\w/.-])--(?!repair|help)([a-z][a-z0-9-]*[a-z0-9])"
    r"(?: (-?\d+(?:\.\d+)?(?:e[-+]?\d+)?\b|\w+(?:,\w+)+|\w+\.\w+=[\d,]*\d"
    r"|(?:low|depth|ft|ieee|apply|ignore|comma|point)\b))?"
)
_LONGEST = 3000  # characters in a message
_speaks_flags = False
_subject = ContextVar("subject", default="")


@contextlib.contextmanager
def concerning(name: str) -> Iterator[None]:
    """Where there are many inputs, each warning says which one it is about."""
    token = _subject.set(name)
    try:
        yield
    finally:
        _subject.reset(token)


@contextlib.contextmanager
def naming_flags() -> Iterator[None]:
    """Messages are written with flags. Outside a command, they name Python's keywords instead."""
    global _speaks_flags
    before = _speaks_flags
    _speaks_flags = True
    try:
        yield
    finally:
        _speaks_flags = before


def _as_keyword(match: re.Match[str]) -> str:
    name = match[1].replace("-", "_")
    value = match[2]
    if match[1] in _SWITCHES:
        return f"{name}=True" + (f" {value}" if value else "")
    if name == "set" and value:
        option, _, numbers = value.partition(".")[2].partition("=")
        return f"{option}=({numbers})"
    if not value:
        return f"`{name}`"
    return f"{name}={value}" if re.fullmatch(r"[-+\d.e]+", value) else f'{name}="{value}"'


def in_callers_words(message: str) -> str:
    if len(message) > _LONGEST:  # it quotes an absurd value; the cause and the fix are its ends
        message = f"{message[:400]} ... {message[-400:]}"
    return message if _speaks_flags else _FLAG.sub(_as_keyword, message)


class PcdaskError(ValueError):
    """Input that pcdask cannot use. The message names the cause and the fix."""

    def __str__(self) -> str:
        return in_callers_words(super().__str__())


class PcdaskWarning(UserWarning):
    """Input that pcdask used, but that deserves a look."""

    def __init__(self, message: object = "") -> None:
        subject = _subject.get()
        super().__init__(message if subject in str(message) else f"{subject}: {message}")

    def __str__(self) -> str:
        return in_callers_words(super().__str__())


def is_from_object_storage(error: BaseException) -> bool:
    return type(error).__module__.startswith(("botocore", "aiobotocore", "aiohttp", "azure"))


def cause_of(error: BaseException) -> str:
    """Its text. Timeouts and lost connections often have none, and are then named by their kind."""
    if text := str(error).strip().rstrip("."):
        return text
    return "no answer came in time" if isinstance(error, TimeoutError) else type(error).__name__


def unknown(kind: str, name: object, known: Iterable[str]) -> PcdaskError:
    """The error for a misspelt name, with the nearest right one."""
    choices = [str(choice) for choice in known]
    near = difflib.get_close_matches(str(name), choices, n=1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    return PcdaskError(f"Unknown {kind} {name!r}.{hint} Choices: {', '.join(choices) or 'none'}.")


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise PcdaskError(
            f"{purpose} needs {module.partition('.')[0]}, which is not installed. "
            f'In the pcdask checkout, run: pip install ".[{extra}]"'
        ) from error
