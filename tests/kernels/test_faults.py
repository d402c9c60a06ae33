"""The fast fault kernels, against PyTorch and against plain SciPy."""

import numpy as np
import pytest
from kernels.test_plain_forms import correlate
from scipy import ndimage
from support import layers, noise

from pcdask._kernels import mutes
from pcdask._kernels.faults import balance, likelihood, probability, resampling
from pcdask._kernels.faults.inference import predict
from pcdask._kernels.faults.network import WEIGHTS, shipped
from pcdask._regions import aligned, blocks, grown, relative, shape_of, whole


@pytest.mark.parametrize(("name", "shape"), [("cubes", (21, 35, 26)), ("sections", (75, 1, 43))])
@pytest.mark.slow
def test_the_networks_match_pytorch(name, shape):
    pytest.importorskip("torch")
    from pcdask._device.networks import TrainableNetwork

    model = shipped(name)
    x, _, z = np.indices(shape)
    values = layers(z + 4 * (x + 0.3 * z > 15)) / 3 + 0.3 * noise(shape)
    outputs = TrainableNetwork(model.coarse).predict(values)[:, ::2, ::2]
    guide = probability._as_guide(model, outputs, [0, 0, 0])
    for network, given in ((model.coarse, None), (model.fine, guide)):
        right = TrainableNetwork(network).predict(values, guide=given)
        assert right.std() > 0.03
        for part in (whole(right.shape[1:]), np.s_[5:18, 0:1, 3:12]):
            found = predict(network, values, part, given)
            np.testing.assert_allclose(found, right[:, *part], atol=5e-5)


@pytest.mark.parametrize("large_only", [False, True])
@pytest.mark.parametrize(
    "shape", [(400, 10, 24), (10, 400, 24), (10, 10, 480), (700, 1, 40), (40, 1, 700)]
)
def test_the_halo_holds_all_that_a_block_depends_on(shape, large_only):
    model = probability.model_for(shape)
    values = layers(np.indices(shape)[2]) + 2 * noise(shape)
    values[3:5, :, 9:] = np.nan
    right = probability.of_block(model, values, whole(shape), large_only)
    lateral, vertical = probability.halo(model)
    unit = probability.alignment(model)
    halo = (lateral, lateral, vertical)
    for core in blocks(shape, (3 * unit,) * 3):
        read = aligned(grown(core, halo, shape), (unit,) * 3)
        found = probability.of_block(model, values[read], relative(core, read), large_only)
        np.testing.assert_array_equal(found, right[core])


@pytest.mark.parametrize("name", ["cubes", "sections"])
@pytest.mark.slow
def test_training_guides_the_fine_network_as_pcdask_does(name):
    torch = pytest.importorskip("torch")
    from pcdask._device.networks import as_guide

    model = shipped(name)
    outputs = noise((2, 5, 4, 6))
    guide = as_guide(torch.from_numpy(outputs).movedim(0, -1)[None], model.coarse_steps[2])
    right = probability._as_guide(model, outputs, [0, 0, 0])
    np.testing.assert_array_equal(guide[0].movedim(-1, 0), right)


def test_dead_rock_costs_nothing_and_changes_nothing():
    shape = (40, 40, 64)
    model = shipped("cubes")
    values = layers(np.indices(shape)[2]) + 2 * noise(shape)
    values[:, :, :21] = 0
    values[:, 27:] = np.nan
    right = probability._all_faults(predict, model, values, whole(shape)) * mutes.is_live(values)
    cores = []

    def spy(network, cube, core, guide=None):
        cores.append(shape_of(core))
        return predict(network, cube, core, guide)

    found = probability.of_block(model, values, whole(shape), predict=spy)
    np.testing.assert_array_equal(found, right)
    assert cores[-1] == (40, 27, 43)
    cores.clear()
    assert not probability.of_block(model, values, np.s_[0:40, 0:40, 0:16], predict=spy).any()
    assert not cores


