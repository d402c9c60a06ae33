"""The throw at points on a fault, from how the layers on its two sides line up."""

import math

import numpy as np

from pcdask._kernels.jit import inline, jit

_NEAR, _FAR = 3.0, 6.0  # traces from the fault: clear of its blur, and still the same layers
_WINDOW, _LAGS, _DIP_LAGS = 12, 16, 4  # samples, each way
_DRIFT = 7.0  # traces that a leaning fault is followed sideways
REACH = (16, 16, _WINDOW + _LAGS + 1)  # how far from a point its traces are read
_LENGTH = 2 * (_WINDOW + _LAGS) + 1  # samples in a trace that is compared
_LAG_PENALTY = 0.012  # of correlation, for each sample of lag: 0.1 for a usual period


@inline
def _beside(
    cube: np.ndarray,
    at: np.ndarray,
    part: np.ndarray,
    normal: np.ndarray,
    away: float,
    trace: np.ndarray,
) -> None:
    """The mean of three traces that run down beside the fault; 0 where there is no data."""
    level = math.hypot(normal[0], normal[1])
    x, y, lean = normal[0] / level, normal[1] / level, -normal[2] / level
    for n in range(_LENGTH):
        down = n - _WINDOW - _LAGS
        k, drift = at[2] + down, lean * down
        trace[n] = 0
        for along in range(-1, 2 if abs(drift) <= _DRIFT and 0 <= k < cube.shape[2] else -1):
            i = at[0] + math.floor(part[0] + (away + drift) * x - along * y + 0.5)
            j = at[1] + math.floor(part[1] + (away + drift) * y + along * x + 0.5)
            if 0 <= i < cube.shape[0] and 0 <= j < cube.shape[1] and np.isfinite(cube[i, j, k]):
                trace[n] += cube[i, j, k]


@inline
def _best_lag(a: np.ndarray, b: np.ndarray, lags: int, curve: np.ndarray) -> tuple[float, float]:
    """How far down `b` lies from `a`, and their correlation then. The window stays centred."""
    best = 0
    for index in range(2 * lags + 1):
        lag, both, first, second = index - lags, 0.0, 0.0, 0.0
        for n in range(_LAGS - lag // 2, _LAGS - lag // 2 + 2 * _WINDOW + 1):
            both, first, second = (
                both + a[n] * b[n + lag],
                first + a[n] ** 2,
                second + b[n + lag] ** 2,
            )
        curve[index] = both / math.sqrt(first * second) if first * second > 0 else 0.0
        # Of two cycles that match about as well, the nearer is the likelier.
        if curve[index] - _LAG_PENALTY * abs(lag) > curve[best] - _LAG_PENALTY * abs(best - lags):
            best = index
    if best == 0 or best == 2 * lags or curve[best] <= 0:
        return 0.0, 0.0
    bend = 2 * curve[best] - curve[best - 1] - curve[best + 1]
    shift = 0.5 * (curve[best + 1] - curve[best - 1]) / bend if bend > 0 else 0.0
    return best - lags + min(max(shift, -0.5), 0.5), curve[best]


@jit
def throws(cube: np.ndarray, at: np.ndarray, part: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Rows of: samples by which the side that the normal points to is lower, and a correlation.

    A point is the sample `at` plus the lateral fraction `part`. The layers' own dip is taken out.
    """
    found, traces, curve = np.zeros((len(at), 2)), np.empty((4, _LENGTH)), np.empty(2 * _LAGS + 1)
    for p in range(len(at)):
        for side, away in enumerate((-_FAR, -_NEAR, _NEAR, _FAR)):
            _beside(cube, at[p], part[p], normals[p], away, traces[side])
        behind, _ = _best_lag(traces[0], traces[1], _DIP_LAGS, curve)
        ahead, _ = _best_lag(traces[2], traces[3], _DIP_LAGS, curve)
        across, found[p, 1] = _best_lag(traces[1], traces[2], _LAGS, curve)
        found[p, 0] = across - (behind + ahead) * _NEAR / (_FAR - _NEAR)
    return found
