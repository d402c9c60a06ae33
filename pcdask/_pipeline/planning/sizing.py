"""Give each stage its blocks, its source and the arrays that it writes."""

import json
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from pcdask._cluster.base import Capacity
from pcdask._engine.blocking import BRICK, BlockPlanner, chunks_for, ingest_cut
from pcdask._engine.definition import Step
from pcdask._files.identity import fingerprint
from pcdask._pipeline.identify import Target
from pcdask._pipeline.job import Job
from pcdask._pipeline.planning.plan import AttributeStage, CopyStage, Origin, StageSource
from pcdask._pipeline.planning.recipes import Extent, Recipe
from pcdask._pipeline.planning.reuse import Reuse
from pcdask._regions import Region, shape_of, whole
from pcdask._store.drafts import Draft
from pcdask._store.manifest import INTERMEDIATES, LINEAGE, MADE_FROM
from pcdask._store.store import COORDINATES
from pcdask._survey.geometry import Geometry
from pcdask._survey.roles import absent_axis, with_axis, without_axis
from pcdask._survey.survey import PER_TRACE, SOURCE_IS_FULL, Field, Survey
from pcdask._survey.zone import POSITIONS, ZONE, Cover
from pcdask._version import __version__

# One chunk to a shard lets xarray write these again when it adds a variable.
_ONE_CHUNK = ("trace_mask", *POSITIONS)
_OF_COMPUTED = (LINEAGE, MADE_FROM, INTERMEDIATES)


