"""Compute attributes on one block. The lazy API and the pipeline both come through here."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pcdask._engine.definition import Block, Pooling, Results, Slice, Step, total_halo, walk
from pcdask._engine.rounding import rounded
from pcdask._kernels.congruency.noise import KnownNoise, NoiseSurvey, SliceNoise, Tally
from pcdask._kernels.simd.reorder import slices_first
from pcdask._progress import Parts, report_share
from pcdask._regions import Region, grown, relative, shape_of
from pcdask._survey.geometry import Geometry
from pcdask._survey.placement import Bins
from pcdask._survey.roles import without_axis

# Both are keyed by (step, slice within the block), then by channel.
Tallies = dict[tuple[str, int], dict[int, Tally]]
NoiseLevels = dict[tuple[str, int], dict[int, tuple[float, float]]]
_NoiseFor = Callable[[Step, int, Region], SliceNoise]


def evaluate(
    steps: Sequence[Step],
    values: np.ndarray,
    core: Region,
    geometry: Geometry,
    levels: NoiseLevels | None = None,
) -> Results:
    """Every variable of `steps` on `core`. `values` covers it and as much halo as exists."""

    def noise_for(step: Step, index: int, _: Region) -> SliceNoise:
        return SliceNoise() if levels is None else KnownNoise(levels.get((step.label, index), {}))

    return _evaluate(steps, values, core, geometry, noise_for)


def survey_noise(
    steps: Sequence[Step], values: np.ndarray, core: Region, geometry: Geometry
) -> Tallies:
    """The first pass over a tile: what it adds to its slices' noise estimates."""
    tallies: Tallies = {}

    def noise_for(step: Step, index: int, within: Region) -> SliceNoise:
        survey = NoiseSurvey((within[0], within[1]))
        tallies[step.label, index] = survey.tallies
        return survey

    def cheaper(step: Step) -> Step:
        pooling = step.attribute.noise if estimates_noise(step, geometry) else None
        options = pooling.first_pass(step.options) if pooling else step.options
        return replace(step, options=options, consumers=tuple(map(cheaper, step.consumers)))

    _evaluate([cheaper(step) for step in steps], values, core, geometry, noise_for, halos_of=steps)
    return tallies


def estimates_noise(step: Step, geometry: Geometry) -> bool:
    noise = step.attribute.noise
    return bool(noise and noise.method(step.options) and noise.applies(step.options, geometry))


def _noise_method(step: Step) -> str:
    return step.attribute.noise.method(step.options) if step.attribute.noise else ""


def merge_tallies(first: Tallies, second: Tallies) -> Tallies:
    for key, channels in second.items():
        merged = first.setdefault(key, {})
        for channel, tally in channels.items():
            merged[channel] = merged[channel] + tally if channel in merged else tally
    return first


def noise_levels(steps: Sequence[Step], tallies: Tallies) -> NoiseLevels:
    methods = {step.label: _noise_method(step) for step in walk(steps)}
    return {
        key: {channel: tally.level(methods[key[0]]) for channel, tally in channels.items()}
        for key, channels in tallies.items()
    }


