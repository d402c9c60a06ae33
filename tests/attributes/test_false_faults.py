"""What is no fault, though it breaks the layers: seabeds, mutes, seams, bad lines and swell."""

import numpy as np
import pytest
import xarray as xr
from scipy import signal
from support import DIMS, layers, noise

import pcdask
from benchmarks.faults import quiet

DETECTORS = pytest.mark.parametrize("detect", [pcdask.fault_probability, pcdask.fault_likelihood])
VIEWS = pytest.mark.parametrize("view", [np.s_[:], 17], ids=["cube", "section"])
SHAPE = (36, 64, 88)
Y, X, Z = np.indices(SHAPE)
SLOPE = np.clip(0.9 * X - 0.5 * Y + 12, 14, 52)
BEYOND = X + 0.7 * Y > 48


def rock(shift=0):
    """With an RMS of 1."""
    return layers(Z - 0.06 * X + 0.03 * Y + shift) / 6**0.5 + 0.06 * noise(SHAPE)


def water():
    values = signal.filtfilt(*signal.butter(3, (0.12, 0.35), "band"), noise(SHAPE, 1))
    return values / values.std()


def found_in(detect, values):
    return detect(xr.DataArray(values.astype("f4"), dims=DIMS[-values.ndim :])).values


@VIEWS
@pytest.mark.parametrize(
    ("detect", "most"), [(pcdask.fault_probability, 0.005), (pcdask.fault_likelihood, 0.02)]
)
def test_a_sloping_seabed(detect, most, view):
    phase = (np.pi * (Z - SLOPE) / 9) ** 2
    values = np.where(Z < SLOPE, 0.01 * water(), rock()) + 2.5 * (1 - 2 * phase) * np.exp(-phase)
    assert np.mean(found_in(detect, values[view]) > 0.5) < most


@DETECTORS
@VIEWS
@pytest.mark.parametrize("level", [1e-7, 1e-3, 0.03])
def test_quiet_water(detect, view, level):
    values = np.where(Z < 44, level * water(), rock())
    assert np.mean(found_in(detect, values[view]) > 0.5) < 0.005


@DETECTORS
@VIEWS
@pytest.mark.parametrize("filler", [0.41, -999.25, 1e30])
def test_a_constant_is_no_data_whatever_its_value(detect, view, filler):
    dead = ((Z < SLOPE) | BEYOND)[view]
    found = found_in(detect, np.where(dead, filler, rock()[view]))
    np.testing.assert_array_equal(found, found_in(detect, np.where(dead, 0, rock()[view])))
    assert not found[dead].any()
    assert found.max() < 0.5


@DETECTORS
@VIEWS
@pytest.mark.parametrize("gain", [0.2, 3])
def test_a_step_in_gain(detect, view, gain):
    found = found_in(detect, (rock() * np.where(BEYOND, gain, 1))[view])
    assert np.mean(found > 0.5) < 0.005  # a crest along the step would fill 0.03


@DETECTORS
@VIEWS
def test_clipped_peaks_are_not_taken_for_a_mute(detect, view):
    across = X - 32 - 0.2 * (Z - 44)
    found = found_in(detect, rock(3 * (across > 0)).clip(-0.7, 0.7)[view])
    assert np.quantile(found[np.abs(across[view]) < 0.5], 0.15) > 0.5


@pytest.mark.parametrize("turned", [False, True], ids=["crossline", "inline"])
def test_a_seam_has_one_shift_and_a_fault_along_the_lines_has_not(turned):
    def on_the_line(shift):
        values = rock(shift * (X >= 30))
        found = found_in(pcdask.fault_probability, values.swapaxes(0, 1) if turned else values)
        return (found.swapaxes(0, 1) if turned else found)[:, 29:31].max(axis=1)

    assert np.mean(on_the_line(5 + 8 * Z / 88) > 0.5) > 0.5
    assert np.mean(on_the_line(0.7) > 0.5) < 0.05


def assert_has_no_fault(values):
    found = pcdask.fault_probability(xr.DataArray(values.astype("f4"), dims=DIMS[-values.ndim :]))
    assert (found > 0.5).mean() < 0.002  # one crest through it would fill 0.03


@pytest.mark.parametrize(
    ("view", "degrees"), [(np.s_[:], 60), (np.s_[:], 90), (np.s_[:], 180), (17, 90), (17, 180)]
)
def test_a_seam_between_surveys_of_another_phase(view, degrees):
    turned = (signal.hilbert(rock()) * np.exp(1j * np.radians(degrees))).real
    assert_has_no_fault(np.where(X < 30, rock(), turned)[view])


@pytest.mark.parametrize(
    ("is_bad", "view"),
    [(Y == 12, np.s_[:]), (X == 31, np.s_[:]), (X == 31, 17)],
    ids=["inline", "crossline", "trace"],
)
@pytest.mark.parametrize("kind", ["reversed", "noisy"])
def test_a_bad_line(is_bad, view, kind):
    bad = {"reversed": -rock(), "noisy": rock() + 3 * noise(SHAPE, 2)}[kind]
    assert_has_no_fault(np.where(is_bad, bad, rock())[view])


@VIEWS
def test_swell(view):
    assert_has_no_fault(rock(2.5 * np.sin(2 * np.pi * X / 12) + np.sin(2 * np.pi * X / 7))[view])


@pytest.mark.parametrize("lines", [(), (12,)], ids=["section", "cube"])
def test_the_silence_above_a_first_arrival(lines):
    x, z = np.indices((*lines, 160, 260))[-2:]
    below = z - np.hypot(190, 1.2 * (x - 80))
    phase = (np.pi * below / 14) ** 2
    ringing = 1e-4 * np.exp(-np.abs(below) / 60) * np.cos(2 * np.pi * below / 70)
    found = found_in(pcdask.fault_probability, (1 - 2 * phase) * np.exp(-phase) + ringing)
    assert np.mean(found[below < -40] > 0.5) < 0.002


@pytest.mark.slow
def test_real_quiet_rock_is_left_alone_and_real_faults_are_not(shared):
    def detect(values):
        return found_in(pcdask.fault_probability, values)

    flagged, labels = quiet.on_f3(shared, np.load(shared / "f3/f3.npz")["cube"], detect)
    assert flagged < 0.015
    assert labels > 0.55
    _, picks, cover = quiet.on_gullfaks(shared, detect)
    assert cover < 0.04
    assert picks > 0.55
