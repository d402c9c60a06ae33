"""Compute attributes, after the passes that compile them and find their options and noise."""

import contextlib
import json
import socket
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from pcdask._activity import Pass
from pcdask._cluster.base import Task
from pcdask._device.choosing import CPU
from pcdask._engine import evaluate as ev
from pcdask._engine.definition import Step, total_halo, walk
from pcdask._errors import PcdaskError
from pcdask._kernels import cache
from pcdask._kernels.congruency.noise import Tally
from pcdask._kernels.simd import scratch
from pcdask._parameters import FileValue
from pcdask._pipeline.planning.plan import AttributeStage
from pcdask._pipeline.runner import Runner
from pcdask._pipeline.stages.work import Destination, StageContext, StageWork
from pcdask._regions import Region, blocks, covering, grown, relative, shape_of, shifted, whole
from pcdask._store.scratch import Arrays, FolderShelf
from pcdask._store.shards import Written
from pcdask._survey.geometry import Geometry
from pcdask._survey.roles import with_axis, without_axis
from pcdask._survey.survey import Fetch
from pcdask._survey.zone import Patch

_SIDE = 24  # of the cube on which each attribute is tried, which compiles its loops

NoisePass = Callable[[], ev.Tallies]


@dataclass(frozen=True)
class BlockTask:
    """Steps on one block: `fetch` reads it with its halo, and `core` is the part to compute."""

    steps: Sequence[Step]
    revisions: Sequence[str]  # of their attributes, as the driver has them
    fetch: Fetch
    core: Region
    geometry: Geometry

    def _read(self) -> np.ndarray:
        for step, revision in zip(walk(self.steps), self.revisions, strict=True):
            if step.attribute.full_revision != revision:
                raise PcdaskError(
                    f"A worker on {socket.gethostname()} has revision "
                    f"{step.attribute.full_revision} of {step.attribute.name}, and the driver has "
                    f"{revision}. Install the same pcdask everywhere, and restart the workers."
                )
        (values,) = self.fetch().values()
        return self.geometry.as_cube(np.asarray(values, np.float32))

    def compute(
        self,
        kept: Region,
        destination: Destination,
        levels: ev.NoiseLevels | None,
        patch: Patch | None,
    ) -> dict[str, Written]:
        """`kept` is the part of the core that is not margin."""
        if not any(step.attribute.per_slice for step in walk(self.steps)):
            scratch.release()  # an earlier stage's, which this one's plan does not count
        results = ev.evaluate(self.steps, self._read(), self.core, self.geometry, levels)
        return destination.write(
            {name: self.geometry.from_cube(values[kept]) for name, values in results.items()}, patch
        )

    def survey_noise(self) -> ev.Tallies:
        return ev.survey_noise(self.steps, self._read(), self.core, self.geometry)

    def summarise(self, step: Step) -> Arrays:
        """What `step` needs to know of its source: the output of `steps`, or else what is read."""
        assert step.attribute.calibration
        values = self._read()
        if self.steps:
            (source,) = ev.evaluate(self.steps, values, self.core, self.geometry).values()
        else:
            source = values[self.core]
        return {"summary": step.attribute.calibration.summarise(source, step.options)}


