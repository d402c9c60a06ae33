"""A detector of small, sharp, steep throws."""

import numpy as np
import xarray as xr

from pcdask._engine.definition import Attribute, Block, Footprint, Options, Output, Results
from pcdask._engine.lazy import apply, options_in
from pcdask._kernels.faults import throw as kernel
from pcdask._parameters import Parameter, number
from pcdask._survey.geometry import Geometry


def _footprint(options: Options, geometry: Geometry) -> Footprint:
    lateral, vertical = kernel.halo(options["length"], options["height"])
    return Footprint(nanoseconds=850, halo=(lateral, lateral, vertical), block_bytes=92)


def _fault(block: Block) -> Results:
    indicator, strike = kernel.fault(
        block.slices_first, block.core[2], block.options["length"], block.options["height"]
    )
    results = {"fault": block.finish(indicator, cropped_vertically=True)}
    if "fault_strike" in block.outputs:
        bins = block.geometry.bins
        on_ground = np.degrees(
            np.arctan2(bins.aspect[1] * np.sin(strike), bins.aspect[0] * np.cos(strike))
        )
        results["fault_strike"] = block.finish(bins.to_azimuth(on_ground), cropped_vertically=True)
    return results


FAULT = Attribute(
    "fault",
    {
        "fault": Output("fault indicator"),
        "fault_strike": Output("strike of the best fault plane", "degrees"),
    },
    (
        Parameter(
            "length",
            36.0,
            number(4, 128),
            "traces along the strike over which a fault counts as plane",
        ),
        Parameter("height", 32.0, number(6, 128), "the same down the fault, in samples"),
    ),
    _footprint,
    per_block=_fault,
    vertical=True,
)


def fault(data: xr.DataArray, *, length: float = 36.0, height: float = 32.0) -> xr.DataArray:
    """A detector of small, sharp, steep throws, from 0 to 1.

    It measures each trace's throw and mismatch against its neighbours along the dip, stacks them
    over trial fault planes, and thins the best stack by its phase congruency across the strike.
    It misses faults that are spread, curved or low-angle, and marks processing seams, so start
    with `fault_probability`.

    Parameters
    ----------
    data
        Amplitude of a cube or a section. Dask in gives Dask out.
    length, height
        The trial planes' size, in traces and samples. Halve them for short or curved faults.

    Returns
    -------
    xarray.DataArray
        From 0 to 1, in thin lines. A small throw reads low.

    Examples
    --------
    >>> import pcdask
    >>> survey = pcdask.synthetic.faulted_survey((48, 64, 32))
    >>> found = pcdask.fault(survey.amplitude)
    >>> bool(found.where(survey.faults == 3).median() > 10 * found.median())
    True
    """
    return apply(FAULT, data, options_in(FAULT, locals()), ["fault"]).fault


def fault_strike(data: xr.DataArray, *, length: float = 36.0, height: float = 32.0) -> xr.DataArray:
    """The strike of `fault`'s best plane. It has a meaning only where `fault` is high.

    Parameters
    ----------
    data, length, height
        As for `fault`.

    Returns
    -------
    xarray.DataArray
        From 0 to 180 degrees clockwise from north.

    Examples
    --------
    >>> import pcdask
    >>> survey = pcdask.synthetic.faulted_survey((48, 64, 32))
    >>> pcdask.fault_strike(survey.amplitude).units
    'degrees'
    """
    return apply(FAULT, data, options_in(FAULT, locals()), ["fault_strike"]).fault_strike
