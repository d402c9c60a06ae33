"""Find what is missing or damaged in a store, and mark it as not done.

A broken copy of a store may have lost the records of its arrays. Their values then cannot be
compared with anything. But pcdask writes every file of an array, so one that is missing is still
known to be, where Zarr would read it as no-data.
"""

import contextlib
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

from pcdask._errors import PcdaskError
from pcdask._files.location import Location
from pcdask._store import format1
from pcdask._store.claims import Claim, Scope
from pcdask._store.derived import latest_record, shown_by
from pcdask._store.drafts import Draft
from pcdask._store.fence import Fence
from pcdask._store.layout import METADATA, ArrayLayout, Metadata, is_sharded, meaning_of
from pcdask._store.manifest import FORMAT, Manifest
from pcdask._store.shards import BROKEN, GONE, Shards, damage
from pcdask._store.snapshot import LostTable, StoreSnapshot
from pcdask._store.store import Store, misdescribed, not_a_store
from pcdask._survey.survey import PER_TRACE

_NOT_AS_WRITTEN = "is not the metadata that pcdask wrote"
_COPY_AGAIN = "Copy the whole store again, with its _pcdask folder, or run into a new one."


@dataclass(frozen=True)
class Finding:
    """One missing or damaged piece of a store."""

    name: str  # the array; empty for the store's own files
    piece: Location
    problem: str
    key: str | None = None  # if the piece is one of the array's shards

    def __str__(self) -> str:
        return f"{self.name or 'store'}: {self.piece} {self.problem}"

    @classmethod
    def of_unreadable(cls, name: str, file: Location) -> Self:
        return cls(name, file, BROKEN if file.exists() else GONE)


def frame_findings(snapshot: StoreSnapshot) -> Iterator[Finding]:
    for name, digest in snapshot.manifest.frame.items():
        if problem := snapshot.store.frame_problem(name, digest):
            yield Finding(name, snapshot.store.location / name, problem)


def _metadata_findings(snapshot: StoreSnapshot, names: Iterable[str]) -> Iterator[Finding]:
    for name in names:
        file = snapshot.store.location / name / METADATA
        if name not in snapshot.arrays:
            yield Finding.of_unreadable(name, file)
        elif meaning_of(snapshot.arrays[name]) != meaning_of(snapshot.records[name].metadata):
            yield Finding(name, file, _NOT_AS_WRITTEN)


def variable_findings(snapshot: StoreSnapshot, name: str, thorough: bool = False) -> list[Finding]:
    """Unless `thorough`, only the files that look changed are read."""
    store = snapshot.store
    found = list(_metadata_findings(snapshot, [name]))
    try:
        problems = snapshot.array(name).problems(thorough)
    except LostTable:
        return [*found, Finding.of_unreadable(name, store.tables / snapshot.records[name].table)]
    return found + [Finding(name, store.location / name / key, what, key) for key, what in problems]


def _root_findings(snapshot: StoreSnapshot) -> Iterator[Finding]:
    file = snapshot.store.location / METADATA
    root = snapshot.store.root()
    if not root:
        yield Finding.of_unreadable("", file)
    names = (*snapshot.manifest.frame, *snapshot.records)
    if wrong := misdescribed(root, {n: snapshot.arrays[n] for n in names if n in snapshot.arrays}):
        yield Finding("", file, f"misdescribes {', '.join(wrong)} to other programs")


def _all_findings(snapshot: StoreSnapshot) -> Iterator[Finding]:
    """Reads every finished value."""
    store = snapshot.store
    for file in store.manifests if snapshot.manifest.format == FORMAT else ():
        if not Manifest.read(file, store.location):
            yield Finding.of_unreadable("", file)
    yield from _root_findings(snapshot)
    yield from frame_findings(snapshot)
    for name in snapshot.removed:
        if name not in snapshot.manifest.frame:
            yield Finding(name, store.location / name, GONE)
    for name in snapshot.records:
        yield from variable_findings(snapshot, name, thorough=True)
        if derived := shown_by(snapshot, name):
            for file in derived.verify(thorough=True):
                yield Finding.of_unreadable(name, file)


