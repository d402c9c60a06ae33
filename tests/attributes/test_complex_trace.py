import json

import numpy as np
import pytest
import segyio
import xarray as xr
from scipy import ndimage, signal
from support import DIMS, angle_between, noise, write_cube

import pcdask

TRACE_ATTRIBUTES = [
    "quadrature",
    "envelope",
    "instantaneous_phase",
    "instantaneous_frequency",
    "phase_rotation",
    "phase_error",
]


def section(values):
    return xr.DataArray(
        values,
        {"time": ("time", 4.0 * np.arange(values.shape[1]), {"units": "ms"})},
        ("trace", "time"),
    )


@pytest.mark.parametrize("length", [2, 3, 250, 251, 1501])
def test_agrees_with_scipy(length):
    values = 1000 * noise((5, length)) + 300
    right, data = signal.hilbert(values.astype(float)), section(values)
    tolerance = 1e-5 * np.abs(values).max()
    np.testing.assert_allclose(pcdask.quadrature(data), right.imag, atol=tolerance)
    np.testing.assert_allclose(
        pcdask.envelope(data) * np.exp(1j * pcdask.instantaneous_phase(data)), right, atol=tolerance
    )
    np.testing.assert_array_equal(pcdask.phase_rotation(data, angle=90), pcdask.quadrature(data))
    np.testing.assert_array_equal(pcdask.phase_rotation(data, angle=180), -values)


@pytest.mark.parametrize("hertz", [10, 30, 100])
def test_frequency_of_a_tone(hertz):
    tone = section(np.cos(2 * np.pi * hertz * 0.004 * np.arange(250) + np.arange(3)[:, None]))
    found = pcdask.instantaneous_frequency(tone)
    np.testing.assert_allclose(found, hertz, atol=1e-2)
    assert found.units == "Hz"


@pytest.mark.parametrize("angle", [35, -35, 0, 80])
@pytest.mark.parametrize("lazy", [False, True])
def test_residual_phase_of_a_turned_synthetic(angle, lazy):
    rng = np.random.default_rng(0)
    lags = np.arange(500)[:, None, None] - rng.uniform(
        20, 480, (200, 14)
    )  # reflections off the samples
    argument = (np.pi * 30 * 0.004 * lags) ** 2
    zero_phase = (
        ((1 - 2 * argument) * np.exp(-argument) * rng.standard_normal((200, 14))).sum(axis=2).T
    )
    turned = section(
        (signal.hilbert(zero_phase) * np.exp(-1j * np.radians(angle))).real
        + 0.02 * noise((200, 500))
    )
    estimate = pcdask.residual_phase(
        turned.chunk(time=100) if lazy else turned, window=(100, 1900)
    ).compute()
    assert angle_between(estimate.residual_phase, angle) < 3
    assert angle_between(estimate.histogram.idxmax(), angle) < 6
    assert (
        abs(pcdask.residual_phase(pcdask.phase_rotation(turned, angle=-angle)).residual_phase) < 3
    )


@pytest.mark.slow
@pytest.mark.windows
@pytest.mark.parametrize("source", ["survey", "store"])
def test_a_time_crop_changes_nothing_in_a_mixed_run(request, source, survey, tmp_path):
    select = {"time": (1040, 1100), "crossline": (310, 380)}
    names = [*TRACE_ATTRIBUTES, "pc", "edges=pc"]
    found = pcdask.run(
        request.getfixturevalue(source),
        tmp_path / "out.zarr",
        names,
        parameters={"edges.source": "envelope"},
        select=select,
        quiet=True,
    )
    amplitude, crop = (
        pcdask.open(survey).amplitude.compute(),
        {dim: slice(*ends) for dim, ends in select.items()},
    )
    for name in TRACE_ATTRIBUTES:
        np.testing.assert_array_equal(found[name], getattr(pcdask, name)(amplitude).sel(crop))
    np.testing.assert_array_equal(found.pc, pcdask.phase_congruency(amplitude).pc.sel(crop))
    edges = pcdask.phase_congruency(pcdask.envelope(amplitude)).pc
    np.testing.assert_array_equal(found.edges, edges.sel(crop))


