"""The one error that bad input raises, and helpers that word it."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType


class PcdaskError(ValueError):
    """Input that pcdask cannot use. The message names the cause and the fix."""


class PcdaskWarning(UserWarning):
    """Input that pcdask used, but that deserves a look."""


def is_from_object_storage(error: BaseException) -> bool:
    return type(error).__module__.startswith(("botocore", "aiobotocore", "aiohttp"))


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
