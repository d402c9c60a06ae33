"""Faults as a derived object: a folder for each search, with its catalogue, meshes and edits."""

import contextlib
import json
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from pcdask._errors import PcdaskError, flag
from pcdask._files.identity import fingerprint
from pcdask._files.location import Location
from pcdask._regions import Region
from pcdask._store import derived
from pcdask._store.claims import Claim
from pcdask._store.derived import EDITS, OPTIONS, REVISION_ATTR, Derivation, Derived, Workers
from pcdask._store.fence import Fence
from pcdask._store.manifest import Record, sealed
from pcdask._store.reading import StoreSurvey
from pcdask._store.rewriting import Rewrite
from pcdask._store.scratch import Arrays, LostArrays, loaded, read_arrays, to_bytes
from pcdask._store.shards import Reader
from pcdask._store.snapshot import StoreSnapshot
from pcdask._store.store import Store
from pcdask._structure.depth.models import restored
from pcdask._structure.faults.catalogue import NO_JUNCTIONS, Catalogue, unpack
from pcdask._structure.faults.evidence import EVIDENCE
from pcdask._structure.faults.fault import Fault
from pcdask._structure.faults.framework import Change, Edit, Framework, renumbered
from pcdask._structure.faults.mesh import FaultMesh
from pcdask._structure.faults.options import ID_ATTRS, TILE, FaultSearch, refuse_unless_searchable
from pcdask._structure.faults.painting import Painter
from pcdask._structure.faults.surfaces import FaultSurfaces, SurveyArray
from pcdask._survey.geometry import Geometry
from pcdask._survey.grid import Grid
from pcdask._survey.roles import absent_axis, with_axis
from pcdask._survey.survey import FAULT_ID

if TYPE_CHECKING:
    from pcdask._structure.faults.finding.search import Search

