"""How far a survey is turned from zero phase."""

import math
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
_PATCH_TRACES, _WINDOW_SAMPLES = 16, 40  # the least that a trend is measured over
_MOST_PARTS = 24  # along each axis of a trend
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


def _sums(angles: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    """For each group: its peaks, and the sums of their doubled angles' cosines and sines."""
    doubled = np.radians(2 * angles.astype(float))
    parts = (np.ones_like(doubled), np.cos(doubled), np.sin(doubled))
    return np.column_stack([np.bincount(groups, part, count) for part in parts])


def _tally(
    traces: np.ndarray, patches: np.ndarray, count: int, windows: Sequence[slice], strength: float
) -> np.ndarray:
    """The histogram of the first window, its `_sums` by patch, and then those of each other."""
    found = analytic.peak_rotations(np.asarray(traces, np.float32), windows, strength)
    trace, angles = next(found)
    sums = [_sums(angles, patches.ravel()[trace], count)]
    sums += [_sums(each, np.zeros(len(each), int), 1) for _, each in found]
    return np.append(np.histogram(angles, _EDGES)[0], np.concatenate(sums))


def _estimate(sums: da.Array) -> tuple[da.Array, da.Array]:
    """The residual phase and the concentration, from `_sums`."""
    peaks, cos, sin = (sums[..., n] for n in range(3))
    concentration = da.hypot(cos, sin) / da.where(peaks > 0, peaks, np.nan)
    angle = da.degrees(da.arctan2(sin, cos)) / 2
    return da.where(_is_agreed(peaks, concentration), angle, np.nan), concentration


def _parts(indices: np.ndarray, shortest: int) -> list[np.ndarray]:
    return np.array_split(indices, int(np.clip(len(indices) // shortest, 1, _MOST_PARTS)))


def residual_phase(
    data: xr.DataArray,
    *,
    window: Sequence[float] | None = None,
    strength: float = 0.7,
    trends: bool = False,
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
    trends
        Also give ``phase_by_z``, in windows down the trace, and ``phase_by_place``, in patches of
        the survey. A change in either shows a seam, or a phase that drifts with depth.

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
    *lateral, vertical = ordered.dims
    groups = {dim: _parts(np.arange(ordered.sizes[dim]), _PATCH_TRACES) for dim in lateral}
    shape = [len(parts) for parts in groups.values()]
    patches = da.zeros(tiles.shape[:-1], chunks=tiles.chunks[:-1], dtype=int)
    for n, parts in enumerate(groups.values()):
        own = np.repeat(np.arange(len(parts)), list(map(len, parts)))
        patches = patches * len(parts) + own.reshape(-1, *[1] * (len(lateral) - 1 - n))
    groups[vertical] = _parts(inside, _WINDOW_SAMPLES) if trends else []
    windows = [slice(each[0], each[-1] + 1) for each in (inside, *groups[vertical])]
    count = math.prod(shape)
    size = len(_EDGES) - 1 + 3 * (count + len(windows) - 1)
    tally = dask.delayed(_tally, pure=True)
    pairs = zip(tiles.to_delayed().ravel(), patches.to_delayed().ravel(), strict=True)
    tallies = (tally(*pair, count, windows, strength) for pair in pairs)
    total = da.stack([da.from_delayed(each, (size,), float) for each in tallies]).sum(axis=0)
    sums = total[len(_EDGES) - 1 :].reshape(-1, 3)
    angle, concentration = _estimate(sums[:count].sum(axis=0))
    degrees = {"units": "degrees"}
    result = xr.Dataset(
        {
            "residual_phase": ((), angle, degrees),
            "concentration": ((), concentration),
            "histogram": ("angle", total[: len(_EDGES) - 1].astype(np.int64)),
        },
        {"angle": ("angle", (_EDGES[1:] + _EDGES[:-1]) / 2, degrees)},
    )
    if trends:
        for dim, parts in groups.items():
            middles = [ordered[dim].values[part].mean() for part in parts]
            result.coords[dim] = dim, middles, ordered[dim].attrs
        result["phase_by_z"] = vertical, _estimate(sums[count:])[0], degrees
        result["phase_by_place"] = lateral, _estimate(sums[:count])[0].reshape(shape), degrees
    if isinstance(ordered.data, da.Array):
        return result
    result = result.compute()
    if reason := why_no_estimate(result):
        warnings.warn(f"The residual phase has no estimate. {reason}", PcdaskWarning, stacklevel=2)
    return result
