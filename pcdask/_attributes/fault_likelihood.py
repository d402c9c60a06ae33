"""Hale's fault likelihood, with the strike and dip of its best plane."""

from collections.abc import Mapping
from typing import Any

import numpy as np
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
from pcdask._errors import PcdaskError, either
from pcdask._kernels.faults import likelihood as kernel
from pcdask._parameters import Parameter, number
from pcdask._survey.geometry import Geometry
from pcdask._survey.grid import Grid
from pcdask._survey.velocity import Gradient

# For each sample of a block: the time for each step of the planes' height, and the work memory.
_NANOSECONDS_A_STEP = 20
_BYTES = 40


def _grid(options: Options, geometry: Geometry) -> Grid:
    velocity = options["velocity"] and Gradient(options["velocity"])
    return Grid(tuple(map(np.arange, geometry.shape)), geometry, velocity)


def _check_dip(options: Options, geometry: Geometry) -> None:
    if geometry.absent is not None:
        raise PcdaskError(
            "fault_likelihood_dip needs the bins of a cube. On a 2D line, `pcdask surfaces` gives "
            "each fault's dip."
        )
    grid = _grid(options, geometry)
    if grid.steepness == "slope":
        fix = either("--set fault_likelihood.velocity=", "velocity=")
        raise PcdaskError(
            f"fault_likelihood_dip needs a velocity in m/s. Pass one, as in {fix}2400."
        )
    if lacking := grid.lacks():
        raise PcdaskError(f"fault_likelihood_dip needs {lacking}.")


def _bin_and_sample(options: Options, geometry: Geometry) -> tuple[float, ...]:
    """Give the lengths of a step along each axis. The last is true only if `_check_dip` passes."""
    grid = _grid(options, geometry)
    if grid.lacks():
        return (*geometry.bins.aspect, 1.0)
    return (*geometry.bins.spacing, abs(grid.steps[2, 2]))


def _footprint(options: Options, geometry: Geometry) -> Footprint:
    halo = kernel.halo(options["length"], options["height"])
    nanoseconds = _NANOSECONDS_A_STEP * options["height"]
    return stepped_footprint(options, geometry, nanoseconds, halo, _BYTES)


def _likelihood(block: Block) -> Results:
    first, second, down = _bin_and_sample(block.options, block.geometry)
    cube, core, step = on_coarse_samples(block)
    swap = block.geometry.shape[0] == 1 < block.geometry.shape[1]  # a section has one crossline
    if swap:
        cube = cube.swapaxes(0, 1)
        core = (core[1], core[0], core[2])
    planes = kernel.fault_likelihood(cube, core, block.options["length"], block.options["height"])
    likelihood, strike, lean = (each.swapaxes(0, 1) for each in planes) if swap else planes
    likelihood = without_mutes(block, on_own_samples(block, likelihood, step), step)
    results = {"fault_likelihood": likelihood}
    if set(block.outputs) - set(results):
        cos, sin = (np.sin(strike), np.cos(strike)) if swap else (np.cos(strike), np.sin(strike))
        azimuth = block.geometry.bins.to_azimuth(np.degrees(np.arctan2(second * sin, first * cos)))
        dip = np.degrees(
            np.arctan2(np.hypot(sin / first, cos / second), np.abs(lean) / (down * step))
        )
        for name, angle in (("fault_likelihood_strike", azimuth), ("fault_likelihood_dip", dip)):
            results[name] = on_own_samples(block, angle, step, nearest=True)
    return results


