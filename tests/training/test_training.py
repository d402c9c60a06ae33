"""The generator, the training loop and the scorer."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage
from support import noise

import pcdask
from benchmarks.faults.scoring import Labelled, best_f1
from pcdask._kernels.faults.network import Model, shipped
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
    dims = ("inline", "crossline", "time")
    loss = 1 - np.array(
        [pcdask.coherence(xr.DataArray(a, dims=dims), steering=True) for a in amplitude]
    )
    assert loss[label > 0.8].mean() > 1.4 * loss[label == 0].mean()


@pytest.mark.parametrize("zoom", [1, 3])
def test_a_survey_keeps_its_labels_on_the_breaks_of_a_basin(zoom):
    losses = []
    labels = []
    coarse = []
    for index in range(20):
        amplitude, parts = subsurface((1, 120, 108), "basin", 7, index)
        rng = np.random.default_rng(index)
        survey = acquire(
            rng, amplitude, np.rint(255 * parts), (1, zoom, 1), (1, 96 * zoom, 96), 0.2
        )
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
    from pcdask._networks.networks import convolve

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
    model = paired(recipe.first.design.untrained(), recipe.coarse_step)
    assert shapes(model) == shapes(shipped(name))


def test_both_stages_learn_and_follow_their_seed(tmp_path):
    pytest.importorskip("torch").set_num_threads(1)  # as `make train` does
    from pcdask._networks.networks import TrainableNetwork
    from training.model import Design, paired
    from training.recipes import RECIPES
    from training.validation import detector

    recipe = RECIPES["sections"]
    crop = (1, 48, 48)
    first = replace(
        recipe.first,
        design=Design(2, ((16, 16), (16, 16)), ((16,),)),
        examples=150,
        validation_examples=25,
        steps=200,
        crop=crop,
        last_crop=crop,
    )
    start = first.train(first.training(tmp_path, seed=1), seed=1)
    items = first.validation(tmp_path)
    chance = best_f1(items, lambda a: noise(a.shape))
    assert (
        best_f1(items, lambda a: TrainableNetwork(start).predict(a[:, None])[0, :, 0])
        > 0.1 + chance
    )

    source = replace(
        recipe.second[0].sources[0],
        shape=(1, 88, 76),
        count=60,
        validation_count=25,
        share=1,
        fine_share=1,
        widest=(1, 96, 64),
        crop=crop,
    )
    second = replace(recipe.second[0], sources=(source,), steps=60)
    for name in ("a.npz", "b.npz"):
        second.train(paired(start, 2), tmp_path, 1, lambda *_: None).write(tmp_path / name)
    model, again = (Model.read(tmp_path / name) for name in ("a.npz", "b.npz"))
    np.testing.assert_equal(model.fine.to_arrays(), again.fine.to_arrays())
    [items] = second.validation(tmp_path, fine_bins=True).values()
    assert best_f1(items, detector(model), 4) > best_f1(items, detector(paired(start, 2)), 4) + 0.01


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
