"""Decide what is missing, and group it into stages."""

import json
import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from pcdask._cluster.base import Capacity
from pcdask._engine.blocking import BRICK, Cut, Cutter, chunks_for
from pcdask._engine.evaluate import Step
from pcdask._errors import PcdaskError
from pcdask._pipeline.job import Job
from pcdask._pipeline.plan import Plan, Stage
from pcdask._pipeline.recipes import Recipe, RecipeResolver
from pcdask._store.drafts import Draft
from pcdask._store.store import COORDINATES, Store
from pcdask._survey.axes import with_axis, without_axis
from pcdask._survey.regions import shape_of, whole
from pcdask._survey.survey import PER_TRACE, Field, Survey, fingerprint
from pcdask._version import __version__

_LIGHT_HALO = 8  # a source with no more halo than this is recomputed in its consumer's task
_INGEST_NANOSECONDS = 12.0
_INGEST_BUFFERS = 96 << 20


class Planner:
    """Looks at the input and at what the store holds now; changes nothing."""

    def __init__(self, job: Job, survey: Survey, store: Store, in_same_store: bool) -> None:
        self._job, self._survey, self._store, self._same = job, survey, store, in_same_store
        self._window = survey.window(job.selection)
        self._geometry = survey.geometry_of(self._window)
        self._shape, self._absent = shape_of(self._window), self._geometry.absent
        self._copies = (
            [] if in_same_store else [name for name in PER_TRACE[::-1] if name in survey.fields]
        )
        if not in_same_store and (not survey.in_place or job.copy_amplitude):
            self._copies += ["amplitude"] if survey.in_place else survey.variables
            survey.variable(self._copies[-1])
        self._finished = store.variables()
        stored = {
            name: Recipe(
                name, attrs.get("pcdask_fingerprint") or self._foreign(name), attrs.get("units", "")
            )
            for name, attrs in self._finished.items()
        }
        given = {
            name: Recipe(
                name, self._input_fingerprint(name), survey.fields[name].attrs.get("units", "")
            )
            for name in survey.variables
        }
        self._wanted = RecipeResolver(job.requests, stored | given).wanted()
        self._missing: dict[str, Recipe] = {}
        self._notes: list[str] = []
        for recipe in self._wanted:
            self._require(recipe)

    def _foreign(self, name: str) -> str:
        return fingerprint((self._store.location / name).stamps())

    def _input_fingerprint(self, name: str) -> str:
        own = self._survey.fingerprint(name)
        return own if self._window == whole(self._survey.shape) else fingerprint(own, self._window)

    def _is_finished(self, name: str, made_from: str, options: Any = None) -> bool:
        """Whether the store has this very variable. Another of that name needs --overwrite."""
        found = self._store.fingerprint(name)
        draft = Draft.find(self._store, name)
        begun = draft is not None and draft.fingerprint != made_from and bool(draft.done())
        resuming = draft is not None and draft.fingerprint == made_from
        if found == made_from:
            return True
        if (found is not None or begun) and not (self._job.overwrite or resuming):
            old = json.loads(self._finished.get(name, {}).get("parameters", "{}"))
            new = json.loads(json.dumps(options or {}))
            changes = ", ".join(
                f"{key} was {old[key]}" for key in new if key in old and old[key] != new[key]
            )
            raise PcdaskError(
                f"{name} in {self._store.location} was {'made' if found is not None else 'begun'} "
                f"with other parameters or input{f' ({changes})' if changes else ''}. Pass "
                "--overwrite to replace it, or choose another name or output."
            )
        return False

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
            and self._store.fingerprint(source.name) != source.fingerprint
            and self._is_light(source)
            and recipe.step.footprint(self._geometry).whole != (2,)
            and not self._is_fused(source)
        )

    def _require(self, recipe: Recipe) -> None:
        if recipe.step is None or recipe.name in self._missing:
            return
        assert recipe.source
        if self._is_finished(recipe.name, recipe.fingerprint, recipe.step.options):
            return
        if recipe not in self._wanted:
            self._notes.append(
                f"{recipe.name} is stored too, because another attribute is made from it."
            )
        needed = recipe.source.source if self._is_fused(recipe) else recipe.source
        assert needed
        self._require(needed)
        self._missing[recipe.name] = recipe

    def _resumable(self, name: str, made_from: str) -> Draft | None:
        draft = Draft.find(self._store, name)
        if not draft or draft.fingerprint != made_from or not draft.done():
            return None
        # Another version may compute other values.
        return draft if draft.array().attrs.get("pcdask_version") == __version__ else None

    def is_idle(self) -> bool:
        return not self._missing and not self._missing_copies()

    def _missing_copies(self) -> list[str]:
        return [
            name
            for name in self._copies
            if not self._is_finished(name, self._input_fingerprint(name))
        ]

    @property
    def results(self) -> list[str]:
        return [
            *(name for name in self._copies if name not in PER_TRACE),
            *(recipe.name for recipe in self._wanted),
        ]

    def plan(self, capacity: Capacity) -> Plan:
        plan = Plan(self._window, self._geometry, capacity, notes=self._notes, results=self.results)
        by_block = defaultdict(list)
        for name in self._missing_copies():
            draft = self._resumable(name, self._input_fingerprint(name))
            by_block[draft.block if draft else None].append(name)
        if len(by_block) == 2 and None in by_block:  # killed within the first block
            by_block = defaultdict(list, {next(filter(None, by_block)): self._missing_copies()})
        plan.stages += [
            self._ingest_stage(names, block, capacity) for block, names in by_block.items()
        ]
        plan.stages += [self._attribute_stage(recipes, capacity) for recipes in self._groups()]
        return plan

    def _drafts(self, fields: dict[str, Field], block: Iterable[int]) -> dict[str, Draft]:
        found = {
            name: self._resumable(name, f.attrs["pcdask_fingerprint"]) for name, f in fields.items()
        }
        return {
            name: draft
            for name, draft in found.items()
            if draft and draft.block == without_axis(tuple(block), self._absent)
        }

    def _ingest_stage(
        self, names: list[str], begun: tuple[int, ...] | None, capacity: Capacity
    ) -> Stage:
        """Lateral tiles of whole traces, as wide as a brick if memory allows."""
        rows, cols, samples = shape = self._geometry.shape
        per_trace = 5 * samples * sum(name not in PER_TRACE for name in names) + 600
        widths = [1024, 512, 256, 128] if 1 in shape else [128, 64, 32, 16]
        tiles = (
            [with_axis(begun, self._absent, 1)]
            if begun
            else [(min(w, rows), min(w, cols), samples) for w in widths]
        )
        block = next(
            (t for t in tiles if t[0] * t[1] * per_trace + _INGEST_BUFFERS <= capacity.task_bytes),
            tiles[-1],
        )
        traces, tasks = block[0] * block[1], math.ceil(rows / block[0]) * math.ceil(cols / block[1])
        cut = Cut(
            block,
            tasks,
            traces * per_trace + _INGEST_BUFFERS,
            traces * samples * _INGEST_NANOSECONDS / 1e9,
            False,
        )
        sizes = dict(zip(self._survey.dims, self._shape, strict=True))
        brick = dict(
            zip(
                self._survey.dims, without_axis(chunks_for(block, shape), self._absent), strict=True
            )
        )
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
            attrs |= given.attrs | self._stamp(name, self._input_fingerprint(name))
            fields[name] = Field(
                given.dims,
                new_shape,
                given.dtype,
                attrs,
                tuple(brick.get(d, n) for d, n in zip(given.dims, new_shape, strict=True)),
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
            base, footprint = self._base(recipe).name, recipe.step.footprint(self._geometry)
            draft = self._resumable(recipe.name, recipe.fingerprint)
            begun = draft.block if draft else None
            key = (base, begun, footprint.whole or recipe.step.label)
            if self._is_light(recipe):  # rides along with slices or with its consumer
                hosts = (
                    k for k, members in groups.items()
                    if k[:2] == (base, begun) and k[2] != (2,)
                    and (isinstance(k[2], tuple) or any(m.source == recipe for m in members))
                )  # fmt: skip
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
        survey, base, steps = self._survey, self._base(recipes[0]), self._steps(recipes)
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
        cutter = Cutter(steps, geometry, with_axis(stored, self._absent, 1) if stored else BRICK)
        cut = cutter.best(capacity.task_bytes, capacity.slots)
        if draft := self._resumable(recipes[0].name, recipes[0].fingerprint):
            block = with_axis(draft.block, self._absent, 1)
            begun = cutter.cut((*block[:2], geometry.shape[2]) if whole_traces else block)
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
            fields, cut, self._drafts(fields, cut.block), steps, base.name, from_input, whole_traces
        )
