"""Complex-trace attributes, which need whole traces."""

from collections.abc import Callable, Sequence

import dask
import dask.array as da
import numpy as np
import xarray as xr

from pcdask._arrays import checked
from pcdask._attributes.lazy import apply
from pcdask._attributes.model import Attribute, Block, Footprint, Output, Results
from pcdask._errors import PcdaskError
from pcdask._kernels import analytic
from pcdask._parameters import NUMBER, RANGE, Parameter, number

_EDGES = np.linspace(-90, 90, 91)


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
    interval = block.setting.interval / (1000 if block.setting.vertical_units == "ms" else 1)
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


def _tally(traces: np.ndarray, window: slice, strength: float) -> np.ndarray:
    """The histogram's counts, then the sums of the doubled angles' cosines and sines."""
    angles = analytic.peak_rotations(np.asarray(traces, np.float32), window, strength).astype(float)
    doubled = np.radians(2 * angles)
    return np.append(
        np.histogram(angles, _EDGES)[0], [np.cos(doubled).sum(), np.sin(doubled).sum()]
    )


def residual_phase(
    data: xr.DataArray, *, window: Sequence[float] | None = None, strength: float = 0.7
) -> xr.Dataset:
    """Estimate how far the data are turned from zero phase, from strong envelope peaks.

    Parameters
    ----------
    data
        Amplitude with whole traces. Dask in gives Dask out.
    window
        The first and last time or depth at which to use peaks.
    strength
        Use peaks of at least this fraction of their trace's strongest in the window.

    Returns
    -------
    xarray.Dataset
        ``residual_phase``, -90 to 90 degrees, which ``phase_rotation(data, angle=-it)`` undoes;
        ``concentration``, from 0 (the peaks disagree) to 1; and ``histogram``, the count of
        peaks over ``angle``. Polarity cannot be told from the data.
    """
    ordered, _ = checked(data, section=True)
    strength = number(0, 1).read("strength", strength)
    axis = ordered[ordered.dims[-1]].values
    low, high = RANGE.read("window", window) if window is not None else (None, None)
    inside = np.flatnonzero(
        (axis >= (-np.inf if low is None else low)) & (axis <= (np.inf if high is None else high))
    )
    if not inside.size:
        raise PcdaskError(
            f"The window holds no samples. Choose one within {axis.min():g} to {axis.max():g}."
        )
    tiles = da.asarray(ordered.data).rechunk(
        (*[128 if ordered.ndim == 3 else 4096] * (ordered.ndim - 1), -1)
    )
    tally, span = dask.delayed(_tally, pure=True), slice(inside[0], inside[-1] + 1)
    parts = [
        da.from_delayed(tally(tile, span, strength), (len(_EDGES) + 1,), float)
        for tile in tiles.to_delayed().ravel()
    ]
    total = da.stack(parts).sum(axis=0)
    counts, cos, sin = total[:-2], total[-2], total[-1]
    peaks = da.where(counts.sum() > 0, counts.sum(), np.nan)
    result = xr.Dataset(
        {
            "residual_phase": (
                (),
                da.degrees(da.arctan2(sin, cos)) / 2 + 0 * peaks,
                {"units": "degrees"},
            ),
            "concentration": ((), da.hypot(cos, sin) / peaks),
            "histogram": ("angle", counts.astype(np.int64)),
        },
        {"angle": ("angle", (_EDGES[1:] + _EDGES[:-1]) / 2, {"units": "degrees"})},
    )
    return result if isinstance(ordered.data, da.Array) else result.compute()
