"""Arrays that pcdask wrote, in a store that has lost their records, as a broken copy does.

Their values cannot be compared with anything. But pcdask writes every file of an array, so one that
is missing is still known to be, where Zarr would read it as no-data.
"""

from collections.abc import Iterator

from pcdask._errors import PcdaskError
from pcdask._store.checks.integrity import Finding
from pcdask._store.chunks import Chunks, is_format_1_array
from pcdask._store.layout import ArrayLayout, Metadata
from pcdask._store.shards import BROKEN, GONE, Shards
from pcdask._store.snapshot import StoreSnapshot
from pcdask._survey.survey import PER_TRACE

COPY_AGAIN = "Copy the whole store again, with its _pcdask folder, or run into a new one."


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
