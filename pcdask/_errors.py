"""The one error that bad input raises, and helpers that word it."""

import contextlib
import difflib
import importlib
import re
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from types import ModuleType

# Characters of Unicode's private use, which no name of a file or a variable is likely to hold.
_MARKED = re.compile("\ue000(.*?)\ue001(.*?)\ue002")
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
    """Within a command, messages name only flags. Elsewhere they name Python's keywords."""
    global _speaks_flags
    before = _speaks_flags
    _speaks_flags = True
    try:
        yield
    finally:
        _speaks_flags = before


def either(for_command: str, for_python: str) -> str:
    """Mark two wordings in a message. A worker that raises it cannot know who will read it."""
    return f"\ue000{for_command}\ue001{for_python}\ue002"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def dashed(name: str) -> str:
    return "--" + name.replace("_", "-")


def flag(name: str, value: str | float | None = None) -> str:
    """Mark an option in a message, with the value that it should be given.

    Python's callers are told the flag too, since the manual lists the options by their flags.
    """
    if value is None:
        typed, keyword = dashed(name), f"`{name}`"
    elif value is True:
        typed, keyword = dashed(name), f"{name}=True"
    elif isinstance(value, str):
        typed, keyword = f"{dashed(name)} {value}", f'{name}="{value}"'
    else:
        typed, keyword = f"{dashed(name)} {value:.12g}", f"{name}={value:.12g}"
    return either(typed, f"{keyword} ({typed})")


OVERWRITE = either("--overwrite", "overwrite=True")


def in_callers_words(message: str) -> str:
    """The message as it is shown: each marked option is spelt as its reader would type it."""
    message = _MARKED.sub(r"\1" if _speaks_flags else r"\2", message)
    if len(message) > _LONGEST:  # it quotes an absurd value; the cause and the fix are its ends
        return f"{message[:400]} ... {message[-400:]}"
    return message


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
    libraries = ("botocore", "aiobotocore", "aiohttp", "azure", "gcsfs", "google")
    return type(error).__module__.startswith(libraries)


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
