"""Complex-trace attributes, which need whole traces."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from pcdask._engine.definition import Attribute, Block, Footprint, Output, Results
from pcdask._engine.lazy import apply
from pcdask._engine.mutes import around_mutes
from pcdask._kernels import analytic
from pcdask._parameters import NUMBER, Parameter


def _attribute(
    name: str,
    output: Output,
    formula: Callable[[np.ndarray, np.ndarray, Block], np.ndarray],
    *parameters: Parameter,
    in_mutes: float = 0.0,
) -> Attribute:
    def compute(block: Block) -> Results:
        result = formula(*analytic.analytic(block.values), block)
        result[~np.isfinite(block.values)] = np.nan
        return {name: result[block.core]}

    footprint = Footprint(nanoseconds=28, whole=(2,), block_bytes=29)
    return Attribute(
        name,
        {name: output},
        parameters,
        lambda *_: footprint,
        lambda block: around_mutes(compute, block, in_mutes),
        vertical=True,
        takes_one_trace=True,
        revision=2,
    )


def _frequency(real: np.ndarray, quadrature: np.ndarray, block: Block) -> np.ndarray:
    interval = np.copysign(block.geometry.sample_length, block.geometry.interval)
    return analytic.cycles_per_sample(real, quadrature) / np.float32(interval)


QUADRATURE = _attribute("quadrature", Output("quadrature trace", "{input}"), lambda s, h, _: h)
ENVELOPE = _attribute("envelope", Output("envelope", "{input}"), lambda s, h, _: np.hypot(s, h))
PHASE = _attribute(
    "instantaneous_phase",
    Output("instantaneous phase", "radians"),
    lambda s, h, _: np.arctan2(h, s),
)
FREQUENCY = _attribute(
    "instantaneous_frequency", Output("instantaneous frequency", "{frequency}"), _frequency
)
ROTATION = _attribute(
    "phase_rotation",
    Output("phase-rotated trace", "{input}"),
    lambda s, h, block: analytic.rotate(s, h, block.options["angle"]),
    Parameter("angle", 90.0, NUMBER, "degrees to turn by; +90 is the Hilbert transform"),
)
ERROR = _attribute(
    "phase_error",
    Output("phase error at envelope peaks", "radians"),
    lambda s, h, _: analytic.phase_error(s, h),
    in_mutes=np.nan,
)


def quadrature(data: xr.DataArray) -> xr.DataArray:
    """The Hilbert transform H(s) of each trace s: every frequency turned by 90 degrees.

    Parameters
    ----------
    data
        Amplitude with whole traces: one, a section or a cube. Crop in time afterwards, not before.

    Returns
    -------
    xarray.DataArray
        In the data's units. A cosine becomes a sine.

    References
    ----------
    Purves (2014), Phase and the Hilbert transform, The Leading Edge 33(10).

    Examples
    --------
    >>> import numpy as np, pcdask, xarray as xr
    >>> time = 4.0 * np.arange(200)  # ms
    >>> trace = xr.DataArray(3 * np.cos(2 * np.pi * 0.025 * time), {"time": time})  # 25 Hz
    >>> np.allclose(pcdask.quadrature(trace), 3 * np.sin(2 * np.pi * 0.025 * time), atol=1e-3)
    True
    """
    return apply(QUADRATURE, data, {}).quadrature


def envelope(data: xr.DataArray) -> xr.DataArray:
    """The length of the complex trace, ``|s + i H(s)|``, with H the Hilbert transform.

    Parameters
    ----------
    data
        Amplitude with whole traces: one, a section or a cube. Crop in time afterwards, not before.

    Returns
    -------
    xarray.DataArray
        From 0 up, in the data's units.

    References
    ----------
    Purves (2014), Phase and the Hilbert transform, The Leading Edge 33(10).

    Examples
    --------
    >>> import numpy as np, pcdask, xarray as xr
    >>> time = 4.0 * np.arange(200)  # ms
    >>> trace = xr.DataArray(3 * np.cos(2 * np.pi * 0.025 * time), {"time": time})  # 25 Hz
    >>> round(float(pcdask.envelope(trace)[100]), 2)
    3.0
    """
    return apply(ENVELOPE, data, {}).envelope


def instantaneous_phase(data: xr.DataArray) -> xr.DataArray:
    """The angle of the complex trace s + i H(s), with H the Hilbert transform.

    Parameters
    ----------
    data
        Amplitude with whole traces: one, a section or a cube. Crop in time afterwards, not before.

    Returns
    -------
    xarray.DataArray
        From -pi to pi radians. It is 0 on a peak, and grows downwards.

    References
    ----------
    Purves (2014), Phase and the Hilbert transform, The Leading Edge 33(10).

    Examples
    --------
    >>> import numpy as np, pcdask, xarray as xr
    >>> time = 4.0 * np.arange(200)  # ms
    >>> trace = xr.DataArray(3 * np.cos(2 * np.pi * 0.025 * time), {"time": time})  # 25 Hz
    >>> round(float(np.degrees(pcdask.instantaneous_phase(trace).sel(time=404))))
    36
    """
    return apply(PHASE, data, {}).instantaneous_phase


def instantaneous_frequency(data: xr.DataArray) -> xr.DataArray:
    """The rate of change of `instantaneous_phase`, over 2 pi.

    Parameters
    ----------
    data
        Amplitude with whole traces: one, a section or a cube. Crop in time afterwards, not before.

    Returns
    -------
    xarray.DataArray
        In Hz; or in cycles for each unit of depth, or for each sample if the axis has no units.

    Examples
    --------
    >>> import numpy as np, pcdask, xarray as xr
    >>> time = 4.0 * np.arange(200)  # ms
    >>> trace = xr.DataArray(3 * np.cos(2 * np.pi * 0.025 * time), {"time": time})  # 25 Hz
    >>> round(float(pcdask.instantaneous_frequency(trace)[100]))
    25
    """
    return apply(FREQUENCY, data, {}).instantaneous_frequency


def phase_rotation(data: xr.DataArray, *, angle: float = 90.0) -> xr.DataArray:
    """Turn the phase of each trace s: s cos(angle) + H(s) sin(angle).

    Parameters
    ----------
    data
        Amplitude with whole traces: one, a section or a cube. Crop in time afterwards, not before.
    angle
        In degrees. 90 gives the Hilbert transform H(s), and 180 reverses the polarity.

    Returns
    -------
    xarray.DataArray
        In the data's units.

    References
    ----------
    Purves (2014), Phase and the Hilbert transform, The Leading Edge 33(10).

    Examples
    --------
    >>> import numpy as np, pcdask, xarray as xr
    >>> time = 4.0 * np.arange(200)  # ms
    >>> trace = xr.DataArray(3 * np.cos(2 * np.pi * 0.025 * time), {"time": time})  # 25 Hz
    >>> np.allclose(pcdask.phase_rotation(trace, angle=180), -trace, atol=1e-3)
    True
    """
    return apply(ROTATION, data, {"angle": angle}).phase_rotation


def phase_error(data: xr.DataArray) -> xr.DataArray:
    """At each peak of the envelope, how far the phase is from the nearer of 0 and pi.

    A single reflection in zero-phase data has no error.

    Parameters
    ----------
    data
        Amplitude with whole traces: one, a section or a cube. Crop in time afterwards, not before.

    Returns
    -------
    xarray.DataArray
        From 0 to pi/2 radians at the peaks, and NaN elsewhere.

    References
    ----------
    Purves (2014), Phase and the Hilbert transform, The Leading Edge 33(10).

    Examples
    --------
    >>> import numpy as np, pcdask, xarray as xr
    >>> time = 4.0 * np.arange(200)  # ms
    >>> trace = xr.DataArray(3 * np.cos(2 * np.pi * 0.025 * time), {"time": time})  # 25 Hz
    >>> pulse = trace * np.exp(-(((time - 400) / 40) ** 2))
    >>> error = pcdask.phase_error(pcdask.phase_rotation(pulse, angle=30))
    >>> round(float(np.degrees(error.sel(time=400))))
    30
    """
    return apply(ERROR, data, {}).phase_error
