"""The fast fault kernels, against PyTorch and against plain SciPy."""

import numpy as np
import pytest
from kernels.twins import correlate
from scipy import ndimage
from support import noise

from pcdask._kernels.faults import balance, likelihood, resampling
from pcdask._kernels.faults.network import WEIGHTS, Network, shipped
from pcdask._survey.regions import whole


@pytest.mark.parametrize(("name", "shape"), [("cubes", (21, 35, 26)), ("sections", (75, 1, 43))])
@pytest.mark.slow
def test_the_network_matches_pytorch(name, shape, tmp_path):
    torch = pytest.importorskip("torch")
    from training.model import Network as Trainable
    from training.recipes import RECIPES

    torch.manual_seed(0)
    model, values = Trainable(RECIPES[name].design), noise(shape)
    with torch.no_grad():
        for layer in model.layers:
            layer.matrix.copy_(layer.matrix.half())
            layer.norm.weight.normal_(1, 0.7)
            layer.norm.bias.normal_(0, 0.3)
            layer.norm.running_mean.normal_(0, 0.3)
    model.save(tmp_path / "weights.npz")
    right = model.predict(values.squeeze()).reshape(shape)
    network, part = Network.read(tmp_path / "weights.npz"), np.s_[5:18, 0:1, 3:24]
    assert right.std() > 0.03
    np.testing.assert_allclose(network.probability(values, whole(shape)), right, atol=2e-5)
    np.testing.assert_allclose(network.probability(values, part), right[part], atol=2e-5)
    assert [a.kernel.shape for a in network.layers] == [
        a.kernel.shape for a in shipped(name).layers
    ]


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
