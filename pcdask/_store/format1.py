"""Store format 1: how it is read, and how it is migrated. No other file knows its ways.

It had no manifest, kept a file for each chunk with no checksums, and named its input by size and
time. The adapter describes such a store as today's manifest would, and never writes. The migration
is that manifest, with today's names for the input. The first run that writes saves it, in one step,
so a kill leaves the store either as it was or migrated.

The arrays are never rewritten, since other stores and records know them by their files.
"""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from pcdask._files.identity import fingerprint
from pcdask._files.location import Location
from pcdask._files.objects import REQUESTS_AT_ONCE
from pcdask._regions import Region, whole
from pcdask._store.layout import ArrayLayout, Metadata, key_of
from pcdask._store.manifest import Manifest, Record, users_attrs
from pcdask._store.shards import GONE, Reader, ShardError, damage, problems_among, unpack
from pcdask._survey.dataset import removed
from pcdask._survey.survey import PER_TRACE, Survey


def wrote(metadata: Metadata) -> bool:
    """xarray copies a variable's attributes to what is derived from it, but adds a _FillValue."""
    attrs = metadata.get("attributes", {})
    return (
        "pcdask_fingerprint" in attrs
        and not {"scale_factor", "add_offset", "_FillValue", "missing_value"} & set(attrs)
        and [codec["name"] for codec in metadata["codecs"]] == ["bytes", "blosc"]
    )


def manifest_of(root_attrs: Mapping[str, Any], arrays: Mapping[str, Metadata]) -> Manifest | None:
    """The manifest that the store would have. None if not even its axes are known."""
    records = {
        name: Record(metadata["attributes"]["pcdask_fingerprint"], metadata)
        for name, metadata in arrays.items()
        if wrote(metadata)
    }
    # xarray's to_zarr(mode="a") may have emptied the root's attributes.
    own_dims = (r.metadata["dimension_names"] for n, r in records.items() if n not in PER_TRACE)
    if not (dims := root_attrs.get("pcdask_dims") or next(own_dims, None)):
        return None
    named = root_attrs.get("pcdask_input", "")
    manifest = Manifest(dims, named, users_attrs(root_attrs), records=records, aliases={}, format=1)
    return with_bases(manifest)


def with_bases(manifest: Manifest) -> Manifest:
    """Give each computed variable the base that format 1 did not record.

    A saved manifest needs this too, if an earlier release added to the store.
    """
    records = dict(manifest.records)
    for name, record in manifest.records.items():
        is_computed = "pcdask_attribute" in record.attrs and name != "amplitude"
        if record.table or not is_computed or (record.base and record.base[1]):
            continue
        source = record.attrs["source"]
        stored = [records[source].lineage.recipe] if source in records else []
        candidates = (*stored, *(manifest.aliases or {}).values())
        fitting = (each for each in candidates if record.chosen_options(each) is not None)
        records[name] = replace(record, base=(source, next(fitting, "")))
    return replace(manifest, records=records)


def migrated(
    manifest: Manifest,
    survey: Survey,
    identity: str,
    window: Region,
    copies: Mapping[str, Record],
    input_store: Manifest | None,
) -> Manifest | None:
    """The manifest, if `survey` is its input. None if nothing could show that it is.

    The caller must compare the store's `copies` with the survey before it relies on this. A field
    with no copy keeps no old name, so what was computed from it is not reused. But a store of
    pcdask, whose manifest is `input_store`, still has the names that format 1 took from it.
    """
    old_names = {}
    if input_store:
        if manifest.input not in ("", identity):
            return None
        old_names = {name: record.fingerprint for name, record in input_store.records.items()}
    holds_cubes = not set(manifest.records) <= set(PER_TRACE)
    if holds_cubes and not survey.in_place and set(copies) <= set(PER_TRACE):
        return None
    old_names |= {name: record.fingerprint for name, record in copies.items()}
    named = manifest.input or identity
    aliases = {identity: named}
    for name in sorted(old_names.keys() & survey.fields.keys()):
        own = survey.fingerprint(name)
        if window != whole(survey.shape):
            own = fingerprint(own, window)
        aliases[own] = old_names[name]
    return with_bases(replace(manifest, input=named, aliases=aliases))


