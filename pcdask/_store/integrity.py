"""Find what is missing or damaged in a store, and mark it as not done.

A broken copy of a store may have lost the records of its arrays. Their values then cannot be
compared with anything. But pcdask writes every file of an array, so one that is missing is still
known to be, where Zarr would read it as no-data.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

from dask.system import CPU_COUNT

from pcdask._errors import PcdaskError
from pcdask._files.location import Location
from pcdask._files.objects import REQUESTS_AT_ONCE
from pcdask._store.chunks import Chunks, is_format_1_array
from pcdask._store.claims import Claim
from pcdask._store.derived import latest_record, shown_by
from pcdask._store.drafts import Draft
from pcdask._store.fence import Fence
from pcdask._store.layout import METADATA, ArrayLayout, Metadata, meaning_of
from pcdask._store.manifest import FORMAT, Manifest
from pcdask._store.shards import BROKEN, GONE, ShardError, Shards, damage
from pcdask._store.snapshot import StoreSnapshot
from pcdask._store.store import Store, misdescribed
from pcdask._survey.survey import PER_TRACE

_NOT_AS_WRITTEN = "is not the metadata that pcdask wrote"
COPY_AGAIN = "Copy the whole store again, with its _pcdask folder, or run into a new one."


@dataclass(frozen=True)
class Finding:
    """One missing or damaged piece of a store."""

    name: str  # the array; empty for the store's own files
    piece: Location
    problem: str
    key: str | None = None  # if the piece is one of the array's shards

    def __str__(self) -> str:
        return f"{self.name or 'store'}: {self.piece} {self.problem}"


def refuse(findings: Iterable[Finding], store: Store) -> None:
    for finding in findings:
        raise damage(finding.piece, finding.problem, store.location)


def frame_findings(snapshot: StoreSnapshot) -> Iterator[Finding]:
    for name, digest in snapshot.manifest.frame.items():
        if problem := snapshot.store.frame_problem(name, digest):
            yield Finding(name, snapshot.store.location / name, problem)


def metadata_findings(snapshot: StoreSnapshot, names: Iterable[str]) -> Iterator[Finding]:
    for name in names:
        file = snapshot.store.location / name / METADATA
        if name not in snapshot.arrays:
            yield Finding(name, file, BROKEN if file.exists() else GONE)
        elif meaning_of(snapshot.arrays[name]) != meaning_of(snapshot.records[name].metadata):
            yield Finding(name, file, _NOT_AS_WRITTEN)


def shard_findings(snapshot: StoreSnapshot, name: str, thorough: bool) -> Iterator[Finding]:
    """Unless `thorough`, only shards that are absent, rewritten or of another size are read."""
    store = snapshot.store
    record = snapshot.records[name]
    folder = store.location / name
    layout = record.layout
    regions = layout.shards()
    files = {} if thorough else folder.files()
    check: Callable[[str], str | None]
    if record.is_format_1:
        check = store.chunks(name, snapshot.records).problem
        keys = [k for k in regions if k not in files]
    else:
        try:
            table = store.table(record)
            shards = store.shards(name, record)
            keys = list(regions)
        except ShardError as error:
            yield Finding(name, store.tables / record.table, str(error))
            return

        def check(key: str) -> str | None:
            same_size = key in files and files[key].size == table.sizes[key]
            if same_size and shards.has_label(key):
                return None
            return shards.problem(key, table.checksums[layout.cells(regions[key])])

    with ThreadPoolExecutor(CPU_COUNT if folder.local else REQUESTS_AT_ONCE) as pool:
        for key, problem in zip(keys, pool.map(check, keys), strict=True):
            if problem:
                yield Finding(name, folder / key, problem, key)


def variable_findings(snapshot: StoreSnapshot, name: str, thorough: bool = False) -> list[Finding]:
    return [*metadata_findings(snapshot, [name]), *shard_findings(snapshot, name, thorough)]


def _root_findings(snapshot: StoreSnapshot) -> Iterator[Finding]:
    file = snapshot.store.location / METADATA
    root = snapshot.store.root()
    if not root:
        yield Finding("", file, BROKEN if file.exists() else GONE)
    names = (*snapshot.manifest.frame, *snapshot.records)
    if wrong := misdescribed(root, {n: snapshot.arrays[n] for n in names if n in snapshot.arrays}):
        yield Finding("", file, f"misdescribes {', '.join(wrong)} to other programs")


def all_findings(snapshot: StoreSnapshot) -> Iterator[Finding]:
    """Reads every finished value."""
    store = snapshot.store
    for file in store.manifests if snapshot.manifest.format == FORMAT else ():
        if not Manifest.read(file, store.location):
            yield Finding("", file, BROKEN if file.exists() else GONE)
    yield from _root_findings(snapshot)
    yield from frame_findings(snapshot)
    for name in snapshot.removed:
        if name not in snapshot.manifest.frame:
            yield Finding(name, store.location / name, GONE)
    for name in snapshot.records:
        yield from variable_findings(snapshot, name, thorough=True)
    for name in snapshot.records:
        if derived := shown_by(snapshot, name):
            for file in derived.verify(thorough=True):
                yield Finding(name, file, BROKEN if file.exists() else GONE)


def repair(claim: Claim, snapshot: StoreSnapshot, findings: Sequence[Finding]) -> None:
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
    """Format 1 did not keep its blocks' shape, so such a variable is computed again whole."""
    record = replace(snapshot.manifest.records[name], table="")
    folder = snapshot.store.location / name
    own = dict(zip(record.metadata["dimension_names"], record.layout.shard, strict=True))
    sizes = {
        dim: size
        for each in snapshot.records.values()
        for dim, size in zip(each.metadata["dimension_names"], each.layout.shape, strict=True)
    } | {
        dim: snapshot.arrays[dim]["shape"][0]
        for dim in snapshot.manifest.dims
        if dim in snapshot.arrays
    }
    shape = [sizes.get(dim, 1) for dim in snapshot.manifest.dims]
    block = [min(own.get(dim, n), n) for dim, n in zip(snapshot.manifest.dims, shape, strict=True)]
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