def _repair(claim: Claim, snapshot: StoreSnapshot, findings: Sequence[Finding]) -> None:
    """Turn each damaged variable back into a draft that lacks its bad shards."""
    store = snapshot.store
    manifest = snapshot.manifest
    with claim.root_lock() as fence:
        manifest.repairs += 1
        store.save(fence, manifest)
        store.write_root(fence, manifest, indexed=False)
        for name in dict.fromkeys(finding.name for finding in findings if finding.name):
            # The draft of a variable that is gone still leads to its derived object and the edits.
            is_derived = name in manifest.records and latest_record(snapshot, name)
            if name in snapshot.records or is_derived:
                bad = [f.key for f in findings if f.name == name and f.key and f.problem != GONE]
                _unpublish(fence, snapshot, name, bad)
            fence.remove(store.location / name)
            manifest.records.pop(name, None)
            store.save(fence, manifest)
        store.write_root(fence, manifest)


def _unpublish(fence: Fence, snapshot: StoreSnapshot, name: str, bad: list[str]) -> None:
    record = replace(snapshot.manifest.records[name], table="")
    folder = snapshot.store.location / name
    dims = snapshot.manifest.dims
    sizes: dict[str, int] = {}  # any array may be the only one left that has an axis
    axes = (snapshot.arrays[dim] for dim in dims if dim in snapshot.arrays)
    for metadata in (*(each.metadata for each in snapshot.records.values()), *axes):
        sizes.update(zip(metadata.get("dimension_names") or (), metadata["shape"], strict=False))
    shape = [sizes.get(dim, 1) for dim in dims]
    block = record.block(dims, shape)
    draft = Draft.start(fence, snapshot.store.drafts, name, record, shape, block)
    for key in bad:
        fence.remove(folder / key)
    fence.write_json(folder / METADATA, record.metadata)
    fence.move(folder, draft.folder / "array")


def _is_marked(metadata: Metadata) -> bool:
    return "pcdask_fingerprint" in metadata.get("attributes", {})


def _is_float_of_pcdask(metadata: Metadata) -> bool:
    """xarray copies the mark too, but gives each float array a _FillValue."""
    is_float = str(metadata["data_type"]).startswith("float")
    return is_float and _is_marked(metadata) and "_FillValue" not in metadata["attributes"]


def _unrecorded(snapshot: StoreSnapshot, name: str) -> Shards | format1.Chunks | None:
    """An array with no record, if it is as pcdask wrote it, and not a copy that xarray made."""
    metadata = snapshot.arrays.get(name)
    if name in snapshot.records or not metadata or not _is_marked(metadata):
        return None
    folder = snapshot.store.location / name
    if format1.wrote(metadata) and name not in PER_TRACE and _is_float_of_pcdask(metadata):
        return format1.Chunks(folder, ArrayLayout.of(metadata))
    if not is_sharded(metadata) or "_FillValue" in metadata["attributes"]:
        return None
    shards = Shards(folder, ArrayLayout.of(metadata), metadata["attributes"]["pcdask_fingerprint"])
    files = folder.files()
    if there := [key for key in shards.layout.shards() if key in files and files[key].size]:
        return shards if any(map(shards.has_label, there)) else None
    others = (each for other, each in snapshot.arrays.items() if other not in snapshot.records)
    return shards if any(map(_is_float_of_pcdask, others)) else None


def unrecorded_findings(snapshot: StoreSnapshot, name: str, thorough: bool) -> Iterator[Finding]:
    """Unless `thorough`, nothing is unpacked."""
    if array := _unrecorded(snapshot, name):
        for key, problem in array.problems(thorough):
            yield Finding(name, array.folder / key, problem, key)


def _refuse(findings: Iterable[Finding], store: Store) -> None:
    for finding in findings:
        raise damage(finding.piece, finding.problem, store.location)


