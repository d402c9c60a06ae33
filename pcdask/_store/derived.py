"""Objects that are derived from a cube, such as surfaces, and the folders that keep them.

A variable in the store's root shows each object. That variable's fingerprint names the object's
folder, and its `pcdask_attribute` names the kind.
"""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from pcdask._errors import PcdaskError
from pcdask._files.identity import fingerprint
from pcdask._files.location import Location
from pcdask._kinds import KINDS, kind_named
from pcdask._regions import Region
from pcdask._store.claims import Claim, Scope
from pcdask._store.fence import Fence
from pcdask._store.manifest import Record
from pcdask._store.snapshot import StoreSnapshot
from pcdask._store.store import PRIVATE, Store

EDITS = "edits.json"
OPTIONS = "options.json"
_EDITING = "the edits"  # what an editor claims, as a run claims a variable


@dataclass(frozen=True)
class Derived(ABC):
    """One object's folder, which holds all that is needed to open it. Each kind is a subclass."""

    folder: Location
    name: str  # of the variable that shows it

    PLURAL: ClassVar[str]  # names the kind's folder in a store, and the kind in messages

    @abstractmethod
    def verify(self, thorough: bool = False) -> Iterator[Location]:
        """The files that are missing or damaged. Damage that no repair can mend is an error."""

    @abstractmethod
    def edits(self) -> Sequence[Any]:
        """What users have changed since it was found, as plain data."""

    @staticmethod
    @abstractmethod
    def edited(
        read: Callable[[], np.ndarray], region: Region, dims: Sequence[str], edits: Sequence[Any]
    ) -> np.ndarray:
        """Reads a region of the variable, which is stored as it was found, and makes the edits."""

    @classmethod
    def of(cls, store: Store, name: str, made_from: str) -> Self:
        return cls(store.private / cls.PLURAL / made_from, name)

    @property
    def has_edits(self) -> bool:
        return (self.folder / EDITS).exists()

    @property
    def state(self) -> object:
        """It changes with each edit, and with the options."""
        files = (self.folder / EDITS, self.folder / OPTIONS)
        return [file.exists() and file.state() for file in files]

    def claim(self) -> Claim:
        """The right to change its edits or options. The folder may be a copy outside a store."""
        root, is_inside, _ = self.folder.real().address.rpartition(f"/{PRIVATE}/{self.PLURAL}/")
        store = Store(Location(root) if is_inside else self.folder)
        return Claim(store, Scope(frozenset([_EDITING]), frozenset([self.name])))

    def read_sealed(self, name: str, fix: str) -> dict[str, Any] | None:
        """One of its documents, or None if there is none. `fix` says how to mend a damaged one."""
        try:
            document = json.loads((self.folder / name).read())
        except FileNotFoundError:
            return None
        except ValueError:
            document = None
        if isinstance(document, dict) and document.pop("digest", None) == fingerprint(document):
            return document
        raise PcdaskError(f"{self.folder / name} is damaged. {fix}")

    def write_sealed(self, fence: Fence, name: str, document: Mapping[str, Any]) -> None:
        plain = json.loads(json.dumps(document))
        sealed = json.dumps(plain | {"digest": fingerprint(plain)}, indent=1)
        fence.write(self.folder / name, [sealed.encode()])


def _kind_of(record: Record | None) -> type[Derived] | None:
    """A copy of another store's variable has no base, and no object of its own."""
    attribute = record.attrs.get("pcdask_attribute") if record and record.base else None
    return kind_named(attribute) if attribute in KINDS else None


def latest_record(snapshot: StoreSnapshot | None, name: str) -> Record | None:
    """Of a variable that shows an object, even while it is removed or awaits its repair."""
    if snapshot is None:
        return None
    draft = snapshot.drafts.get(name)
    record = snapshot.manifest.records.get(name) or (draft.record if draft else None)
    return record if _kind_of(record) else None


def latest(snapshot: StoreSnapshot | None, name: str) -> Derived | None:
    """The object that such a record leads to."""
    record = latest_record(snapshot, name)
    if snapshot and record and (kind := _kind_of(record)):
        return kind.of(snapshot.store, name, record.fingerprint)
    return None


def shown_by(snapshot: StoreSnapshot | None, name: str) -> Derived | None:
    """The object that a finished variable shows. With no revision, it had none kept."""
    record = snapshot.records.get(name) if snapshot else None
    return latest(snapshot, name) if record and "pcdask_revision" in record.attrs else None


def kind_folders() -> list[str]:
    """Those under a store's private folder."""
    return [kind_named(attribute).PLURAL for attribute in KINDS]


def remove_unedited(fence: Fence, folder: Location, kept: Sequence[str]) -> None:
    """Remove the objects in a kind's folder, but for the `kept`. Edited ones are never removed."""
    for name in set(folder.names()) - set(kept):
        if not (folder / name / EDITS).exists():
            fence.remove(folder / name)
