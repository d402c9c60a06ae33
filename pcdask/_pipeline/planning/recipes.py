"""How one variable is made, and the fingerprint of everything that goes into it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from pcdask._engine.definition import Attribute, Step
from pcdask._files.identity import fingerprint
from pcdask._regions import Region, enclosing
from pcdask._store.lineage import Lineage
from pcdask._survey.zone import Cover

# Earlier releases recorded no revision, and all theirs were 1.
FIRST_REVISION = "1"


@dataclass(frozen=True)
class Recipe:
    """A variable: there already if it has no `step`, or else computed from `source`.

    Regions are in the input's indices.
    """

    name: str
    lineage: Lineage
    units: str = ""
    is_input: bool = False
    step: Step | None = None
    source: "Recipe | None" = None
    window: Region = ()  # where its values are wanted
    domain: Region = ()  # the window with its margin, which is where `source` is wanted
    stored_source: "Recipe | None" = None  # `source` as the store holds it, without that margin
    is_temporary: bool = False  # it is another's margin, and is never published
    cover: Cover | None = None  # with a zone: where, within the window, its values are wanted
    source_cover: Cover | None = None

    @property
    def fingerprint(self) -> str:
        own = self.lineage.fingerprint
        if not self.is_temporary:
            return own
        return fingerprint(own, self.window, *([self.cover.key] if self.cover else []))

    @property
    def output(self) -> str:
        assert self.step
        return self.step.outputs[self.name]

    def chain(self) -> Iterator["Recipe"]:
        """This one, its source, and so on to one that is there already."""
        yield self
        if self.source:
            yield from self.source.chain()


def chained(attribute: Attribute, output: str, options: Mapping[str, Any], source: str) -> str:
    """Options at their default are left out, so that adding one later changes no fingerprint.

    A user's own attribute has them all in, since its defaults change as it is edited.
    """
    changed = {
        p.name: options[p.name]
        for p in attribute.parameters
        if options[p.name] != p.default or not attribute.is_built_in
    }
    return fingerprint(output, changed, source)


def lineage_of(step: Step, output: str, source: Lineage, has_margin: bool, zone: str) -> Lineage:
    revision = step.attribute.full_revision
    return source.extended(
        chained(step.attribute, output, step.options, source.recipe),
        "" if revision == FIRST_REVISION else revision,
        has_margin,
        zone,
    )


class Extent(NamedTuple):
    """Where a variable is wanted: a box, and the zone within it."""

    window: Region
    cover: Cover | None

    @classmethod
    def read_by(cls, recipes: Sequence[Recipe]) -> "Extent":
        """The part of their source that these recipes need."""
        covers = [recipe.source_cover for recipe in recipes if recipe.source_cover]
        window = enclosing([recipe.domain for recipe in recipes])
        return cls(window, Cover.joined(covers) if covers else None)
