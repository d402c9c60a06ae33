"""Finds the samples that hold no signal. Samples are the last axis."""

import numpy as np

from pcdask._kernels.jit import jit

# A mute or a padding is a run of equal samples, whatever their value. Clipped peaks and quiet
# 8-bit data have such runs too, so inside a trace it must outlast half of the longest period.
_SHORTEST_RUN = 16
REACH = _SHORTEST_RUN - 1


def muted(cube: np.ndarray) -> np.ndarray:
    """True in mutes and in padding."""
    return _runs(cube, _SHORTEST_RUN, doubtful=False)


def is_live(cube: np.ndarray, step: int = 1) -> np.ndarray:
    """False on no-data and wherever there may be a mute, since its end would pass for a fault.

    The data are sampled `step` times too finely.
    """
    return np.isfinite(cube) & ~_runs(cube, _SHORTEST_RUN * step, doubtful=True)


def _runs(cube: np.ndarray, shortest: int, doubtful: bool) -> np.ndarray:
    traces = np.ascontiguousarray(cube, np.float32).reshape(-1, cube.shape[-1])
    found = np.zeros(traces.shape, bool)
    _mark_runs(traces, shortest, doubtful, found)
    return found.reshape(cube.shape)


@jit
def _mark_runs(traces: np.ndarray, shortest: int, doubtful: bool, found: np.ndarray) -> None:
    """A run of three zeros at an end of the trace is a mute too.

    A short run is `doubtful` if it is of zeros or at an end, but not both.
    """
    samples = traces.shape[1]
    for index in range(len(traces)):
        trace = traces[index]
        triples = 0
        for k in range(samples - 2):  # most traces have none, and this loop vectorises
            triples += (trace[k] == trace[k + 1]) & (trace[k] == trace[k + 2])
        start = 0 if triples else samples
        while start < samples - 2:
            value = trace[start]
            stop = start + 1
            # One test for both, since coarse samples often have a twin, but seldom two.
            if (trace[start + 1] == value) & (trace[start + 2] == value):
                while stop < samples and trace[stop] == value:
                    stop += 1
                is_zero = value == 0
                is_at_end = start == 0 or stop == samples
                is_plain = (is_zero or is_at_end) if doubtful else (is_zero and is_at_end)
                if np.isfinite(value) and (is_plain or stop - start >= shortest):
                    found[index, start:stop] = True
            start = stop
