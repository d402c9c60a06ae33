"""Smoothing, destriping and bands of frequency, on layers and tones with known answers."""

import json

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage
from support import DIMS, layers, noise

import pcdask
from pcdask import PcdaskError

Y, X, Z = np.indices((72, 80, 64))
FAULTED = layers(Z - 0.5 * X - 0.2 * Y - 4 * (X > 40))
FAULTED /= FAULTED.std()
TIME = 4.0 * np.arange(300)


def cube(values):
    return xr.DataArray(np.float32(values), {"time": TIME[: values.shape[-1]]}, DIMS)


def tone(hertz, phase=0.3):
    return xr.DataArray(np.cos(2 * np.pi * hertz * TIME / 1000 + phase), {"time": TIME})


@pytest.mark.parametrize(("width", "most"), [(0, 0.3), (0.7, 0.6)])
def test_smoothing_takes_out_noise_and_leaves_a_fault_sharp(width, most):
    added = ndimage.gaussian_filter(noise(Z.shape), (width, width, 1))
    added *= 0.5 / added.std()
    found = pcdask.structure_smoothing(cube(FAULTED + added)).values
    assert (found - FAULTED).std() < most * 0.5
    step, true_step = (np.diff(each[:, 40:42], axis=1) for each in (found, FAULTED))
    assert np.sum(step * true_step) > 0.9 * np.sum(true_step**2)  # a plain mean leaves 0.2


def test_smoothing_a_section_and_beside_a_hole():
    clean = layers(Z - 0.5 * X)
    noisy = clean + noise(Z.shape)
    noisy[30:34, 30:34] = np.nan
    found = pcdask.structure_smoothing(cube(noisy))
    np.testing.assert_array_equal(np.isnan(found), np.isnan(noisy))
    assert (found - clean)[29, 29:35].std() < 0.5
    assert (pcdask.structure_smoothing(cube(noisy)[0]) - clean[0]).std() < 0.55


FOOTPRINTS = {
    "added": (lambda a: a + 0.3 * np.sin(2 * np.pi * X / 6), "6@90"),
    "changing with time": (lambda a: a + 0.12 * np.sin(np.pi * Y / 2 + 1) * layers(Z + 99), "4@0"),
    "gain": (lambda a: a * (1 + 0.3 * np.sin(2 * np.pi * Y / 8)), "8@0"),
    "long gain": (lambda a: a * (1 + 0.3 * np.sin(2 * np.pi * X / 16)), "16@90"),
    "every other line": (lambda a: a * (1 + 0.2 * (-1) ** X), "2@90"),
    "oblique": (lambda a: a + 0.3 * np.sin(2 * np.pi * (0.8 * X + 0.6 * Y) / 7), "7@53"),
}


@pytest.mark.parametrize("kind", FOOTPRINTS)
def test_a_planted_footprint_is_found_and_removed(kind):
    plant, stripes = FOOTPRINTS[kind]
    clean = FAULTED + 0.05 * noise(Z.shape)
    found = pcdask.destripe(cube(plant(clean)))
    assert (found - clean).std() < 0.35 * (plant(clean) - clean).std()
    first = json.loads(found.parameters_used)["stripes"].split(",")[0].removesuffix(":gain")
    np.testing.assert_allclose(*(np.array(s.split("@"), float) for s in (first, stripes)), atol=0.3)


@pytest.mark.parametrize("clean", [FAULTED, np.cos(0.5 * (Z - X)), layers(Z) + noise(Z.shape)])
def test_dipping_layers_and_a_fault_along_a_line_are_no_footprint(clean):
    assert (pcdask.destripe(cube(clean)) - clean).std() < 0.01 * clean.std()


def test_the_footprint_of_penobscot(shared):
    raw = np.load(shared / "penobscot/cube.npz")["amplitude"].astype("f4")
    found = pcdask.destripe(cube(raw)).values
    before, after = (np.diff(ndimage.uniform_filter1d(a, 15, 0), 2, 1).std() for a in (raw, found))
    assert after < 0.4 * before
    assert np.diff(found, axis=0).std() > 0.9 * np.diff(raw, axis=0).std()


