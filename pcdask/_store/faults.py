"""The faults that a store keeps: a folder for each search, with its catalogue, meshes and edits."""

import contextlib
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pcdask._errors import PcdaskError, flag
from pcdask._files.identity import fingerprint
from pcdask._files.location import Location
from pcdask._store.claims import Claim, Scope
from pcdask._store.fence import Fence
from pcdask._store.manifest import Record
from pcdask._store.scratch.shelf import Arrays, LostArrays, read_arrays, to_bytes
from pcdask._store.snapshot import StoreSnapshot
from pcdask._store.store import PRIVATE, Store
from pcdask._structure.faults.edits import Edit
from pcdask._structure.faults.framework import Change, Framework
from pcdask._structure.faults.options import FaultSearch
from pcdask._structure.faults.packing import Catalogue
from pcdask._survey.geometry import Geometry
from pcdask._survey.grid import Grid
from pcdask._survey.survey import FAULT_ID

_EDITS = "the edits"  # what an editor claims, as a run claims a variable
_GEOMETRY = ("absent", "interval", "vertical_units", "length_units")
# The columns of a catalogue that does not name them. This list must never change.
_UNNAMED_MEASURES = (
    *("inline", "crossline", "x", "y", "z", "strike", "dip", "dip_azimuth", "length", "height"),
    *("area", "mean_probability", "throw", "max_throw", "sense", "throw_azimuth", "top", "base"),
)


@dataclass(frozen=True)
class StoredFaults:
    """One search's folder. It holds all that is needed to open its faults."""

    folder: Location

    @classmethod
    def of(cls, store: Store, made_from: str) -> Self:
        return cls(store.faults / made_from)

    @classmethod
    def current(cls, snapshot: StoreSnapshot | None) -> Self | None:
        """Those that the store's `fault_id` numbers. Release 0.1.0 kept none."""
        record = snapshot.records.get(FAULT_ID) if snapshot else None
        if not (snapshot and record and record.base and "pcdask_revision" in record.attrs):
            return None
        return cls.of(snapshot.store, record.fingerprint)

    @classmethod
    def latest(cls, snapshot: StoreSnapshot | None) -> Self | None:
        """The same, even while `fault_id` is removed or awaits its repair."""
        record = _latest_record(snapshot)
        return cls.of(snapshot.store, record.fingerprint) if snapshot and record else None

    @property
    def _catalogue(self) -> Location:
        return self.folder / "catalogue.npz"

    @property
    def _edits(self) -> Location:
        return self.folder / "edits.json"

    @property
    def _options(self) -> Location:
        return self.folder / "options.json"

    def _part(self, number: int) -> Location:
        return self.folder / f"part-{number}.npz"

    def finish(self, fence: Fence, catalogue: Catalogue, world: Grid, search: FaultSearch) -> None:
        """Write the catalogue, once the workers have written the parts."""
        about = {name: getattr(world.geometry, name) for name in _GEOMETRY}
        about |= {"crs": world.crs, "search": search._asdict(), "measures": [*catalogue.measures]}
        placing = {"placement": world.geometry.placement, "path": world.path}
        arrays = {
            "size": catalogue.size,
            "measures": np.column_stack([*catalogue.measures.values()]),
            "place": catalogue.place,
            **{f"axis{n}": axis for n, axis in enumerate(world.axes)},
            **{name: values for name, values in placing.items() if values is not None},
            "part_sizes": np.array([self._part(n).state().size for n in _parts(catalogue.place)]),
            "about": np.array(json.dumps(about)),
        }
        fence.write(self._catalogue, [to_bytes(arrays)])
        self.remember(fence, search)

    def damaged_files(self, thorough: bool = False) -> Iterator[Location]:
        """Unless `thorough`, the meshes are judged by their files' sizes."""
        try:
            arrays = read_arrays(self._catalogue)
        except LostArrays:
            yield self._catalogue
            return
        files = self.folder.files()
        for number, size in zip(_parts(arrays["place"]), arrays["part_sizes"], strict=True):
            part = self._part(number)
            is_sound = part.name in files and files[part.name].size == size
            try:
                is_sound = is_sound and (not thorough or bool(read_arrays(part)))
            except LostArrays:
                is_sound = False
            if not is_sound:
                yield part

    @property
    def exists(self) -> bool:
        return self._catalogue.is_file()

    @property
    def is_whole(self) -> bool:
        return not any(self.damaged_files())

    @property
    def has_edits(self) -> bool:
        return self._edits.exists()

    @property
    def edits_state(self) -> object:
        """It changes with each edit, and with the velocity and the prefix."""
        return [file.exists() and file.state() for file in (self._edits, self._options)]

    def _read_edits(self) -> dict[str, Any]:
        try:
            document = _unsealed(self._edits.read())
        except FileNotFoundError:
            return {"edits": []}
        if document is None:
            raise PcdaskError(
                f"{self._edits} is damaged. Restore it from a copy, or remove it to give up the "
                "edits."
            )
        return document

    def edits(self) -> list[Edit]:
        return [
            Edit(action, tuple(ids), *rest) for action, ids, *rest in self._read_edits()["edits"]
        ]

    def write_edits(self, fence: Fence, edits: Sequence[Edit], made_on: str) -> None:
        if not edits:
            fence.remove(self._edits)
            return
        fence.write(self._edits, [_sealed({"edits": edits, "made_on": made_on})])

    def remembered(self) -> FaultSearch | None:
        """The options of the last command that asked for these faults, unless those are lost."""
        with contextlib.suppress(FileNotFoundError):
            if document := _unsealed(self._options.read()):
                return FaultSearch.of(document)
            raise PcdaskError(
                f"{self._options} is damaged. Remove it, and give {flag('velocity')} and "
                f"{flag('prefix')} again."
            )
        with contextlib.suppress(LostArrays):
            return FaultSearch.of(json.loads(str(read_arrays(self._catalogue)["about"]))["search"])
        return None

    def remember(self, fence: Fence, search: FaultSearch) -> None:
        fence.write(self._options, [_sealed(search._asdict())])

    def claim(self) -> Claim:
        """The right to change their edits or options. The folder may be a copy outside a store."""
        root, is_inside, _ = self.folder.real().address.rpartition(f"/{PRIVATE}/faults/")
        store = Store(Location(root) if is_inside else self.folder)
        return Claim(store, Scope(frozenset([_EDITS]), frozenset([FAULT_ID])))

    def open(self, store: Store | None, **changed: Any) -> Framework:
        """Only the catalogue is read. A `velocity` or a `prefix` may be `changed`."""
        arrays = read_arrays(self._catalogue)
        about = json.loads(str(arrays["about"]))
        found_with = FaultSearch.of(about["search"])
        search = (self.remembered() or found_with)._replace(**changed)
        names = about.get("measures", _UNNAMED_MEASURES)
        measures = dict(zip(names, arrays["measures"].T, strict=True))
        framework = _StoreFramework.of_search(
            Catalogue(arrays["size"], measures, arrays["place"]),
            lambda number: read_arrays(self._part(number)),
            replace(_world(arrays, about), velocity=search.velocity),
            search.prefix,
            is_measured=search.velocity == found_with.velocity,
        )
        framework.kept_in = self
        framework.store = store
        framework.digest = fingerprint(arrays["size"].tolist())
        if self._read_edits().get("made_on", framework.digest) != framework.digest:
            raise PcdaskError(
                f"The faults had to be found again, and are not quite those that {self._edits} was "
                "made for. It lists the edits: move it away, and make them again."
            )
        framework.replay(self.edits())
        framework.undoable = list(framework.edits)
        return framework


