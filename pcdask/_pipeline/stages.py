"""Run one stage of a plan: only its missing blocks, then publish its variables."""

import json
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pcdask._activity import Pass
from pcdask._cluster.base import Task, TaskResults
from pcdask._engine import evaluate as ev
from pcdask._errors import PcdaskError
from pcdask._pipeline.compiling import compile_once
from pcdask._pipeline.planning.plan import Plan, Stage
from pcdask._pipeline.runner import Runner
from pcdask._pipeline.tasks import Destination, Work, ingest
from pcdask._store.checkpoints import Checkpoints
from pcdask._store.claims import Claim
from pcdask._store.drafts import Draft, discard
from pcdask._store.fence import Fence
from pcdask._store.layout import METADATA, array_files
from pcdask._store.manifest import Record
from pcdask._store.shards import Written
from pcdask._store.store import Store
from pcdask._survey.axes import with_axis, without_axis
from pcdask._survey.regions import Region, blocks, grown, relative, shape_of, shifted, whole
from pcdask._survey.survey import Survey


class StageRun:
    def __init__(
        self, plan: Plan, stage: Stage, source: Survey, store: Store, runner: Runner
    ) -> None:
        """`source` is the input if the stage reads that, and otherwise the store."""
        self._plan = plan
        self._stage = stage
        self._source = source
        self._store = store
        self._runner = runner
        self._absent = plan.geometry.absent
        self._kept: list[Checkpoints] = []
        self._shape = shape_of(plan.window)
        self._block = without_axis(stage.cut.block, self._absent)
        self._window = plan.window if stage.from_input else whole(self._shape)
        self._regions = list(blocks(self._shape, self._block))
        self._halos: dict[tuple[str, ...], tuple[int, ...]] = {}

    def _gather(self, label: str, tasks: Iterable[Task], count: int) -> TaskResults:
        return self._runner.gather(Pass(label, count), tasks)

    def _notes(self, *about: object) -> Checkpoints:
        made = sorted(field.attrs["pcdask_fingerprint"] for field in self._stage.fields.values())
        self._kept.append(Checkpoints(self._store, made, self._block, *about))
        return self._kept[-1]

    def __call__(
        self, claim: Claim, on_tail: Callable[[], None], turn: AbstractContextManager[Any]
    ) -> None:
        """`turn` is snapshot while the store's root changes."""
        stage = self._stage
        fence = claim.fence
        steps = tuple(self._calibrated(step, None) for step in stage.steps)
        drafts = {n: stage.drafts.get(n) or self.start(fence, n, steps) for n in stage.fields}
        written = self._read_back(drafts)
        destinations = [
            Destination(fence, missing, region, self._runner.cluster.spans_hosts)
            for region in self._regions
            if (missing := {n: d for n, d in drafts.items() if d.key(region) not in written[n]})
        ]
        finished = len(self._regions) - len(destinations)
        if any(written.values()):
            self._runner.reporter.say(
                f"Resuming {stage.label}: {finished} of {len(self._regions)} blocks are done."
            )
        compile_once(steps if destinations else (), self._plan.geometry, self._runner)
        try:
            tasks = self.tasks(steps, destinations)
            stage.sweep.done = finished
            for index, shards in self._runner.gather(stage.sweep, tasks, on_tail):
                for name, shard in shards.items():
                    written[name][drafts[name].key(destinations[index].region)] = shard
        except Exception:
            self._refuse_changed_source(fence)  # it is the likelier cause
            raise
        on_tail()
        self._refuse_changed_source(fence)
        with turn:
            for name, draft in drafts.items():
                draft.publish(claim, self._store, written[name], self._share)
        self._discard_notes()

    def _share(self, copies: Sequence[Task]) -> None:
        list(self._gather("publish", copies, len(copies)))

    def _discard_notes(self) -> None:
        for notes in self._kept:
            notes.discard()

    def _refuse_changed_source(self, fence: Fence) -> None:
        for source in list(self._source.sources.values()):
            if source.has_changed():
                for name in self._stage.fields:
                    discard(fence, self._store, name)
                self._discard_notes()
                raise PcdaskError(
                    f"{source.location} changed while it was being read, so what was read of it "
                    "is thrown away. Run again once it is left alone."
                )

    def _read_back(self, drafts: Mapping[str, Draft]) -> dict[str, dict[str, Written]]:
        """The sound shards that earlier runs left."""
        done = {name: draft.done() for name, draft in drafts.items()}
        found = [
            (draft, region)
            for name, draft in drafts.items()
            for region in self._regions
            if draft.key(region) in done[name]
        ]
        written: dict[str, dict[str, Written]] = {name: {} for name in drafts}
        tasks = (partial(draft.inspect, region) for draft, region in found)
        for index, shard in self._gather("check", tasks, len(found)):
            draft, region = found[index]
            if shard:
                written[draft.name][draft.key(region)] = shard
        return written

    def start(self, fence: Fence, name: str, steps: Sequence[ev.Step]) -> Draft:
        field = self._stage.fields[name]
        for step in ev.walk(steps):
            if name in step.outputs and step.attribute.calibration:
                used = {"parameters_used": json.dumps(dict(step.options))}
                field = replace(field, attrs=field.attrs | used)
        assert field.chunks
        block = dict(zip(self._source.dims, self._block, strict=True))
        axes = zip(field.dims, field.shape, field.chunks, strict=True)
        shard = [-(-block.get(dim, size) // chunk) * chunk for dim, size, chunk in axes]
        metadata = json.loads(array_files(field, shard)[METADATA])
        record = Record(field.attrs["pcdask_fingerprint"], metadata, self._stage.base)
        draft = Draft.start(fence, self._store, name, record, self._shape, self._block)
        draft.write_metadata(fence)
        return draft

    def tasks(
        self, steps: Sequence[ev.Step], destinations: Sequence[Destination]
    ) -> Iterator[Task]:
        if not steps:
            return (
                partial(
                    ingest, self._source.fetch(list(d.drafts), shifted(d.region, self._window)), d
                )
                for d in destinations
            )
        levels = self._noise_levels(steps, {self._slab(d.region) for d in destinations})
        return (
            partial(self._work(steps, d.region).compute, d, levels.get(self._slab(d.region)))
            for d in destinations
        )

    def _work(self, steps: Sequence[ev.Step], region: Region) -> Work:
        geometry = self._plan.geometry
        window = self._window
        key = tuple(step.label for step in ev.walk(steps))
        if key not in self._halos:
            self._halos[key] = without_axis(ev.total_halo(steps, geometry), self._absent)
        read = shifted(grown(region, self._halos[key], self._shape), window)
        if self._stage.whole_traces:
            read = (*read[:-1], slice(0, self._source.shape[-1]))
        core = with_axis(relative(shifted(region, window), read), self._absent, slice(0, 1))
        return Work(steps, self._source.fetch([self._stage.source], read), core, geometry)

    def _calibrated(self, step: ev.Step, parent: ev.Step | None) -> ev.Step:
        """`step` with the options that come from the whole cube filled in."""
        calibration = step.attribute.calibration
        if calibration and calibration.needed(step.options, self._plan.geometry):
            begun = [draft for name, draft in self._stage.drafts.items() if name in step.outputs]
            if begun:
                options = json.loads(begun[0].record.attrs["parameters_used"])
            else:
                found = calibration.conclude(
                    self._summary(step, parent), step.options, self._plan.geometry
                )
                chosen = ", ".join(f"{key} {value}" for key, value in found.items())
                self._runner.reporter.say(f"{step.label} takes {chosen}.")
                options = {**step.options, **found}
            step = replace(step, options=options)
        return replace(
            step, consumers=tuple(self._calibrated(each, step) for each in step.consumers)
        )

    def _summary(self, step: ev.Step, parent: ev.Step | None) -> Any:
        """A pass over `step`'s source, which is `parent`'s result or else stored."""
        feed = []
        if parent:
            output = next(iter(parent.attribute.outputs))
            feed = [replace(parent, outputs={"source": output}, consumers=())]
        regions = self._regions
        if (calibration := step.attribute.calibration) and calibration.probes:
            probes = calibration.probes(self._plan.geometry.shape)
            regions = [without_axis(region, self._absent) for region in probes]
        notes = self._notes("calibrate", step.label)
        parts = {index: notes.get(index) for index in range(len(regions))}
        left = [index for index, part in parts.items() if part is None]
        tasks = (partial(self._work(feed, regions[index]).summarise, step) for index in left)
        for place, summary in self._gather("calibrate", tasks, len(left)):
            parts[left[place]] = arrays = {"summary": summary}
            notes.put(left[place], arrays)
        return sum(part["summary"] for part in parts.values() if part)

    def _slab(self, region: Region) -> int:
        """Where a block starts along the axis across its slices."""
        axes = (
            step.footprint(self._plan.geometry).slice_axis for step in ev.walk(self._stage.steps)
        )
        axis = next((axis for axis in axes if axis is not None), 2)
        return int(with_axis(region, self._absent, slice(0, 1))[axis].start)

    def _noise_levels(self, steps: Sequence[ev.Step], slabs: set[int]) -> dict[int, ev.NoiseLevels]:
        """For tiled slices, a first pass that finds each one's noise from all of its tiles."""
        if not self._stage.cut.tiled or not any(map(ev.estimates_noise, ev.walk(steps))):
            return {}
        notes = self._notes("noise")
        levels = {slab: _levels_from(saved) for slab in slabs if (saved := notes.get(slab))}
        left = slabs - set(levels)
        regions = sorted((r for r in self._regions if self._slab(r) in left), key=self._slab)
        waiting = Counter(map(self._slab, regions))
        tallies: dict[int, ev.Tallies] = {}
        for index, found in self._gather(
            "noise", (self._work(steps, r).survey_noise for r in regions), len(regions)
        ):
            slab = self._slab(regions[index])
            ev.merge_tallies(tallies.setdefault(slab, {}), found)
            waiting[slab] -= 1
            if not waiting[slab]:
                notes.put(slab, arrays := _as_arrays(ev.noise_levels(steps, tallies.pop(slab))))
                levels[slab] = _levels_from(arrays)
        return levels


def _as_arrays(levels: ev.NoiseLevels) -> dict[str, np.ndarray]:
    return {
        json.dumps([*key, channel]): np.array(level)
        for key, channels in levels.items()
        for channel, level in channels.items()
    }


def _levels_from(arrays: dict[str, np.ndarray]) -> ev.NoiseLevels:
    levels: ev.NoiseLevels = {}
    for name, level in arrays.items():
        label, index, channel = json.loads(name)
        levels.setdefault((label, index), {})[channel] = tuple(level.tolist())
    return levels
