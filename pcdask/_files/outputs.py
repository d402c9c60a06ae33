"""The one rule for every file that pcdask writes for a user.

Nothing that a command reads is replaced. Any other file is replaced without --overwrite only if it
is empty, or holds just what pcdask wrote there. No file is more open than its sources, or than the
file that it replaces.
"""

import contextlib
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from pcdask._errors import OVERWRITE, PcdaskError
from pcdask._files import ledger, system
from pcdask._files.access import Access, hand_down
from pcdask._files.location import Location, PathLike

PICTURES = (".png", ".jpg", ".jpeg", ".pdf", ".svg")
MARK = "WRITTEN BY pcdask"  # at the start of each export
_STORE_FILES = ("zarr.json", ".zgroup", ".zarray", ".zattrs", ".zmetadata", "_pcdask")
_HEAD_BYTES = 4096  # enough for a GeoTIFF's tags
_COMPARED_BYTES = 1 << 22  # at a time
# GIS programs keep indexes and overviews beside a file, and would use them for its replacement.
_CACHES = {
    ".shp": ("{stem}.qix", "{stem}.sbn", "{stem}.sbx", "{stem}.ind", "{stem}.idm"),
    **dict.fromkeys((".tif", ".tiff"), ("{path}.ovr", "{path}.msk", "{path}.aux.xml")),
}
_SEGY = f"C 1 {MARK} ".encode("cp037")
# How pcdask's other files begin. People edit these, and interpreters' own sticks look the same.
_LIKE_OURS = re.compile(
    rb"\AINLINE- [-\d ]{7} [-\d ]{7} [-\d. ]{14} [-\d. ]{14} [-\d. ]{11} [\w-]+001 1\n"
    rb"|\AGOCAD TSurf 1\nHEADER \{\nname: [\w-]+001\n"
    rb"|\Aname,id,inline,crossline,x,y,z,"
    rb'|\A\{"type": "FeatureCollection", "'
    rb"|\A\x89PNG(?s:.{,60})Matplotlib"
    rb"|" + MARK.encode()
)


def refuse_to_write(
    target: Location, reads: Iterable[Location], overwrite: bool, new: Location | None = None
) -> None:
    """Raise unless `target` may be written. It is asked before the work, and again after it.

    A file that may be pcdask's, but is not in this user's ledger, passes the first time. It is
    replaced only if the finished `new` file holds all that it does.
    """
    for source in reads:
        if _is_part_of(target, source):
            what = "the input" if target.is_same(source) else f"part of the input {source}"
            raise PcdaskError(
                f"{target} is {what}, and nothing that a command reads is ever replaced. Choose "
                "another name."
            )
    target.refuse_unwritable()
    if overwrite or not target.is_file() or not (size := target.state().size):
        return
    if ledger.is_as_written(target):
        return
    head = target.read(0, min(_HEAD_BYTES, size))
    written = ledger.size_as_written(target)
    # A short SEG-Y file is a copy that failed. Text is short because someone removed its end.
    is_segy = _SEGY.startswith(head[: len(_SEGY)])
    if written is None:
        may_be_ours = is_segy or bool(_LIKE_OURS.search(head))
    else:
        may_be_ours = is_segy and size < written
    if may_be_ours and (new is None or _is_held_by(target, new, whole=not is_segy)):
        return
    if written is not None:
        cause = "has changed since pcdask wrote it"
    elif may_be_ours:
        cause = "exists, and either pcdask did not write it here or it has changed since"
    else:
        cause = "exists, and pcdask did not write it"
    raise PcdaskError(f"{target} {cause}. Choose another name, or pass {OVERWRITE}.")


def check_picture_path(target: Location) -> None:
    if target.suffix not in PICTURES:
        raise PcdaskError(
            f"Cannot tell the format of {target}. End its name in {', '.join(PICTURES)}."
        )


def refuse_to_fill(store: Location, reads: Iterable[Location]) -> None:
    """The same rule for a store, which a run may replace whole: it may hold no input."""
    for source in reads:
        members = (source / name for name in source.names()) if source.local else ()
        linked = (member for member in members if os.path.islink(member.address))
        for path in (source, *linked):
            if path.lies_in(store):
                raise PcdaskError(
                    f"{path} is an input of this command, and lies inside the output, {store}. "
                    "Move it out, or choose another output."
                )


def _is_part_of(target: Location, source: Location) -> bool:
    """A store's folder may hold other files beside its own."""
    if target.is_same(source):
        return True
    if source.local and source.is_file():
        return False
    if not source.local and not target.lies_in(source):  # spares a listing, which is slow there
        return False
    members = (source / name for name in source.names())
    arrays = filter(_is_array, members)
    return any(target.lies_in(part) for part in (*arrays, *(source / n for n in _STORE_FILES)))


def _is_array(folder: Location) -> bool:
    if folder.local and not os.access(folder.address, os.X_OK):  # nothing in it can be written
        return False
    return any((folder / name).is_file() for name in _STORE_FILES)


