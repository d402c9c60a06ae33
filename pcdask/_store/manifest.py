"""What a store holds and what it was made from, kept where xarray neither copies nor clears it."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, Self

import numpy as np

from pcdask._errors import PcdaskError
from pcdask._files.identity import fingerprint
from pcdask._files.location import Location
from pcdask._regions import shape_of, whole
from pcdask._store.layout import ArrayLayout, Metadata, meaning_of
from pcdask._store.shards import Written

LINEAGE = "pcdask_lineage"  # an attribute of each computed variable, since 0.2.0
MADE_FROM = "pcdask_made_from"  # another: the fingerprint of the variable that `source` names

FORMAT = 2


@dataclass(frozen=True)
class Lineage:
    """The tuples have an item for each attribute in the chain of sources, its own first.

    They end at the last item that says anything. So a first revision with no margin has the
    fingerprint that earlier releases gave it.
    """

    recipe: str  # the fingerprint of the input, its selection, and the options along the chain
    revisions: tuple[str, ...] = ()  # empty text for a first revision
    margins: tuple[bool, ...] = ()  # whether it saw beyond the selection
    zone: str = ""  # the digest of its zone, if the store holds its input beyond that

    @classmethod
    def in_attrs(cls, attrs: Mapping[str, Any]) -> Self | None:
        if LINEAGE not in attrs:
            return None
        found = json.loads(attrs[LINEAGE])
        return cls(
            found["recipe"],
            tuple(found["revisions"]),
            tuple(found["margins"]),
            found.get("zone", ""),
        )

    def to_json(self) -> str:
        return json.dumps({key: value for key, value in asdict(self).items() if value != ""})

    def extended(self, recipe: str, revision: str, has_margin: bool, zone: str = "") -> Self:
        """Of a variable that is computed from this one."""
        revisions = (revision, *self.revisions) if revision or self.revisions else ()
        margins = (has_margin, *self.margins) if has_margin or self.margins else ()
        return type(self)(recipe, revisions, margins, zone or self.zone)

    @property
    def fingerprint(self) -> str:
        if self.zone:
            return fingerprint(self.recipe, self.revisions, self.margins, self.zone)
        if not (self.revisions or self.margins):
            return self.recipe
        return fingerprint(self.recipe, self.revisions, self.margins)

    def asks_the_same(self, other: "Lineage") -> bool:
        """Whether they differ only by revisions and margins, which no user chooses."""
        return (self.recipe, self.zone) == (other.recipe, other.zone)


def refuse_newer(store: Location, number: Any) -> None:
    if isinstance(number, int) and number > FORMAT:
        raise PcdaskError(
            f"{store} has store format {number}, and this pcdask reads formats up to {FORMAT}. "
            "Upgrade pcdask."
        )


@dataclass(frozen=True)
class Record:
    """A variable that pcdask wrote. Its options and version are among its metadata's attributes."""

    fingerprint: str  # of its whole chain of sources and options
    metadata: Metadata
    base: tuple[str, str] | None = (
        None  # the stored variable that it goes back to, and its fingerprint
    )
    table: str = ""  # the digest of its `ShardTable`; empty in a draft, and for format 1

    @property
    def layout(self) -> ArrayLayout:
        return ArrayLayout.of(self.metadata)

    @property
    def attrs(self) -> dict[str, Any]:
        return dict(self.metadata["attributes"])

    @property
    def lineage(self) -> Lineage:
        return Lineage.in_attrs(self.attrs) or Lineage(self.fingerprint)

    @property
    def is_format_1(self) -> bool:
        return bool(self.metadata["codecs"][0]["name"] == "bytes")


@dataclass(frozen=True)
class ShardTable:
    """A variable's shards: the size of each, and the checksum of each chunk's values."""

    sizes: dict[str, int]
    checksums: np.ndarray

    @classmethod
    def of(cls, layout: ArrayLayout, written: Mapping[str, Written]) -> Self:
        checksums = np.zeros(shape_of(layout.cells(whole(layout.shape))), "<u4")
        sizes = {}
        for key, region in layout.shards().items():
            sizes[key], checksums[layout.cells(region)] = written[key]
        return cls(sizes, checksums)

    def to_bytes(self) -> bytes:
        return np.array(list(self.sizes.values()), "<u8").tobytes() + self.checksums.tobytes()

    @classmethod
    def from_bytes(cls, layout: ArrayLayout, data: bytes) -> Self:
        keys = list(layout.shards())
        sizes = np.frombuffer(data, "<u8", len(keys))
        checksums = np.frombuffer(data, "<u4", offset=sizes.nbytes)
        return cls(
            dict(zip(keys, sizes.tolist(), strict=True)),
            checksums.reshape(shape_of(layout.cells(whole(layout.shape)))),
        )


def digest_of(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def frame_digest(metadata: Metadata, values: np.ndarray) -> str:
    return fingerprint(meaning_of(metadata), digest_of(np.asarray(values).tobytes()))


@dataclass
class Manifest:
    """A store's input, and the record of each of its variables."""

    dims: Sequence[str]
    input: str  # the identity of the survey, with its selection
    attrs: dict[str, Any] = field(default_factory=dict)
    frame: dict[str, str] = field(default_factory=dict)  # each axis or header's `frame_digest`
    records: dict[str, Record] = field(default_factory=dict)
    # If the input was too large to read for its identity: its stamp when it last proved the same.
    stamp: str = ""
    # For a store begun in format 1: what it calls each identity and fingerprint of its input.
    aliases: dict[str, str] | None = None
    repairs: int = 0
    reader: int = 0  # the edition of the readers that made it, or that it was compared with
    swapping: bool = False  # its arrays are being replaced by those of its replacement
    format: int = FORMAT  # 1 until it is migrated, and 0 for a copy that xarray made

    def to_bytes(self) -> bytes:
        document = json.loads(json.dumps(asdict(self)))
        return json.dumps(document | {"digest": fingerprint(document)}, indent=1).encode()

    @classmethod
    def read(cls, file: Location, store: Location) -> Self | None:
        """None if it is missing or damaged."""
        document = file.read_json()
        if not isinstance(document, dict) or document.pop("digest", None) != fingerprint(document):
            return None
        refuse_newer(store, document["format"])
        records = {name: Record(**each) for name, each in document.pop("records").items()}
        return cls(**document, records=records)