_PARTS_KEPT = 48  # in memory, of about 1 MB each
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
    READER = "read_faults"
    REVISION = 3
    ATTRS = ID_ATTRS
    DTYPE = "i4"
    TILE = TILE
    SAMPLE_BYTES = 24
    SAMPLE_NANOSECONDS = 130
    PASS_SHARES: ClassVar = {"crests": 0.13, "meshes": 0.6, "junctions": 0.23}

    @classmethod
    def plan(
        cls, stated: Sequence[Mapping[str, Any]], snapshot: StoreSnapshot | None, geometry: Geometry
    ) -> list[Derivation]:
        """The store gives only what no search states, so that a job means the same if repeated."""
        refuse_unless_searchable(geometry)
        remembered = _last_search(snapshot)
        every = {name: value for given in stated for name, value in given.items()}
        usual = FaultSearch.of({})._asdict()
        shared = {name: usual[name] for name in every}
        if "variable" in every and len(stated) > 1:
            shared |= {name: usual[name] for name in ("threshold", "polarity")}
        if "velocity" in every:  # it belongs to the survey
            shared["velocity"] = every["velocity"]
        found = []
        for given in stated:
            search = FaultSearch.of(shared | dict(given), remembered)
            options = search._asdict()
            recalled = {k: v for k, v in options.items() if k not in every and v != usual[k]}
            reads = tuple(dict.fromkeys([search.variable, "amplitude"]))
            found.append(Derivation(cls, FAULT_ID, reads, options, search.linking, recalled))
        return found

    @classmethod
    def execute(cls, derivation: Derivation, workers: Workers) -> "Search":
        from pcdask._structure.faults.finding.search import Search  # it loads kernels

        return Search(workers, FaultSearch(**derivation.options))

    @property
    def _catalogue(self) -> Location:
        return self.folder / "catalogue.npz"

    def _part(self, number: int) -> Location:
        return self.folder / f"part-{number}.npz"

    def publish(self, fence: Fence, found: "Search") -> None:
        """The catalogue comes last, so a folder that has one is whole."""
        for part in found.parts:  # one from before a kill must still be sound
            loaded(part)
        catalogue = found.catalogue
        world = found.grid
        search = found.search
        about = world.about | {"search": search._asdict(), "measures": [*catalogue.measures]}
        arrays = {
            "size": catalogue.size,
            "measures": np.column_stack([*catalogue.measures.values()]),
            "place": catalogue.place,
            "junctions": catalogue.junctions,
            **world.as_arrays(),
            **({} if catalogue.box is None else {"box": catalogue.box}),
            "part_sizes": np.array([self._part(n).state().size for n in _parts(catalogue.place)]),
            "about": np.array(json.dumps(about)),
        }
        fence.write(self._catalogue, [to_bytes(arrays)])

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

    def values(self, edits: Sequence[Edit]) -> Callable[[Region], Reader]:
        framework = self._as_found({})
        framework.replay(edits)
        return framework.values()

    def reader(
        self, record: Record, stored: Callable[[Region], Reader], edits: Sequence[Edit]
    ) -> Callable[[Region], Reader]:
        if not _has_crests(record):
            return self.values(edits)
        absent = absent_axis(record.metadata["dimension_names"])
        return lambda region: partial(_edited_crests, stored(region), region, absent, edits)

    def write_edits(self, fence: Fence, edits: Sequence[Edit], made_on: str) -> None:
        if edits:
            fence.write(self.folder / EDITS, [sealed({"edits": edits, "made_on": made_on})])
        else:
            fence.remove(self.folder / EDITS)

    def remembered(self) -> dict[str, Any] | None:
        fix = f"Remove it, and give {flag('velocity')} and {flag('prefix')} again."
        if document := self.read_sealed(OPTIONS, fix):
            return FaultSearch.of(document)._asdict()
        with contextlib.suppress(LostArrays):
            about = json.loads(str(read_arrays(self._catalogue)["about"]))
            return FaultSearch.of(about["search"])._asdict()
        return None

    def open(self, store: Store | None, **options: Any) -> FaultSurfaces:
        """Only the catalogue is read. The `options` may change the velocity or the prefix."""
        framework = self._as_found({**(self.remembered() or {}), **options})
        framework.replay(self.edits())
        framework.undoable = list(framework.edits)
        framework.store = store
        if store is None:
            return FaultSurfaces(framework, None, [self.folder])

        @cache
        def array() -> SurveyArray:
            if not (snapshot := framework.snapshot_if_shown()):
                raise PcdaskError(f"The faults of {store.location} have changed. Open them again.")
            return SurveyArray(StoreSurvey(snapshot).to_dataset()[FAULT_ID])

        return FaultSurfaces(framework, array, [store.location])

    def _as_found(self, options: Mapping[str, Any]) -> "_StoreFramework":
        arrays = read_arrays(self._catalogue)
        about = json.loads(str(arrays["about"]))
        found_with = FaultSearch.of(about["search"])
        search = found_with._replace(**options)
        names = about.get("measures", _UNNAMED_MEASURES)
        measures = dict.fromkeys(EVIDENCE, np.full(len(arrays["size"]), np.nan))
        measures |= dict(zip(names, arrays["measures"].T, strict=True))
        junctions = arrays.get("junctions", NO_JUNCTIONS)
        opening = uuid.uuid4().hex
        file_of = cache(self._part)
        grid = replace(Grid.from_arrays(arrays, about), homes=(self.store.location,))
        grid, first_grid = (
            replace(grid, velocity=restored(s.velocity)) for s in (search, found_with)
        )
        framework = _StoreFramework.of_search(
            Catalogue(arrays["size"], measures, arrays["place"], arrays.get("box"), junctions),
            lambda number, place: partial(_mesh, file_of(number), opening, place),
            grid,
            search.prefix,
            is_measured=grid.drawn_velocity == first_grid.drawn_velocity,
        )
        framework.kept_in = self
        framework.digest = fingerprint(arrays["size"].tolist())
        if self._read_edits().get("made_on", framework.digest) != framework.digest:
            raise PcdaskError(
                "The faults had to be found again, and are not quite those that "
                f"{self.folder / EDITS} was made for. It lists the edits: move it away, and make "
                "them again."
            )
        return framework


@lru_cache(_PARTS_KEPT)
def _read_part(file: Location, opening: str) -> Arrays:
    """Each `opening` of the faults reads its own, so that it sees a file that has changed."""
    return read_arrays(file)


def _mesh(file: Location, opening: str, place: int) -> FaultMesh:
    return unpack(_read_part(file, opening), place)


def _has_crests(record: Record) -> bool:
    """Revision 2 wrote `fault_id` on the crests as they were found, and left it so."""
    return bool(record.attrs[REVISION_ATTR] == "2")


