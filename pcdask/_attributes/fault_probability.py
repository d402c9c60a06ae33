"""The recommended fault attribute: a small network, trained on synthetic data."""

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
from pcdask._survey.geometry import Geometry


@cache
def _weights_digest() -> str:
    return digest_of_folder(Location.of(WEIGHTS))


def _footprint(options: Options, geometry: Geometry) -> Footprint:
    cell, halo = kernel.network_for(geometry.shape).cell, kernel.halo(geometry.shape)
    return stepped_footprint(options, geometry, 500, halo, 26, cell)


def _probability(block: Block) -> Results:
    cube, core, step = on_coarse_samples(block)
    found = on_own_samples(block, kernel.fault_probability(cube, core, block.geometry.shape), step)
    return {"fault_probability": without_mutes(block, found)}


FAULT_PROBABILITY = Attribute(
    "fault_probability",
    {"fault_probability": Output("fault probability")},
    (VERTICAL_STEP,),
    _footprint,
    per_block=_probability,
    vertical=True,
    calibration=STEP_CALIBRATION,
    weights=_weights_digest,
)


def fault_probability(data: xr.DataArray, *, vertical_step: int | str = "auto") -> xr.DataArray:
    """The probability of a fault, from a small U-Net. This is the fault attribute to start with.

    One network serves cubes, and another sections. Both were trained only on pcdask's own
    synthetic data, in the manner of Wu et al. (2019). Gain, units and polarity do not matter.

    Parameters
    ----------
    data
        Amplitude of a cube or a section. Dask in gives Dask out.
    vertical_step
        Work on every so many samples: 1, 2, 4, 8 or 16. ``"auto"`` thins out data that are
        sampled finer than 4 ms, as far as their frequencies allow.

    Returns
    -------
    xarray.DataArray
        From 0 to 1, with a crest on each fault. It is NaN on no-data, and 0 in mutes.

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