def _latest_record(snapshot: StoreSnapshot | None) -> Record | None:
    if snapshot is None:
        return None
    draft = snapshot.drafts.get(FAULT_ID)
    record = snapshot.manifest.records.get(FAULT_ID) or (draft.record if draft else None)
    return record if record and record.base else None


def last_search(snapshot: StoreSnapshot | None) -> FaultSearch | None:
    """The options that a store remembers. `fault_id` has most of them, if the faults are lost."""
    if not (snapshot and (record := _latest_record(snapshot))):
        return None
    if search := StoredFaults.of(snapshot.store, record.fingerprint).remembered():
        return search
    linking = json.loads(record.attrs["parameters"])
    known = {name: value for name, value in linking.items() if name in FaultSearch._fields}
    return FaultSearch.of(known | {"variable": record.attrs["source"]})


def _sealed(document: dict[str, Any]) -> bytes:
    plain = json.loads(json.dumps(document))
    return json.dumps(plain | {"digest": fingerprint(plain)}, indent=1).encode()


def _unsealed(data: bytes) -> dict[str, Any] | None:
    """None if it is damaged."""
    try:
        document = json.loads(data)
    except ValueError:
        return None
    is_sound = isinstance(document, dict) and document.pop("digest", None) == fingerprint(document)
    return document if is_sound else None


def _parts(places: np.ndarray) -> list[int]:
    return list(np.unique(places[:, 0]).tolist())


def _world(arrays: Arrays, about: dict[str, Any]) -> Grid:
    axes = tuple(arrays[f"axis{n}"] for n in range(3))
    described = {name: about[name] for name in _GEOMETRY}
    geometry = Geometry(tuple(map(len, axes)), placement=arrays.get("placement"), **described)
    return Grid(axes, geometry, path=arrays.get("path"), crs=about["crs"])


class _StoreFramework(Framework):
    """Each edit is saved at once, on top of any that others have made meanwhile."""

    kept_in: StoredFaults
    store: Store | None  # the one whose `fault_id` numbers them; None if they are set aside
    digest: str

    def change(self, edits: Change) -> None:
        with self.kept_in.claim() as fence:
            is_replaced = self.store and (
                StoredFaults.current(StoreSnapshot.of(self.store)) != self.kept_in
            )
            if is_replaced or not self.kept_in.exists:
                raise PcdaskError(
                    f"The faults of {fence.store} have been found again since they were opened. "
                    "Open them again."
                )
            self.replay(before := self.kept_in.edits())
            self.replay(edits())
            with contextlib.ExitStack() as on_failure:
                on_failure.callback(self.replay, before)
                self.kept_in.write_edits(fence, self.edits, self.digest)
                on_failure.pop_all()
