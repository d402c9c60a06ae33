"""`fault_probability` on faults of many periods, on fine bins, and with `large_only`."""

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage
from support import DIMS, layers, noise

import pcdask

SHAPES = pytest.mark.parametrize("shape", [(40, 112, 96), (1, 200, 200)], ids=["cube", "section"])


def probability(values, **options):
    data = xr.DataArray(values.astype("f4"), dims=DIMS)
    return pcdask.fault_probability(data, **options).values


def across_a_plane(shape, crossline, lean):
    y, x, z = np.indices(shape)
    return x - crossline - 0.3 * (y - shape[0] / 2) - lean * (z - shape[2] / 2)


def rock(depth):
    return layers(depth) / 6**0.5


def crests(found):
    return (found > 0.5) & (found == ndimage.maximum_filter1d(found, 3, axis=1))


@SHAPES
@pytest.mark.parametrize("large_only", [False, True])
def test_a_wide_dim_fault_is_one_thin_crest(shape, large_only):
    across = across_a_plane(shape, shape[1] / 2, 0.35)
    z = np.indices(shape)[2]
    values = rock(z - (24 + 0.05 * z) * (across > 0))
    values = ndimage.uniform_filter1d(values, 7, axis=1) * (1 - 0.7 * np.exp(-((across / 5) ** 2)))
    values += 0.3 * ndimage.gaussian_filter(noise(shape), (0, 1, 1))
    found = probability(values, large_only=large_only)
    assert (crests(found) & (np.abs(across) < 3)).any(axis=1).mean() > 0.85
    assert np.mean(crests(found).sum(axis=1) > 1) < 0.05
    assert np.median((found > 0.5).sum(axis=1)) <= 7


@pytest.mark.parametrize("shape", [(24, 40, 64), (1, 80, 128)], ids=["cube", "section"])
@pytest.mark.parametrize("times", [2, 3])
def test_finer_bins_find_the_same_fault(shape, times):
    across = across_a_plane(shape, shape[1] / 2, 0.2)
    values = rock(np.indices(shape)[2] + 3 * np.tanh(across / 0.3) / 2) + 0.2 * noise(shape)
    factors = np.array([times if shape[0] > 1 else 1, times, 1])
    finer = ndimage.affine_transform(values, 1 / factors, 0, factors * shape, mode="nearest")
    found = probability(finer)[:: factors[0], ::times]
    assert ((found > 0.5) & (np.abs(across) < 1.5)).any(axis=1).mean() > 0.9
    assert np.mean(found[np.abs(across) > 3] > 0.5) < 0.002


@SHAPES
def test_large_only_leaves_out_the_small_faults(shape):
    large = across_a_plane(shape, 0.3 * shape[1], 0.2)
    small = across_a_plane(shape, 0.7 * shape[1], 0.2)
    values = rock(np.indices(shape)[2] - 27 * (large > 0) - (small > 0)) + 0.15 * noise(shape)

    def share(found, across):
        return np.mean(found[np.abs(across) < 0.5] > 0.5)

    every = probability(values)
    assert share(every, large) > 0.9
    assert share(every, small) > 0.8
    only = probability(values, large_only=True)
    assert share(only, large) > 0.8
    assert share(only, small) < 0.05


def test_a_large_only_that_is_no_flag_is_refused():
    with pytest.raises(pcdask.PcdaskError, match=r"large_only.*true or false"):
        probability(noise((9, 9, 9)), large_only="big")
