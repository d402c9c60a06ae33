"""Requests to object storage, in the forms that every service takes.

fsspec's own `rm` and `copy` read `*` and `[` in a key as a pattern, and s3fs's `rm` does not say
when the service refuses. Its `isfile` and `exists` take a refusal for "no".
"""

import shutil
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

REQUESTS_AT_ONCE = 16  # each waits for the network
_COPY_SECONDS = 600  # Azure may go on copying after it has answered
_FORBIDDEN, _ABSENT, _OUT_OF_RANGE = 403, (404, 410), 416  # of HTTP
# The most that a blob may have, and the size that adlfs gives them when it uploads a file.
_AZURE_BLOCKS = 50_000
_AZURE_BLOCK_BYTES = 4 << 20
Span = tuple[int, int | None]


def status_of(error: BaseException | None) -> int | None:
    """The HTTP status of the answer behind an error, if there was an answer."""
    while error:
        if isinstance(response := getattr(error, "response", None), dict):  # S3's
            return int(response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0))
        if status := getattr(error, "status_code", None) or getattr(error, "status", None):
            return int(status)
        if type(error).__module__.startswith("gcsfs") and (code := getattr(error, "code", None)):
            return int(code)
        if type(error) is OSError and str(error).startswith("Forbidden: "):  # gcsfs's
            return _FORBIDDEN
        error = error.__cause__
    return None


def is_forbidden(error: BaseException) -> bool:
    return isinstance(error, PermissionError) or status_of(error) == _FORBIDDEN


def info(files: Any, path: str) -> dict[str, Any] | None:
    """What the service says of an object or a folder. None only if it says that there is none."""
    try:
        return dict(files.info(path))
    except FileNotFoundError as error:
        # Over HTTP, fsspec gives every failure this name.
        if "http" in files.protocol and error.__cause__ and status_of(error) not in _ABSENT:
            raise error.__cause__ from None
        return None


def is_s3(files: Any) -> bool:
    return "s3" in files.protocol


def read_spans(files: Any, path: str, spans: Sequence[Span]) -> Iterator[bytes]:
    """A negative start counts from the end. What lies past the end is left out."""
    if not is_s3(files) and any(start < 0 for start, _ in spans):  # adlfs takes none
        size = files.size(path)
        spans = [(max(size + start, 0) if start < 0 else start, stop) for start, stop in spans]
    for first in range(0, len(spans), REQUESTS_AT_ONCE):
        starts, stops = map(list, zip(*spans[first : first + REQUESTS_AT_ONCE], strict=True))
        for part in files.cat_ranges([path] * len(starts), starts, stops, on_error="return"):
            if not isinstance(part, Exception):
                yield part
            elif status_of(part) == _OUT_OF_RANGE:
                yield b""
            else:
                raise part


def upload(files: Any, path: str, source: Path) -> None:
    """The object appears whole, or not at all."""
    block = -(-source.stat().st_size // _AZURE_BLOCKS)
    if "abfs" not in files.protocol or block <= _AZURE_BLOCK_BYTES:
        files.put_file(str(source), path)
        return
    target = files.open(path, "wb", block_size=block)
    try:
        with open(source, "rb") as file:
            shutil.copyfileobj(file, target, block)
    except BaseException:
        target.closed = True  # or closing it would commit the blocks so far
        raise
    target.close()


def _for_each(request: Callable[[str], None], keys: Iterable[str]) -> None:
    with ThreadPoolExecutor(REQUESTS_AT_ONCE) as pool:
        list(pool.map(request, keys))


def remove(files: Any, keys: Iterable[str]) -> None:
    def remove_one(key: str) -> None:
        try:
            files.rm_file(key)
        except FileNotFoundError:
            return
        except Exception as error:
            if not is_forbidden(error):
                raise
            raise MayNotDelete(
                f"These credentials may not delete objects in {key.partition('/')[0]}, and "
                "writing a store needs that. Ask for that right (s3:DeleteObject, on S3), or "
                "write the store elsewhere."
            ) from None

    _for_each(remove_one, keys)


class Refused(PermissionError):
    """The service refused a request. The message says which, and the fix."""


class MayNotDelete(Refused):
    """The service refused to delete an object."""


def copy(files: Any, source: str, target: str, names: Iterable[str]) -> None:
    """Each of `names` from one folder to another."""

    def copy_one(name: str) -> None:
        old = f"{source}/{name}"
        new = f"{target}/{name}"
        files.cp_file(old, new)
        deadline = time.monotonic() + _COPY_SECONDS
        while not is_s3(files) and files.size(new) != files.size(old):
            if time.monotonic() > deadline:
                raise TimeoutError(f"the copy of {old} did not finish")
            time.sleep(1)

    _for_each(copy_one, names)