def _is_held_by(old: Location, new: Location, whole: bool) -> bool:
    """Whether `old` is the `whole` of `new`, or else its beginning."""
    size = old.state().size
    if whole and size != new.state().size:
        return False
    starts = range(0, size, _COMPARED_BYTES)
    spans = [(start, min(start + _COMPARED_BYTES, size)) for start in starts]
    return all(a == b for a, b in zip(old.read_parts(spans), new.read_parts(spans), strict=True))


class CommandFiles:
    """What one command or call reads and writes. Writers take only the files that it hands out."""

    def __init__(self, reads: Iterable[PathLike | Location] = (), overwrite: bool = False) -> None:
        self.reads = [Location.of(path) for path in reads]
        self.overwrite = overwrite
        self.sources = list(self.reads)  # those that hold data, and not settings
        self._outputs: dict[Location, OutputFile] = {}  # by their real paths

    def also_reads(self, paths: Iterable[PathLike | Location]) -> None:
        added = [Location.of(path) for path in paths]
        self.sources += added
        self.reads_settings(added)

    def reads_settings(self, paths: Iterable[PathLike | Location]) -> None:
        """Such as a workflow. They are never replaced, but their privacy is not handed on."""
        added = [Location.of(path) for path in paths]
        self.reads += added
        for output in self._outputs.values():
            refuse_to_write(output.location, added, overwrite=True)

    def writes(self, location: Location) -> bool:
        return location.real() in self._outputs

    def output(self, path: PathLike | Location) -> "OutputFile":
        """A file to write. It is refused now, if that can be known before the work."""
        location = Location.of(path)
        if location.real() in self._outputs:
            raise PcdaskError(
                f"{location} would be written twice. Give each result its own path, with "
                "{input} in it if there are many inputs."
            )
        refuse_to_write(location, self.reads, self.overwrite)
        return self._outputs.setdefault(location.real(), OutputFile(location, self))


@dataclass(frozen=True)
class OutputFile:
    """A file that has passed the rule. It appears only when it is complete."""

    location: Location
    _command: CommandFiles
    _lack: str = ""  # why it will hold no result, if it will not

    def __str__(self) -> str:
        return str(self.location)

    @property
    def is_as_written(self) -> bool:
        return self.location.is_file() and ledger.is_as_written(self.location)

    @property
    def access(self) -> Access:
        """The most that this file may allow, and any copy of its content on the way to it."""
        return Access.of([*self._command.sources, self.location], self.location)

    @property
    def sources(self) -> Sequence[Location]:
        return self._command.sources

    def lacking(self, cause: str) -> "OutputFile":
        """The same file, for work that gave nothing. It replaces a result only with --overwrite."""
        return replace(self, _lack=cause)

    def cut_short(self, cause: object) -> PcdaskError:
        """The error for a library that could not write it all, and that does not say why."""
        return PcdaskError(
            f"{self} could not be written whole ({cause}), most likely since the disk is full. "
            "Make room, and repeat the command."
        )

    def check(self, finished: Path | None) -> None:
        """Apply the rule again, since the file may have changed during the work.

        With no `finished` file, the question is whether this one may be removed.
        """
        command = self._command
        old = self.location
        new = Location.of(finished) if finished else None
        refuse_to_write(old, command.reads, command.overwrite, new)
        if not (self._lack and new) or command.overwrite:
            return
        is_result = old.is_file() and old.state().size and not _is_held_by(old, new, whole=True)
        if is_result and not ledger.is_as_written(old, as_blank=True):
            raise PcdaskError(
                f"{self._lack}, so the earlier {old} is left as it is. To write the file anyway, "
                f"choose another name, or pass {OVERWRITE}."
            )

    def put_in_place(self, finished: Path) -> None:
        if self.location.local:
            system.flush(finished)  # a network's disk may say only now that it is full
        self.check(finished)
        hand_down(self.location, finished)
        self.access.limit(finished)
        self._remove_caches()
        self.location.replace_with(finished)
        ledger.record(self.location, is_blank=bool(self._lack))

    def _remove_caches(self) -> None:
        for file in {self.location, self.location.real()}:
            stem = os.path.splitext(file.address)[0]
            for pattern in _CACHES.get(file.suffix, ()):
                cache = Location(pattern.format(stem=stem, path=file.address))
                if cache.is_file() and not any(map(cache.is_same, self._command.reads)):
                    cache.remove()

    @contextlib.contextmanager
    def replacing(self) -> Iterator[Path]:
        """A local file to write, which then takes this one's place."""
        with self.location.partial() as partial:
            yield partial
            self.put_in_place(partial)

    def remove(self) -> None:
        """Under the same rule as replacing it."""
        if self.location.is_file():
            self.check(None)
            self.location.real().remove()

    def write_lines(self, lines: Iterable[str]) -> None:
        with (
            self.replacing() as partial,
            open(partial, "w", encoding="utf-8", newline="\n") as file,
        ):
            file.writelines(f"{line}\n" for line in lines)