def test_the_tutorials_sections(shared, tmp_path):
    path = shared / "penobscot/penobscot_xl1155.sgy"
    right = signal.hilbert(segyio.tools.cube(str(path)).squeeze().astype(float))[:, 500:750]
    found = pcdask.run(
        path, tmp_path / "out.zarr", TRACE_ATTRIBUTES, select={"time": (2000, 2996)}, quiet=True
    ).isel(crossline=0)
    np.testing.assert_allclose(found.quadrature, right.imag, atol=1e-5 * 25805)
    np.testing.assert_allclose(found.envelope, np.abs(right), atol=1e-5 * 25805)
    assert angle_between(found.instantaneous_phase, np.angle(right), 2 * np.pi).max() < 5e-3
    peaks = np.abs(right) >= ndimage.maximum_filter1d(np.abs(right), 3)
    error = np.where(peaks, angle_between(np.angle(right), 0, np.pi), np.nan)
    assert np.isclose(found.phase_error, error, atol=1e-3, equal_nan=True)[:, 1:-1].mean() > 0.9999


def test_phase_command(cli, tmp_path):
    argument = (np.pi * 0.12 * (np.arange(80) - 40.3)) ** 2
    trace = (
        signal.hilbert((1 - 2 * argument) * np.exp(-argument)) * np.exp(-1j * np.radians(35))
    ).real
    path = write_cube(tmp_path / "in.sgy", np.tile(trace, (4, 5, 1)))
    found = json.loads(
        cli("phase", path, "--json", "--inline", "2:3", "-o", tmp_path / "phase.png")
    )
    assert found["residual_phase"] == pytest.approx(35, abs=1)
    assert found["peaks"] == 10
    assert (tmp_path / "phase.png").read_bytes()[1:4] == b"PNG"
    assert "within 0 to 316" in cli.refuses("phase", path, "--window", "900:950")


def test_the_residual_phase_leaves_out_mutes(shared):
    line = pcdask.open(shared / "penobscot/penobscot_xl1155.sgy").amplitude.compute()
    is_live = (line.sel(time=slice(150, 300)) != 0).any("time").values.ravel()
    assert 0.5 < is_live.mean() < 1
    whole, live = (pcdask.residual_phase(x, window=(150, 300)) for x in (line, line[is_live]))
    assert whole.residual_phase == live.residual_phase == pytest.approx(-14, abs=2)


@pytest.mark.parametrize(
    ("traces", "reason"),
    [
        (np.pad(noise((20, 50)), ((0, 0), (150, 0))), "no envelope peaks"),
        (noise((200, 200)), "do not agree"),
        (np.sinc((np.arange(200)[None] - 50) / 3), "too few"),
    ],
)
def test_peaks_that_do_not_agree_give_no_estimate(traces, reason):
    with pytest.warns(pcdask.PcdaskWarning, match=reason):
        estimate = pcdask.residual_phase(section(traces), window=(0, 400))
    assert np.isnan(estimate.residual_phase)
    lazy = pcdask.residual_phase(section(traces).chunk(), window=(0, 400))
    assert np.isnan(lazy.residual_phase.compute())


def test_the_phase_command_says_why_it_has_no_estimate(cli, tmp_path):
    path = write_cube(tmp_path / "in.sgy", noise((12, 14, 100)))
    assert "do not agree" in cli("phase", path, "-o", tmp_path / "phase.png")
    found = json.loads(cli("phase", path, "--json"))
    assert found["residual_phase"] is None
    assert "do not agree" in found["reason"]


def test_no_data_stays_no_data():
    values = noise((3, 4, 30))
    values[1, 1], values[2, 2, :5] = np.nan, np.nan
    np.testing.assert_array_equal(
        pcdask.envelope(xr.DataArray(values, dims=DIMS)).isnull(), np.isnan(values)
    )
