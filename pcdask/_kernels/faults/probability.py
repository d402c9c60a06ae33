"""The probability of a fault, from the two networks that suit the data's shape."""

from collections.abc import Callable

import numpy as np

from pcdask._kernels import mutes
from pcdask._kernels.faults import balance, inference, likelihood, resampling
from pcdask._kernels.faults.inference import cells_of
from pcdask._kernels.faults.network import Model, Network, Span, shipped
from pcdask._kernels.simd.vectors import f32
from pcdask._progress import part_of_task
from pcdask._regions import Region, relative, shifted

Predict = Callable[..., np.ndarray]  # `inference.predict`, or the same on a device
_THINNEST_CUBE = 8  # lines; with fewer there is no strike to see
_LARGE = 1  # among the coarse network's outputs, after that for any fault
_COARSE_SHARE = 0.3  # of the time
_PLANES = (16.0, 40.0)  # the likelihood's length and height
# The looks that a large fault gets from a boosted model.
_LARGE_LOOKS = f32(4)
_LARGE_ONLY_LOOKS = f32(2)


def section_axis(shape: tuple[int, ...]) -> int | None:
    """The axis along which the data are taken as separate sections, if they are."""
    thinner = int(shape[1] <= shape[0])
    return thinner if shape[thinner] < _THINNEST_CUBE else None


def kind_of(shape: tuple[int, ...]) -> str:
    return "cubes" if section_axis(shape) is None else "sections"


def model_for(shape: tuple[int, ...]) -> Model:
    return shipped(kind_of(shape))


def alignment(model: Model) -> int:
    """Traces and samples along a side of the coarsest cell. A block must start on one."""
    return model.coarsest_cell[0]


