"""Complex-trace attributes, which need whole traces."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from pcdask._engine.definition import Attribute, Block, Footprint, Output, Results
from pcdask._engine.lazy import apply
from pcdask._kernels import analytic
from pcdask._parameters import NUMBER, Parameter


def _attribute(
    name: str,
    output: Output,
    formula: Callable[[np.ndarray, np.ndarray, Block], np.ndarray],
    *parameters: Parameter,
) -> Attribute:
    def per_block(block: Block) -> Results:
        result = formula(*analytic.analytic(block.values), block)
        result[~np.isfinite(block.values)] = np.nan
        return {name: result[block.core]}

    footprint = Footprint(25, whole=(2,), block_bytes=24)
    return Attribute(
        name, {name: output}, parameters, lambda *_: footprint, per_block, vertical=True
    )


def _frequency(real: np.ndarray, quadrature: np.ndarray, block: Block) -> np.ndarray:
    interval = block.geometry.interval / (1000 if block.geometry.vertical_units == "ms" else 1)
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
)


def quadrature(data: xr.DataArray) -> xr.DataArray:
    """The Hilbert transform H(s) of each trace s. Crop in time afterwards, not before."""
    return apply(QUADRATURE, data, {}).quadrature


def envelope(data: xr.DataArray) -> xr.DataArray:
    """|s + i H(s)| of each trace."""
    return apply(ENVELOPE, data, {}).envelope


def instantaneous_phase(data: xr.DataArray) -> xr.DataArray:
    """The angle of s + i H(s), from -pi to pi."""
    return apply(PHASE, data, {}).instantaneous_phase


def instantaneous_frequency(data: xr.DataArray) -> xr.DataArray:
    """The rate of change of the phase: in Hz, or in cycles per depth unit or sample."""
    return apply(FREQUENCY, data, {}).instantaneous_frequency


def phase_rotation(data: xr.DataArray, *, angle: float = 90.0) -> xr.DataArray:
    """s cos(angle) + H(s) sin(angle), with `angle` in degrees."""
    return apply(ROTATION, data, {"angle": angle}).phase_rotation


def phase_error(data: xr.DataArray) -> xr.DataArray:
    """At envelope peaks, radians from the phase to the nearer of 0 and pi; NaN elsewhere."""
    return apply(ERROR, data, {}).phase_error