def refuse_bad_axes(snapshot: StoreSnapshot) -> None:
    """One that is only missing is written again by a run."""
    _refuse((f for f in frame_findings(snapshot) if f.name not in snapshot.removed), snapshot.store)


def refuse_to_open(snapshot: StoreSnapshot) -> None:
    """If what every reader needs is not whole: the axes, the metadata and the per-trace arrays."""
    store = snapshot.store
    lost = (Finding(n, store.location / n, GONE) for n in snapshot.removed if n in PER_TRACE)
    _refuse(
        [*frame_findings(snapshot), *_metadata_findings(snapshot, snapshot.records), *lost], store
    )


def refuse_damage(
    snapshot: StoreSnapshot, names: Iterable[str], read_whole: Collection[str] = ()
) -> None:
    for name in sorted(names):
        if name in snapshot.records:
            _refuse(variable_findings(snapshot, name, name in read_whole), snapshot.store)
        for finding in unrecorded_findings(snapshot, name, thorough=False):
            raise PcdaskError(f"{finding.piece} {finding.problem}. {_COPY_AGAIN}")


def verify(
    store: Store, repair: bool, show: Callable[[str], None], say: Callable[[str], None]
) -> None:
    """Read every value, `show` what is found, and raise unless the store is whole."""
    _refuse_broken_copy(_settled(store), show)
    claim = Claim(store, Scope(whole=True), say)
    findings: list[Finding] = []
    with claim if repair else contextlib.nullcontext():
        snapshot = _settled(store)
        for each in filter(None, (snapshot, StoreSnapshot.of(store.replacement))):
            found = []
            for finding in _all_findings(each):
                show(str(finding))
                found.append(finding)
            if found and repair:
                _repair(claim, each, found)
            findings += found
    for name in snapshot.results:
        if all(finding.name != name for finding in findings):
            show(f"{name}: {_verdict(snapshot, name)}")
    count = f"{len(findings)} missing or damaged piece{'s' if len(findings) > 1 else ''}"
    if findings and repair:
        raise PcdaskError(
            f"{store.location} had {count}, now marked as not done. Repeat the commands that made "
            "it, and export again: earlier exports are out of date."
        )
    if findings:
        raise PcdaskError(
            f"{store.location} has {count}. Pass --repair, and then repeat the commands that made "
            "it. That also undoes any edit to them."
        )
    unfinished = [name for name in snapshot.drafts if name not in snapshot.arrays]
    if unfinished or not snapshot.variables:
        raise PcdaskError(
            f"Nothing in {store.location} is damaged, but {', '.join(unfinished) or 'it'} is "
            "unfinished. Repeat the command that was writing it."
        )


def _settled(store: Store) -> StoreSnapshot:
    if (snapshot := StoreSnapshot.of(store)) is None:
        raise not_a_store(store.location)
    if snapshot.manifest.swapping:
        raise PcdaskError(
            f"{store.location} is half replaced. Repeat the command that was writing it."
        )
    return snapshot


def _refuse_broken_copy(snapshot: StoreSnapshot, show: Callable[[str], None]) -> None:
    """With no records it cannot be repaired, so it is left as it is."""
    location = snapshot.store.location
    found = [f for name in snapshot.arrays for f in unrecorded_findings(snapshot, name, True)]
    if snapshot.manifest.is_copy:
        found += [Finding(name, location / name, GONE) for name in snapshot.removed]
    if found:
        show("\n".join(map(str, found)))
        raise PcdaskError(
            f"{location} is incomplete, and lacks the records that a repair needs. {_COPY_AGAIN}"
        )


def _verdict(snapshot: StoreSnapshot, name: str) -> str:
    if record := snapshot.records.get(name):
        return "sound" if record.table else "all there, but its format has no checksums"
    if _unrecorded(snapshot, name):
        return "all there, but its record is missing, so an edit would not be noticed"
    return "not checked, since pcdask did not write it here"
