"""Who may read what pcdask writes: no one who is kept from what it was made from.

Windows and object storage have no such modes. There the folder or the bucket decides.
"""

import contextlib
import os
import stat
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from pcdask._files import system
from pcdask._files.location import Location

_ACL = "system.posix_acl_access"


def _gates(sources: Iterable[Location], target: Location) -> Iterator[os.stat_result]:
    """What a reader of the `sources` must pass, and a reader of `target` need not."""
    gates = set[Path]()
    for source in sources:
        if source.local:
            path = Path(source.real().address)
            gates |= {path / "zarr.json", path / ".zgroup", path, *path.parents}
    for gate in gates - set(Path(target.real().address).parents):
        with contextlib.suppress(OSError):  # whoever reads the source says what is wrong
            yield gate.stat()


@dataclass(frozen=True)
class Access:
    """The most that a new file or folder may allow. The default leaves it to the umask."""

    mode: int = 0o777
    group: int | None = None  # the one group that `mode` is meant for

    @classmethod
    def of(cls, sources: Iterable[Location], target: Location) -> "Access":
        """The access that `target` may have if it is made from `sources`."""
        if system.IS_WINDOWS or not target.local:
            return cls()
        groups = set()
        for gate in _gates(sources, target):
            is_folder = stat.S_ISDIR(gate.st_mode)
            if not gate.st_mode & (stat.S_IXOTH if is_folder else stat.S_IROTH):
                is_shared = gate.st_mode & (stat.S_IXGRP if is_folder else stat.S_IRGRP)
                groups.add(gate.st_gid if is_shared else None)
        if not groups:
            return cls()
        if None in groups or len(groups) > 1:
            return cls(0o700)
        return cls(0o770, groups.pop())

    def limit(self, path: str | os.PathLike[str]) -> None:
        """Take from a file or a folder the rights that go beyond these."""
        if self == Access():
            return
        beyond = 0o777 & ~self.mode
        if self.group is not None and not _give_to_group(path, self.group):
            beyond |= stat.S_IRWXG
        _set_mode(path, stat.S_IMODE(os.stat(path).st_mode) & ~beyond)

    def make_folder(self, folder: Location) -> None:
        """Make a folder, or limit one that is there. That keeps others from all that it holds."""
        if folder.local:
            os.makedirs(real := folder.real().address, self.mode, exist_ok=True)
            self.limit(real)


def hand_down(old: Location, new: Path) -> None:
    """Give a file the mode, group and access list of the one that it will replace."""
    if system.IS_WINDOWS or not (old.local and old.is_file()):
        return
    status = os.stat(old.address)
    mode = stat.S_IMODE(status.st_mode) & 0o777
    if not _give_to_group(new, status.st_gid):
        others = mode & stat.S_IRWXO
        mode = mode & ~stat.S_IRWXG | others << 3
    if hasattr(os, "getxattr"):
        with contextlib.suppress(OSError):  # the folder may have given it one
            os.removexattr(new, _ACL)
        with contextlib.suppress(OSError):  # most files have none
            os.setxattr(new, _ACL, os.getxattr(old.address, _ACL))
    _set_mode(new, mode)


def _give_to_group(path: str | os.PathLike[str], group: int) -> bool:
    """Only a member of the group may."""
    with contextlib.suppress(OSError):
        os.chown(path, -1, group)
    return os.stat(path).st_gid == group


def _set_mode(path: str | os.PathLike[str], mode: int) -> None:
    with contextlib.suppress(OSError):  # FAT and some shares have one mode for all their files
        os.chmod(path, mode)
