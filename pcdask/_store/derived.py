"""Objects that are derived from a cube, such as surfaces, and the folders that keep them.

A variable in the store's root shows each object. That variable's fingerprint names the object's
folder, and its `pcdask_attribute` names the kind.
"""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np
import xarray as xr

from pcdask._errors import PcdaskError
from pcdask._files.location import Location
from pcdask._kinds import KINDS, kind_named
from pcdask._regions import Region
from pcdask._store.claims import Claim, Scope
from pcdask._store.fence import Fence
from pcdask._store.manifest import Record, sealed, unsealed
from pcdask._store.scratch import Arrays, Pending, Shelf
from pcdask._store.shards import Reader
from pcdask._store.snapshot import StoreSnapshot
from pcdask._store.store import PRIVATE, Store
from pcdask._survey.geometry import Geometry
from pcdask._survey.grid import Grid

EDITS = "edits.json"
OPTIONS = "options.json"
REVISION_ATTR = "pcdask_revision"
_EDITING = "the edits"  # what an editor claims, as a run claims a variable


class Wanted(NamedTuple):
    """An object that a job asks for, with only the options that its user states."""

    kind: "type[Derived]"
    options: Mapping[str, Any]


@dataclass(frozen=True)
class Derivation:
    """How one object is derived."""

    kind: "type[Derived]"
    name: str  # of the variable that shows it
    reads: tuple[str, ...]  # the cube that it needs, and then any that it uses if they are there
    options: dict[str, Any]  # all of them, which the store remembers
    deciding: dict[str, Any]  # those that decide what is found
    recalled: dict[str, Any]  # those that come from the store alone, which the user is told
    attrs: Mapping[str, str] = field(default_factory=dict)  # of its variable, beside the kind's

    @property
    def source(self) -> str:
        return self.reads[0]


class Workers(ABC):
    """Where a derivation reads its cubes and runs its tasks. Regions have three axes."""

    grid: Grid
    attributes: Sequence[str]  # which attribute each of its cubes is
    scratch = Shelf()  # for what only later passes need
    results = Shelf()  # for what belongs in the object's folder

    @abstractmethod
    def read(self, region: Region, cube: int = 0) -> Pending:
        """Some values, to give to a task."""

    @abstractmethod
    def sample(self, regions: Sequence[Region]) -> Sequence[np.ndarray]:
        """Some values of the first cube, for the driver."""

    @abstractmethod
    def run(
        self, label: str, items: Sequence[Any], task_for: Callable[[Any], "partial[Arrays]"]
    ) -> list[Arrays]:
        """The result of a task for each item, in their order."""

    def derived(self, name: str) -> Any:
        """Another object that the derivation reads, opened; or None if there is none."""
        return None


class Found(Protocol):
    """What a derivation has found."""

    def open(self, cube: xr.DataArray, reads: Sequence[Location]) -> Any:
        """The object as users hold it, where no store keeps it."""


