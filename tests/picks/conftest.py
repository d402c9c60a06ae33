import numpy as np
import pytest
from picks.scene import SHAPE, across
from support import layers, noise, placed


@pytest.fixture(scope="session")
def amplitude():
    """Two large faults and two small ones, on a turned grid."""
    throws = {"A": 14, "B": -12, "a": 1.6, "b": -1.4}
    shift = sum(throw * (across(name) > 0) for name, throw in throws.items())
    values = layers(np.indices(SHAPE)[2] - shift) / 6**0.5 + 0.2 * noise(SHAPE)
    rows, cols, samples = map(np.arange, SHAPE)
    time = ("time", 1000.0 + 4 * samples, {"units": "ms"})
    data = placed(values.astype("f4")).rename("amplitude")
    return data.assign_coords(inline=100 + rows, crossline=300 + cols, time=time)


@pytest.fixture(scope="session")
def ridges(amplitude):
    """A perfect result."""
    values = np.max([np.exp(-(across(name) ** 2) / 2) for name in "ABab"], axis=0)
    return amplitude.copy(data=values.astype("f4")).rename("fault_probability")
