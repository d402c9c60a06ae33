"""Compute attributes on one block. The lazy API and the pipeline both come through here."""

import json
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pcdask._engine.definition import Attribute, Block, Footprint, Options, Results, Slice
from pcdask._errors import PcdaskError
from pcdask._kernels.congruency.noise import KnownNoise, NoiseSurvey, SliceNoise, Tally
from pcdask._kernels.simd.reorder import slices_first
from pcdask._regions import Region, grown, relative, shape_of
from pcdask._survey.axes import without_axis
from pcdask._survey.geometry import Geometry
from pcdask._survey.placement import Bins, is_angular
from pcdask._version import __version__

# Both are keyed by (step, slice within the block), then by channel.
Tallies = dict[tuple[str, int], dict[int, Tally]]
NoiseLevels = dict[tuple[str, int], dict[int, tuple[float, float]]]
_NoiseFor = Callable[["Step", int, Region], SliceNoise]
_TILE_HALO, _TILE_ALIGNMENT = 128, 64  # of a part of a large slice


@dataclass(frozen=True)
class Step:
    """An attribute with its options. `consumers` take its first output without it being stored."""

    label: str
    attribute: Attribute
    options: Options
    outputs: Mapping[str, str]  # variable name: the attribute's output
    consumers: tuple["Step", ...] = field(default=())

    def footprint(self, geometry: Geometry) -> Footprint:
        if self.attribute.vertical and geometry.is_map:
            raise PcdaskError(
                f"{self.attribute.name} needs a time or depth axis, and this is a map. "
                "Compute it on the cube, then extract the map."
            )
        return self.attribute.footprint(self.options, geometry)

    def surroundings(self, geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
        """The halo and the alignment with which a part of a survey gives what all of it would."""
        footprint = self.footprint(geometry)
        halo = np.array(footprint.halo)
        alignment = np.array(footprint.alignment)
        for axis in footprint.whole:
            halo[axis] = max(halo[axis], _TILE_HALO) if footprint.tileable else geometry.shape[axis]
            alignment[axis] = max(alignment[axis], _TILE_ALIGNMENT)
        return halo, alignment

    def calibrated(self, geometry: Geometry, *summaries: np.ndarray) -> "Step":
        """With the options that come from the data."""
        assert self.attribute.calibration
        total = np.sum(summaries, axis=0)
        found = self.attribute.calibration.conclude(total, self.options, geometry)
        return replace(self, options={**self.options, **found})

    def refuse_a_single_sample(self, geometry: Geometry) -> None:
        if self.attribute.vertical and not geometry.is_map and geometry.shape[2] == 1:
            raise PcdaskError(
                f"{self.attribute.name} needs the samples above and below, and this is one slice. "
                "Compute it on the cube, then select the slice."
            )

    def attrs(
        self, output: str, source: str, source_units: str, geometry: Geometry
    ) -> dict[str, Any]:
        described = self.attribute.outputs[output]
        length_units = geometry.length_units
        frequency = (
            "Hz" if geometry.vertical_units in ("ms", "s") else f"1/{geometry.vertical_units}"
        )
        return {
            "long_name": described.long_name,
            "units": described.units.format(
                input=source_units or "1",
                length="m" if is_angular(length_units) else length_units or "bin",
                frequency=frequency,
            ),
            "parameters": json.dumps(dict(self.options)),
            "source": source,
            "pcdask_attribute": output,
            "pcdask_revision": self.attribute.full_revision,
            "pcdask_version": __version__,
        }


def walk(steps: Iterable[Step]) -> list[Step]:
    return [each for step in steps for each in (step, *walk(step.consumers))]


def total_halo(steps: Sequence[Step], geometry: Geometry) -> tuple[int, ...]:
    halos = [np.add(s.footprint(geometry).halo, total_halo(s.consumers, geometry)) for s in steps]
    return tuple(np.max([np.zeros(3, int), *halos], axis=0).tolist())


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
        pooling = step.attribute.noise if estimates_noise(step) else None
        options = pooling.first_pass(step.options) if pooling else step.options
        return replace(step, options=options, consumers=tuple(map(cheaper, step.consumers)))

    _evaluate([cheaper(step) for step in steps], values, core, geometry, noise_for, halos_of=steps)
    return tallies


def estimates_noise(step: Step) -> bool:
    return bool(_noise_method(step))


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
        found = step.attribute.per_block(
            Block(values[needed], relative(wanted, needed), step.options, outputs, geometry)
        )
        inner = relative(core, wanted)
        results |= {name: found[output][inner] for name, output in step.outputs.items()}
        if step.consumers:
            results |= _evaluate(
                step.consumers, found[passed_on], inner, geometry, noise_for, original.consumers
            )
    for (axis, tile_halo), group in by_slicing.items():
        needed = grown(core, tile_halo, values.shape)
        results |= _slice_by_slice(
            group, values[needed], relative(core, needed), axis, geometry, noise_for
        )
    return results


def _slice_by_slice(
    steps: Sequence[Step],
    values: np.ndarray,
    core: Region,
    axis: int,
    geometry: Geometry,
    noise_for: _NoiseFor,
) -> Results:
    within = without_axis(core, axis)
    shape = (values.shape[axis], *shape_of(within))
    results = {name: np.empty(shape, np.float32) for step in steps for name in step.outputs}
    bins = geometry.bins if axis == 2 else Bins()
    for index, image in enumerate(slices_first(values) if axis == 2 else values.swapaxes(0, axis)):
        image = np.ascontiguousarray(image)
        shared: dict[Any, Any] = {}
        for step in steps:
            assert step.attribute.per_slice
            piece = Slice(
                image,
                step.options,
                set(step.outputs.values()),
                geometry,
                bins,
                noise_for(step, index, within),
                shared,
            )
            found = step.attribute.per_slice(piece)
            for name, output in step.outputs.items():
                if len(results[name]) == 1:  # fresh memory is dear
                    results[name] = found[output][within][None]
                else:
                    results[name][index] = found[output][within]
    return {name: np.moveaxis(stack, 0, axis) for name, stack in results.items()}
