"""How far a survey is turned from zero phase."""

import warnings
from collections.abc import Sequence
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from pcdask._errors import PcdaskError, PcdaskWarning
from pcdask._kernels import analytic
from pcdask._parameters import RANGE, number
from pcdask._survey.arrays import take_array

_EDGES = np.linspace(-90, 90, 91)
# Thin beds alone give about 0.3, and then the estimate changes by any angle from window to window.
_LEAST_CONCENTRATION = 0.4
_RAYLEIGH = 2.3  # peaks x concentration^2, which random phases reach one time in ten


def _is_agreed(peaks: Any, concentration: Any) -> Any:
    return (concentration >= _LEAST_CONCENTRATION) & (peaks * concentration**2 >= _RAYLEIGH)


def why_no_estimate(estimate: xr.Dataset) -> str:
    """Of a computed result of `residual_phase`. It is empty if there is an estimate."""
    peaks = int(estimate.histogram.sum())
    concentration = float(estimate.concentration)
    if not peaks:
        return "There are no envelope peaks to measure. Choose a wider window, with live traces."
    if _is_agreed(peaks, concentration):
        return ""
    if concentration >= _LEAST_CONCENTRATION:
        return f"There are too few envelope peaks ({peaks}) to rule out chance. Use more traces."
    return (
        f"The phases of the {peaks} peaks do not agree: their concentration is "
        f"{concentration:.2f}, and an estimate needs {_LEAST_CONCENTRATION}. Choose a window "
        "around one strong reflection, such as the seabed."
    )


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

    It is half the angle of the mean of exp(2 i phase) over the peaks. This estimate is pcdask's
    own; Purves (2014) only draws the error at each peak, which is `phase_error`.

    Parameters
    ----------
    data
        Amplitude with whole traces. Dask in gives Dask out.
    window
        The first and last time or depth at which to use peaks. Mutes have none.
    strength
        Use peaks of at least this fraction of their trace's strongest in the window.

    Returns
    -------
    xarray.Dataset
        ``residual_phase``, -90 to 90 degrees, which ``phase_rotation(data, angle=-it)`` undoes;
        ``concentration``, from 0 (the peaks disagree) to 1; and ``histogram``, the count of
        peaks over ``angle``. Polarity cannot be told from the data. The estimate is NaN if the
        concentration is under 0.4, or if the peaks are so few that chance could give it.

    Examples
    --------
    >>> import numpy as np, pcdask, xarray as xr
    >>> time = 4.0 * np.arange(200)  # ms
    >>> trace = xr.DataArray(3 * np.cos(2 * np.pi * 0.025 * time), {"time": time})  # 25 Hz
    >>> pulse = trace * np.exp(-(((time - 400) / 40) ** 2))
    >>> section = pcdask.phase_rotation(pulse.expand_dims(trace=5), angle=35)
    >>> round(float(pcdask.residual_phase(section).residual_phase))
    35
    """
    ordered = take_array(data, section=True).data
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
    tally = dask.delayed(_tally, pure=True)
    span = slice(inside[0], inside[-1] + 1)
    parts = [
        da.from_delayed(tally(tile, span, strength), (len(_EDGES) + 1,), float)
        for tile in tiles.to_delayed().ravel()
    ]
    total = da.stack(parts).sum(axis=0)
    counts = total[:-2]
    cos = total[-2]
    sin = total[-1]
    peaks = da.where(counts.sum() > 0, counts.sum(), np.nan)
    concentration = da.hypot(cos, sin) / peaks
    angle = da.where(_is_agreed(peaks, concentration), da.degrees(da.arctan2(sin, cos)) / 2, np.nan)
    result = xr.Dataset(
        {
            "residual_phase": ((), angle, {"units": "degrees"}),
            "concentration": ((), concentration),
            "histogram": ("angle", counts.astype(np.int64)),
        },
        {"angle": ("angle", (_EDGES[1:] + _EDGES[:-1]) / 2, {"units": "degrees"})},
    )
    if isinstance(ordered.data, da.Array):
        return result
    result = result.compute()
    if reason := why_no_estimate(result):
        warnings.warn(f"The residual phase has no estimate. {reason}", PcdaskWarning, stacklevel=2)
    return result