@pytest.mark.parametrize(
    ("start", "stop", "value", "step", "is_mute"),
    [
        (10, 13, 0, 1, True),
        (10, 12, 0, 1, False),
        (0, 3, 5, 1, True),
        (57, 60, 5, 1, True),
        (10, 25, 5, 1, False),
        (10, 26, 5, 1, True),
        (10, 41, 5, 2, False),
        (10, 42, 5, 2, True),
    ],
)
def test_which_runs_are_mutes(start, stop, value, step, is_mute):
    traces = noise((2, 60))
    traces[1, start:stop] = value
    right = np.ones(traces.shape, bool)
    right[1, start:stop] = not is_mute
    np.testing.assert_array_equal(mutes.is_live(traces, step), right)


def test_wider_bins_are_means_of_the_live_samples():
    cube = noise((5, 3, 20))
    cube[0, 0, :6] = 7
    cube[2:4, :2, 15:] = np.nan
    live = np.ma.masked_invalid(np.pad(cube, ((0, 1), (0, 1), (0, 0)), constant_values=np.nan))
    live[0, 0, :6] = np.ma.masked
    right = live.reshape(3, 2, 2, 2, 20).mean(axis=(1, 3)).filled(np.nan)
    np.testing.assert_allclose(resampling.on_wider_bins(cube), right, atol=1e-6)


def test_doubling_keeps_a_ramp_in_its_place():
    cells = np.arange(0.5, 12, 2, dtype="f4").reshape(1, -1)
    np.testing.assert_allclose(resampling.doubled(cells, 1)[0, 1:-1], np.arange(1, 11))


def test_the_gain_has_a_floor():
    cube = noise((9, 9, 80))
    cube[..., :40] *= 1e-4
    rms = balance.balance(cube).std(axis=(0, 1))
    assert rms[20:27].max() < 0.01
    assert rms[50:].min() > 0.7


def test_the_weights_are_small():
    assert 0 < sum(file.stat().st_size for file in WEIGHTS.iterdir()) < 5e6


def test_balance_is_a_running_mean_and_rms():
    cube = 5 + noise((110, 9, 60)) * np.linspace(1, 9, 60, dtype="f4")

    def mean(values, sigmas):
        radius = [int(np.ceil(2.5 * sigma)) for sigma in sigmas]
        sums, weights = (
            ndimage.gaussian_filter(each, sigmas, mode="constant", radius=radius)
            for each in (values, np.ones_like(values))
        )
        return sums / weights

    centred = cube - mean(cube, (0, 0, 4.8))
    right = (centred / np.sqrt(mean(centred**2, (2.4, 2.4, 6.4)))).clip(-4, 4)
    np.testing.assert_allclose(balance.balance(cube), right, atol=2e-3)


def test_the_scan_over_planes_matches_plain_correlation():
    mismatch, energy = (np.abs(noise((20, 23, 37), seed)) + 0.1 for seed in (0, 1))
    core, shares = np.s_[2:17, 0:23, 5:37], []

    for strike in range(likelihood.STRIKES):
        along, down, _ = likelihood._stencils(strike, 6, 12)
        smoothed = [correlate(np.pad(part, 8), along) for part in (mismatch, energy)]
        for lean in down:
            top, bottom = (correlate(part, lean)[8:-8, 8:-8, 8:-8][core] for part in smoothed)
            shares.append(top / np.maximum(bottom, 0.8))
    worst, plane = likelihood._scan([mismatch, energy], core, 6, 12, np.float32(0.8))
    np.testing.assert_allclose(worst, np.max(shares, axis=0), rtol=1e-5)
    chosen = np.take_along_axis(np.array(shares), plane[None].astype(int), 0)[0]
    np.testing.assert_allclose(chosen, worst, rtol=1e-5)


@pytest.mark.parametrize("period", [7, 20, 45])
def test_the_period_of_a_tone_in_white_noise(period):
    traces = np.sin(2 * np.pi * np.arange(900) / period + noise((40, 1))) + noise((40, 900))
    assert resampling.period_of(resampling.autocorrelation(traces)) == pytest.approx(
        period, rel=0.05
    )


@pytest.mark.parametrize("step", [2, 4, 8])
def test_a_ramp_survives_thinning_out(step):
    ramp, span = np.arange(1, 101, dtype="f4").reshape(1, 1, -1), slice(27, 70)
    coarse = resampling.coarsened(ramp, step)[..., resampling.coarse_span(span, step, 100)]
    np.testing.assert_allclose(resampling.refined(coarse, span, step), ramp[..., span], rtol=1e-5)