FAULT_LIKELIHOOD = Attribute(
    "fault_likelihood",
    {
        "fault_likelihood": Output("fault likelihood"),
        "fault_likelihood_strike": Output("strike of the likeliest fault plane", "degrees"),
        "fault_likelihood_dip": Output(
            "dip of the likeliest fault plane", "degrees", check=_check_dip
        ),
    },
    (
        Parameter(
            "length", 16.0, number(2, 128), "of the trial planes along the strike, in traces"
        ),
        Parameter("height", 40.0, number(8, 160), "the same down the dip, in vertical steps"),
        Parameter(
            "velocity", None, number(100, 10_000), "in m/s, which the dip needs in a time cube"
        ),
        VERTICAL_STEP,
    ),
    _footprint,
    per_block=_likelihood,
    vertical=True,
    calibration=STEP_CALIBRATION,
    revision=2,
)


def _output(name: str, arguments: Mapping[str, Any]) -> xr.DataArray:
    options = options_in(FAULT_LIKELIHOOD, arguments)
    return apply(FAULT_LIKELIHOOD, arguments["data"], options, [name])[name]


def fault_likelihood(
    data: xr.DataArray,
    *,
    length: float = 16.0,
    height: float = 40.0,
    velocity: float | None = None,
    vertical_step: int | str = "auto",
) -> xr.DataArray:
    """The fault likelihood of Hale (2013), which needs no training.

    It is 1 - s^8. Here s is the semblance along the layers, smoothed over the trial fault plane on
    which it is least. The loss of semblance in the rock around is taken off first, so that noise
    alone does not read as a fault.

    Parameters
    ----------
    data
        Amplitude of a cube or a section. Dask in gives Dask out.
    length, height
        The trial planes' size, in traces and in vertical steps: four sigmas of their Gaussians.
    velocity
        In m/s. It matters only to `fault_likelihood_dip`.
    vertical_step
        As for `fault_probability`.

    Returns
    -------
    xarray.DataArray
        From 0 to 1. It is NaN on no-data, and 0 in mutes and in constant padding.

    References
    ----------
    Hale (2013), Methods to compute fault images, extract fault surfaces, and estimate fault throws
    from 3D seismic images, Geophysics 78(2).

    Examples
    --------
    >>> import pcdask
    >>> survey = pcdask.synthetic.faulted_survey()
    >>> found = pcdask.fault_likelihood(survey.amplitude)
    >>> bool(found.where(survey.faults == 3).median() > 0.5)
    True
    """
    return _output("fault_likelihood", locals())


def fault_likelihood_strike(
    data: xr.DataArray,
    *,
    length: float = 16.0,
    height: float = 40.0,
    velocity: float | None = None,
    vertical_step: int | str = "auto",
) -> xr.DataArray:
    """The strike of `fault_likelihood`'s best plane. It has a meaning only where that is high.

    Parameters
    ----------
    data, length, height, velocity, vertical_step
        As for `fault_likelihood`.

    Returns
    -------
    xarray.DataArray
        From 0 to 180 degrees clockwise from north. On a section, every plane is square to the line.

    Examples
    --------
    >>> import pcdask
    >>> survey = pcdask.synthetic.faulted_survey((48, 64, 32))
    >>> pcdask.fault_likelihood_strike(survey.amplitude).units
    'degrees'
    """
    return _output("fault_likelihood_strike", locals())


def fault_likelihood_dip(
    data: xr.DataArray,
    *,
    length: float = 16.0,
    height: float = 40.0,
    velocity: float | None = None,
    vertical_step: int | str = "auto",
) -> xr.DataArray:
    """The dip of `fault_likelihood`'s best plane. It has a meaning only where that is high.

    Parameters
    ----------
    data, length, height, velocity, vertical_step
        As for `fault_likelihood`.

    Returns
    -------
    xarray.DataArray
        In degrees from the horizontal, so 90 is vertical. It is refused unless the cube has X and Y
        in known units, and is in depth or has a `velocity`.

    Examples
    --------
    >>> import pcdask
    >>> survey = pcdask.synthetic.faulted_survey((48, 64, 32))
    >>> dips = pcdask.fault_likelihood_dip(survey.amplitude, velocity=2500)
    >>> bool(dips.where(survey.faults == 3).median() > 55)
    True
    """
    return _output("fault_likelihood_dip", locals())
