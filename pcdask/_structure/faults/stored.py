"""The faults that a store keeps: a folder for each search, with its catalogue, meshes and edits."""

import contextlib
import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pcdask._errors import PcdaskError, flag
from pcdask._files.identity import fingerprint
from pcdask._files.location import Location
from pcdask._regions import Region
from pcdask._store.derived import EDITS, OPTIONS, Derived, latest_record, shown_by
from pcdask._store.fence import Fence
from pcdask._store.scratch.shelf import Arrays, LostArrays, read_arrays, to_bytes
from pcdask._store.snapshot import StoreSnapshot
from pcdask._store.store import Store
from pcdask._structure.faults.edits import Edit, renumbered
from pcdask._structure.faults.framework import Change, Framework
from pcdask._structure.faults.options import FaultSearch
from pcdask._structure.faults.packing import Catalogue
from pcdask._survey.geometry import Geometry
from pcdask._survey.grid import Grid
from pcdask._survey.roles import absent_axis, with_axis
from pcdask._survey.survey import FAULT_ID

_GEOMETRY = ("absent", "interval", "vertical_units", "length_units")
# The columns of a catalogue that does not name them. This list must never change.
_UNNAMED_MEASURES = (
    *("inline", "crossline", "x", "y", "z", "strike", "dip", "dip_azimuth", "length", "height"),
    *("area", "mean_probability", "throw", "max_throw", "sense", "throw_azimuth", "top", "base"),
)


@dataclass(frozen=True)
class StoredFaults(Derived):
    """One search's folder."""

    name: str = FAULT_ID

    PLURAL = "faults"

    @classmethod
    def current(cls, snapshot: StoreSnapshot | None) -> Self | None:
        """Those that the store's `fault_id` numbers."""
        found = shown_by(snapshot, FAULT_ID)
        return found if isinstance(found, cls) else None

    @property
    def _catalogue(self) -> Location:
        return self.folder / "catalogue.npz"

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
        self.write_sealed(fence, OPTIONS, search._asdict())

    def verify(self, thorough: bool = False) -> Iterator[Location]:
        yield from self._damaged_arrays(thorough)
        if thorough:
            self.edits()
            self.remembered()

    def _damaged_arrays(self, thorough: bool) -> Iterator[Location]:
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

    def _read_edits(self) -> dict[str, Any]:
        fix = "Restore it from a copy, or remove it to give up the edits."
        return self.read_sealed(EDITS, fix) or {"edits": []}

    def edits(self) -> list[Edit]:
        return [
            Edit(action, tuple(ids), *rest) for action, ids, *rest in self._read_edits()["edits"]
        ]

    @staticmethod
    def edited(
        read: Callable[[], np.ndarray], region: Region, dims: Sequence[str], edits: Sequence[Edit]
    ) -> np.ndarray:
        values = read()
        absent = absent_axis(dims)
        cube = values.reshape(with_axis(values.shape, absent, 1))
        return renumbered(cube, with_axis(region, absent, slice(0, 1)), edits).reshape(values.shape)

    def write_edits(self, fence: Fence, edits: Sequence[Edit], made_on: str) -> None:
        if edits:
            self.write_sealed(fence, EDITS, {"edits": edits, "made_on": made_on})
        else:
            fence.remove(self.folder / EDITS)

    def remembered(self) -> FaultSearch | None:
        """The options of the last command that asked for these faults, unless those are lost."""
        fix = f"Remove it, and give {flag('velocity')} and {flag('prefix')} again."
        if document := self.read_sealed(OPTIONS, fix):
            return FaultSearch.of(document)
        with contextlib.suppress(LostArrays):
            return FaultSearch.of(json.loads(str(read_arrays(self._catalogue)["about"]))["search"])
        return None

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
                "The faults had to be found again, and are not quite those that "
                f"{self.folder / EDITS} was made for. It lists the edits: move it away, and make "
                "them again."
            )
        framework.replay(self.edits())
        framework.undoable = list(framework.edits)
        return framework


def last_search(snapshot: StoreSnapshot | None) -> FaultSearch | None:
    """The options that a store remembers. `fault_id` has most of them, if the faults are lost."""
    if not (snapshot and (record := latest_record(snapshot, FAULT_ID))):
        return None
    if search := StoredFaults.of(snapshot.store, FAULT_ID, record.fingerprint).remembered():
        return search
    linking = json.loads(record.attrs["parameters"])
    known = {name: value for name, value in linking.items() if name in FaultSearch._fields}
    return FaultSearch.of(known | {"variable": record.attrs["source"]})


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