def _evaluate(
    steps: Sequence[Step],
    values: np.ndarray,
    core: Region,
    geometry: Geometry,
    noise_for: _NoiseFor,
    halos_of: Sequence[Step] | None = None,
) -> Results:
    results: Results = {}
    by_slicing: dict[tuple[int, tuple[int, ...]], list[Step]] = defaultdict(list)
    parts = Parts(_nanoseconds(steps, geometry))
    for step, original in zip(steps, halos_of or steps, strict=True):
        footprint = original.footprint(geometry)
        if footprint.slice_axis is not None:
            by_slicing[footprint.slice_axis, footprint.halo].append(step)
            continue
        assert step.attribute.per_block
        wanted = grown(core, total_halo(original.consumers, geometry), values.shape)
        halo = [
            values.shape[a] if a in footprint.whole else h for a, h in enumerate(footprint.halo)
        ]
        needed = grown(wanted, halo, values.shape)
        passed_on = next(iter(step.attribute.outputs))
        outputs = {*step.outputs.values(), *([passed_on] if step.consumers else [])}
        with parts.next(footprint.nanoseconds):
            within = relative(wanted, needed)
            block = Block(values[needed], within, step.options, outputs, geometry, step.device)
            found = _as_kept(step, step.attribute.per_block(block))
        inner = relative(core, wanted)
        results |= {name: found[output][inner] for name, output in step.outputs.items()}
        if step.consumers:
            with parts.next(_nanoseconds(step.consumers, geometry)):
                results |= _evaluate(
                    step.consumers, found[passed_on], inner, geometry, noise_for, original.consumers
                )
    for (axis, tile_halo), group in by_slicing.items():
        needed = grown(core, tile_halo, values.shape)
        with parts.next(_nanoseconds(group, geometry)):
            results |= _slice_by_slice(
                group, values[needed], relative(core, needed), axis, geometry, noise_for
            )
    return results


def _nanoseconds(steps: Sequence[Step], geometry: Geometry) -> float:
    return sum(step.footprint(geometry).nanoseconds for step in walk(steps))


def _slice_by_slice(
    steps: Sequence[Step],
    values: np.ndarray,
    core: Region,
    axis: int,
    geometry: Geometry,
    noise_for: _NoiseFor,
) -> Results:
    pooled = {step.label: pooling for step in steps if (pooling := _pooling(step))}
    # Pooling runs down the trace, and needs the results in the halo too.
    done = (*core[:2], slice(0, values.shape[2])) if pooled else core
    stacks = _stacks(steps, values, done, core, axis, geometry, noise_for)
    inner = relative(core, done)
    results: Results = {}
    for step, found in zip(steps, stacks, strict=True):
        outputs = set(step.outputs.values())
        if step.label in pooled:
            block = Block(values[done], inner, step.options, outputs, geometry)
            found = pooled[step.label].pool(found, block)
        else:
            found = {output: found[output][inner] for output in outputs}
        results |= _as_kept(step, {name: found[output] for name, output in step.outputs.items()})
    return results


def _as_kept(step: Step, found: Results) -> Results:
    """A consumer in the same task sees what it would have read from the store."""
    return {name: rounded(found.pop(name), step.keep_bits) for name in list(found)}


def _pooling(step: Step) -> Pooling | None:
    pooling = step.attribute.pooling
    return pooling if pooling and pooling.needed(step.options) else None


def _stacks(
    steps: Sequence[Step],
    values: np.ndarray,
    region: Region,
    core: Region,
    axis: int,
    geometry: Geometry,
    noise_for: _NoiseFor,
) -> list[Results]:
    """Each step's outputs on `region`. Only the `core` counts towards a slice's noise."""
    within = without_axis(region, axis)
    count = values.shape[axis]
    stacks: list[Results] = [{} for _ in steps]
    bins = geometry.bins if axis == 2 else Bins()
    for index, image in enumerate(slices_first(values) if axis == 2 else values.swapaxes(0, axis)):
        report_share(index / count)
        image = np.ascontiguousarray(image)
        shared: dict[Any, Any] = {}
        for step, stack in zip(steps, stacks, strict=True):
            assert step.attribute.per_slice
            noise = noise_for(step, index, without_axis(core, axis))
            outputs = set(step.outputs.values())
            piece = Slice(image, step.options, outputs, geometry, bins, noise, shared, step.device)
            for output, found in step.attribute.per_slice(piece).items():
                if count == 1:  # fresh memory is dear
                    stack[output] = found[within][None]
                    continue
                if not index:
                    stack[output] = np.empty((count, *shape_of(within)), np.float32)
                stack[output][index] = found[within]
    return [{key: np.moveaxis(each, 0, axis) for key, each in stack.items()} for stack in stacks]
