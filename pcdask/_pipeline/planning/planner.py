"""Decide what is missing, and group it into stages."""

import json
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from pcdask._cluster.base import Capacity
from pcdask._engine.blocking import BRICK, BlockPlanner, chunks_for, ingest_cut
from pcdask._engine.evaluate import Step
from pcdask._pipeline.job import Job
from pcdask._pipeline.planning.plan import Plan, Stage
from pcdask._pipeline.planning.recipes import Recipe, RecipeResolver
from pcdask._pipeline.planning.reuse import Reuse
from pcdask._store.drafts import Draft
from pcdask._store.snapshot import StoreSnapshot
from pcdask._store.store import COORDINATES
from pcdask._survey.axes import with_axis, without_axis
from pcdask._survey.regions import shape_of
from pcdask._survey.survey import PER_TRACE, Field, Survey
from pcdask._version import __version__

_LIGHT_HALO = 8  # a source with no more halo than this is recomputed in its consumer's task


class Planner:
    """Looks at the input and at what the store holds now; changes nothing."""

    def __init__(
        self,
        job: Job,
        survey: Survey,
        snapshot: StoreSnapshot | None = None,
        in_same_store: bool = False,
        aliases: Mapping[str, str] | None = None,
    ) -> None:
        self._job = job
        self._survey = survey
        self._same = in_same_store
        self._window = survey.window(job.selection)
        self._geometry = survey.geometry_of(self._window)
        self._shape = shape_of(self._window)
        self._absent = self._geometry.absent
        self._copies = (
            [] if in_same_store else [name for name in PER_TRACE[::-1] if name in survey.fields]
        )
        if not in_same_store and (not survey.in_place or job.copy_amplitude):
            self._copies += ["amplitude"] if survey.in_place else survey.variables
            survey.variable(self._copies[-1])
        self.reuse = reuse = Reuse(job, survey, snapshot, in_same_store, aliases or {})
        self._wanted = RecipeResolver(job.requests, reuse.source, reuse.known).wanted()
        self._missing: dict[str, Recipe] = {}
        self._notes: list[str] = []
        self._missing_copies = [
            name
            for name in self._copies
            if not reuse.is_finished(name, reuse.input_fingerprint(name))
        ]
        for recipe in self._wanted:
            self._require(recipe)

    def _is_light(self, recipe: Recipe) -> bool:
        assert recipe.step
        footprint = recipe.step.footprint(self._geometry)
        return (
            not footprint.whole
            and max(footprint.halo) <= _LIGHT_HALO
            and recipe.output == next(iter(recipe.step.attribute.outputs))
        )

    def _is_fused(self, recipe: Recipe) -> bool:
        """Whether the source is computed in the same task instead of being read from the store."""
        source = recipe.source
        assert recipe.step and source
        return (
            source.step is not None
            and self.reuse.fingerprint(source.name) != source.fingerprint
            and source.name not in self.reuse.outdated
            and self._is_light(source)
            and recipe.step.footprint(self._geometry).whole != (2,)
            and not self._is_fused(source)
        )

    def _require(self, recipe: Recipe) -> None:
        if recipe.step is None or recipe.name in self._missing:
            return
        assert recipe.source
        recipe.step.refuse_a_single_sample(self._survey.geometry)
        if self.reuse.is_finished(recipe.name, recipe.fingerprint, recipe.step.options):
            if self.reuse.resumable(recipe.source.name, recipe.source.fingerprint):
                self._require(recipe.source)  # a repair left it unfinished
            return
        if recipe not in self._wanted:
            self._notes.append(
                f"{recipe.name} is stored too, because another attribute is made from it."
            )
        needed = recipe.source.source if self._is_fused(recipe) else recipe.source
        assert needed
        self._require(needed)
        self._missing[recipe.name] = recipe

    @property
    def missing(self) -> dict[str, str]:
        """The arrays that a run has to write, with their fingerprints."""
        copies = {name: self.reuse.input_fingerprint(name) for name in self._missing_copies}
        return copies | {name: recipe.fingerprint for name, recipe in self._missing.items()}

    @property
    def recipes(self) -> list[Recipe]:
        """Of the attributes that a run has to compute."""
        return list(self._missing.values())

    @property
    def results(self) -> list[str]:
        return [
            *(name for name in self._copies if name not in PER_TRACE),
            *(recipe.name for recipe in self._wanted),
        ]

    def plan(self, capacity: Capacity) -> Plan:
        plan = Plan(self._window, self._geometry, capacity, notes=self._notes, results=self.results)
        by_block = defaultdict(list)
        for name in self._missing_copies:
            draft = self.reuse.resumable(name, self.reuse.input_fingerprint(name))
            by_block[draft.block if draft else None].append(name)
        if len(by_block) == 2 and None in by_block:  # killed within the first block
            by_block = defaultdict(list, {next(filter(None, by_block)): self._missing_copies})
        plan.stages += [
            self._ingest_stage(names, block, capacity) for block, names in by_block.items()
        ]
        plan.stages += [self._attribute_stage(recipes, capacity) for recipes in self._groups()]
        return plan

    def _drafts(self, fields: dict[str, Field], block: Iterable[int]) -> dict[str, Draft]:
        found = {
            name: self.reuse.resumable(name, f.attrs["pcdask_fingerprint"])
            for name, f in fields.items()
        }
        return {
            name: draft
            for name, draft in found.items()
            if draft and draft.block == without_axis(tuple(block), self._absent)
        }

    def _ingest_stage(
        self, names: list[str], begun: tuple[int, ...] | None, capacity: Capacity
    ) -> Stage:
        shape = self._geometry.shape
        block = with_axis(begun, self._absent, 1) if begun else None
        cut = ingest_cut(
            shape, sum(name not in PER_TRACE for name in names), capacity.task_bytes, block
        )
        block = cut.block
        sizes = dict(zip(self._survey.dims, self._shape, strict=True))
        brick = dict(
            zip(
                self._survey.dims, without_axis(chunks_for(block, shape), self._absent), strict=True
            )
        )
        tile = dict(zip(self._survey.dims, without_axis(block, self._absent), strict=True))
        fields = {}
        for name in names:
            given = self._survey.fields[name]
            new_shape = tuple(
                sizes.get(dim, n) for dim, n in zip(given.dims, given.shape, strict=True)
            )
            attrs = (
                {"source": self._survey.location.name, "parameters": json.dumps(self._job.read)}
                if name not in PER_TRACE
                else {}
            )
            # One chunk to a shard lets xarray write the positions again when it adds a variable.
            sides = tile if name in ("trace_mask", "cdp_x", "cdp_y") else brick
            attrs |= given.attrs | self._stamp(name, self.reuse.input_fingerprint(name))
            fields[name] = Field(
                given.dims,
                new_shape,
                given.dtype,
                attrs,
                tuple(sides.get(d, n) for d, n in zip(given.dims, new_shape, strict=True)),
            )
        return Stage(fields, cut, self._drafts(fields, block))

    def _stamp(self, name: str, made_from: str) -> dict[str, str]:
        coordinates = [
            n for n in COORDINATES if n in self._survey.fields or n in self._survey.frame.coords
        ]
        stamp = {"pcdask_fingerprint": made_from, "pcdask_version": __version__}
        return stamp | (
            {"coordinates": " ".join(coordinates)} if coordinates and name not in PER_TRACE else {}
        )

    def _base(self, recipe: Recipe) -> Recipe:
        """The variable that a recipe's task reads."""
        assert recipe.source
        return self._base(recipe.source) if self._is_fused(recipe) else recipe.source

    def _groups(self) -> list[list[Recipe]]:
        """Variables that share a pass, in an order that puts sources first."""
        groups: dict[tuple[Any, ...], list[Recipe]] = defaultdict(list)
        for recipe in sorted(self._missing.values(), key=self._is_light):
            assert recipe.step
            base = self._base(recipe).name
            footprint = recipe.step.footprint(self._geometry)
            draft = self.reuse.resumable(recipe.name, recipe.fingerprint)
            begun = draft.block if draft else None
            key = (base, begun, footprint.whole or recipe.step.label)
            if self._is_light(recipe):  # rides along with slices or with its consumer
                hosts = (
                    k
                    for k, members in groups.items()
                    if k[:2] == (base, begun)
                    and k[2] != (2,)
                    and (isinstance(k[2], tuple) or any(m.source == recipe for m in members))
                )
                key = next(hosts, key)
            groups[key].append(recipe)

        def depth(recipe: Recipe) -> int:
            return 1 + depth(self._base(recipe)) if recipe.name in self._missing else 0

        return sorted(groups.values(), key=lambda members: depth(members[0]))

    def _steps(self, recipes: list[Recipe]) -> tuple[Step, ...]:
        """The recipes as a tree, with one step for all the outputs of one request."""
        roots: dict[str, Step] = {}
        consumers: dict[str, dict[str, Step]] = defaultdict(dict)
        for recipe in recipes:
            assert recipe.step and recipe.source
            siblings = roots
            if self._is_fused(recipe) and (parent := recipe.source.step):
                roots.setdefault(parent.label, replace(parent, outputs={}))
                siblings = consumers[parent.label]
            known = siblings.get(recipe.step.label, recipe.step)
            siblings[known.label] = replace(known, outputs={**known.outputs, **recipe.step.outputs})
        return tuple(
            replace(step, consumers=tuple(consumers[label].values()))
            for label, step in roots.items()
        )

    def _attribute_stage(self, recipes: list[Recipe], capacity: Capacity) -> Stage:
        survey = self._survey
        base = self._base(recipes[0])
        steps = self._steps(recipes)
        in_input = base.step is None and base.name in survey.variables
        whole_traces = (
            in_input
            and steps[0].footprint(self._geometry).whole == (2,)
            and self._shape[-1] < survey.shape[-1]
        )
        from_input = in_input and (whole_traces or (survey.in_place and not self._same))
        geometry = (
            replace(self._geometry, shape=(*self._geometry.shape[:2], survey.shape[-1]))
            if whole_traces
            else self._geometry
        )
        stored = survey.fields[base.name].chunks if in_input else None
        block_planner = BlockPlanner(
            steps, geometry, with_axis(stored, self._absent, 1) if stored else BRICK
        )
        cut = block_planner.best(capacity.task_bytes, capacity.slots)
        if draft := self.reuse.resumable(recipes[0].name, recipes[0].fingerprint):
            block = with_axis(draft.block, self._absent, 1)
            begun = block_planner.cut((*block[:2], geometry.shape[2]) if whole_traces else block)
            cut = cut if begun.bytes > capacity.task_bytes and self._job.overwrite else begun
        cut = replace(cut, block=tuple(map(min, cut.block, self._geometry.shape)))
        chunks = without_axis(chunks_for(cut.block, self._geometry.shape), self._absent)
        fields = {}
        for recipe in recipes:
            assert recipe.step and recipe.source
            attrs = recipe.step.attrs(
                recipe.output, recipe.source.name, recipe.source.units, self._geometry
            )
            if recipe.source.step:
                attrs["source_parameters"] = json.dumps(dict(recipe.source.step.options))
            fields[recipe.name] = Field(
                survey.dims,
                self._shape,
                "f4",
                attrs | self._stamp(recipe.name, recipe.fingerprint),
                chunks,
            )
        return Stage(
            fields,
            cut,
            self._drafts(fields, cut.block),
            steps,
            (base.name, base.fingerprint),
            from_input,
            whole_traces,
        )
