"""Follow each variable that is asked for back to data that are there already."""

import json
from collections.abc import Mapping
from dataclasses import replace

from pcdask._attributes import registry
from pcdask._engine.definition import Step
from pcdask._errors import PcdaskError, unknown
from pcdask._pipeline.job import Job, Request
from pcdask._pipeline.planning.recipes import (
    Extent,
    Recipe,
    has_other_revision,
    lineage_of,
    request_of,
    source_cover,
    with_margin,
)
from pcdask._pipeline.planning.reuse import Reuse
from pcdask._regions import Region
from pcdask._store.manifest import Record
from pcdask._survey.geometry import Geometry
from pcdask._survey.zone import Cover

Requests = Mapping[str, Request]
Trail = tuple[str, ...]  # the variables that wait for this one


class _NoMargin(Exception):
    """A source cannot be computed again, so it ends where the selection does."""


class RecipeResolver:
    """Finds recipes. What is asked for wins over what is stored, and that over defaults."""

    def __init__(self, reuse: Reuse, geometry: Geometry, selection: Region, job: Job) -> None:
        """`geometry` is that of the whole input."""
        self._reuse = reuse
        self._geometry = geometry
        self._job = job
        self._selection = Extent(selection, Cover(reuse.zone) if reuse.zone else None)

    def wanted(self, requests: Requests) -> list[Recipe]:
        names = (name for request in requests.values() for name in request.outputs)
        return [self._recipe(name, self._selection, requests, ()) for name in names]

    def _recipe(self, name: str, extent: Extent, requests: Requests, trail: Trail) -> Recipe:
        if name in trail:
            raise PcdaskError(
                f"{name} would be made from itself ({' from '.join((*trail, name))}). Change a "
                f"source, or write NAME={name}."
            )
        request = _request_for(name, requests)
        if request is None and (stored := self._reuse.source(name)):
            return self._from_stored(stored, extent, requests, trail)
        is_redone = request is None and name in self._reuse.finished and extent == self._selection
        if request is None and (request := request_of(name, self._reuse.input_records)):
            requests = self._with_unstored_sources(self._reuse.input_records[name], requests)
        if request is None:
            if not (attribute := registry.giving(name)):
                choices = dict.fromkeys([*self._reuse.known, *registry.BY_OUTPUT])
                raise unknown("source", name, choices)
            request = Request(attribute.name, attribute)
        recipe = self._computed(name, request, extent, requests, trail)
        return self._reuse.kept(recipe) or replace(recipe, is_redone=is_redone)

    def _computed(
        self, name: str, request: Request, extent: Extent, requests: Requests, trail: Trail
    ) -> Recipe:
        output = request.outputs.get(name, name)
        step = Step(request.label, request.attribute, request.options, {name: output})
        keep_bits = request.keep_bits or (None if request.is_recorded else self._job.keep_bits)
        step = replace(step, device=self._job.device, keep_bits=keep_bits)
        trail = (*trail, name)
        stored_source = self._recipe(request.source, self._selection, requests, trail)
        is_temporary = extent != self._selection
        window, cover = extent
        domain = with_margin(window, step, self._geometry)
        wider = Extent(domain, cover and source_cover(cover, step, self._geometry, domain))
        source = stored_source
        if wider != self._selection:
            try:
                source = self._recipe(request.source, wider, requests, trail)
            except _NoMargin:
                if is_temporary:
                    raise
                wider = Extent(window, None)
        if self._is_intermediate(stored_source, requests):
            stored_source = replace(stored_source, is_intermediate=True)
            if not source.is_temporary:
                source = _renamed(replace(stored_source, is_temporary=True))
        zone = self._reuse.results_zone
        has_margin = wider.window != window or bool(wider.cover and not zone)
        recipe = Recipe(
            name,
            lineage_of(step, output, source.lineage, has_margin, "" if is_temporary else zone),
            source.units if request.attribute.outputs[output].units == "{input}" else "",
            step=step,
            source=source,
            window=window,
            domain=wider.window,
            stored_source=stored_source,
            is_temporary=is_temporary,
            cover=cover,
            source_cover=wider.cover,
        )
        return _renamed(recipe) if is_temporary else recipe

    def _is_intermediate(self, source: Recipe, requests: Requests) -> bool:
        """Whether it is a step of a chain of conditioning, and was not asked for."""
        is_asked = any(each.is_wanted and source.name in each.outputs for each in requests.values())
        if (
            is_asked
            or source.is_redone
            or self._reuse.fingerprint(source.name) == source.fingerprint
        ):
            return False
        return any(each.step and each.step.attribute.conditions for each in source.chain())

    def _from_stored(
        self, stored: Recipe, extent: Extent, requests: Requests, trail: Trail
    ) -> Recipe:
        """A stored source, or its recipe if it is wanted over a wider window or must be redone."""
        reuse = self._reuse
        if stored.is_input:
            return stored
        if reuse.results_zone and not stored.lineage.zone:  # the store has it beyond the zone
            reuse.refuse_unfit(stored)
            return stored
        again = self._as_recorded(stored, extent, requests, trail)
        if extent != self._selection:
            if again is None:
                raise _NoMargin
            return again
        if again is None:
            reuse.refuse_unfit(stored)
            return stored
        if again.fingerprint == stored.fingerprint:
            return stored
        return reuse.kept(again) or replace(again, is_redone=True)

    def _as_recorded(
        self, stored: Recipe, extent: Extent, requests: Requests, trail: Trail
    ) -> Recipe | None:
        """The recipe that makes a stored variable again, if there is one."""
        records = self._reuse.records
        if not (request := request_of(stored.name, records)):
            return None
        requests = self._with_unstored_sources(records[stored.name], requests)
        try:
            again = self._computed(stored.name, request, extent, requests, trail)
        except PcdaskError:  # its own source is gone, or an option of its attribute is
            return None
        is_same = again.lineage.recipe == stored.lineage.recipe
        return again if is_same or has_other_revision(stored.name, records) else None

    def _with_unstored_sources(self, record: Record, requests: Requests) -> Requests:
        """A source may have been computed on the way, and never stored."""
        attrs = record.attrs
        for name, made in record.intermediates.items():
            if attribute := registry.giving(made["attribute"]):
                given = made["parameters"] | {"source": made["source"]}
                outputs = {name: made["attribute"]}
                request = Request(
                    name, attribute, outputs, given, is_wanted=False, is_recorded=True
                )
                requests = {name: request, **{k: v for k, v in requests.items() if k != name}}
        source = attrs["source"]
        is_unstored = source not in {*self._reuse.known, *self._reuse.input_records}
        if record.intermediates or not (
            is_unstored and "source_parameters" in attrs and (cheap := registry.giving(source))
        ):
            return requests
        options = json.loads(attrs["source_parameters"])
        return {**requests, cheap.name: Request(cheap.name, cheap, given=options, is_recorded=True)}


def _request_for(name: str, requests: Requests) -> Request | None:
    """The one that asks for a variable, or that sets options for it."""
    for request in requests.values():
        if name in request.outputs:
            return request
    attribute = registry.BY_OUTPUT.get(name)
    options = requests.get(attribute.name) if attribute else None
    return options if options and options.given else None


def _renamed(recipe: Recipe) -> Recipe:
    """One variable may be wanted over several windows, so each gets a name of its own."""
    assert recipe.step
    name = f"{recipe.name}-{recipe.fingerprint[:8]}"
    step = replace(recipe.step, label=name, outputs={name: recipe.output})
    return replace(recipe, name=name, step=step)