class StageBuilder:
    """Builds the stages of one plan, so that they fit the workers and resume any drafts."""

    def __init__(self, job: Job, survey: Survey, target: Target, reuse: Reuse) -> None:
        self.survey = survey
        self.window = survey.window(job.selection)
        self._job = job
        self._target = target
        self._reuse = reuse
        self._absent = absent_axis(survey.dims)
        self._temporary = target.store.private / reuse.margin_folder
        self._geometries = {repr(whole(survey.shape)): survey.geometry}

    def geometry(self, region: Region) -> Geometry:
        if repr(region) not in self._geometries:  # fitting one reads positions
            self._geometries[repr(region)] = self.survey.geometry_of(region)
        return self._geometries[repr(region)]

    def _as_cube(self, sides: Sequence[int]) -> tuple[int, ...]:
        return with_axis(tuple(sides), self._absent, 1)

    def stamp(self, name: str, made_from: str) -> dict[str, str]:
        """The attrs that every array of a store has."""
        attrs = {"pcdask_fingerprint": made_from, "pcdask_version": __version__}
        survey = self.survey
        placing = [n for n in COORDINATES if n in survey.fields or n in survey.frame.coords]
        if placing and name not in PER_TRACE:
            attrs["coordinates"] = " ".join(placing)
        return attrs

    def drafts(self, fields: Mapping[str, Field], block: Sequence[int]) -> dict[str, Draft]:
        """Those of an earlier run that have the same blocks."""
        found = (self._reuse.resumable(n, f.attrs["pcdask_fingerprint"]) for n, f in fields.items())
        own = without_axis(tuple(block), self._absent)
        return {draft.name: draft for draft in found if draft and draft.block == own}

    def ingests(self, names: Sequence[str], capacity: Capacity) -> list[CopyStage]:
        """One, unless earlier runs began these arrays in different tiles."""
        made = {name: self._reuse.input_fingerprint(name) for name in names}
        by_block: dict[tuple[int, ...] | None, list[str]] = defaultdict(list)
        for name in names:
            draft = self._reuse.resumable(name, made[name])
            by_block[draft.block if draft else None].append(name)
        if len(by_block) == 2 and None in by_block:  # killed within the first block
            by_block = {next(filter(None, by_block)): list(names)}
        zone = self._reuse.zone
        part = Extent(self.window, Cover(zone) if zone else None)
        return [
            self._copy({name: name for name in group}, made, part, begun, capacity)
            for begun, group in by_block.items()
        ]

    def _reads_beyond(self, reader: Recipe) -> bool:
        return reader.domain != self.window or reader.source_cover is not None

    def needs_margin_copy(self, reader: Recipe) -> bool:
        """Whether it reads beyond what is stored, from an input in which its blocks are slow."""
        assert reader.step and reader.source
        if not (reader.source.is_input and self._reads_beyond(reader)) or self.survey.in_place:
            return False
        return reader.step.footprint(self.geometry(reader.domain)).whole != (2,)

    def _margin_of(self, original: str, margin: Extent) -> tuple[str, str]:
        """The name and the fingerprint of an input variable's copy."""
        cover = [margin.cover.key] if margin.cover else []
        made = fingerprint(self._reuse.input_fingerprint(original), margin.window, *cover)
        return f"margin-{made[:8]}", made

    def margin_copy(self, original: str, margin: Extent, capacity: Capacity) -> CopyStage:
        name, made = self._margin_of(original, margin)
        draft = self._reuse.resumable(name, made)
        begun = draft.block if draft else None
        stage = self._copy({name: original}, {name: made}, margin, begun, capacity)
        return replace(stage, temporary=self._temporary)

    def _copy(
        self,
        originals: dict[str, str],
        made: Mapping[str, str],
        part: Extent,
        begun: Sequence[int] | None,
        capacity: Capacity,
    ) -> CopyStage:
        survey = self.survey
        window, cover = part
        shape = self._as_cube(shape_of(window))
        cubes = sum(name not in PER_TRACE for name in originals)
        cut = ingest_cut(shape, cubes, capacity.task_bytes, begun and self._as_cube(begun))
        sizes, tile, brick = (
            dict(zip(survey.dims, without_axis(sides, self._absent), strict=True))
            for sides in (shape, cut.block, chunks_for(cut.block, shape))
        )
        fields = {}
        for name, original in originals.items():
            given = survey.fields[original]
            own = {dim: sizes.get(dim, n) for dim, n in zip(given.dims, given.shape, strict=True)}
            sides = tile if name in _ONE_CHUNK else brick
            attrs = {"source": survey.location.name, "parameters": json.dumps(self._job.read)}
            attrs = {} if name in PER_TRACE else attrs
            attrs |= {k: v for k, v in given.attrs.items() if k not in _OF_COMPUTED}
            if cover and name not in POSITIONS:
                attrs.pop(SOURCE_IS_FULL, None)
                attrs[ZONE] = cover.zone.digest
            fields[name] = replace(
                given,
                shape=tuple(own.values()),
                attrs=attrs | self.stamp(name, made[name]),
                chunks=tuple(sides.get(dim, n) for dim, n in own.items()),
            )
        read = {original: made[name] for name, original in originals.items()}
        return CopyStage(
            fields=fields,
            cut=cut,
            drafts=self.drafts(fields, cut.block),
            window=window,
            absent=self._absent,
            source=StageSource(Origin.INPUT, read, whole(survey.shape)),
            originals=originals,
            cover=cover,
        )

    def _source_of(self, reader: Recipe, margins: Mapping[str, Extent]) -> StageSource:
        source = reader.source
        assert source
        variables = {source.name: source.fingerprint}
        if self.needs_margin_copy(reader):
            margin = margins[source.name]
            name, made = self._margin_of(source.name, margin)
            return StageSource(Origin.TEMPORARY, {name: made}, margin.window)
        if source.is_temporary:
            return StageSource(Origin.TEMPORARY, variables, source.window)
        if source.is_input and (self.survey.in_place or self._reads_beyond(reader)):
            return StageSource(Origin.INPUT, variables, whole(self.survey.shape))
        return StageSource(Origin.STORE, variables, self.window)

    def attributes(
        self,
        recipes: Sequence[Recipe],
        readers: Sequence[Recipe],
        margins: Mapping[str, Extent],
        missing: Collection[str],
        capacity: Capacity,
    ) -> AttributeStage:
        """Each recipe's reader is itself, or the source that is computed in the same task."""
        first = recipes[0]
        reader = readers[0]
        assert reader.source
        steps = _as_tree(recipes, readers)
        geometry = self.geometry(reader.domain)
        shape = self._as_cube(shape_of(first.window))
        is_known = reader.source.is_input or self._target.is_input
        described = self.survey.fields.get(reader.source.name) if is_known else None
        stored = self._as_cube(described.chunks) if described and described.chunks else BRICK
        block_planner = BlockPlanner(steps, geometry, stored, shape)
        cut = block_planner.best(capacity.task_bytes, capacity.slots, capacity.device_bytes)
        if draft := self._reuse.resumable(first.name, first.fingerprint):
            begun = block_planner.cut(self._as_cube(draft.block))
            fits = (
                begun.bytes <= capacity.task_bytes and begun.device_bytes <= capacity.device_bytes
            )
            if fits or not self._job.overwrite:
                cut = begun
        chunks = without_axis(chunks_for(cut.block, shape), self._absent)
        fields = {recipe.name: self._field(recipe, chunks, missing) for recipe in recipes}
        # With a margin, the task reads a temporary variable, which leaves no record to go back to.
        base = reader.source
        if base.is_temporary:
            *_, base = base.chain()
            if steps_between := first.intermediates:
                base = steps_between[-1].stored_source or base
        return AttributeStage(
            fields=fields,
            cut=cut,
            drafts=self.drafts(fields, cut.block),
            window=first.window,
            absent=self._absent,
            source=self._source_of(reader, margins),
            base=(base.name, base.fingerprint),
            temporary=self._temporary if first.is_temporary else None,
            cover=first.cover,
            steps=steps,
            domain=reader.domain,
            geometry=geometry,
        )

    def _field(self, recipe: Recipe, chunks: tuple[int, ...], missing: Collection[str]) -> Field:
        source = recipe.stored_source
        assert recipe.step and recipe.source and source
        geometry = self.geometry(recipe.window)
        attrs = recipe.step.attrs(recipe.output, source.name, source.units, geometry)
        if source.step:
            attrs["source_parameters"] = json.dumps(source.step.recorded)
        if recipe.cover:
            attrs[ZONE] = recipe.cover.zone.digest
        attrs[LINEAGE] = recipe.lineage.to_json()
        if source.is_intermediate:
            attrs[INTERMEDIATES] = json.dumps({s.name: _how_made(s) for s in recipe.intermediates})
        elif source.name in missing or not (source.is_input or self._reuse.holds_another(source)):
            attrs[MADE_FROM] = source.fingerprint
        attrs |= self.stamp(recipe.name, recipe.fingerprint)
        return Field(self.survey.dims, shape_of(recipe.window), "f4", attrs, chunks)


def _how_made(recipe: Recipe) -> dict[str, object]:
    assert recipe.step and recipe.stored_source
    options = recipe.step.recorded
    return {"attribute": recipe.output, "parameters": options, "source": recipe.stored_source.name}


def _as_tree(recipes: Sequence[Recipe], readers: Sequence[Recipe]) -> tuple[Step, ...]:
    """One step for all the outputs of a request, below the source that shares its task."""
    roots: dict[str, Step] = {}
    consumers: dict[str, dict[str, Step]] = defaultdict(dict)
    for recipe, reader in zip(recipes, readers, strict=True):
        assert recipe.step and reader.step
        siblings = roots
        if reader is not recipe:
            roots.setdefault(reader.step.label, replace(reader.step, outputs={}))
            siblings = consumers[reader.step.label]
        known = siblings.get(recipe.step.label, recipe.step)
        siblings[known.label] = replace(known, outputs={**known.outputs, **recipe.step.outputs})
    return tuple(
        replace(step, consumers=tuple(consumers[label].values())) for label, step in roots.items()
    )