@dataclass(frozen=True)
class Derived(ABC):
    """One object's folder, which holds all that is needed to open it. Each kind is a subclass."""

    folder: Location
    name: str  # of the variable that shows it

    PLURAL: ClassVar[str]  # names the kind's folder in a store, and the kind in messages
    READER: ClassVar[str]  # the public function that opens a folder
    REVISION: ClassVar[int]  # raised whenever the same cubes and options give another object
    ATTRS: ClassVar[Mapping[str, str]]  # of its variable
    DTYPE: ClassVar[str]
    IS_MAP: ClassVar[bool] = False  # if so, its variable has a value for each trace
    TILE: ClassVar[tuple[int, ...]]  # what one task works on
    SAMPLE_BYTES: ClassVar[int]  # of a task, for each sample of its tile
    SAMPLE_NANOSECONDS: ClassVar[int]  # for all the passes
    PASS_SHARES: ClassVar[Mapping[str, float]] = {}  # of that time, by label

    @classmethod
    @abstractmethod
    def plan(
        cls, stated: Sequence[Mapping[str, Any]], snapshot: StoreSnapshot | None, geometry: Geometry
    ) -> list[Derivation]:
        """Complete each set of options, from the store if there is one. Refuse unfit data."""

    @classmethod
    @abstractmethod
    def execute(cls, derivation: Derivation, workers: Workers) -> Found:
        """Run all the passes that find the object."""

    @abstractmethod
    def publish(self, fence: Fence, found: Any) -> None:
        """Write what the folder still lacks, once the workers have left their results there."""

    @abstractmethod
    def verify(self, thorough: bool = False) -> Iterator[Location]:
        """The files that are missing or damaged. Damage that no repair can mend is an error."""

    @abstractmethod
    def open(self, store: Store | None, **options: Any) -> Any:
        """The object as users hold it. With no `store`, it is not the one that a variable shows."""

    @abstractmethod
    def edits(self) -> Sequence[Any]:
        """What users have changed since it was found, as plain data."""

    @abstractmethod
    def values(self, edits: Sequence[Any]) -> Callable[[Region], Reader]:
        """For any region of its variable, the task that draws it after those edits."""

    def reader(
        self, record: Record, stored: Callable[[Region], Reader], edits: Sequence[Any]
    ) -> Callable[[Region], Reader]:
        """pcdask draws its variable as it reads it, since an edit may rewrite the `stored` one."""
        return self.values(edits)

    @classmethod
    def of(cls, store: Store, name: str, made_from: str) -> Self:
        return cls(store.private / cls.PLURAL / made_from, name)

    @property
    def made_from(self) -> str:
        return self.folder.name

    def remembered(self) -> dict[str, Any] | None:
        """The options of the last command that asked for it, unless those are lost."""
        return self.read_sealed(OPTIONS, "Remove it, and give the options again.")

    def remember(self, fence: Fence, options: Mapping[str, Any]) -> None:
        fence.write(self.folder / OPTIONS, [sealed(options)])

    @property
    def has_edits(self) -> bool:
        return (self.folder / EDITS).exists()

    @property
    def state(self) -> object:
        """It changes with each edit, and with the options."""
        files = (self.folder / EDITS, self.folder / OPTIONS)
        return [file.exists() and file.state() for file in files]

    @property
    def store(self) -> Store:
        """The one that holds it. The folder of a copy outside any store stands for one."""
        root, is_inside, _ = self.folder.real().address.rpartition(f"/{PRIVATE}/{self.PLURAL}/")
        return Store(Location(root) if is_inside else self.folder)

    def claim(self) -> Claim:
        """The right to change its edits or options, and its variable with them."""
        return Claim(self.store, Scope(frozenset([_EDITING]), frozenset([self.name])))

    def read_sealed(self, name: str, fix: str) -> dict[str, Any] | None:
        """One of its documents, or None if there is none. `fix` says how to mend a damaged one."""
        file = self.folder / name
        try:
            document = unsealed(json.loads(file.read()))
        except FileNotFoundError:
            return None
        except ValueError:
            document = None
        if document is None:
            raise PcdaskError(f"{file} is damaged. {fix}")
        return document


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
    return latest(snapshot, name) if record and REVISION_ATTR in record.attrs else None


def all_latest(snapshot: StoreSnapshot | None) -> list[Derived]:
    names = {*snapshot.manifest.records, *snapshot.drafts} if snapshot else ()
    return [each for name in sorted(names) if (each := latest(snapshot, name))]


def kind_folders() -> list[str]:
    """Those under a store's private folder."""
    return [kind_named(attribute).PLURAL for attribute in KINDS]


def remove_unedited(fence: Fence, folder: Location, kept: Sequence[str]) -> None:
    """Remove the objects in a kind's folder, but for the `kept`. Edited ones are never removed."""
    for name in set(folder.names()) - set(kept):
        if not (folder / name / EDITS).exists():
            fence.remove(folder / name)
