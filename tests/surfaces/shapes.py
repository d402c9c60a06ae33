"""Faults of known shape and throw."""

import numpy as np
from support import layers, noise, placed

SHAPE = (112, 120, 88)
I, J, K = np.indices(SHAPE, sparse=True)  # noqa: E741


def plane(row, col, turn, lean):
    """Traces to the far side. `turn` is the normal's angle from the crossline axis."""
    cos, sin = np.cos(np.radians(turn)), np.sin(np.radians(turn))
    return lambda i, j, k: (j - col) * cos + (i - row) * sin - lean * (k - 44)


def as_survey(values):
    data = placed(np.float32(values))
    return data.assign_coords(
        inline=100 + I.ravel(), crossline=J.ravel(), time=1000 + 4.0 * K.ravel()
    )


def seismic(faults, throws, seed=0):
    shift = (
        0.06 * I - 0.04 * J + sum(t * (f(I, J, K) > 0) for f, t in zip(faults, throws, strict=True))
    )
    clean = layers(K - shift)
    return as_survey(clean / clean.std() + 0.5 * noise(SHAPE, seed))


def ridges(*faults):
    peaks = [np.exp(-0.5 * (np.broadcast_to(f(I, J, K), SHAPE) / 1.2) ** 2) for f in faults]
    return as_survey(np.max(peaks, axis=0)).rename("fault_probability")


def distances(fault, truth):
    return np.abs(truth(*((fault.lines - (100, 0, 1000)) / (1, 1, 4)).T))


def matched(found, truths):
    """Each surface's true fault, on which nine tenths of its points must lie."""
    shares = np.array([[np.mean(distances(f, truth) < 2) for truth in truths] for f in found])
    assert (shares.max(axis=1) >= 0.9).all(), shares
    assert set(shares.argmax(axis=1)) == set(range(len(truths))), shares
    return shares.argmax(axis=1)
