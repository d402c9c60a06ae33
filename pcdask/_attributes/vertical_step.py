"""The option by which the fault detectors see finely sampled data as they see data at 4 ms."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from pcdask._engine.definition import Block, Calibration, Footprint, Options
from pcdask._kernels.faults import resampling
from pcdask._kernels.mutes import is_live
from pcdask._parameters import Parameter, choice, integer
from pcdask._regions import Region
from pcdask._survey.geometry import Geometry

_STEPS = (1, 2, 4, 8, 16)
# The coarsest interval to thin out to: about 4 ms, and the depth that a wave covers in it.
_COARSEST = {"ms": 4.5, "s": 0.0045, "m": 6.5, "ft": 21.0}
_SHORTEST_PERIOD = 6  # in steps
_PROBES = (0.2, 0.5, 0.8)  # where the period is measured, as shares of each lateral axis
_PROBE_TRACES = 8
_RESAMPLING_BYTES = 12  # for each sample of a block
_FADE = 7  # samples around the edge of a mute: those that a first filter reaches

VERTICAL_STEP = Parameter(
    "vertical_step",
    "auto",
    choice("auto") | integer(1, 16).where("1, 2, 4, 8 or 16", lambda step: step in _STEPS),
    "work on every so many samples; auto thins out only what is sampled finer than it needs",
)


def largest_step(options: Options, geometry: Geometry) -> int:
    """The step, once it is calibrated; before that, the most that it can be."""
    if options["vertical_step"] != "auto":
        return int(options["vertical_step"])
    coarsest = _COARSEST.get(geometry.vertical_units, 0)
    return max(step for step in _STEPS if step == 1 or step * abs(geometry.interval) <= coarsest)


def stepped_footprint(
    options: Options,
    geometry: Geometry,
    nanoseconds: float,
    halo: tuple[int, int],
    block_bytes: float,
    cell: int = 1,
) -> Footprint:
    """From the figures for a step of 1. Blocks start on whole cells of the thinned-out cube."""
    step = largest_step(options, geometry)
    # Interpolating needs one coarse sample more, which may lie in the next cell.
    beyond = 0 if step == 1 else resampling.REACH + cell
    lateral, vertical = (-(-n // cell) * cell for n in (halo[0], halo[1] + beyond))
    # Until it is calibrated, the step may still be 1.
    saving = 1 if options["vertical_step"] == "auto" else step
    return Footprint(
        nanoseconds / step,
        (lateral, lateral, vertical * step),
        block_bytes=block_bytes / saving + _RESAMPLING_BYTES * (step > 1),
        alignment=(cell, cell, cell * step),
    )


def _probes(shape: Sequence[int]) -> list[Region]:
    """A few bundles of whole traces, spread over the survey."""
    rows, cols = (
        sorted({(int(at * size), min(int(at * size) + _PROBE_TRACES, size)) for at in _PROBES})
        for size in shape[:2]
    )
    return [(slice(*row), slice(*col), slice(0, shape[2])) for row in rows for col in cols]


def _summarise(values: np.ndarray, options: Options) -> np.ndarray:
    return resampling.autocorrelation(values)


def _conclude(correlation: np.ndarray, options: Options, geometry: Geometry) -> dict[str, Any]:
    """A high-resolution survey needs its fine sampling, and keeps it."""
    limit = min(
        largest_step(options, geometry), resampling.period_of(correlation) / _SHORTEST_PERIOD
    )
    return {"vertical_step": max(step for step in _STEPS if step == 1 or step <= limit)}


STEP_CALIBRATION = Calibration(
    lambda options, geometry: (
        options["vertical_step"] == "auto" and largest_step(options, geometry) > 1
    ),
    _summarise,
    _conclude,
    _probes,
)


def step_for(options: Options, geometry: Geometry, read: Callable[[Region], np.ndarray]) -> int:
    """The step that a run takes for the survey that `read` gives parts of."""
    if STEP_CALIBRATION.needed(options, geometry):
        parts = [_summarise(read(region), options) for region in _probes(geometry.shape)]
        options = _conclude(np.sum(parts, axis=0), options, geometry)
    return largest_step(options, geometry)


def on_coarse_samples(block: Block) -> tuple[np.ndarray, Region, int]:
    """The block thinned out, its core there, and the step."""
    step = largest_step(block.options, block.geometry)
    span = resampling.coarse_span(block.core[2], step, block.values.shape[2])
    return resampling.coarsened(block.values, step), (*block.core[:2], span), step


def on_own_samples(
    block: Block, values: np.ndarray, step: int, nearest: bool = False
) -> np.ndarray:
    """A result for that core, back on the block's samples and with its no-data."""
    result = np.asarray(resampling.refined(values, block.core[2], step, nearest), np.float32)
    np.copyto(result, np.nan, where=~np.isfinite(block.values[block.core]))
    return result


def without_mutes(block: Block, result: np.ndarray, step: int) -> np.ndarray:
    """`result` with 0 in mutes and in padding, and faded at their edges."""
    for line, target in zip(block.values[block.core[:2]], result, strict=True):
        if not (live := is_live(line, step)).all():
            share = ndimage.correlate1d(live.astype(np.float32), np.ones(_FADE), mode="nearest")
            share /= _FADE
            target *= (live * share)[:, block.core[2]]
    return result