def _edited_crests(
    read: Reader, region: Region, absent: int | None, edits: Sequence[Edit]
) -> np.ndarray:
    values = read()
    cube = values.reshape(with_axis(values.shape, absent, 1)).copy()
    sides = with_axis(region, absent, slice(0, 1))
    places = np.argwhere(cube) * [side.step or 1 for side in sides] + [side.start for side in sides]
    cube[cube != 0] = renumbered(cube[cube != 0], places, edits)
    return cube.reshape(values.shape)


def _drawn(painter: Painter, geometry: Geometry, region: Region) -> Reader:
    """The task for a region of the store, whose section lacks one of the painter's axes."""
    cube = painter.task(with_axis(region, geometry.absent, slice(0, 1)))
    return partial(_from_cube, cube, geometry)


def _from_cube(cube: Reader, geometry: Geometry) -> np.ndarray:
    return np.asarray(geometry.from_cube(cube()))


def _last_search(snapshot: StoreSnapshot | None) -> FaultSearch | None:
    """The options that a store remembers. `fault_id` has most of them, if the faults are lost."""
    if not (snapshot and (record := derived.latest_record(snapshot, FAULT_ID))):
        return None
    if options := StoredFaults.of(snapshot.store, FAULT_ID, record.fingerprint).remembered():
        return FaultSearch(**options)
    linking = json.loads(record.attrs["parameters"])
    known = {name: value for name, value in linking.items() if name in FaultSearch._fields}
    return FaultSearch.of(known | {"variable": record.attrs["source"]})


def _parts(places: np.ndarray) -> list[int]:
    return list(np.unique(places[:, 0]).tolist())


class _StoreFramework(Framework):
    """Each edit is saved at once, on top of any that others have made meanwhile."""

    kept_in: StoredFaults
    store: Store | None  # the one whose `fault_id` numbers them; None if they are set aside
    digest: str

    def snapshot_if_shown(self) -> StoreSnapshot | None:
        """The store as it is now, unless its `fault_id` has come to number other faults."""
        snapshot = StoreSnapshot.of(self.store) if self.store else None
        return snapshot if derived.shown_by(snapshot, FAULT_ID) == self.kept_in else None

    def refuse_outdated(self) -> None:
        if snapshot := self.snapshot_if_shown():
            StoreSurvey(snapshot).refuse_outdated([FAULT_ID])

    def values(self) -> Callable[[Region], Reader]:
        return partial(_drawn, Painter(self.faults.values()), self.grid.geometry)

    def change(self, edits: Change) -> None:
        with (claim := self.kept_in.claim()) as fence:
            is_replaced = self.store and not self.snapshot_if_shown()
            if is_replaced or not self.kept_in.exists:
                raise PcdaskError(
                    f"The faults of {fence.store} have been found again since they were opened. "
                    "Open them again."
                )
            self.replay(earlier := self.kept_in.edits())
            before = self.faults
            self.replay(edits())
            with contextlib.ExitStack() as on_failure:
                on_failure.callback(self.replay, earlier)
                rewrite = self._rewrite(claim, before)
                self.kept_in.write_edits(fence, self.edits, self.digest)
                on_failure.pop_all()
            if rewrite:
                rewrite.finish(self.values())

    def _rewrite(self, claim: Claim, before: Mapping[int, Fault]) -> Rewrite | None:
        """Of the stored `fault_id`, which other programs read, if it numbers these faults."""
        snapshot = StoreSnapshot.of(self.kept_in.store)
        shown = derived.shown_by(snapshot, FAULT_ID)
        if not (snapshot and shown and shown.made_from == self.kept_in.folder.real().name):
            return None
        changed = Painter(
            fault
            for one, other in ((before, self.faults), (self.faults, before))
            for id, fault in one.items()
            if id not in other or other[id].load_mesh is not fault.load_mesh
        )
        has_crests = _has_crests(snapshot.records[FAULT_ID])

        def changes(region: Region) -> bool:
            cube = with_axis(region, self.grid.geometry.absent, slice(0, 1))
            return has_crests or bool(len(changed.touching(cube)))

        attrs = {REVISION_ATTR: str(StoredFaults.REVISION)}
        return Rewrite(claim, snapshot, FAULT_ID, changes, attrs)
