"""The faults that a store keeps: a folder for each search, with its catalogue, meshes and edits."""

import contextlib
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pcdask._errors import PcdaskError
from pcdask._faults.edits import Edit
from pcdask._faults.framework import Change, Framework
from pcdask._faults.index_to_world import IndexToWorld
from pcdask._faults.options import FaultSearch
from pcdask._faults.packing import Catalogue
from pcdask._files.identity import fingerprint
from pcdask._files.location import Location
from pcdask._store.claims import Claim, Scope
from pcdask._store.fence import Fence
from pcdask._store.scratch.shelf import Arrays, LostArrays, read_arrays, to_bytes
from pcdask._store.snapshot import StoreSnapshot
from pcdask._store.store import Store
from pcdask._survey.geometry import Geometry
from pcdask._survey.survey import FAULT_ID

_EDITS = "the edits"  # what an editor claims, as a run claims a variable
_GEOMETRY = ("absent", "interval", "vertical_units", "length_units")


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

    @property
    def _catalogue(self) -> Location:
        return self.folder / "catalogue.npz"

    @property
    def _edits(self) -> Location:
        return self.folder / "edits.json"

    def _part(self, number: int) -> Location:
        return self.folder / f"part-{number}.npz"

    def finish(
        self, fence: Fence, catalogue: Catalogue, world: IndexToWorld, search: FaultSearch
    ) -> None:
        """Write the catalogue, once the workers have written the parts."""
        about = {name: getattr(world.geometry, name) for name in _GEOMETRY}
        about |= {"crs": world.crs, "search": search._asdict()}
        placing = {"placement": world.geometry.placement, "path": world.path}
        arrays = {
            **catalogue._asdict(),
            **{f"axis{n}": axis for n, axis in enumerate(world.axes)},
            **{name: values for name, values in placing.items() if values is not None},
            "part_sizes": np.array([self._part(n).state().size for n in _parts(catalogue.place)]),
            "about": np.array(json.dumps(about)),
        }
        fence.write(self._catalogue, [to_bytes(arrays)], durable=True)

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
        """It changes with each edit."""
        return self.has_edits and self._edits.state()

    def _read_edits(self) -> dict[str, Any]:
        if not self.has_edits:
            return {"edits": []}
        document = self._edits.read_json()
        if not isinstance(document, dict) or document.pop("digest", None) != fingerprint(document):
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
        document = json.loads(json.dumps({"edits": edits, "made_on": made_on}))
        text = json.dumps(document | {"digest": fingerprint(document)}, indent=1)
        fence.write(self._edits, [text.encode()], durable=True)

    @property
    def search(self) -> FaultSearch:
        """The options with which they were found."""
        return FaultSearch(**json.loads(str(read_arrays(self._catalogue)["about"]))["search"])

    def open(self, store: Store | None, **changed: Any) -> Framework:
        """Only the catalogue is read. A `velocity` or a `prefix` may be `changed`."""
        arrays = read_arrays(self._catalogue)
        about = json.loads(str(arrays["about"]))
        found_with = FaultSearch(**about["search"])
        search = found_with._replace(**changed)
        framework = _StoreFramework.of_search(
            Catalogue(*(arrays[name] for name in Catalogue._fields)),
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
        return framework


def _parts(places: np.ndarray) -> list[int]:
    return list(np.unique(places[:, 0]).tolist())


def _world(arrays: Arrays, about: dict[str, Any]) -> IndexToWorld:
    axes = tuple(arrays[f"axis{n}"] for n in range(3))
    described = {name: about[name] for name in _GEOMETRY}
    geometry = Geometry(tuple(map(len, axes)), placement=arrays.get("placement"), **described)
    return IndexToWorld(axes, geometry, path=arrays.get("path"), crs=about["crs"])


class _StoreFramework(Framework):
    """Each edit is saved at once, on top of any that others have made meanwhile."""

    kept_in: StoredFaults
    store: Store | None  # None if these faults have been set aside, and are only looked at
    digest: str

    def change(self, edits: Change) -> None:
        if self.store is None:
            return super().change(edits)
        with Claim(self.store, Scope(frozenset([_EDITS]), frozenset([FAULT_ID]))) as fence:
            if StoredFaults.current(StoreSnapshot.of(self.store)) != self.kept_in:
                raise PcdaskError(
                    f"The faults of {self.store.location} have been found again since they were "
                    "opened. Open them again."
                )
            self.replay(before := self.kept_in.edits())
            self.replay(edits())
            with contextlib.ExitStack() as on_failure:
                on_failure.callback(self.replay, before)
                self.kept_in.write_edits(fence, self.edits, self.digest)
                on_failure.pop_all()
