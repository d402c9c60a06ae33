"""`fault_probability` and `fault_likelihood`, on faults that the tests make themselves."""

import json

import numpy as np
import pytest
import xarray as xr
from scipy import signal
from support import DIMS, angle_between, layers, noise, placed

import pcdask
from benchmarks.faults.scoring import best_f1, read_set

DETECTORS = pytest.mark.parametrize("detect", [pcdask.fault_probability, pcdask.fault_likelihood])
SHAPES = pytest.mark.parametrize("shape", [(48, 56, 72), (120, 72)], ids=["cube", "section"])


def array(values, interval=None):
    dims = DIMS[-values.ndim :]
    coords = {"time": interval * np.arange(values.shape[-1])} if interval else {}
    return xr.DataArray(values, coords, dims)


def faulted(shape, strike=0.5, lean=0.25, throw=3.0, step=1.0, bins=(1, 1)):
    """Layers cut by a plane through the middle, and each sample's distance from it in bins."""
    y, x, z = np.meshgrid(*(np.arange(n) - n / 2 for n in (1, *shape)[-3:]), indexing="ij")
    across = bins[1] * x * np.cos(strike) - bins[0] * y * np.sin(strike) - lean * step * z
    values = layers(step * z + 0.1 * x + throw * (across > 0)) + 0.2 * noise(y.shape)
    return values.reshape(shape), np.abs(across).reshape(shape)


def assert_finds(found, distance):
    assert np.median(found.values[distance < 0.5]) > 0.6
    assert np.mean(found.values[distance > 7] > 0.5) < 0.01


@DETECTORS
@SHAPES
@pytest.mark.parametrize("lean", [0.0, 0.25, -0.8])
def test_a_plane_is_found_at_any_lean(detect, shape, lean):
    values, distance = faulted(shape, lean=lean)
    found = detect(array(values))
    assert found.min() >= 0 and found.max() <= 1
    assert_finds(found, distance)


@pytest.mark.slow
@pytest.mark.windows
@DETECTORS
@SHAPES
def test_gain_polarity_and_offset_do_not_matter(detect, shape):
    values, _ = faulted(shape)
    right = detect(array(values))
    np.testing.assert_array_equal(detect(array(-values)), right)
    for changed in (1e-20 * values, 3e25 * values, values + 128):
        np.testing.assert_allclose(detect(array(changed)), right, atol=2e-3)
    ramp = np.exp(np.linspace(0, 3, shape[-1], dtype="f4"))
    assert np.abs(detect(array(values * ramp)) - right).mean() < 0.03


@DETECTORS
@SHAPES
@pytest.mark.parametrize("kind", ["flat", "dipping", "steep", "noise", "wavelets", "constant"])
def test_next_to_nothing_where_there_is_no_fault(detect, shape, kind):
    x, z = np.indices(shape)[-2:]
    values = {
        "flat": lambda: layers(z),
        "dipping": lambda: layers(z + 0.6 * x) + 0.3 * noise(shape),
        "steep": lambda: layers(z - 1.5 * x),
        "noise": lambda: noise(shape),
        "wavelets": lambda: signal.filtfilt(*signal.butter(3, (0.1, 0.4), "band"), noise(shape)),
        "constant": lambda: np.full(shape, 7.3),
    }[kind]()
    assert (detect(array(values)) > 0.5).mean() < 0.001


@DETECTORS
@SHAPES
@pytest.mark.parametrize("filler", [np.nan, 0])
def test_the_edge_of_no_data_is_no_fault(detect, shape, filler):
    x, z = np.indices(shape)[-2:]
    y = np.indices(shape)[0]
    dead = (x + 0.5 * y + 3 * np.sin(y) < 25) | (z < 10 + 8 * np.sin(x / 5) ** 2) | (x == 44)
    found = detect(array(np.where(dead, filler, layers(z + 0.3 * x) + 0.2 * noise(shape)))).values
    np.testing.assert_array_equal(found[dead], filler)
    assert found[~dead].max() < 0.5


