"""All that decides a variable's values, as a store records it."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, Self

from pcdask._files.identity import fingerprint

LINEAGE = "pcdask_lineage"  # an attribute of each computed variable, since 0.2.0
MADE_FROM = "pcdask_made_from"  # another: the fingerprint of the variable that `source` names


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
