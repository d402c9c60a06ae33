"""Dip and curvature of the layers."""

from functools import partial

import numpy as np
import xarray as xr

from pcdask._engine.definition import Attribute, Block, Footprint, Options, Output, Results
from pcdask._engine.lazy import apply, options_in
from pcdask._engine.mutes import around_mutes, with_room_for_mutes
from pcdask._kernels.discontinuity.structure import curvatures, dip_reach, dips
from pcdask._parameters import Parameter, number
from pcdask._survey.geometry import Geometry

_PARAMETERS = (
    Parameter(
        "lateral_smoothing",
        2.0,
        number(0.5, 50),
        "Gaussian sigma of the structure tensor, in traces",
    ),
    Parameter("vertical_smoothing", 3.0, number(0.5, 50), "the same, in samples"),
)


def _footprint(options: Options, geometry: Geometry) -> Footprint:
    lateral = dip_reach(options["lateral_smoothing"]) + 1
    halo = (lateral, lateral, dip_reach(options["vertical_smoothing"]))
    return with_room_for_mutes(Footprint(35, halo, block_bytes=40))


def _slopes(block: Block) -> tuple[np.ndarray, np.ndarray]:
    return dips(
        block.slices_first, block.options["lateral_smoothing"], block.options["vertical_smoothing"]
    )


def _dip(block: Block) -> Results:
    bins = block.geometry.bins
    first, second = (slope / step for slope, step in zip(_slopes(block), bins.aspect, strict=True))
    results = {"dip": block.finish(np.sqrt(first * first + second * second))}
    if "dip_azimuth" in block.outputs:
        results["dip_azimuth"] = block.finish(
            bins.to_azimuth(np.degrees(np.arctan2(second, first)), 360)
        )
    return results


def _curvature(block: Block) -> Results:
    positive, negative = curvatures(*_slopes(block), block.geometry.bins.aspect)
    return {
        "curvature_positive": block.finish(positive),
        "curvature_negative": block.finish(negative),
    }


DIP = Attribute(
    "dip",
    {
        "dip": Output("dip of the layers", "samples/bin"),
        "dip_azimuth": Output("direction in which the layers deepen", "degrees"),
    },
    _PARAMETERS,
    _footprint,
    per_block=partial(around_mutes, _dip),
    vertical=True,
    revision=2,
)
CURVATURE = Attribute(
    "curvature",
    {
        "curvature_positive": Output("most positive curvature", "samples/bin^2"),
        "curvature_negative": Output("most negative curvature", "samples/bin^2"),
    },
    _PARAMETERS,
    _footprint,
    per_block=partial(around_mutes, _curvature),
    vertical=True,
    revision=2,
)


def dip(
    data: xr.DataArray, *, lateral_smoothing: float = 2.0, vertical_smoothing: float = 3.0
) -> xr.Dataset:
    """The layers' slope, from the gradient structure tensor of amplitude.

    Parameters
    ----------
    data
        Amplitude of a cube or a section.
    lateral_smoothing, vertical_smoothing
        Gaussian sigmas of the structure tensor, in traces and in samples.

    Returns
    -------
    xarray.Dataset
        ``dip``, in samples for each bin; and ``dip_azimuth``, the direction in which the layers
        deepen, 0 to 360 degrees clockwise from north.

    Examples
    --------
    >>> import numpy as np, pcdask, xarray as xr
    >>> y, x, z = np.indices((40, 40, 60))
    >>> layers = xr.DataArray(np.cos(0.5 * (z - 0.5 * x)))
    >>> round(float(pcdask.dip(layers).dip[20, 20, 30]), 1)
    0.5
    """
    return apply(DIP, data, options_in(DIP, locals()))


def curvature(
    data: xr.DataArray, *, lateral_smoothing: float = 2.0, vertical_smoothing: float = 3.0
) -> xr.Dataset:
    """The extreme second derivatives of a layer's time, from the slopes of `dip`.

    Parameters
    ----------
    data
        Amplitude of a cube or a section.
    lateral_smoothing, vertical_smoothing
        Gaussian sigmas of the structure tensor, in traces and in samples.

    Returns
    -------
    xarray.Dataset
        ``curvature_positive`` and ``curvature_negative``, in samples for each bin squared. Crests
        are positive.

    References
    ----------
    Roberts (2001), Curvature attributes and their application to 3D interpreted horizons, First
    Break 19.

    Examples
    --------
    >>> import numpy as np, pcdask, xarray as xr
    >>> y, x, z = np.indices((40, 40, 60))
    >>> anticline = xr.DataArray(np.cos(0.5 * (z - 0.01 * (x - 20) ** 2)))
    >>> round(float(pcdask.curvature(anticline).curvature_positive[20, 20, 30]), 2)
    0.02
    """
    return apply(CURVATURE, data, options_in(CURVATURE, locals()))
