"""A mute is quiet in every attribute, and its outline is no edge."""

import numpy as np
import pytest
import xarray as xr
from support import DIMS, layers, noise

import pcdask

Y, X, Z = np.indices((40, 44, 80))
MUTE = (np.where(X > 20, 44, 18) + Y // 20) > Z  # a cliff, down the middle
SIGNAL = layers(Z + 0.2 * X) + 0.25 * noise(Z.shape)
CLIFF = np.s_[4:-4, 18:21, 28:40]

OF_AMPLITUDE = {
    "quadrature": 0,
    "envelope": 0,
    "instantaneous_phase": 0,
    "instantaneous_frequency": 0,
    "phase_rotation": 0,
    "phase_error": np.nan,
    "coherence": 1,
    "structure_smoothing": 0,
    "destripe": 0,
    "dip": 0,
    "curvature": 0,
}


def compute(name, values, **options):
    found = getattr(pcdask, name)(xr.DataArray(values, dims=DIMS), **options)
    return (next(iter(found.values())) if isinstance(found, xr.Dataset) else found).values


@pytest.mark.parametrize("fill", [0, 9])
@pytest.mark.parametrize("name", OF_AMPLITUDE)
def test_a_mute_of_any_value_is_no_data_and_then_quiet(name, fill):
    right = np.where(MUTE, OF_AMPLITUDE[name], compute(name, np.where(MUTE, np.nan, SIGNAL)))
    np.testing.assert_array_equal(compute(name, np.where(MUTE, fill, SIGNAL)), right)


@pytest.mark.parametrize(
    ("name", "source"),
    [
        ("horizontal_gradient", "amplitude"),
        ("pc", "amplitude"),
        ("monogenic_pc", "amplitude"),
        pytest.param("monogenic_pc_3d", "envelope", marks=pytest.mark.slow),
        ("fusion", "coherence"),
        ("pc", "coherence"),
        ("canny", "coherence"),
        ("coherence_gradient", "coherence"),
    ],
)
def test_a_mutes_outline_is_no_edge(name, source):
    def chain(values):
        return compute(name, values if source == "amplitude" else compute(source, values))

    found = chain(np.where(MUTE, 0, SIGNAL))
    assert not found[MUTE].any()
    right = chain(np.where(MUTE, np.nan, SIGNAL))
    np.testing.assert_allclose(found[CLIFF], right[CLIFF], atol=1e-5)


def test_clipped_peaks_and_quiet_samples_are_no_mutes():
    trace = np.sin(np.arange(400) / 4 + 1).clip(-0.7, 0.7)  # level for six samples at a time
    trace[200:204] = 0
    assert pcdask.envelope(xr.DataArray(trace, dims="time")).all()