def test_destriped_bricks_have_no_seam(small_blocks, tmp_path):
    y, x, z = np.indices((130, 40, 40))
    data = cube(layers(z - 0.3 * x) + noise(z.shape) + np.sin(y) + noise((130, 1, 1)))
    small_blocks((64, 64, 64))
    options = {"stripes": "6.28@0,2-9@0,2-5@90"}
    stored = pcdask.run(data, tmp_path / "a.zarr", ["destripe"], parameters={"destripe": options})
    np.testing.assert_allclose(stored.destripe, pcdask.destripe(data, **options), atol=1e-4)


@pytest.mark.parametrize(("hertz", "gain"), [(3, 0), (12, 1), (35, 1), (58, 1), (80, 0)])
def test_a_band_is_passed_whole_and_in_phase(hertz, gain):
    found = pcdask.band_pass(tone(hertz), low=10, high=60)
    np.testing.assert_allclose(found[60:-60], gain * tone(hertz)[60:-60], atol=0.02)


@pytest.mark.parametrize("hertz", [8, 30, 62.5, 115])
def test_a_tone_of_amplitude_one_gives_one(hertz):
    found = pcdask.spectral_magnitude(tone(hertz) + 5, frequency=hertz)
    np.testing.assert_allclose(found[100:-100], 1, atol=1e-3)
    assert pcdask.spectral_magnitude(tone(hertz / 3), frequency=hertz)[100:-100].max() < 0.01


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda a: pcdask.spectral_magnitude(a, frequency=125), "below 125 Hz"),
        (lambda a: pcdask.spectral_magnitude(a, frequency=0.01), "too long"),
        (lambda a: pcdask.band_pass(a, low=60, high=10), "low the smaller"),
        (lambda a: pcdask.destripe(a, stripes="8"), "such as 8@0"),
    ],
)
def test_options_that_cannot_work_are_refused(call, words):
    with pytest.raises(PcdaskError, match=words):
        call(cube(FAULTED))


@pytest.mark.slow
@pytest.mark.parametrize("select", [None, {"inline": (120, 150)}])
def test_a_chain_stores_only_what_was_asked_for(survey, tmp_path, select):
    chain = {
        "coherence.source": "structure_smoothing",
        "structure_smoothing.source": "destripe",
        "destripe.source": "band_pass",
    }
    options = {"parameters": chain, "select": select, "quiet": True}
    path = tmp_path / "chain.zarr"
    stored = pcdask.run(survey, path, ["fusion"], **options)
    assert {name for name in stored if stored[name].dims == DIMS} == {"amplitude", "fusion"}
    assert not list(path.glob("_pcdask/margin*"))
    conditioned = pcdask.destripe(pcdask.band_pass(pcdask.open(survey).amplitude))
    right = pcdask.fusion(pcdask.coherence(pcdask.structure_smoothing(conditioned)))
    np.testing.assert_allclose(stored.fusion, right.sel(inline=stored.inline), atol=1e-5)
    # A plain coherence beside it is not its source, and what is made from it finds it up to date.
    written = (path / "fusion/zarr.json").stat().st_mtime_ns
    later = {"parameters": {"edges.source": "fusion"}, "select": select, "quiet": True}
    edges = pcdask.run(survey, path, ["coherence", "edges=horizontal_gradient"], **later).edges
    np.testing.assert_allclose(
        edges, pcdask.horizontal_gradient(right).sel(inline=stored.inline), atol=1e-5
    )
    pcdask.run(survey, path, ["fusion"], **options)
    assert (path / "fusion/zarr.json").stat().st_mtime_ns == written
    with pytest.raises(PcdaskError, match="other parameters"):
        pcdask.run(
            survey, path, ["fusion"], **options | {"parameters": chain | {"band_pass.low": 5}}
        )


def test_straight_faults_in_a_small_cube_are_no_stripes():
    clean = pcdask.synthetic.faulted_survey((64, 64, 48)).amplitude
    np.testing.assert_array_equal(pcdask.destripe(clean), clean)