def _shards(snapshot: StoreSnapshot, name: str) -> Shards:
    metadata = snapshot.arrays[name]
    made = metadata["attributes"]["pcdask_fingerprint"]
    return Shards(snapshot.store.location / name, ArrayLayout.of(metadata), made)


def is_unrecorded(snapshot: StoreSnapshot, name: str) -> bool:
    """Whether an array with no record is as pcdask wrote it, and not a copy that xarray made."""
    metadata = snapshot.arrays.get(name)
    if name in snapshot.records or not metadata or not _is_marked(metadata):
        return False
    if is_format_1_array(metadata):
        return name not in PER_TRACE and _is_float_of_pcdask(metadata)
    if metadata["codecs"][0]["name"] != "sharding_indexed":
        return False
    if "_FillValue" in metadata["attributes"]:
        return False
    shards = _shards(snapshot, name)
    files = shards.folder.files()
    there = [key for key in shards.layout.shards() if key in files and files[key].size]
    if there:
        return any(map(shards.has_label, there))
    unrecorded = (m for other, m in snapshot.arrays.items() if other not in snapshot.records)
    return any(map(_is_float_of_pcdask, unrecorded))


def unrecorded_findings(snapshot: StoreSnapshot, name: str, thorough: bool) -> Iterator[Finding]:
    """Unless `thorough`, nothing is unpacked."""
    if not is_unrecorded(snapshot, name):
        return
    shards = _shards(snapshot, name)
    files = shards.folder.files()
    for key, region in shards.layout.shards().items():
        problem: str | None = None
        if key not in files:
            problem = GONE
        elif is_format_1_array(snapshot.arrays[name]):
            problem = Chunks(shards.folder, shards.layout).problem(key) if thorough else None
        elif not (shards.inspect(key, region) if thorough else shards.has_index(key)):
            problem = BROKEN
        if problem:
            yield Finding(name, shards.folder / key, problem, key)


def refuse_if_incomplete(snapshot: StoreSnapshot, name: str) -> None:
    for finding in unrecorded_findings(snapshot, name, thorough=False):
        raise PcdaskError(f"{finding.piece} {finding.problem}. {COPY_AGAIN}")