@DETECTORS
@pytest.mark.parametrize("interval", [1, 2, 8])
@pytest.mark.parametrize("lateral", [(40, 48), (100,)])
def test_other_sample_intervals(detect, interval, lateral):
    values, distance = faulted((*lateral, 320 // interval), step=interval / 4)
    assert_finds(detect(array(values, interval)), distance)


@DETECTORS
def test_a_high_resolution_survey_keeps_its_sampling(detect):
    values, _ = faulted((120, 72))
    np.testing.assert_array_equal(detect(array(values, 0.5)), detect(array(values, 4)))


@DETECTORS
def test_oblong_bins(detect):
    values, distance = faulted((40, 96, 64), bins=(1, 0.5))
    assert_finds(detect(placed(values, (25, 12.5))), distance)


@DETECTORS
@pytest.mark.parametrize("dim", ["inline", "crossline"])
def test_one_line_of_a_cube_is_a_section(detect, dim):
    section = array(faulted((120, 72))[0])
    line = xr.DataArray(section.values, dims=(dim, "time")).expand_dims(
        [d for d in DIMS[:2] if d != dim]
    )
    np.testing.assert_array_equal(detect(line).squeeze(), detect(section))


@DETECTORS
@pytest.mark.parametrize("shape", [(1, 1, 2), (1, 1, 30), (3, 9, 2), (9, 2, 30), (9, 9, 2)])
def test_tiny_inputs(detect, shape):
    found = detect(array(noise(shape), 2))
    assert found.shape == shape
    assert np.isfinite(found).all()


@pytest.mark.parametrize("name", ["fault_probability", "fault_likelihood"])
@pytest.mark.slow
def test_a_finely_sampled_line_lazily_and_in_a_run(name, tmp_path):
    np.save(tmp_path / "line.npy", faulted((2200, 301), step=0.25)[0])
    source = pcdask.open(tmp_path / "line.npy", interval=1).amplitude
    right = getattr(pcdask, name)(source.compute(), vertical_step=4)
    np.testing.assert_array_equal(getattr(pcdask, name)(source), right)
    stored = pcdask.run(tmp_path / "line.npy", tmp_path / "o.zarr", name, read={"interval": 1})[
        name
    ]
    np.testing.assert_array_equal(stored, right)
    assert json.loads(stored.parameters_used)["vertical_step"] == 4


@pytest.mark.parametrize("spacing", [(25, 25), (25, 12.5)])
@pytest.mark.parametrize(("strike", "lean"), [(0.0, 0.0), (0.5, 0.25), (2.0, -0.5)])
@pytest.mark.slow
def test_strike_and_dip_on_the_ground(spacing, strike, lean):
    values, distance = faulted((56, 56, 72), strike, lean, bins=np.divide(spacing, 25))
    data = placed(values, spacing).assign_coords(time=4.0 * np.arange(72))
    on_fault = np.pad(distance[12:-12, 12:-12, 12:-12] < 0.5, 12)
    azimuth = np.degrees(strike) - 20  # the inline axis points 20 degrees west of north
    assert (
        np.median(angle_between(pcdask.fault_likelihood_strike(data).values[on_fault], azimuth)) < 7
    )

    def cotangent(data, **options):
        return np.median(
            1 / np.tan(np.radians(pcdask.fault_likelihood_dip(data, **options).values[on_fault]))
        )

    assert cotangent(data, velocity=10_000) == pytest.approx(1.25 * abs(lean), abs=0.09)
    # At 2500 m/s a sample is 5 m, a fifth of a bin.
    assert cotangent(data, velocity=2500) == pytest.approx(5 * abs(lean), abs=0.35)
    in_depth = data.rename(time="depth").assign_coords(
        depth=("depth", 5.0 * np.arange(72), {"units": "m"})
    )
    assert cotangent(in_depth) == pytest.approx(cotangent(data, velocity=2500), abs=1e-3)


def test_a_dip_that_would_rest_on_a_guess_is_refused(survey, tmp_path, cli):
    with pytest.raises(pcdask.PcdaskError, match="size of a bin"):
        pcdask.fault_likelihood_dip(array(noise((9, 9, 9)), 4), velocity=2000)
    run = ("run", survey, tmp_path / "o.zarr", "-a", "fault_likelihood_dip")
    assert "--set fault_likelihood.velocity=2400" in cli.refuses(*run)
    assert not (tmp_path / "o.zarr").exists()
    cli(*run, "--set", "fault_likelihood.velocity=2400", "--dry-run")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("detect", "name", "least"),
    [
        (pcdask.fault_likelihood, "gsb", 0.68),
        (pcdask.fault_likelihood, "f3", 0.57),
        (pcdask.fault_probability, "gsb", 0.77),
        (pcdask.fault_probability, "f3", 0.62),
    ],
)
def test_labels_that_others_made(shared, detect, name, least):
    assert best_f1(read_set(shared, name), lambda values: detect(array(values))) > least
