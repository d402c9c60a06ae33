"""Run one stage of a plan: only its missing blocks, then publish its variables."""

import contextlib
import json
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from pcdask._cluster.base import Cluster, Task
from pcdask._engine import evaluate as ev
from pcdask._pipeline.plan import Plan, Stage
from pcdask._pipeline.tasks import Destination, Work, ingest
from pcdask._report import Reporter
from pcdask._store.drafts import Draft, block_name
from pcdask._store.lock import Lock
from pcdask._store.store import Store, StoreSurvey
from pcdask._survey.axes import with_axis, without_axis
from pcdask._survey.regions import Region, blocks, grown, relative, shape_of, shifted, whole
from pcdask._survey.survey import Survey


def gather(
    cluster: Cluster,
    reporter: Reporter,
    label: str,
    tasks: Iterable[Task],
    count: int,
    done: int = 0,
) -> Iterator[tuple[int, Any]]:
    """Run tasks, showing progress."""
    if not count:
        return
    cluster.start()
    with (
        reporter.progress(label, count + done, done) as progress,
        contextlib.closing(cluster.run(label, tasks)) as results,
    ):
        for result in results:
            progress.update()
            yield result


class StageRun:
    def __init__(
        self,
        plan: Plan,
        stage: Stage,
        survey: Survey,
        store: Store,
        cluster: Cluster,
        reporter: Reporter,
    ) -> None:
        self._plan, self._stage, self._store, self._cluster = plan, stage, store, cluster
        self._gather = partial(gather, cluster, reporter)
        self._reporter, self._absent = reporter, plan.geometry.absent
        self._shape, self._block = (
            shape_of(plan.window),
            without_axis(stage.cut.block, self._absent),
        )
        self._source = survey if stage.from_input else StoreSurvey(store)
        self._window = plan.window if stage.from_input else whole(self._shape)
        self._regions = list(blocks(self._shape, self._block))
        self._halos: dict[tuple[str, ...], tuple[int, ...]] = {}

    def __call__(self, locks: Sequence[Lock]) -> None:
        stage = self._stage
        steps = tuple(self._calibrated(step, None) for step in stage.steps)
        drafts = {name: stage.drafts.get(name) or self._start(name, steps) for name in stage.fields}
        done = {name: draft.done() for name, draft in drafts.items()}
        destinations = [
            Destination(missing, region, self._cluster.spans_hosts)
            for region in self._regions
            if (
                missing := {
                    name: draft
                    for name, draft in drafts.items()
                    if block_name(region) not in done[name]
                }
            )
        ]
        finished = len(self._regions) - len(destinations)
        if finished:
            self._reporter.say(
                f"Resuming {stage.label}: {finished} of {len(self._regions)} blocks are done."
            )
        for _ in self._gather(
            stage.label, self.tasks(steps, destinations), len(destinations), finished
        ):
            pass
        for lock in locks:
            lock.confirm()
        for draft in drafts.values():
            draft.publish(self._store)

    def _start(self, name: str, steps: Sequence[ev.Step]) -> Draft:
        field = self._stage.fields[name]
        for step in ev.walk(steps):
            if name in step.outputs and step.attribute.calibration:
                field = replace(
                    field, attrs=field.attrs | {"parameters_used": json.dumps(dict(step.options))}
                )
        return Draft.start(self._store, name, field, self._shape, self._block)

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
        geometry, window = self._plan.geometry, self._window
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
                options = json.loads(str(begun[0].array().attrs["parameters_used"]))
            else:
                found = calibration.conclude(
                    self._summary(step, parent), step.options, self._plan.geometry
                )
                chosen = ", ".join(f"{key} {value}" for key, value in found.items())
                self._reporter.say(f"{step.label} takes {chosen}.")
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
        tasks = (partial(self._work(feed, region).summarise, step) for region in regions)
        parts = dict(self._gather("calibrate", tasks, len(regions)))
        return sum(parts[index] for index in range(len(regions)))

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
        regions = sorted(
            (region for region in self._regions if self._slab(region) in slabs), key=self._slab
        )
        waiting = Counter(map(self._slab, regions))
        tallies: dict[int, ev.Tallies] = {}
        levels = {}
        for index, found in self._gather(
            "noise", (self._work(steps, r).survey_noise for r in regions), len(regions)
        ):
            slab = self._slab(regions[index])
            ev.merge_tallies(tallies.setdefault(slab, {}), found)
            waiting[slab] -= 1
            if not waiting[slab]:
                levels[slab] = ev.noise_levels(steps, tallies.pop(slab))
        return levels
