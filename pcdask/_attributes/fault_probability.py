"""The recommended fault attribute: small networks, trained on synthetic data."""

from functools import cache

import xarray as xr

from pcdask._attributes.vertical_step import (
    STEP_CALIBRATION,
    VERTICAL_STEP,
    on_coarse_samples,
    on_own_samples,
    stepped_footprint,
    without_mutes,
)
from pcdask._engine.definition import Attribute, Block, Footprint, Options, Output, Results
from pcdask._engine.lazy import apply, options_in
from pcdask._files.identity import digest_of_folder
from pcdask._files.location import Location
from pcdask._kernels.faults import probability as kernel
from pcdask._kernels.faults.network import WEIGHTS
from pcdask._parameters import FLAG, Parameter
from pcdask._survey.geometry import Geometry

# The time and the work memory for each sample of a block with its halo, most of which only the
# coarse network sees.
_NANOSECONDS = 220
_BYTES = 12
_SECTION_BYTES = 70  # with the likelihood's
# A network keeps a few inlines of features, so a thin cube needs this for each sample of an inline.
_INLINE_BYTES = 3500
# The coarse network's shares of that time and memory.
_COARSE_TIME = 0.3
_COARSE_MEMORY = 0.6


@cache
def _weights_digest() -> str:
    return digest_of_folder(Location.of(WEIGHTS))


def _footprint(options: Options, geometry: Geometry) -> Footprint:
    model = kernel.model_for(geometry.shape)
    large_only = options["large_only"]
    is_cube = kernel.section_axis(geometry.shape) is None
    block_bytes = max(_BYTES, _INLINE_BYTES / geometry.shape[0]) if is_cube else _SECTION_BYTES
    return stepped_footprint(
        options,
        geometry,
        nanoseconds=_NANOSECONDS * (_COARSE_TIME if large_only else 1),
        halo=kernel.halo(model),
        block_bytes=block_bytes * (_COARSE_MEMORY if large_only else 1),
        cell=kernel.alignment(model),
    )


def _probability(block: Block) -> Results:
    cube, core, step = on_coarse_samples(block)
    found = kernel.fault_probability(cube, core, block.geometry.shape, block.options["large_only"])
    return {"fault_probability": without_mutes(block, on_own_samples(block, found, step), step)}


FAULT_PROBABILITY = Attribute(
    "fault_probability",
    {"fault_probability": Output("fault probability")},
    (
        VERTICAL_STEP,
        Parameter(
            "large_only", False, FLAG, "find only faults with a throw of about a period or more"
        ),
    ),
    _footprint,
    per_block=_probability,
    vertical=True,
    calibration=STEP_CALIBRATION,
    revision=2,
    weights=_weights_digest,
)


def fault_probability(
    data: xr.DataArray, *, vertical_step: int | str = "auto", large_only: bool = False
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
    return apply(FAULT_PROBABILITY, data, options_in(FAULT_PROBABILITY, locals())).fault_probability
