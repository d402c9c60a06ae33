"""What a store holds and what it was made from, kept where xarray neither copies nor clears it."""

import hashlib
import itertools
import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from enum import Enum, auto
from typing import Any, Self

import numpy as np

from pcdask._errors import PcdaskError
from pcdask._files.identity import fingerprint
from pcdask._files.location import Location
from pcdask._regions import Region
from pcdask._store.layout import ArrayLayout, Metadata, meaning_of

LINEAGE = "pcdask_lineage"  # an attribute of each computed variable, since 0.2.0
MADE_FROM = "pcdask_made_from"  # another: the fingerprint of the variable that `source` names
# A third: how each source was made that was computed on the way, and not stored.
INTERMEDIATES = "pcdask_intermediates"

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
        return cls(**found | {key: tuple(found[key]) for key in ("revisions", "margins")})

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


class Naming(Enum):
    """How a store's records name its input."""

    CONTENT = auto()  # by the input's identity and fingerprints
    UNMATCHED = auto()  # by other names, so only a comparison of values can tell which input it is
    ALIASED = auto()  # by other names, which the manifest's aliases lead to


def refuse_newer(store: Location, number: Any) -> None:
    if isinstance(number, int) and number > FORMAT:
        raise PcdaskError(
            f"{store} has store format {number}, and this pcdask reads formats up to {FORMAT}. "
            "Upgrade pcdask."
        )


def sealed(document: Mapping[str, Any]) -> bytes:
    """The document as JSON, with a digest by which damage is noticed."""
    plain = json.loads(json.dumps(document))
    return json.dumps(plain | {"digest": fingerprint(plain)}, indent=1).encode()


def unsealed(document: Any) -> dict[str, Any] | None:
    """None if it is damaged."""
    is_sound = isinstance(document, dict) and document.pop("digest", None) == fingerprint(document)
    return document if is_sound else None


def users_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Those that are not pcdask's own."""
    return {key: value for key, value in attrs.items() if not key.startswith("pcdask_")}


@dataclass(frozen=True)
class Record:
    """A variable that pcdask wrote. Its options and version are among its metadata's attributes."""

    fingerprint: str  # of its whole chain of sources and options
    metadata: Metadata
    # The variable that a computed one goes back to, and its fingerprint, if that is known.
    base: tuple[str, str] | None = None
    table: str = ""  # the digest of its table of checksums; empty if it has none, or in a draft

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
    def intermediates(self) -> dict[str, dict[str, Any]]:
        """By name, its own source first: each one's `attribute`, `parameters` and `source`."""
        return dict(json.loads(self.attrs.get(INTERMEDIATES, "{}")))

    @property
    def made_from(self) -> str:
        """The stored variable that it rests on. A source that its own tasks computed is skipped."""
        if not self.base:
            return ""
        is_of_source = MADE_FROM in self.attrs or LINEAGE not in self.attrs
        return str(self.attrs["source"] if is_of_source else self.base[0])

    def chosen_options(self, source_recipe: str) -> dict[str, Any] | None:
        """Those that were not left at the defaults of their day. None if it has another source.

        A record lists every option, but its recipe is a digest of the chosen ones alone.
        """
        options = json.loads(self.attrs["parameters"])
        output = self.attrs["pcdask_attribute"]
        recipe = self.lineage.recipe
        for count in range(len(options) + 1):
            for names in itertools.combinations(options, count):
                chosen = {name: options[name] for name in names}
                if fingerprint(output, chosen, source_recipe) == recipe:
                    return chosen
        return None

    def part(self, dims: Sequence[str], block: Region) -> Region:
        """A block of the survey as a region of this array, which may have other axes."""
        parts = dict(zip(dims, block, strict=True))
        axes = zip(self.metadata["dimension_names"], self.layout.shape, strict=True)
        return tuple(slice(*parts.get(dim, slice(None)).indices(size)) for dim, size in axes)

    def block(self, dims: Sequence[str], shape: Sequence[int]) -> tuple[int, ...]:
        """The shape of the survey's blocks that wrote its shards."""
        own = dict(zip(self.metadata["dimension_names"], self.layout.shard, strict=True))
        return tuple(min(own.get(dim, size), size) for dim, size in zip(dims, shape, strict=True))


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
    aliases: dict[str, str] | None = None  # ask `naming` and `alias`
    repairs: int = 0
    reader: int = 0  # the edition of the readers that made it, or that it was compared with
    swapping: bool = False  # its arrays are being replaced by those of its replacement
    format: int = FORMAT  # that of the store as it lies, and 0 for a copy that xarray made

    @property
    def is_copy(self) -> bool:
        """Whether the store has only the attributes of one, and no records."""
        return self.format == 0

    @property
    def naming(self) -> Naming:
        if self.aliases is None:
            return Naming.CONTENT
        return Naming.ALIASED if self.aliases else Naming.UNMATCHED

    def alias(self, name: str) -> str:
        """What the records call the input's identity, or the fingerprint of one of its fields."""
        return self.aliases.get(name, name) if self.aliases else name

    @classmethod
    def read(cls, file: Location, store: Location) -> Self | None:
        """None if it is missing or damaged."""
        if not (document := unsealed(file.read_json())):
            return None
        refuse_newer(store, document["format"])
        records = {name: Record(**each) for name, each in document.pop("records").items()}
        return cls(**document, records=records)