def draft_state(state: Mapping[str, Any], metadata: Metadata) -> dict[str, Any] | None:
    """What a draft that format 1 began says of itself, in today's terms. It is never resumed."""
    if "chunks" not in state:
        return None
    return {**state, "record": {"fingerprint": state["fingerprint"], "metadata": metadata}}


def locks(private: Location) -> Iterator[tuple[Location, Location, dict[str, Any]]]:
    """Each lock's folder, the file that its holder keeps rewriting, and the claim that it makes."""
    for name in (private / "locks").names():
        folder = private / "locks" / name
        latest = folder / max(filter(str.isdigit, folder.names()), key=int, default="0")
        if process := latest.read_json():
            scope = {"writes": [name], "reads": [], "whole": name == "_root"}
            yield folder, latest, process | scope


@dataclass(frozen=True)
class Chunks:
    """The files of one array. They are read and checked as `CheckedShards` are.

    Format 1 wrote every chunk, but a rewrite by xarray leaves out those with no data. So a missing
    chunk is damage unless `companion`, another array, has no data on those traces.
    """

    folder: Location
    layout: ArrayLayout
    companion: "Chunks | None" = None

    @classmethod
    def of(cls, store: Location, name: str, records: Mapping[str, Record]) -> Self:
        other = "amplitude" if name == "trace_mask" else "trace_mask"
        is_old = other in records and not records[other].table
        companion = cls(store / other, records[other].layout) if is_old else None
        return cls(store / name, records[name].layout, companion)

    def _chunk(self, place: Sequence[int]) -> np.ndarray:
        chunk = np.empty(self.layout.chunks, self.layout.dtype)
        try:
            unpack((self.folder / key_of(place)).read(), chunk)
        except FileNotFoundError:
            if not self.companion or self.companion.has_data(place, self.layout):
                raise ShardError(GONE) from None
            chunk.fill(self.layout.fill)
        return chunk

    def has_data(self, place: Sequence[int], other: ArrayLayout) -> bool:
        """Whether it has any on the traces of a chunk of another array."""
        lateral = min(len(other.shape), len(self.layout.shape))
        axes = zip(place[:lateral], other.chunks, other.shape, strict=False)
        region = tuple(slice(i * size, min((i + 1) * size, end)) for i, size, end in axes)
        pieces = self.layout.pieces(region + whole(self.layout.shape[lateral:]))
        there = ((own, inside) for own, inside, _ in pieces if (self.folder / key_of(own)).exists())
        return any(np.nan_to_num(self._chunk(own)[inside]).any() for own, inside in there)

    def reader(self, region: Region, store: Location) -> Reader:
        return partial(self._read, region, store)

    def _read(self, region: Region, store: Location) -> np.ndarray:
        values = self.layout.blank(region)

        def copy(piece: tuple[tuple[int, ...], Region, Region]) -> None:
            place, source, target = piece
            try:
                values[target] = self._chunk(place)[source]
            except ShardError as error:
                raise damage(self.folder / key_of(place), str(error), store) from None

        if not self.folder.exists():
            raise removed(self.folder)
        with ThreadPoolExecutor(REQUESTS_AT_ONCE) as pool:
            list((map if self.folder.local else pool.map)(copy, self.layout.pieces(region)))
        return values

    def problems(self, thorough: bool) -> Iterator[tuple[str, str]]:
        """Unless `thorough`, only a missing chunk is noticed."""
        there = {} if thorough else self.folder.files()
        keys = [key for key in self.layout.shards() if key not in there]
        return problems_among(self.folder, keys, self._check)

    def _check(self, key: str) -> None:
        self._chunk([int(part) for part in key.split("/")[1:]])
