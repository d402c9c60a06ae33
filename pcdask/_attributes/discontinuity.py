"""Coherence, and the segment-and-fuse indicator that starts from it."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from pcdask._attributes.congruency import (
    ORIENTED_PARAMETERS,
    SLICE_NOISE,
    frame_of,
    oriented_footprint,
    slice_device_bytes,
    tuning_of,
)
from pcdask._device.choosing import kernel_on
from pcdask._engine.definition import (
    Attribute,
    Block,
    Calibration,
    Footprint,
    Options,
    Output,
    Results,
    Slice,
)
from pcdask._engine.lazy import apply, options_in
from pcdask._engine.mutes import around_mutes, with_room_for_mutes
from pcdask._errors import PcdaskError, either
from pcdask._kernels.congruency import fusion as segments
from pcdask._kernels.congruency import nodata
from pcdask._kernels.discontinuity import coherence as plain
from pcdask._kernels.discontinuity import steering as steered
from pcdask._parameters import (
    FLAG,
    NUMBER,
    Parameter,
    automatic,
    choice,
    integer,
    number,
    settled,
    several,
)
from pcdask._survey.geometry import Geometry

_WANGS_THRESHOLDS = (0.4, 0.9)
_LEAST_THRESHOLD = 1e-4  # Kovesi's; a band that is mostly clipped has no noise to estimate
_WIDE_PAD = 10.0  # wavelengths: fusion multiplies a difference in congruency by up to five
_RANGE_SLACK = 0.02  # resampling and 8-bit rounding overshoot a little
_WINDOW = several(integer(1, 201)).where(
    "three odd numbers such as 3,3,9 (inlines, crosslines, samples), with at most 15 lines each "
    "way",
    lambda sizes: len(sizes) == 3 and all(size % 2 for size in sizes) and 1 < max(sizes[:2]) <= 15,
)
_THRESHOLDS = several(NUMBER).where(
    "ascending numbers between 0 and 1, such as 0.4,0.9",
    lambda values: bool(values) and all(a < b for a, b in itertools.pairwise((0, *values, 1))),
)
_RANGE = several(NUMBER).where(
    "two different numbers, such as 0,100", lambda ends: len(set(ends)) == len(ends) == 2
)
_LOCAL_NOISE = Parameter(
    "noise",
    "auto",
    choice("auto", "local", "median", "mode") | number(0),
    "local goes by the coherence around each sample, and median and mode by the whole slice",
)


def _coherence_options(options: Options) -> Options:
    """A short window sees channels best, but only one that follows the layers can be long."""
    if options["steering"]:
        return settled(options, method="semblance", window=(3, 3, 27))
    return settled(options, method="eigen", window=(3, 3, 9))


def _window(options: Options, geometry: Geometry) -> tuple[int, int, int]:
    """The window, without the neighbours that a 2D line does not have."""
    rows, cols, samples = options["window"]
    return (1 if geometry.shape[0] == 1 else rows, 1 if geometry.shape[1] == 1 else cols, samples)


def _coherence_footprint(options: Options, geometry: Geometry) -> Footprint:
    options = _coherence_options(options)
    window = _window(options, geometry)
    traces = window[0] * window[1]
    nanoseconds = 10.0 if options["method"] == "semblance" else 15 + 45 * (traces / 9) ** 2.5
    if not options["steering"]:
        return Footprint(nanoseconds, tuple(size // 2 for size in window), block_bytes=6)
    if options["method"] == "eigen":
        nanoseconds += traces**2 * window[2] / 40
    lateral, vertical = steered.steering_reach(window)
    halo = (lateral, lateral, vertical)
    return with_room_for_mutes(Footprint(nanoseconds + 15 + traces, halo, block_bytes=26))


def _coherence_device_bytes(options: Options, geometry: Geometry) -> float:
    options = _coherence_options(options)
    rows, cols, _ = _window(options, geometry)
    return 110 + (8 * rows * cols if options["method"] == "eigen" else 0)


def _coherence(block: Block) -> Results:
    block = replace(block, options=_coherence_options(block.options))
    if block.options["steering"]:
        measure = partial(_measure, steered.steered_coherence)
        return around_mutes(measure, block, quiet=1, by_slices=True)
    return _measure(plain.coherence, block)


def _measure(kernel: Callable[..., np.ndarray], block: Block) -> Results:
    kernel = kernel_on(block.device, kernel, "coherence")
    cube = block.slices_first
    window = _window(block.options, block.geometry)
    if cube.shape[2] == 1:  # the loops vectorise along crosslines
        result = kernel(
            cube.swapaxes(1, 2), (1, window[0], window[2]), block.options["method"], block.core[2]
        ).swapaxes(1, 2)
    else:
        result = kernel(cube, window, block.options["method"], block.core[2])
    return {"coherence": np.moveaxis(result, 0, 2)[block.core[:2]]}


def as_fraction(values: np.ndarray, options: Options) -> np.ndarray:
    """Coherence on a scale of 0 to 1, or a refusal if `values` cannot be coherence."""
    zero, one = options["coherence_range"]
    fraction = (
        values if (zero, one) == (0, 1) else (values - np.float32(zero)) / np.float32(one - zero)
    )
    low = np.fmin.reduce(fraction, None)
    high = np.fmax.reduce(fraction, None)
    if low < -_RANGE_SLACK or high > 1 + _RANGE_SLACK or low < high < _RANGE_SLACK:
        raise PcdaskError(
            f"fusion found values from {np.nanmin(values):g} to {np.nanmax(values):g}, which "
            f"cannot be coherence that runs from {zero:g} to {one:g}. Give it coherence, and "
            "state its scale with coherence_range, such as "
            f"{either('--set fusion.coherence_range=0,100', 'coherence_range=(0, 100)')}."
        )
    return fraction


def _thresholds(counts: np.ndarray, options: Options, geometry: Geometry) -> dict[str, Any]:
    return {"thresholds": segments.automatic_thresholds(counts) or _WANGS_THRESHOLDS}


def _histogram(values: np.ndarray, options: Options) -> np.ndarray:
    return segments.histogram(as_fraction(values, options))


def _fusion_options(options: Options) -> Options:
    """A fault is two or three traces wide, so filters far finer or coarser than that add noise."""
    if options["boundary"] == "kovesi":
        return settled(options, scales=4, min_wavelength=3.0, noise="median")
    return settled(options, scales=3, min_wavelength=4.0, noise="local")


def _fusion_footprint(options: Options, geometry: Geometry) -> Footprint:
    passes = 3 if options["thresholds"] == "auto" else len(options["thresholds"]) + 1
    return oriented_footprint(_fusion_options(options), geometry, passes, _WIDE_PAD)


def _fusion(piece: Slice) -> Results:
    options = _fusion_options(piece.options)
    frame = frame_of(replace(piece, options=options), "wrap", _WIDE_PAD)
    fuse = partial(
        kernel_on(piece.device, segments.fuse, "congruency"),
        thresholds=options["thresholds"],
        nested=options["segments"] == "nested",
        take_minimum=options["combine"] == "min",
        moment_scale=options["orientations"] / 2 if options["moment"] == "printed" else 1,
        tuning=replace(tuning_of(options), least_threshold=_LEAST_THRESHOLD),
        orientations=options["orientations"],
        frame=frame,
        noise=piece.noise,
    )
    coherence = as_fraction(piece.values, options)
    mute = nodata.muted(coherence) if frame.boundary == "reflect" else None
    if mute is None:
        return {"fusion": fuse(coherence)}
    indicator = fuse(np.where(mute, np.float32(np.nan), coherence))
    return {"fusion": np.where(mute, np.float32(0), indicator)}


COHERENCE = Attribute(
    "coherence",
    {"coherence": Output("coherence")},
    (
        Parameter(
            "method",
            "auto",
            choice("auto", "eigen", "semblance"),
            "eigenstructure or semblance; auto is semblance with steering, and eigen without",
        ),
        Parameter(
            "window",
            "auto",
            choice("auto") | _WINDOW,
            "inlines, crosslines and samples; auto is 3,3,27 with steering, and 3,3,9 without",
        ),
        Parameter(
            "steering", True, FLAG, "follow the local dip, so that steep layers stay coherent"
        ),
    ),
    _coherence_footprint,
    per_block=_coherence,
    device_bytes=_coherence_device_bytes,
    vertical=True,
    revision=2,
)
FUSION = Attribute(
    "fusion",
    {"fusion": Output("segment-and-fuse fault indicator")},
    (
        Parameter(
            "thresholds",
            _WANGS_THRESHOLDS,
            choice("auto") | _THRESHOLDS,
            "where coherence is split; auto uses the whole cube's histogram",
        ),
        Parameter(
            "segments",
            "bands",
            choice("bands", "nested"),
            "clip to each range, or only raise what lies below it",
        ),
        Parameter("combine", "max", choice("max", "min"), "how the segments' indicators are fused"),
        Parameter(
            "moment",
            "kovesi",
            choice("kovesi", "printed"),
            "kovesi scales the moment to run from 0 to 1; printed is the paper's plain sum",
        ),
        Parameter(
            "coherence_range",
            (0.0, 1.0),
            _RANGE,
            "the input's values for no and for full coherence",
        ),
        *(
            _LOCAL_NOISE if each.name == "noise" else each
            for each in automatic(ORIENTED_PARAMETERS, "scales", "min_wavelength")
        ),
    ),
    _fusion_footprint,
    per_slice=_fusion,
    noise=replace(SLICE_NOISE, method=lambda options: SLICE_NOISE.method(_fusion_options(options))),
    source="coherence",
    device_bytes=lambda options, geometry: slice_device_bytes(_fusion_options(options), geometry),
    revision=2,
    calibration=Calibration(
        lambda options, _: options["thresholds"] == "auto", _histogram, _thresholds
    ),
)


def coherence(
    data: xr.DataArray,
    *,
    method: str = "auto",
    window: Sequence[int] | str = "auto",
    steering: bool = True,
    device: str = "cpu",
) -> xr.DataArray:
    """How alike neighbouring traces are: 1 on continuous layers, lower on faults.

    Parameters
    ----------
    data
        Amplitude of a cube or a section. Missing neighbours are left out.
    method
        ``"eigen"``: the largest eigenvalue over the trace of the traces' covariance matrix
        (Gersztenkorn and Marfurt 1999). ``"semblance"``: the stack's energy over the traces'.
        ``"auto"`` is semblance with steering, and eigen without.
    window
        Odd numbers of inlines, crosslines and samples. ``"auto"`` is (3, 3, 27) with steering, and
        (3, 3, 9) without. A window with no energy gives 1.
    steering
        Follow the layers' dip, so that steep layers stay coherent. The window is then tapered
        from its middle, and mutes are left out. Without steering, the formulas are as published.
    device
        ``"cuda"`` or ``"mps"`` computes on a GPU, and ``"torch"`` runs that code on the processor.

    Returns
    -------
    xarray.DataArray
        From 0 to 1.

    References
    ----------
    Gersztenkorn and Marfurt (1999), Eigenstructure-based coherence computations as an aid to 3-D
    structural and stratigraphic mapping, Geophysics 64.

    Examples
    --------
    >>> import pcdask
    >>> survey = pcdask.synthetic.faulted_survey((48, 64, 32))
    >>> found = pcdask.coherence(survey.amplitude)
    >>> bool(found.where(survey.faults == 3).median() < 0.9 < found.median())
    True
    """
    return apply(COHERENCE, data, options_in(COHERENCE, locals()), device=device).coherence


def fusion(
    data: xr.DataArray,
    *,
    thresholds: Sequence[float] | str = _WANGS_THRESHOLDS,
    segments: str = "bands",
    combine: str = "max",
    coherence_range: Sequence[float] = (0.0, 1.0),
    scales: int | str = "auto",
    orientations: int = 6,
    min_wavelength: float | str = "auto",
    multiplier: float = 2.1,
    bandwidth: float = 0.55,
    noise: str | float = "auto",
    noise_factor: float = 2.0,
    spread_cutoff: float = 0.5,
    spread_gain: float = 10.0,
    boundary: str = "reflect",
    slices: str = "auto",
    moment: str = "kovesi",
    device: str = "cpu",
) -> xr.DataArray:
    """The segment-and-fuse fault indicator, after Wang et al. (2023). High values are faults.

    Each coherence slice is split at `thresholds`, F = exp(-phase) (exp(M) - 1) is computed from
    each segment's phase congruency, and the results are combined. The defaults depart from the
    paper, which prints the minimum of the segments and an M that is not scaled. F also enhances
    fault shadows, and its strength does not rank faults by size.

    Parameters
    ----------
    data
        Coherence, not amplitude. Values outside `coherence_range` are refused on computing.
    thresholds
        Fractions of that range, or ``"auto"``, which reads the whole cube once.
    segments, combine
        ``"bands"`` with ``"max"`` finds most. ``"nested"`` with ``"min"`` keeps the printed
        minimum, and gives the cleanest picture.
    coherence_range
        The values that mean no and full coherence, such as ``(0, 100)`` or ``(-128, 127)``.
    moment
        ``"kovesi"`` divides M by half the number of orientations, so that it runs from 0 to 1.
        ``"printed"`` does not, as in the paper's equations A3 to A7.
    scales, orientations, min_wavelength, multiplier, bandwidth, spread_cutoff, spread_gain
        The filters and their weight, as for `phase_congruency`. ``"auto"`` is three scales from a
        wavelength of 4.
    noise
        ``"local"``, which ``"auto"`` takes, goes by the coherence around each sample, so that
        values mean the same on every slice. The others are as for `phase_congruency`.
    boundary
        ``"kovesi"`` also makes ``"auto"`` take Kovesi's filters and his median.
    noise_factor, slices
        As for `phase_congruency`. Local noise has no use for the factor.
    device
        ``"cuda"`` or ``"mps"`` computes on a GPU, and ``"torch"`` runs that code on the processor.

    Returns
    -------
    xarray.DataArray
        From 0 up, with no units. With Kovesi's moment it stays below 8.3.

    References
    ----------
    Wang et al. (2023), A tiny-fault detection strategy based on phase congruency, Minerals 13, 306.

    Examples
    --------
    >>> import pcdask
    >>> survey = pcdask.synthetic.faulted_survey((48, 64, 32))
    >>> found = pcdask.fusion(pcdask.coherence(survey.amplitude))
    >>> bool(found.where(survey.faults == 3).median() > found.quantile(0.8))
    True
    """
    return apply(FUSION, data, options_in(FUSION, locals()), device=device).fusion
