"""Decide what is missing, and group it into stages."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from pcdask._attributes.registry import NEED_ASCENDING_LINES
from pcdask._cluster.base import Capacity
from pcdask._engine.definition import Footprint, walk
from pcdask._errors import PcdaskError
from pcdask._pipeline.identify import Target
from pcdask._pipeline.job import Job
from pcdask._pipeline.planning.derived import DerivedPlanner
from pcdask._pipeline.planning.plan import AttributeStage, Plan
from pcdask._pipeline.planning.recipes import Extent, Recipe
from pcdask._pipeline.planning.resolver import RecipeResolver
from pcdask._pipeline.planning.reuse import Reuse
from pcdask._pipeline.planning.sizing import StageBuilder
from pcdask._regions import enclosing, shape_of
from pcdask._store.manifest import Lineage
from pcdask._survey.roles import descends
from pcdask._survey.survey import PER_TRACE, Survey
from pcdask._survey.zone import Zone

_LIGHT_HALO = 8  # a source with no more halo than this is recomputed in its consumer's task


class Planner:
    """Looks at the input and at what the store holds now; changes nothing."""

    def __init__(self, job: Job, survey: Survey, target: Target, zone: Zone | None = None) -> None:
        self.target = target
        self._output = job.output
        self.reuse = Reuse(job, survey, target, zone)
        self._window = survey.window(job.selection)
        self._copies = _copies(job, survey, target)
        resolver = RecipeResolver(self.reuse, survey.geometry, self._window, job)
        self._wanted = resolver.wanted(job.requests)
        self._builder = StageBuilder(job, survey, target, self.reuse)
        self._notes: list[str] = []
        self._missing: dict[str, Recipe] = {}
        made = {name: self.reuse.input_fingerprint(name) for name in self._copies}
        self._missing_copies = [n for n in made if not self.reuse.is_finished(n, made[n])]
        # The cubes first, so that a refusal names what the user knows.
        for name in sorted(self._missing_copies, key=lambda name: name in PER_TRACE):
            self.reuse.refuse_to_replace(name, Lineage(made[name]))
        for recipe in self._wanted:
            self._require(recipe)
        self.derived = DerivedPlanner(job, target, self.reuse, self._builder, self._missing_cubes())
        recipes = [each for recipe in self._wanted for each in recipe.tree()]
        self.warnings = list(dict.fromkeys(each.warning for each in recipes if each.warning))
        self.reads = self.reuse.reads(recipes, self._copies, self.derived.reads, self.missing)

    def _footprint(self, recipe: Recipe) -> Footprint:
        assert recipe.step
        return recipe.step.footprint(self._builder.geometry(recipe.domain))

    def _is_light(self, recipe: Recipe) -> bool:
        assert recipe.step
        footprint = self._footprint(recipe)
        return (
            not footprint.whole
            and max(footprint.halo) <= _LIGHT_HALO
            and recipe.output == next(iter(recipe.step.attribute.outputs))
        )

    def _may_skip_storing(self, source: Recipe, consumer: Recipe) -> bool:
        """Whether `source` is so cheap that it is computed for `consumer` and not stored."""
        return (
            source.step is not None
            and self.reuse.fingerprint(source.name) != source.fingerprint
            and not source.is_redone
            and self._is_light(source)
            and self._footprint(consumer).whole != (2,)
            and not self._is_fused(source)
        )

    def _is_fused(self, recipe: Recipe) -> bool:
        """Whether the source is computed in the same task instead of being read."""
        assert recipe.source
        return recipe.domain == recipe.window and self._may_skip_storing(recipe.source, recipe)

    def _reader(self, recipe: Recipe) -> Recipe:
        """The recipe whose source the task reads: its own, or that of its fused source."""
        assert recipe.source
        return recipe.source if self._is_fused(recipe) else recipe

    def _read_by(self, recipe: Recipe) -> Recipe:
        source = self._reader(recipe).source
        assert source
        return source

    def _require(self, recipe: Recipe) -> None:
        if recipe.step is None or recipe.name in self._missing:
            return
        stored_source = [recipe, *recipe.intermediates][-1].stored_source
        assert stored_source
        recipe.step.check(self._builder.survey.geometry)
        if not recipe.is_temporary:
            if self.reuse.is_finished(recipe.name, recipe.fingerprint):
                if self.reuse.resumable(stored_source.name, stored_source.fingerprint):
                    self._require(stored_source)  # a repair left it unfinished
                return
            self.reuse.refuse_to_replace(recipe.name, recipe.lineage, recipe.step.recorded)
            if recipe.name not in [wanted.name for wanted in self._wanted]:
                self._notes.append(
                    f"{recipe.name} is stored too, because another attribute is made from it."
                )
            if recipe.intermediates or not self._may_skip_storing(stored_source, recipe):
                self._require(stored_source)
        self._refuse_descending_lines(recipe.step.attribute.name)
        self._require(self._read_by(recipe))
        self._missing[recipe.name] = recipe

    def _refuse_descending_lines(self, attribute: str) -> None:
        """Readers turn them round, but a store is read as it lies."""
        survey = self._builder.survey
        if attribute not in NEED_ASCENDING_LINES or survey.geometry.is_map:
            return
        for dim in survey.dims[:-1]:
            if descends(survey.frame[dim].values):
                raise PcdaskError(
                    f"The {dim} numbers of {survey.location} descend, and {attribute} needs them "
                    "to ascend. Give `pcdask.run` the Dataset from `pcdask.open`, with a new store."
                )

    def _missing_cubes(self) -> dict[str, str]:
        copies = {name: self.reuse.input_fingerprint(name) for name in self._missing_copies}
        published = (recipe for recipe in self._missing.values() if not recipe.is_temporary)
        return copies | {recipe.name: recipe.fingerprint for recipe in published}

    @property
    def missing(self) -> dict[str, str]:
        """The arrays that a run has to publish, with their fingerprints."""
        return self._missing_cubes() | self.derived.missing

    @property
    def has_work(self) -> bool:
        return bool(self.missing or self.derived.lacking)

    @property
    def replaces_copies(self) -> bool:
        """Whether what the output holds of an earlier input will go."""
        is_new_store = self.target.store.location != self._output
        return is_new_store or any(map(self.reuse.fingerprint, self._missing_copies))

    @property
    def temporary_folders(self) -> set[str]:
        """Those under the store's private folder that the run will use."""
        recipes = self._missing.values()
        is_used = any(r.lineage.margins or r.cover or r.is_temporary for r in recipes)
        return {self.reuse.margin_folder} if is_used else set()

    @property
    def results(self) -> list[str]:
        copies = (name for name in self._copies if name not in PER_TRACE)
        return [*copies, *(recipe.name for recipe in self._wanted)]

    def plan(self, capacity: Capacity) -> Plan:
        plan = Plan(self._window, capacity, notes=list(self._notes), zone=self.reuse.zone)
        margins = self._input_margins()
        computing = [
            stage for group in self._groups() for stage in self._stages(group, margins, capacity)
        ]
        read = {name for stage in computing for name in stage.source.variables}
        plan.stages += self._builder.ingests(self._missing_copies, capacity)
        copies = (self._builder.margin_copy(*each, capacity) for each in margins.items())
        plan.stages += [stage for stage in copies if read & stage.fields.keys()]
        plan.stages += computing
        plan.stages += self.derived.stages()
        if plan.zone and any(len(stage.whole_axes) == 2 for stage in computing):
            plan.notes.append(
                "Attributes of whole slices skip only the slices that the zone does not reach."
            )
        widest = enclosing([self._window, *(stage.domain for stage in computing)])
        if widest != self._window:
            shape = " x ".join(map(str, shape_of(widest)))
            plan.notes.append(f"With its margin, the selection is {shape} samples.")
        return plan

    def _input_margins(self) -> dict[str, Extent]:
        """The part of each input variable that is copied for the margins.

        It serves all that was asked for, missing or not, so that a resumed run finds the same copy.
        """
        readers = defaultdict(list)
        wanted = (each for recipe in self._wanted for each in recipe.chain())
        for recipe in (
            *wanted,
            *self._missing.values(),
            *map(self._reader, self._missing.values()),
        ):
            if recipe.source and self._builder.needs_margin_copy(recipe):
                readers[recipe.source.name].append(recipe)
        return {name: Extent.read_by(recipes) for name, recipes in readers.items()}

    def _groups(self) -> list[list[Recipe]]:
        """Variables that share a pass, in an order that puts sources first."""
        groups: dict[tuple[Any, ...], list[Recipe]] = defaultdict(list)
        for recipe in sorted(self._missing.values(), key=self._is_light):
            assert recipe.step
            draft = self.reuse.resumable(recipe.name, recipe.fingerprint)
            cover = recipe.cover and recipe.cover.key
            regions = repr((recipe.window, self._reader(recipe).domain, cover))
            shared = (self._read_by(recipe).name, regions, draft and draft.block)
            key = (shared, self._footprint(recipe).whole or recipe.step.label)
            if self._is_light(recipe):
                key = next((k for k in groups if _can_host(k, groups[k], shared, recipe)), key)
            groups[key].append(recipe)

        def depth(recipe: Recipe) -> int:
            is_computed = recipe.step is not None and recipe.name in self._missing
            return 1 + depth(self._read_by(recipe)) if is_computed else 0

        read = {self._read_by(recipe).name for recipe in self._missing.values()}

        def turn(members: list[Recipe]) -> tuple[int, bool]:
            """A source goes early, so that other work hides the wait for its last block."""
            return depth(members[0]), read.isdisjoint(member.name for member in members)

        return sorted(groups.values(), key=turn)

    def _stages(
        self, group: list[Recipe], margins: dict[str, Extent], capacity: Capacity
    ) -> Iterator[AttributeStage]:
        """One for the group, unless sharing the memory would tile a slice that fits on its own."""

        def stage_of(recipes: list[Recipe]) -> AttributeStage:
            readers = [self._reader(recipe) for recipe in recipes]
            return self._builder.attributes(recipes, readers, margins, self._missing, capacity)

        together = stage_of(group)
        if together.cut.tiled and not together.drafts:
            by_step = defaultdict(list)
            for recipe in group:
                by_step[recipe.step and recipe.step.label].append(recipe)
            apart = [stage_of(recipes) for recipes in by_step.values()]
            if any(_has_whole_slices(stage) for stage in apart):
                yield from apart
                return
        yield together


def _copies(job: Job, survey: Survey, target: Target) -> list[str]:
    """The input's arrays that belong in the store."""
    if target.is_input:
        return []
    names = [name for name in PER_TRACE[::-1] if name in survey.fields]
    # Faults get their throws from the amplitude in their own store.
    shows_faults = any(each.attribute.name == "fault_probability" for each in job.requests.values())
    is_for_throws = (shows_faults or job.derived) and "amplitude" in survey.variables
    if not survey.in_place or job.copy_amplitude or is_for_throws:
        names += ["amplitude"] if survey.in_place else survey.variables
        survey.variable(names[-1])
    return names


def _can_host(key: tuple[Any, ...], members: list[Recipe], shared: Any, light: Recipe) -> bool:
    """A light attribute rides along with those of slices, or with its consumer."""
    theirs, whole_axes = key
    if theirs != shared or whole_axes == (2,):
        return False
    return isinstance(whole_axes, tuple) or any(member.source == light for member in members)


def _has_whole_slices(stage: AttributeStage) -> bool:
    return not stage.cut.tiled and any(step.attribute.per_slice for step in walk(stage.steps))
