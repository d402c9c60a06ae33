"""The recommended fault attribute: small networks, trained on synthetic data."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import xarray as xr

from pcdask._attributes.tuned_model import MODEL
from pcdask._attributes.vertical_step import (
    STEP_CALIBRATION,
    VERTICAL_STEP,
    on_coarse_samples,
    on_own_samples,
    stepped_footprint,
    without_mutes,
)
from pcdask._device.choosing import kernel_on
from pcdask._engine.definition import Attribute, Block, Footprint, Options, Output, Results
from pcdask._engine.lazy import apply, options_in
from pcdask._files.identity import digest_of_folder
from pcdask._files.location import Location, PathLike
from pcdask._kernels.faults import inference
from pcdask._kernels.faults import probability as kernel
from pcdask._kernels.faults.network import WEIGHTS, Model
from pcdask._parameters import FLAG, Parameter
from pcdask._survey.geometry import Geometry

# For each sample of a block with its halo, most of which only the coarse network sees.
_NANOSECONDS = 220
_BLOCK_BYTES = 1.2
_SECTION_BYTES = 70  # with the likelihood's
_INLINE_BYTES = 2100  # a network keeps the features of some inlines
_CORE_BYTES = 10
_DEVICE_BYTES = 150
_COARSE_TIME = 0.3  # the coarse network's share


@cache
def _weights_digest() -> str:
    return digest_of_folder(Location.of(WEIGHTS))


def _model(options: Options, geometry: Geometry) -> Model:
    tuned = options["model"]
    return tuned.networks if tuned else kernel.model_for(geometry.shape)


def _footprint(options: Options, geometry: Geometry) -> Footprint:
    model = _model(options, geometry)
    is_cube = kernel.section_axis(geometry.shape) is None
    footprint = stepped_footprint(
        options,
        geometry,
        nanoseconds=_NANOSECONDS * (_COARSE_TIME if options["large_only"] else 1),
        halo=kernel.halo(model),
        block_bytes=_BLOCK_BYTES if is_cube else _SECTION_BYTES,
        cell=kernel.alignment(model),
    )
    return replace(footprint, inline_bytes=_INLINE_BYTES * is_cube, core_bytes=_CORE_BYTES)


def _check_model(options: Options, geometry: Callable[[], Geometry]) -> None:
    if model := options["model"]:
        model.refuse_other_kind(geometry())
        model.warn_of_other_survey(geometry())


def _probability(block: Block) -> Results:
    cube, core, step = on_coarse_samples(block)
    shape = block.geometry.shape
    model = _model(block.options, block.geometry)
    predict = kernel_on(block.device, inference.predict, "networks")
    found = kernel.fault_probability(model, cube, core, shape, block.options["large_only"], predict)
    return {"fault_probability": without_mutes(block, on_own_samples(block, found, step), step)}


FAULT_PROBABILITY = Attribute(
    "fault_probability",
    {"fault_probability": Output("fault probability")},
    (
        VERTICAL_STEP,
        Parameter(
            "large_only", False, FLAG, "find only faults with a throw of about a period or more"
        ),
        MODEL,
    ),
    _footprint,
    per_block=_probability,
    device_bytes=lambda options, geometry: _DEVICE_BYTES,
    vertical=True,
    calibration=STEP_CALIBRATION,
    revision=3,
    check=_check_model,
    weights=_weights_digest,
)


def fault_probability(
    data: xr.DataArray,
    *,
    vertical_step: int | str = "auto",
    large_only: bool = False,
    model: PathLike | None = None,
    device: str = "cpu",
) -> xr.DataArray:
    """The probability of a fault, from small U-Nets. This is the fault attribute to start with.

    A network on bins twice as wide finds the large faults, and guides one that sees every trace.
    Cubes and sections have a pair each. All were trained only on pcdask's own synthetic data, in
    the manner of Wu et al. (2019). Gain, units and polarity do not matter.

    Parameters
    ----------
    data
        Amplitude of a cube or a section. Dask in gives Dask out.
    vertical_step
        Work on every so many samples: 1, 2, 4, 8 or 16. ``"auto"`` thins out data that are
        sampled finer than 4 ms, as far as their frequencies allow.
    large_only
        Find only the faults whose throw is about a period of the wavelet or more. This runs the
        coarse network alone, which is several times quicker.
    model
        A file from `adapt`, in place of the shipped weights.
    device
        ``"cuda"`` or ``"mps"`` computes on a GPU, and ``"torch"`` runs that code on the processor.

    Returns
    -------
    xarray.DataArray
        From 0 to 1, with a crest on each fault. It is NaN on no-data, and 0 in mutes and in
        constant padding.

    References
    ----------
    Wu et al. (2019), FaultSeg3D, Geophysics 84(3).

    Examples
    --------
    >>> import pcdask
    >>> survey = pcdask.synthetic.faulted_survey()
    >>> found = pcdask.fault_probability(survey.amplitude)
    >>> bool(found.where(survey.faults == 3).median() > 0.5)
    True
    """
    options = options_in(FAULT_PROBABILITY, locals())
    return apply(FAULT_PROBABILITY, data, options, device=device).fault_probability
