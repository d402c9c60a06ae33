"""Finds the samples that hold no signal. Samples are the last axis."""

import numpy as np

from pcdask._kernels.jit import jit

# A mute or a padding is a run of equal samples, whatever their value. Clipped peaks and quiet
# 8-bit data have such runs too, so inside a trace it must outlast half of the longest period.
_SHORTEST_RUN = 16
_SHORTEST_PLAIN_RUN = 3  # of zeros, or at an end of the trace
REACH = _SHORTEST_RUN - 1


def is_live(cube: np.ndarray, step: int = 1) -> np.ndarray:
    """False on no-data, in mutes and in padding. The data are sampled `step` times too finely."""
    traces = np.ascontiguousarray(cube, np.float32).reshape(-1, cube.shape[-1])
    live = np.isfinite(traces)
    _clear_runs(traces, _SHORTEST_RUN * step, live)
    return live.reshape(cube.shape)


@jit
def _clear_runs(traces: np.ndarray, shortest: int, live: np.ndarray) -> None:
    samples = traces.shape[1]
    for index in range(len(traces)):
        trace = traces[index]
        triples = 0
        for k in range(samples - 2):  # most traces have none, and this loop vectorises
            triples += (trace[k] == trace[k + 1]) & (trace[k] == trace[k + 2])
        start = 0
        for stop in range(1, samples + 1 if triples else 0):
            if stop < samples and trace[stop] == trace[start]:
                continue
            if stop - start >= _SHORTEST_PLAIN_RUN:
                is_plain = trace[start] == 0 or start == 0 or stop == samples
                if is_plain or stop - start >= shortest:
                    live[index, start:stop] = False
            start = stop
