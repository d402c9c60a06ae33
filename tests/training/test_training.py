"""The generator, the training loop and the scorer."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage
from support import DIMS, noise

import pcdask
from benchmarks.faults.scoring import Labelled, best_f1
from pcdask._kernels.faults.network import shipped
from training.batches import CALIBRATION, VALIDATION, Source
from training.synthesis.acquisition import acquire
from training.synthesis.examples import example, subsurface

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("shape", [(32, 32, 48), (1, 96, 64)])
def test_examples_follow_their_seed_and_their_labels_lie_on_breaks(shape):
    made = [example(shape, 7, index) for index in range(40)]
    np.testing.assert_array_equal(made[3], example(shape, 7, 3))
    amplitude, label = np.swapaxes(made, 0, 1)
    assert np.isfinite(amplitude).all() and label.min() == 0 and 0.9 < label.max() <= 1
    assert 0.01 < (label > 0.5).mean() < 0.15
    assert not label[amplitude == 0].any()
    loss = 1 - np.array([pcdask.coherence(xr.DataArray(a, dims=DIMS)) for a in amplitude])
    assert loss[label > 0.8].mean() > 1.4 * loss[label == 0].mean()


@pytest.mark.parametrize("zoom", [1, 3])
def test_a_survey_keeps_its_labels_on_the_breaks_of_a_basin(zoom):
    losses = []
    labels = []
    coarse = []
    for index in range(20):
        amplitude, parts = subsurface((1, 120, 108), "basin", 7, index)
        rng = np.random.default_rng(index)
        survey = acquire(rng, amplitude, np.rint(255 * parts), (1, zoom, 1), (1, 96 * zoom, 96), 0)
        every, large = survey.labels()
        assert (large <= every + 0.1).all()
        coarse.append(survey.coarse_labels(2)[0][every[:, ::2, ::2] > 0.8])
        line = xr.DataArray(survey.amplitude[0, ::zoom], dims=("crossline", "time"))
        losses.append(1 - pcdask.coherence(line, steering=True).values)
        labels.append(large[0, ::zoom])
    assert np.concatenate(coarse).mean() > 0.7
    losses = np.array(losses)
    labels = np.array(labels)
    assert 0.003 < np.mean(labels > 0.5) < 0.1
    assert losses[labels > 0.8].mean() > 1.5 * losses[labels == 0].mean()


@pytest.mark.parametrize("shape", [(2, 7, 6, 5, 3), (1, 7, 6, 5, 3), (2, 9, 1, 8, 3)])
def test_the_filter_matches_scipy(shape):
    torch = pytest.importorskip("torch")
    from pcdask._device.networks import convolve

    features = noise(shape).astype("f4")
    kernel = noise((3, min(shape[2], 3), 3, 3, 4), 1).astype("f4")
    found = convolve(torch.from_numpy(features), torch.from_numpy(kernel)).numpy()
    for index, output in np.ndindex(len(features), 4):
        right = ndimage.correlate(features[index], kernel[..., output], mode="constant")
        np.testing.assert_allclose(found[index, ..., output], right[..., 1], atol=1e-4)


@pytest.mark.parametrize("name", ["cubes", "sections"])
def test_the_recipes_make_networks_of_the_shipped_design(name):
    pytest.importorskip("torch")
    from training.model import paired
    from training.recipes import RECIPES

    def shapes(model):
        return [(each.role, each.kernel.shape) for each in model.coarse.layers + model.fine.layers]

    recipe = RECIPES[name]
    model = paired(recipe.first.design.untrained(), recipe.coarse_step, recipe.new_level)
    assert shapes(model) == shapes(shipped(name))


def test_a_pair_starts_by_doing_what_its_network_does():
    pytest.importorskip("torch").manual_seed(0)
    from pcdask._device.networks import TrainableNetwork
    from training.model import Design, paired

    network = Design(3, "first 16, down 16, same 16, up 16, same 16, same 16").untrained()
    model = paired(network, 1, Design(3, "down 16, same 16, up 16"))
    assert model.coarse.coarsest == 2 * network.coarsest
    values = noise((16, 16, 16)).astype("f4")
    right = TrainableNetwork(network).predict(values)
    assert right.std() > 0.003
    coarse = TrainableNetwork(model.coarse).predict(values)
    np.testing.assert_allclose(coarse, [*right, *right], atol=1e-6)
    guided = TrainableNetwork(model.fine).predict(values, guide=noise((4, 8, 8, 8)).astype("f4"))
    np.testing.assert_allclose(guided, right, atol=1e-6)


def test_a_fault_that_is_invented_in_unfaulted_rock_costs_more_than_its_entropy():
    torch = pytest.importorskip("torch")
    from training.fit import _ENTROPY_WEIGHT, weighted_loss

    one = torch.tensor(1.0)
    label = torch.zeros(1000)
    quiet = torch.full((1000,), -20.0)
    invented = torch.where(torch.arange(1000) < 20, 0.0, quiet)
    entropy = _ENTROPY_WEIGHT * 0.02 * np.log(2)
    losses = [weighted_loss(logits, label, one, one) for logits in (invented, quiet)]
    assert losses[0] - losses[1] > 2 * entropy


def test_both_stages_learn_and_follow_their_seed(tmp_path):
    torch = pytest.importorskip("torch")
    torch.set_num_threads(1)  # as `make train` does
    from training.first_stage import FirstStage
    from training.fit import Run
    from training.model import Design, paired
    from training.recipes import Recipe
    from training.second_stage import Round, View
    from training.validation import detector, labelled

    crop = (1, 48, 48)
    usual = Source("simple", (1, 88, 76), count=0, held_out=25, fine_share=0)
    fine = Source("basin", (1, 88, 76), count=60, held_out=25, fine_share=1)
    design = Design(2, "first 16, same 16, down 16, same 16, up 16, same 16")
    second = Round([View(fine, 1, 4, (1, 96, 64), 1, crop)], 100, 0.35, 0.2, large_weight=1)
    recipe = Recipe(FirstStage(design, usual.shape, 150, 200, 12, crop, crop), 2, None, (second,))
    run = Run(tmp_path, 1, torch.float32, lambda _: None)

    start = recipe.first.train(run)
    untaught = detector(paired(start, 2))
    items = [labelled(each) for each in usual.held_out_surveys(tmp_path, 1, VALIDATION)]
    assert best_f1(items, untaught) > 0.1 + best_f1(items, lambda a: noise(a.shape))

    model, again = (recipe.pair(start, run) for _ in range(2))
    np.testing.assert_equal(model.to_arrays(), again.to_arrays())
    items = [labelled(each) for each in fine.held_out_surveys(tmp_path, 1, VALIDATION)]
    assert best_f1(items, detector(model), 4) > best_f1(items, untaught, 4) + 0.01


@pytest.mark.parametrize("name", ["cubes", "sections"])
def test_about_p_of_the_crests_that_read_p_are_faults(name, tmp_path):
    pytest.importorskip("torch")
    from training.recipes import RECIPES
    from training.validation import crest_readings

    sources = RECIPES[name].sources
    surveys = [each for one in sources for each in one.held_out_surveys(tmp_path, 5, VALIDATION)]
    readings, truths = crest_readings(shipped(name), surveys)
    for p in (0.2, 0.5, 0.8):
        assert truths[np.abs(readings - p) < 0.1].mean() == pytest.approx(p, abs=0.12)


def test_calibrating_undoes_a_bias(tmp_path):
    pytest.importorskip("torch")
    from training.validation import calibrated

    model = shipped("cubes")
    *layers, last = model.fine.layers
    eager = replace(model.fine, layers=(*layers, replace(last, shift=last.shift + 2)))
    source = Source("local", (64, 64, 80), count=0, held_out=10, fine_share=0.25)
    surveys = source.held_out_surveys(tmp_path, 5, CALIBRATION)
    plain, mended = (calibrated(each, surveys) for each in (model, replace(model, fine=eager)))
    np.testing.assert_allclose(mended.fine.layers[-1].shift, plain.fine.layers[-1].shift, atol=0.6)


@pytest.mark.parametrize("shape", [(60, 40), (60, 30, 20)])
def test_the_score_of_known_answers(shape):
    def lines(*rows):
        found = np.zeros(shape, "f4")
        found[list(rows)] = 1
        return found

    items = [Labelled(np.zeros(shape), lines(15, 40) > 0)]
    for rows, right in {(15, 40): 1, (17, 38): 1, (15,): 2 / 3, (15, 43): 1 / 2, (28,): 0}.items():
        assert best_f1(items, lambda _, rows=rows: lines(*rows)) == pytest.approx(right, abs=0.01)
    assert best_f1(items, lambda _: lines(15, 40) + 0.5 * lines(28)) == pytest.approx(1)
