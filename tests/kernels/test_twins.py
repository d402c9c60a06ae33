"""Each hand-vectorised kernel against its plain twin. The others' twins lie beside their tests."""

import os
import sys

import numpy as np
import pytest
from kernels import twins
from support import ROOT, angle_between, call, layers, noise

from pcdask._kernels.cache import cpu_features
from pcdask._kernels.congruency.monogenic import monogenic_congruency
from pcdask._kernels.congruency.noise import GROUP, SliceNoise, Tuning, median
from pcdask._kernels.congruency.oriented import oriented_congruency
from pcdask._kernels.congruency.spectrum import Frame, Spectrum
from pcdask._kernels.discontinuity import steering, structure
from pcdask._kernels.faults import planes
from pcdask._kernels.simd.vectors import REGISTER_LANES


@pytest.mark.parametrize("shape", [(40, 24), (150, 200), (34, 58)])
@pytest.mark.parametrize(
    ("twin", "kernel", "option"),
    [(twins.oriented, oriented_congruency, 6), (twins.monogenic, monogenic_congruency, 1.5)],
)
def test_phase_congruency(twin, kernel, option, shape):
    y, x = np.indices(shape)
    image = noise(shape) + 9 * (np.hypot(y - 17, x - 12) < 9)
    right = twin(image.astype(float))
    found = kernel(Spectrum(image, Frame("wrap", 0)), Tuning(), option, right, SliceNoise())
    assert np.quantile(angle_between(found.pop("strike"), right["strike"]), 0.99) < 0.01
    for name, values in found.items():
        assert right[name].max() > 0.05
        np.testing.assert_allclose(values, right[name], atol=2e-4, err_msg=name)


@pytest.mark.slow
@pytest.mark.skipif(REGISTER_LANES == 8, reason="the other tests have eight lanes here")
def test_phase_congruency_with_eight_lanes():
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


def test_the_stack_over_fault_planes():
    evidence, strikes = noise((4, 14, 19, 70)), np.radians([-30, 0, 7.5, 45])
    stacks = np.array(list(twins.stacked_planes(evidence.astype(float), strikes, 10, 12)))
    best, strike = planes._best_of(strikes, evidence, slice(0, 14), 10, 12)
    np.testing.assert_allclose(best, stacks.max(axis=0).clip(0), atol=1e-5)
    assert np.mean(np.isclose(strike, np.degrees(strikes)[stacks.argmax(axis=0)])) > 0.999


@pytest.mark.parametrize("shape", [(30, 9, 70), (30, 1, 20)])
def test_dips(shape):
    cube = noise(shape)
    cube[12, 0, 7] = np.nan
    right = twins.dips(cube.astype(float), 2, 3)
    np.testing.assert_allclose(structure.dips(cube, 2, 3), right, atol=1e-5)
    np.testing.assert_allclose(structure.dips(cube, 2, 3, slice(9, 13)), right[:, 9:13], atol=1e-5)


def test_steered_coherence():
    z, y, x = np.indices((30, 9, 90))
    cube = layers(z - 0.7 * y + 12 * np.sin(x / 8)) + noise(z.shape)
    slopes = structure.dips(cube, steering.LATERAL_SIGMA, steering.VERTICAL_SIGMA)
    found = [steering.steered_coherence(cube, (3, 3, 5), each) for each in ("eigen", "semblance")]
    for cell in np.random.default_rng(0).integers((8, 1, 1), (22, 8, 89), (60, 3)):
        right = twins.steered_coherence(cube.astype(float), slopes, *cell)
        np.testing.assert_allclose([each[*cell] for each in found], right, atol=2e-4)
