"""A local path or an fsspec URL, with the few operations that must be safe on both."""

import contextlib
import errno
import json
import os
import re
import shutil
import stat
import sys
import tempfile
import uuid
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from pcdask._errors import PcdaskError, cause_of, import_extra
from pcdask._files import objects, system

PathLike = str | os.PathLike[str]
# For the start of a URL: the package that reads it, and its extra.
_EXTRAS = {
    "s3": ("s3fs", "s3"),
    **dict.fromkeys(("az:", "abfs"), ("adlfs", "azure")),
    **dict.fromkeys(("gs:", "gcs:"), ("gcsfs", "gcs")),
}
# Azure's container@account is no user's name.
_USER = re.compile(r"(?P<container>\b(?:az|abfss?)://[a-z0-9$-]+@)|://[^\s/@:]*(?::[^\s@]*)?@")
_AZURE_BRACKET = re.compile(r"(az|abfss?)://[^/]*/[^/]*[\[\]][^/]*/")
_URL = re.compile(r"[a-z][a-z0-9+]+://", re.IGNORECASE)
# What the system says of a path at which nothing is, or can be.
_NOTHING_THERE = (errno.ENOENT, errno.ENOTDIR, errno.ENAMETOOLONG, errno.EINVAL)


def case_twins(names: Sequence[str]) -> tuple[int, int] | None:
    """The indices of the first two names that are equal if case is ignored."""
    seen: dict[str, int] = {}
    for index, name in enumerate(names):
        if (first := seen.setdefault(name.casefold(), index)) != index:
            return first, index
    return None


def is_url(text: str) -> bool:
    return bool(_URL.match(text))


def redact(text: str) -> str:
    """`text` without the user names, passwords and query strings of the URLs in it."""
    text = _USER.sub(lambda match: match["container"] or "://", text)
    return re.sub(r"(://[^\s?]*)\?[^\s'\"]*", r"\1", text)


def _absolute(path: str) -> str:
    """After a link, `..` leads up from where the link points. Windows goes by the text alone."""
    if system.IS_WINDOWS or os.pardir not in Path(path).parts:
        return os.path.abspath(path)
    reached = Path()
    for step in Path(path).absolute().parts:
        if step != os.pardir:
            reached /= step
        elif os.path.islink(reached):
            reached = Path(os.path.realpath(reached)).parent
        else:
            reached = reached.parent
    return str(reached)


class FileState(NamedTuple):
    """What the file system says of a file, without reading it."""

    size: int
    written: str  # the modification time, or an object's ETag
    changed: int = 0  # the inode's change time, which no copy or `touch` can set back
    rights: tuple[int, ...] = ()  # its mode, owners and count of links, which move that time too


def _remote_state(info: dict[str, Any]) -> FileState:
    marks = (info.get(key) for key in ("ETag", "etag", "mtime", "LastModified", "created"))
    return FileState(int(info["size"]), str(next(filter(None, marks), "")))


