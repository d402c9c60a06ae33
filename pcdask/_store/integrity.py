"""Find what is missing or damaged in a store, and mark it as not done."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

from dask.system import CPU_COUNT

from pcdask._files.location import REQUESTS_AT_ONCE, Location
from pcdask._store.claims import Claim
from pcdask._store.drafts import Draft
from pcdask._store.fence import Fence
from pcdask._store.holdings import Holdings
from pcdask._store.layout import METADATA, meaning_of
from pcdask._store.manifest import FORMAT, Manifest
from pcdask._store.shards import BROKEN, GONE, ShardError, damage
from pcdask._store.store import Store, misdescribed

_NOT_AS_WRITTEN = "is not the metadata that pcdask wrote"


@dataclass(frozen=True)
class Finding:
    name: str  # the array; empty for the store's own files
    piece: Location
    problem: str
    key: str | None = None  # if the piece is one of the array's shards

    def __str__(self) -> str:
        return f"{self.name or 'store'}: {self.piece} {self.problem}"


def refuse(findings: Iterable[Finding], store: Store) -> None:
    for finding in findings:
        raise damage(finding.piece, finding.problem, store.location)


def frame_findings(held: Holdings) -> Iterator[Finding]:
    for name, digest in held.manifest.frame.items():
        if problem := held.store.frame_problem(name, digest):
            yield Finding(name, held.store.location / name, problem)


def metadata_findings(held: Holdings, names: Iterable[str]) -> Iterator[Finding]:
    for name in names:
        file = held.store.location / name / METADATA
        if name not in held.arrays:
            yield Finding(name, file, BROKEN if file.exists() else GONE)
        elif meaning_of(held.arrays[name]) != meaning_of(held.records[name].metadata):
            yield Finding(name, file, _NOT_AS_WRITTEN)


def shard_findings(held: Holdings, name: str, thorough: bool) -> Iterator[Finding]:
    """Unless `thorough`, only shards that are absent, rewritten or of another size are read."""
    store, record = held.store, held.records[name]
    folder, layout = store.location / name, record.layout
    regions, files = layout.shards(), {} if thorough else folder.files()
    check: Callable[[str], str | None]
    if record.is_format_1:
        check, keys = (
            store.chunks(name, held.records).problem,
            [k for k in regions if k not in files],
        )
    else:
        try:
            table, shards, keys = store.table(record), store.shards(name, record), list(regions)
        except ShardError as error:
            yield Finding(name, store.tables / record.table, str(error))
            return

        def check(key: str) -> str | None:
            label = shards.label(key)
            same_size = key in files and files[key].size == table.sizes[key]
            if same_size and (folder / key).read(0, len(label)) == label:
                return None
            return shards.problem(key, table.checksums[layout.cells(regions[key])])

    with ThreadPoolExecutor(CPU_COUNT if folder.local else REQUESTS_AT_ONCE) as pool:
        for key, problem in zip(keys, pool.map(check, keys), strict=True):
            if problem:
                yield Finding(name, folder / key, problem, key)


def variable_findings(held: Holdings, name: str, thorough: bool = False) -> list[Finding]:
    return [*metadata_findings(held, [name]), *shard_findings(held, name, thorough)]


def _root_findings(held: Holdings) -> Iterator[Finding]:
    file, root = held.store.location / METADATA, held.store.root()
    if not root:
        yield Finding("", file, BROKEN if file.exists() else GONE)
    names = (*held.manifest.frame, *held.records)
    if wrong := misdescribed(root, {n: held.arrays[n] for n in names if n in held.arrays}):
        yield Finding("", file, f"misdescribes {', '.join(wrong)} to other programs")


def all_findings(held: Holdings) -> Iterator[Finding]:
    """Reads every finished value."""
    store = held.store
    for file in store.manifests if held.manifest.format == FORMAT else ():
        if not Manifest.read(file, store.location):
            yield Finding("", file, BROKEN if file.exists() else GONE)
    yield from _root_findings(held)
    yield from frame_findings(held)
    for name in held.removed:
        if name not in held.manifest.frame:
            yield Finding(name, store.location / name, GONE)
    for name in held.records:
        yield from variable_findings(held, name, thorough=True)


def repair(claim: Claim, held: Holdings, findings: Sequence[Finding]) -> None:
    """Turn each damaged variable back into a draft that lacks its bad shards."""
    store, manifest = held.store, held.manifest
    with claim.root() as fence:
        manifest.repairs += 1
        store.save(fence, manifest)
        store.write_root(fence, manifest, indexed=False)
        for name in dict.fromkeys(finding.name for finding in findings if finding.name):
            if name in held.records:
                _unpublish(fence, held, name, [f.key for f in findings if f.name == name and f.key])
            fence.remove(store.location / name)
            manifest.records.pop(name, None)
            store.save(fence, manifest)
        store.write_root(fence, manifest)


def _unpublish(fence: Fence, held: Holdings, name: str, bad: list[str]) -> None:
    """Format 1 did not keep its blocks' shape, so such a variable is computed again whole."""
    record, folder = replace(held.records[name], table=""), held.store.location / name
    own = dict(zip(record.metadata["dimension_names"], record.layout.shard, strict=True))
    sizes = {
        dim: size
        for each in held.records.values()
        for dim, size in zip(each.metadata["dimension_names"], each.layout.shape, strict=True)
    } | {dim: held.arrays[dim]["shape"][0] for dim in held.manifest.dims if dim in held.arrays}
    shape = [sizes.get(dim, 1) for dim in held.manifest.dims]
    block = [min(own.get(dim, n), n) for dim, n in zip(held.manifest.dims, shape, strict=True)]
    draft = Draft.start(fence, held.store, name, record, shape, block)
    for key in bad:
        fence.remove(folder / key)
    fence.write_json(folder / METADATA, record.metadata)
    fence.move(folder, draft.folder / "array")