class AttributeWork(StageWork):
    """Its regions have three axes, and are within the stage's domain unless they say otherwise."""

    def __init__(self, stage: AttributeStage, context: StageContext) -> None:
        self._stage = stage
        self._context = context
        self._geometry = stage.geometry
        self._window = self._as_cube(relative(stage.window, stage.domain))
        self._made = sorted(field.attrs["pcdask_fingerprint"] for field in stage.fields.values())
        self._steps = stage.steps
        footprints = [step.footprint(self._geometry) for step in walk(stage.steps)]
        self._alignment = np.max([footprint.alignment for footprint in footprints], axis=0).tolist()
        slice_axes = (f.slice_axis for f in footprints if f.slice_axis is not None)
        self._slice_axis = next(slice_axes, 2)

    def _as_cube(self, region: Region) -> Region:
        return with_axis(region, self._stage.absent, slice(0, 1))

    def _placed(self, block: Region) -> Region:
        """A block of the stage's window."""
        return shifted(self._as_cube(block), self._window)

    def _core_of(self, block: Region) -> Region:
        """What is computed for a block: whole cells, and slices or traces with their margin."""
        core = list(block)
        for axis in self._stage.whole_axes:
            inner = self._window[axis]
            start = 0 if block[axis].start == inner.start else block[axis].start
            stop = (
                self._geometry.shape[axis] if block[axis].stop == inner.stop else block[axis].stop
            )
            core[axis] = slice(start, stop)
        return covering(tuple(core), self._alignment, self._geometry.shape)

    def _block_tasks(self, steps: Sequence[Step]) -> "partial[BlockTask]":
        """Gives the function that makes the task for a core."""
        revisions = [step.attribute.full_revision for step in walk(steps)]
        return partial(self._block_task, steps, revisions, total_halo(steps, self._geometry))

    def _block_task(
        self, steps: Sequence[Step], revisions: Sequence[str], halo: Sequence[int], core: Region
    ) -> BlockTask:
        stage = self._stage
        read = grown(core, halo, self._geometry.shape)
        in_input = shifted(without_axis(read, stage.absent), stage.domain)
        in_source = relative(in_input, stage.source.window)
        fetch = self._context.source.fetch(list(stage.source.variables), in_source)
        return BlockTask(steps, revisions, fetch, relative(core, read), self._geometry)

    def prepare(self) -> dict[str, dict[str, str]]:
        self._steps = tuple(self._calibrated(step, None) for step in self._stage.steps)
        return {
            name: {"parameters_used": json.dumps(dict(step.options))}
            for step in walk(self._steps)
            for name in step.outputs
            if step.attribute.calibration
        }

    def tasks(self, destinations: Sequence[Destination]) -> Iterator[Task]:
        if not destinations:
            return iter(())
        _compile_once(self._steps, self._geometry, self._context.runner)
        placed = [self._placed(each.region) for each in destinations]
        levels = self._noise_levels({self._slab(block) for block in placed})
        task_for = self._block_tasks(self._steps)

        stage = self._stage

        def task(block: Region, destination: Destination) -> Task:
            box = stage.box_in(destination.region)
            assert box
            in_input = (shifted(each, stage.window) for each in (destination.region, box))
            patch = stage.cover.patch(*in_input) if stage.cover else None
            wanted = self._placed(box)
            core = self._core_of(wanted)
            own_levels = levels.get(self._slab(block))
            kept = relative(wanted, core)
            return partial(task_for(core).compute, kept, destination, own_levels, patch)

        return map(task, placed, destinations)

    def _calibrated(self, step: Step, parent: Step | None) -> Step:
        """`step` with the options that come from the data filled in."""
        calibration = step.attribute.calibration
        if calibration and calibration.needed(step.options, self._geometry):
            begun = [draft for name, draft in self._stage.drafts.items() if name in step.outputs]
            if begun:
                options = json.loads(begun[0].record.attrs["parameters_used"])
                # A file's content is not recorded, only its digest.
                options |= {k: v for k, v in step.options.items() if isinstance(v, FileValue)}
            else:
                summary = self._summary(step, parent)
                found = calibration.conclude(summary, step.options, self._geometry)
                chosen = ", ".join(f"{key} {value}" for key, value in found.items())
                label = step.attribute.name if self._stage.temporary else step.label
                self._context.runner.reporter.say(f"{label} takes {chosen}.")
                options = {**step.options, **found}
            step = replace(step, options=options)
        consumers = tuple(self._calibrated(each, step) for each in step.consumers)
        return replace(step, consumers=consumers)

    def _summary(self, step: Step, parent: Step | None) -> np.ndarray:
        """A pass over `step`'s source, which is `parent`'s result or else stored."""
        assert step.attribute.calibration
        feed = []
        seen = self._as_cube(relative(self._stage.domain, self._stage.domain))
        if parent:
            output = next(iter(parent.attribute.outputs))
            feed = [replace(parent, outputs={"source": output}, consumers=())]
            seen = self._window  # the margin is the parent's alone
        probes = step.attribute.calibration.probes
        shape = shape_of(seen)
        regions = probes(shape) if probes else blocks(shape, self._stage.cut.block)
        task_for = self._block_tasks(feed)
        parts = self._context.runner.checkpointed(
            "calibrate",
            self._context.checkpoints("calibrate", self._made, self._stage.block, step.label),
            {index: shifted(region, seen) for index, region in enumerate(regions)},
            lambda core: partial(task_for(core).summarise, step),
        )
        return np.sum([part["summary"] for part in parts.values()], axis=0)

    def _slab(self, block: Region) -> int:
        """Where a block starts along the axis across its slices."""
        return int(block[self._slice_axis].start)

    def _noise_levels(self, slabs: set[int]) -> dict[int, ev.NoiseLevels]:
        """For tiled slices, a first pass that finds each one's noise from all of its tiles."""
        steps = self._steps
        is_needed = any(ev.estimates_noise(step, self._geometry) for step in walk(steps))
        if not (self._stage.cut.tiled and is_needed):
            return {}
        tiles: dict[int, list[Region]] = {slab: [] for slab in sorted(slabs)}
        for block in map(self._placed, blocks(self._stage.shape, self._stage.block)):
            tiles.get(self._slab(block), []).append(self._core_of(block))
        task_for = self._block_tasks(steps)
        about = (self._made, self._stage.block)
        return _pooled_levels(
            self._context, about, steps, tiles, lambda core: task_for(core).survey_noise
        )


def _uncompiled(names: Sequence[str]) -> list[str]:
    return [name for name in names if not cache.is_compiled(name)]