@dataclass(frozen=True, repr=False)
class Location:
    """Local paths never go through fsspec, which would read `*`, `[` and `::` as patterns."""

    address: str  # its separator is a slash, on Windows too

    def __post_init__(self) -> None:
        if self.local:
            object.__setattr__(self, "address", self.address.replace(os.sep, "/"))

    @classmethod
    def of(cls, path: "PathLike | Location") -> "Location":
        if isinstance(path, Location):
            return path
        text = os.fspath(path).removeprefix("file://")
        if not is_url(text):
            return cls(_absolute(os.path.expanduser(text)))
        if re.match(r"s3a?://[^\s]*:[^\s]*@", text):
            raise PcdaskError(
                f"{redact(text)}: keys cannot be given in the URL. "
                "Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or use ~/.aws/credentials."
            )
        return cls(text.rstrip("/"))

    def __repr__(self) -> str:
        return self.address.replace("/", os.sep) if self.local else redact(self.address)

    def __truediv__(self, name: str) -> "Location":
        return Location(f"{self.address}/{name}")

    @property
    def local(self) -> bool:
        return not is_url(self.address)

    @property
    def name(self) -> str:
        return os.path.basename(str(self))

    @property
    def suffix(self) -> str:
        return os.path.splitext(self.name)[1].lower()

    def remote(self) -> tuple[Any, str]:
        """The fsspec file system and the path in it. Listings are never cached: others write."""
        import fsspec

        for start, (package, extra) in _EXTRAS.items():
            if self.address.startswith(start):
                import_extra(package, extra, "Object storage")
        if _AZURE_BRACKET.match(self.address):
            raise PcdaskError(
                f"{self}: adlfs cannot work in a container's top folder whose name has a bracket. "
                "Choose another name."
            )
        try:
            return fsspec.core.url_to_fs(self.address, use_listings_cache=False)
        except (ImportError, ValueError) as error:
            raise PcdaskError(f"Cannot open {self}: {redact(str(error))}") from None

    def zarr_store(self, read_only: bool = False) -> Any:
        from zarr.storage import FsspecStore

        from pcdask._files.linked_store import LinkCheckingStore

        if self.local:
            return LinkCheckingStore(self.address, read_only=read_only)
        files, path = self.remote()
        if "abfs" in files.protocol:  # opened as asynchronous, adlfs prints a traceback at exit
            from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper

            wrapped = AsyncFileSystemWrapper(files, asynchronous=True)
            return FsspecStore(wrapped, read_only=read_only, path=path)
        options = {"use_listings_cache": False}
        return FsspecStore.from_url(self.address, storage_options=options, read_only=read_only)

    def _kind(self) -> str | None:
        """None only if nothing is there. Storage that fails or refuses raises its error."""
        if not self.local:
            try:
                found = objects.info(*self.remote())
            except OSError as error:
                if not objects.is_forbidden(error):
                    raise
                raise objects.Refused(
                    f"The storage would not say whether {self} exists ({cause_of(error)}). Check "
                    "the credentials, which need the right to read and to list it."
                ) from error
            return str(found["type"]) if found else None
        try:
            return "file" if stat.S_ISREG(os.stat(self.address).st_mode) else "other"
        except ValueError:  # a null byte
            return None
        except OSError as error:
            if error.errno in _NOTHING_THERE:
                return None
            raise

    def exists(self) -> bool:
        return self._kind() is not None

    def is_file(self) -> bool:
        return self._kind() == "file"

    def state(self) -> FileState:
        if not self.local:
            files, path = self.remote()
            return _remote_state(files.info(path))
        status = os.stat(self.address)
        changed = system.change_time(self.address, status)
        rights = (status.st_mode, status.st_uid, status.st_gid, status.st_nlink)
        return FileState(status.st_size, str(status.st_mtime_ns), changed, rights)

    def names(self) -> list[str]:
        """What a folder holds; nothing if it does not exist."""
        try:
            if self.local:
                return sorted(os.listdir(self.address))
            files, path = self.remote()
            listed = (name.rstrip("/") for name in files.ls(path, detail=False))
            return sorted(name.rsplit("/", 1)[-1] for name in listed if name != path)
        except (FileNotFoundError, NotADirectoryError):
            return []

    def real(self) -> "Location":
        """With every symbolic link followed."""
        return Location(os.path.realpath(self.address)) if self.local else self

    def is_same(self, other: "Location") -> bool:
        """By whatever names and links, and in either case where the disk ignores case."""
        if self.local and other.local and self.exists() and other.exists():
            return os.path.samefile(self.address, other.address)
        if self.local or other.local:
            return self.real() == other.real()
        return self.remote() == other.remote()  # s3:// and s3a:// name one object

    def lies_in(self, folder: "Location") -> bool:
        """Whether this is `folder`, or is reached through it, by whatever names and links."""
        if not (self.local and folder.local):
            return f"{self.address}/".startswith(f"{folder.address}/")
        path = Path(self.address)
        reached = (Path(os.path.realpath(step)) for step in (path, *path.parents))
        steps = {above for step in reached for above in (step, *step.parents)}
        return any(folder.is_same(Location(str(step))) for step in steps)

    def files(self) -> dict[str, FileState]:
        """Every file below this folder, by its relative path. Links are followed.

        A dangling link is listed as an empty file, and reading it is refused.
        """
        if not self.local:
            files, path = self.remote()
            found = files.find(path, detail=True).items()
            return {name.removeprefix(f"{path}/"): _remote_state(info) for name, info in found}
        return dict(self._walk(above=()))

    def _walk(self, above: tuple["Location", ...]) -> Iterator[tuple[str, FileState]]:
        if (real := self.real()) in above:  # a link leads in a circle
            return
        for name in self.names():
            member = self / name
            if os.path.isdir(member.address):
                inner = member._walk((*above, real))
                yield from ((f"{name}/{path}", state) for path, state in inner)
                continue
            try:
                yield name, member.state()
            except FileNotFoundError:  # or else another run has just removed it
                if os.path.islink(member.address):
                    yield name, FileState(0, "")

    def read_parts(self, spans: Sequence[objects.Span]) -> Generator[bytes, None, None]:
        """Ranges of a file. A negative start counts from its end."""
        if self.local:
            with system.open_to_read(self.address, buffering=0) as file:
                size = os.fstat(file.fileno()).st_size
                for start, stop in spans:
                    first = file.seek(min(start, size) if start >= 0 else max(size + start, 0))
                    yield file.read(max(min(size if stop is None else stop, size) - first, 0))
            return
        yield from objects.read_spans(*self.remote(), spans)

    def read(self, start: int = 0, stop: int | None = None) -> bytes:
        if not self.local:
            files, path = self.remote()
            # Without a range, s3fs would first ask for the size, to split a large read.
            if start or stop is not None or objects.is_s3(files):
                return bytes(next(self.read_parts([(start, stop)])))
            return bytes(files.cat_file(path))
        with system.open_to_read(self.address) as file:
            file.seek(start)
            return bytes(file.read(-1 if stop is None else stop - start))

    def read_json(self) -> Any:
        """The document, or None if there is none."""
        try:
            data = self.read()
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None
        try:
            return json.loads(data)
        except ValueError:
            return None

    @contextlib.contextmanager
    def partial(self) -> Iterator[Path]:
        """A local file to write, for `replace_with`, in a folder that no one else may enter."""
        beside = None
        if self.local:
            beside = os.path.dirname(self.real().address)
            os.makedirs(beside, exist_ok=True)
        with tempfile.TemporaryDirectory(
            ".partial", "pcdask-", beside, ignore_cleanup_errors=True
        ) as folder:
            yield Path(folder, "file")

    def replace_with(self, finished: Path) -> None:
        """Move a local file here, atomically. A link stays a link."""
        if self.local:
            system.rename(finished, self.real().address)
        else:
            objects.upload(*self.remote(), finished)
            system.unlink(finished)

    def write(self, data: bytes) -> None:
        """Write one of pcdask's own files, atomically. A user's goes through `outputs`."""
        if self.local:
            real = self.real().address
            os.makedirs(os.path.dirname(real), exist_ok=True)
            partial = Path(f"{real}.{uuid.uuid4().hex[:8]}.partial")
            try:
                partial.write_bytes(data)
                self.replace_with(partial)
            finally:
                system.unlink(partial)
        else:
            files, path = self.remote()
            files.pipe_file(path, data)

    def write_json(self, document: Any) -> None:
        self.write(json.dumps(document, indent=2).encode())

    def create(self, data: bytes) -> bool:
        """Write a file unless it exists. Of several callers, one at most gets True."""
        try:
            if self.local:
                os.makedirs(os.path.dirname(self.address), exist_ok=True)
                with open(self.address, "xb") as file:
                    file.write(data)
            else:
                files, path = self.remote()
                files.pipe_file(path, data, mode="create")
        except FileExistsError:
            return False
        return True

    def remove(self) -> None:
        """Remove a file, or a folder with all it holds."""
        if not self.local:
            files, path = self.remote()
            objects.remove(files, files.find(path))
        elif os.path.isdir(self.address):
            shutil.rmtree(self.address, ignore_errors=True)
        else:
            system.unlink(self.address)

    def refuse_undeletable(self) -> None:
        """Object storage may let files be written here but not removed. The trial leaves none."""
        if not self.local:
            files, path = self.remote()
            objects.remove(files, [f"{path}/{uuid.uuid4().hex}"])

    def refuse_case_twins(self, names: Sequence[str]) -> None:
        """On the usual disks of Windows and macOS, such names in this folder would be one file."""
        names = list(dict.fromkeys(names))
        if self.local and sys.platform in ("win32", "darwin") and (twins := case_twins(names)):
            first, second = (names[index] for index in twins)
            raise PcdaskError(
                f"{first} and {second} differ only in case, which this system does not tell "
                "apart. Choose another name."
            )

    def _nearest_existing(self) -> Path:
        path = Path(self.address)
        return next(each for each in (path, *path.parents) if each.exists())

    def refuse_unwritable(self) -> None:
        if not self.local:
            return
        if os.path.isdir(self.address):
            raise PcdaskError(f"{self} is a folder. Name a file to write.")
        if self.exists() and not self.is_file():
            raise PcdaskError(f"{self} is a device or a pipe. Name a file to write.")
        folder = Location(os.path.dirname(self.real().address))._nearest_existing()
        if not (folder.is_dir() and os.access(folder, os.W_OK | os.X_OK)):
            raise PcdaskError(
                f"{self} cannot be written, since {folder} is no folder that you may write in. "
                "Choose another path."
            )

    def free_bytes(self) -> int | None:
        """Room on the disk that holds, or would hold, this path."""
        return shutil.disk_usage(self._nearest_existing()).free if self.local else None
