"""Each hand-vectorised kernel against its plain form, which is the one that runs on a device."""

import os
import sys

import numpy as np
import pytest
from scipy import ndimage
from support import ROOT, angle_between, call, layers, noise

from pcdask._device.choosing import kernel_on
from pcdask._kernels.cache import cpu_features
from pcdask._kernels.congruency.monogenic import monogenic_congruency
from pcdask._kernels.congruency.noise import GROUP, SliceNoise, Tuning, median
from pcdask._kernels.congruency.oriented import oriented_congruency
from pcdask._kernels.congruency.spectrum import Frame, Spectrum
from pcdask._kernels.discontinuity import steering, structure
from pcdask._kernels.faults import planes
from pcdask._kernels.simd.vectors import REGISTER_LANES


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(40, 24), (150, 200), (34, 58)])
@pytest.mark.parametrize(
    ("kernel", "option", "names"),
    [
        (oriented_congruency, 6, ("edge", "corner")),
        (monogenic_congruency, 1.5, ("congruency", "amplitude")),
    ],
)
def test_phase_congruency(torch, kernel, option, names, shape):
    y, x = np.indices(shape)
    image = noise(shape) + 9 * (np.hypot(y - 17, x - 12) < 9)
    given = (Tuning(), option, (*names, "phase", "strike"), SliceNoise())
    found, right = (
        kernel_on(device, kernel, "congruency")(Spectrum(image, Frame("wrap", 0)), *given)
        for device in ("cpu", "torch")
    )
    assert np.quantile(angle_between(found.pop("strike"), right["strike"]), 0.99) < 0.01
    for name, values in found.items():
        assert right[name].max() > 0.05
        np.testing.assert_allclose(values, right[name], atol=2e-4, err_msg=name)


@pytest.mark.slow
@pytest.mark.skipif(REGISTER_LANES == 8, reason="the other tests have eight lanes here")
def test_phase_congruency_with_eight_lanes(torch):
    narrow = os.environ | {"NUMBA_CPU_FEATURES": cpu_features().replace("+avx512", "-avx512")}
    test = f"{__file__}::test_phase_congruency"
    assert "6 passed" in call(sys.executable, "-m", "pytest", test, cwd=ROOT, env=narrow).stdout


@pytest.mark.parametrize("kind", ["noise", "ties", "periodic", "mostly dead"])
@pytest.mark.parametrize("size", [1, 900, 16_385, 400_000])
def test_the_median(kind, size):
    values = np.abs(noise(size + -size % GROUP))
    is_live = np.arange(values.size) < size
    if kind == "ties":
        values = values.round()
    elif kind == "periodic":  # the sample sees only large values, so its bracket misses
        values[:: values.size // 4096 | 1] += 9
    elif kind == "mostly dead":
        is_live[size // 50 + 1 :] = False
        values[~is_live] = np.nan
    right = np.sort(values[is_live])[is_live.sum() // 2]
    assert median(values, np.packbits(is_live, bitorder="little")) == right


def correlate(values, stencil):
    cells, weights = stencil
    kernel = np.zeros(2 * np.abs(cells).max(axis=0) + 1)
    kernel[tuple((cells + np.array(kernel.shape) // 2).T)] = weights
    return ndimage.correlate(values, kernel, mode="constant")


def stacked_planes(evidence, strikes, length, height):
    """For each strike, the best over the leans of |stacked throw| + stacked mismatch."""
    trials = [planes._stencils(strike, length, height) for strike in strikes]
    impulse = np.pad([[[1.0]]], [(0, 0), (30, 30), (30, 30)])
    gains = [np.linalg.norm(correlate(correlate(impulse, t[0]), t[1])) for t, _ in trials]
    for strike, gain, stencils in zip(strikes, gains, trials, strict=True):
        normal = np.array([-np.sin(strike), np.cos(strike)])
        throw = np.tensordot(normal * np.median(gains) / gain, evidence[:2], 1)
        mismatch = np.tensordot(normal**2, evidence[2:], 1)
        signed, unsigned = (
            np.array([correlate(correlate(correlate(each, ridge), along), lean) for lean in leans])
            for each, (ridge, along, *leans) in zip((throw, mismatch), stencils, strict=True)
        )
        yield (np.abs(signed) + unsigned).max(axis=0)


def test_the_stack_over_fault_planes():
    evidence, strikes = noise((4, 14, 19, 70)), np.radians([-30, 0, 7.5, 45])
    stacks = np.array(list(stacked_planes(evidence.astype(float), strikes, 10, 12)))
    best, strike = planes._best_of(strikes, evidence, slice(0, 14), 10, 12)
    np.testing.assert_allclose(best, stacks.max(axis=0).clip(0), atol=1e-5)
    assert np.mean(np.isclose(strike, np.degrees(strikes)[stacks.argmax(axis=0)])) > 0.999


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(30, 9, 70), (30, 1, 20)])
def test_dips(torch, shape):
    from pcdask._device.coherence import dips

    cube = noise(shape)
    cube[12, 0, 7] = np.nan
    right = torch.stack(dips(torch.tensor(cube).double(), 2, 3)).numpy()
    np.testing.assert_allclose(structure.dips(cube, 2, 3), right, atol=1e-5)
    np.testing.assert_allclose(structure.dips(cube, 2, 3, slice(9, 13)), right[:, 9:13], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "tolerance"), [("eigen", 5e-4), ("semblance", 2e-4)])
def test_steered_coherence(torch, method, tolerance):
    z, y, x = np.indices((30, 9, 90))
    cube = layers(z - 0.7 * y + 12 * np.sin(x / 8)) + noise(z.shape)
    found, right = (
        kernel_on(device, steering.steered_coherence, "coherence")(
            cube, (3, 3, 5), method, slice(None)
        )
        for device in ("cpu", "torch")
    )
    np.testing.assert_allclose(found, right, atol=tolerance)
