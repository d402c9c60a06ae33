"""The generator, the training loop and the scorer."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from support import noise

import pcdask
from benchmarks.faults.scoring import Labelled, best_f1
from training.synthesis.examples import example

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


def test_training_learns_and_follows_its_seed(tmp_path):
    pytest.importorskip("torch")
    from training.model import Design
    from training.recipes import RECIPES

    design, crop = Design(2, ((16, 16), (16, 16)), ((16,),)), (1, 48, 48)
    recipe = replace(
        RECIPES["sections"],
        design=design,
        examples=150,
        validation_examples=25,
        steps=200,
        crop=crop,
        last_crop=crop,
    )
    first, second = (recipe.train(tmp_path, seed=1) for _ in range(2))
    values = noise((40, 40))
    np.testing.assert_array_equal(first.predict(values), second.predict(values))
    items = recipe.validation(tmp_path)
    assert best_f1(items, first.predict) > 0.1 + best_f1(items, lambda a: noise(a.shape))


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
