"""How one variable is made, and what a store's records say of that in today's terms."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from pcdask._attributes import registry
from pcdask._engine.definition import Step
from pcdask._files.identity import fingerprint
from pcdask._pipeline.job import Request
from pcdask._regions import Region, aligned, covering, enclosing, grown, shape_of, shifted
from pcdask._store.manifest import Lineage, Record
from pcdask._survey.geometry import Geometry
from pcdask._survey.roles import with_axis, without_axis
from pcdask._survey.zone import Cover

# Earlier releases recorded no revision, and all theirs were 1.
FIRST_REVISION = "1"

Records = Mapping[str, Record]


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
    is_intermediate: bool = False  # only a temporary copy of it is ever computed
    cover: Cover | None = None  # with a zone: where, within the window, its values are wanted
    source_cover: Cover | None = None
    is_redone: bool = False  # it is a source that the store holds, but out of date
    warning: str = ""  # about a stored variable that is kept although it may differ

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

    def tree(self) -> Iterator["Recipe"]:
        """The same, with each source as the store holds it too."""
        yield self
        if self.source:
            yield from self.source.tree()
        if self.stored_source and self.stored_source is not self.source:
            yield from self.stored_source.tree()

    @property
    def intermediates(self) -> list["Recipe"]:
        """Its source, that one's source, and so on, for as long as they are not stored."""
        source = self.stored_source
        return [source, *source.intermediates] if source and source.is_intermediate else []


def lineage_of(step: Step, output: str, source: Lineage, has_margin: bool, zone: str) -> Lineage:
    """Options at their default are left out, so that adding one later changes no fingerprint.

    A user's own attribute has them all in, since its defaults change as it is edited.
    """
    attribute = step.attribute
    chosen = {
        p.name: step.options[p.name]
        for p in attribute.parameters
        if step.options[p.name] != p.default or not attribute.is_built_in
    }
    chosen |= {key: value for key, value in step.recorded.items() if key not in step.options}
    revision = attribute.full_revision
    return source.extended(
        fingerprint(output, chosen, source.recipe),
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


def with_margin(window: Region, step: Step, survey: Geometry) -> Region:
    """What `step` must see of its source. It depends on nothing else that a run computes."""
    halo, alignment = step.surroundings(survey)
    shape, own_halo, cells, units = (
        without_axis(tuple(map(int, values)), survey.absent)
        for values in (survey.shape, halo, step.footprint(survey).alignment, alignment)
    )
    return aligned(grown(covering(window, cells, shape), own_halo, shape), units)


def source_cover(cover: Cover, step: Step, survey: Geometry, domain: Region) -> Cover:
    """The same for a zone. Slices are wanted whole, and so is all that sets an automatic option."""
    footprint = step.footprint(survey)
    axes = enumerate(zip(survey.shape, footprint.halo, footprint.alignment, strict=True))
    reach = [size if a in footprint.whole else halo + cell - 1 for a, (size, halo, cell) in axes]
    boxes = []
    calibration = step.attribute.calibration
    if calibration and calibration.needed(step.options, survey):
        seen = with_axis(domain, survey.absent, slice(0, 1))
        probes = calibration.probes(shape_of(seen)) if calibration.probes else []
        boxes = [without_axis(shifted(probe, seen), survey.absent) for probe in probes] or [domain]
    return cover.widened(without_axis(tuple(reach), survey.absent), boxes)


def has_other_revision(name: str, records: Records) -> bool:
    """Whether its attribute has been revised since, or one along its chain of sources has."""
    if name not in records or not records[name].base:
        return False
    revisions = iter(records[name].lineage.revisions)
    for output in _chain(name, records):
        recorded = next(revisions, "") or FIRST_REVISION
        attribute = registry.giving(output)
        if attribute and attribute.full_revision != recorded:
            return True
    return False


def _chain(name: str, records: Records) -> list[str]:
    """The output that each step gave, from this variable back to data that were not computed."""
    outputs: dict[str, str] = {}
    while name in records and name not in outputs and records[name].base:
        record = records[name]
        outputs[name] = record.attrs["pcdask_attribute"]
        name = record.attrs["source"]
        for each, made in record.intermediates.items():
            outputs[each] = made["attribute"]
            name = made["source"]
        if name not in records and "source_parameters" in record.attrs and not record.intermediates:
            outputs[name] = name  # it was computed in the same tasks, and never stored
    return list(outputs.values())


def request_of(name: str, records: Records) -> Request | None:
    """What asks for a variable again, if its attribute and its options are still to be had."""
    record = records.get(name)
    if not (record and record.base):
        return None
    output = record.attrs["pcdask_attribute"]
    if not (attribute := registry.giving(output)):
        return None
    source = record.attrs["source"]
    given = json.loads(record.attrs["parameters"])
    if attribute.is_built_in and has_other_revision(name, records):  # the defaults may have changed
        source_recipe = records[source].lineage.recipe if source in records else record.base[1]
        chosen = record.chosen_options(source_recipe)
        given = given if chosen is None else chosen
    if any(each.kind.is_file and given.get(each.name) for each in attribute.parameters):
        return None  # only the file's digest is recorded
    return Request(name, attribute, {name: output}, given | {"source": source}, is_recorded=True)