def halo(model: Model) -> tuple[int, int]:
    """In traces and in samples, around whole coarsest cells. The coarse network sees furthest."""
    first, _ = model.fine.guide_span((0, 1))
    lateral, _, vertical = (
        -2 * step * model.coarse.spans((first // step, 1))[-1][0] for step in model.coarse_steps
    )
    return lateral + 2 * balance.LATERAL_REACH, vertical + balance.VERTICAL_REACH


def _in_steps(region: Region, steps: tuple[int, ...]) -> Region:
    return tuple(slice(*span) for span in cells_of(region, steps))


def _seen_by(network: Network, core: Region, widening: int = 1) -> Region:
    """The input behind the network's output on `core`, from the corner of a coarsest cell.

    Each of the network's bins is `widening` traces wide.
    """
    reaches = (balance.LATERAL_REACH, balance.LATERAL_REACH, balance.VERTICAL_REACH)
    wanted = cells_of(core, network.output_cell)
    region = []
    for span, size, reach, factor in zip(
        wanted, network.input_cell, reaches, (widening, widening, 1), strict=True
    ):
        low, high = network.spans(span)[-1]
        unit = size * network.coarsest
        start = max((low * size - reach) // unit * unit, 0)
        region.append(slice(factor * start, factor * (high * size + reach)))
    return tuple(region)


def _coarse(
    predict: Predict, model: Model, cube: np.ndarray, cells: list[Span]
) -> tuple[np.ndarray, Region]:
    """The coarse network's outputs on some cells of the fine one, and the samples they cover."""
    steps = model.coarse_steps
    covered = tuple(
        slice(max(low * n, 0), min(high * n, size))
        for (low, high), n, size in zip(cells, model.fine.output_cell, cube.shape, strict=True)
    )
    seen = _seen_by(model.coarse, _in_steps(covered, steps), widening=2)
    balanced = balance.balance(resampling.on_wider_bins(cube[seen]))
    return predict(model.coarse, balanced, _in_steps(relative(covered, seen), steps)), covered


def _on_samples(model: Model, values: np.ndarray, core: Region) -> np.ndarray:
    """A coarse output, interpolated to the samples of `core`."""
    for axis in reversed(np.flatnonzero(np.equal(model.coarse_steps, 2))):
        values = resampling.doubled(values, axis)
    return values[core]


def _as_guide(model: Model, outputs: np.ndarray, corner: list[int]) -> np.ndarray:
    """Coarse outputs that start at the sample `corner`, as channels on the fine network's cells."""
    steps = model.coarse_steps
    in_a_cell = 2 // steps[2]
    padding = [(start // step, 0) for start, step in zip(corner, steps, strict=True)]
    padding[2] = (padding[2][0], -outputs.shape[3] % in_a_cell)
    outputs = np.pad(outputs, [(0, 0), *padding])
    return np.stack([each[..., k::in_a_cell] for each in outputs for k in range(in_a_cell)])


def _any_of(chance: np.ndarray, looks: np.ndarray | f32) -> np.ndarray:
    """In place, the chance that one of so many looks succeeds. It never clips a crest."""
    np.subtract(1, chance, out=chance)
    np.power(chance, looks, out=chance)
    return np.subtract(1, chance, out=chance)


def _large_faults(predict: Predict, model: Model, cube: np.ndarray, core: Region) -> np.ndarray:
    cells = cells_of(core, model.fine.output_cell)
    outputs, covered = _coarse(predict, model, cube, [(low - 1, high + 1) for low, high in cells])
    found = _any_of(outputs[_LARGE], _LARGE_ONLY_LOOKS) if model.is_boosted else outputs[_LARGE]
    return _on_samples(model, found, relative(core, covered))


def _all_faults(predict: Predict, model: Model, cube: np.ndarray, core: Region) -> np.ndarray:
    cells = cells_of(core, model.fine.output_cell)
    with part_of_task(0, _COARSE_SHARE):
        outputs, covered = _coarse(
            predict, model, cube, [model.fine.guide_span(span) for span in cells]
        )
    seen = _seen_by(model.fine, core)
    guide = _as_guide(model, outputs, [part.start for part in relative(covered, seen)])
    with part_of_task(_COARSE_SHARE, 1):
        [found] = predict(model.fine, balance.balance(cube[seen]), relative(core, seen), guide)
    del guide
    is_section = cube.shape[1] == 1
    if not (is_section or model.is_boosted):
        return found
    large = _on_samples(model, outputs[_LARGE], relative(core, covered))
    if is_section:
        # No line beside it confirms a break, so the likelihood does. It cannot see a large one.
        support = likelihood.fault_likelihood(cube, core, *_PLANES).likelihood
        found *= (2 + (support if model.is_boosted else np.maximum(support, large))) / 3
    return _any_of(found, 1 + _LARGE_LOOKS * large) if model.is_boosted else found


def _box_around(mask: np.ndarray) -> Region:
    """The smallest that holds all of `mask`."""
    traces = np.asarray(mask.any(axis=2))
    found = map(np.flatnonzero, (traces.any(axis=1), traces.any(axis=0), mask.any(axis=(0, 1))))
    return tuple(slice(int(at[0]), int(at[-1]) + 1) for at in found)


def of_block(
    model: Model,
    cube: np.ndarray,
    core: Region,
    large_only: bool = False,
    predict: Predict = inference.predict,
) -> np.ndarray:
    """The probability on `core`, with 0 on no-data. Only a box around the live data is computed."""
    live = np.stack([mutes.is_live(line)[:, core[2]] for line in cube[core[:2]]])
    if not live.any():
        return np.zeros(live.shape, f32)
    box = _box_around(live)
    wanted = shifted(box, core)
    found = (_large_faults if large_only else _all_faults)(predict, model, cube, wanted)
    result = np.zeros(live.shape, f32)
    np.copyto(result[box], found, where=live[box])
    return result


def fault_probability(
    model: Model,
    cube: np.ndarray,
    core: Region,
    survey: tuple[int, ...],
    large_only: bool,
    predict: Predict = inference.predict,
) -> np.ndarray:
    """Of `core`, in a block of a survey whose shape is `survey`."""
    axis = section_axis(survey)
    if axis is None:
        return of_block(model, cube, core, large_only, predict)
    lines = np.moveaxis(cube, axis, 0)[core[axis]]
    within = (core[1 - axis], slice(0, 1), core[2])
    found = []
    for count, line in enumerate(lines):
        with part_of_task(count / len(lines), (count + 1) / len(lines)):
            found.append(of_block(model, line[:, None], within, large_only, predict)[:, 0])
    return np.stack(found, axis)