def _compile(step: Step, geometry: Geometry) -> None:
    sample = np.random.default_rng(0).random([min(n, _SIDE) for n in geometry.shape], np.float32)
    sample.flat[0] = np.nan  # no-data has loops of its own
    with contextlib.suppress(PcdaskError):  # these are no real values
        ev.evaluate([replace(step, consumers=())], sample, whole(sample.shape), geometry)
    cache.note_compiled(step.attribute.name)


def _compile_once(steps: Sequence[Step], geometry: Geometry, runner: Runner) -> None:
    """Compile the attributes side by side, before the workers all want them.

    Workers on other hosts are asked, since their processors and their cache may differ.
    """
    # Attributes of slices share their transforms, and side by side one would wait for the other.
    ordered = sorted(walk(steps), key=lambda step: step.attribute.per_slice is not None)
    tuned = (step for step in ordered if step.device_for(geometry) == CPU)
    by_name = {step.attribute.name: step for step in tuned if step.attribute.is_built_in}
    if not by_name:
        return
    ask = partial(_uncompiled, list(by_name))
    if runner.cluster.spans_hosts:
        ((_, names),) = runner.cluster.run("compiled", [ask], runner.check)
    else:
        names = ask()
    if names:
        runner.reporter.say(
            f"Compiling {', '.join(names)} for this processor. It is done once, and workers that "
            "share a disk share the result."
        )
        tasks = (partial(_compile, by_name[name], geometry) for name in names)
        list(runner.gather(Pass("compile", len(names)), tasks))


def _pooled_levels(
    context: StageContext,
    about: object,
    steps: Sequence[Step],
    tiles: Mapping[int, Sequence[Region]],
    survey_of: Callable[[Region], NoisePass],
) -> dict[int, ev.NoiseLevels]:
    """For each slab of slices, given its tiles. `about` names all that the levels depend on.

    A tile's histograms take megabytes, so workers leave them in the store, and pool them there.
    """
    pooled = context.checkpoints("levels", about)
    surveyed = context.checkpoints("noise", about)
    shelf = FolderShelf(surveyed.folder)
    numbered = {
        slab: {slab * len(own) + n: tile for n, tile in enumerate(own)}
        for slab, own in tiles.items()
    }
    lacking = (own for slab, own in numbered.items() if pooled.get(slab) is None)
    left = [(n, tile) for own in lacking for n, tile in own.items() if not surveyed.has(n)]
    tasks = (partial(_survey, survey_of(tile), shelf, str(number)) for number, tile in left)
    total = sum(map(len, tiles.values()))
    for _ in context.runner.gather(Pass("noise", total, total - len(left)), tasks):
        pass
    found = context.runner.checkpointed(
        "levels",
        pooled,
        numbered,
        lambda own: partial(_pool, steps, [shelf.get(str(number), {}) for number in own]),
    )
    threading.Thread(target=surveyed.discard).start()  # the workers need not wait for that
    return {slab: _levels_from(arrays) for slab, arrays in found.items()}


def _survey(survey: NoisePass, shelf: FolderShelf, name: str) -> Arrays:
    found = {(*key, c): tally for key, each in survey().items() for c, tally in each.items()}
    tallies = found.values()
    arrays = {
        "keys": np.array(json.dumps(list(found))),
        "stops": np.cumsum([len(tally.bins) for tally in tallies], dtype=int),
        "bins": np.concatenate([[], *(tally.bins for tally in tallies)]).astype(np.uint16),
        "counts": np.concatenate([[], *(tally.counts for tally in tallies)]).astype(np.uint32),
        "ranges": np.array([(tally.low, tally.high) for tally in tallies]),
    }
    return shelf.put(name, arrays)


def _tallies_from(arrays: Arrays) -> ev.Tallies:
    bins, counts = (np.split(arrays[name], arrays["stops"]) for name in ("bins", "counts"))
    rows = zip(json.loads(str(arrays["keys"])), bins, counts, arrays["ranges"], strict=False)
    tallies: ev.Tallies = {}
    for (label, index, channel), own_bins, own_counts, (low, high) in rows:
        tallies.setdefault((label, index), {})[channel] = Tally(own_bins, own_counts, low, high)
    return tallies


def _pool(steps: Sequence[Step], tiles: Sequence[Callable[[], Arrays]]) -> Arrays:
    tallies = reduce(ev.merge_tallies, (_tallies_from(read()) for read in tiles))
    levels = ev.noise_levels(steps, tallies)
    rows = [[*key, c, *map(float, v)] for key, each in levels.items() for c, v in each.items()]
    return {"levels": np.array(json.dumps(rows))}


def _levels_from(arrays: Arrays) -> ev.NoiseLevels:
    levels: ev.NoiseLevels = {}
    for label, index, channel, sigma, floor in json.loads(str(arrays["levels"])):
        levels.setdefault((label, index), {})[channel] = (sigma, floor)
    return levels
