"""The hand-vectorised building blocks, against NumPy and SciPy."""

import numpy as np
import pytest
from scipy import ndimage

from pcdask._kernels.discontinuity import coherence
from pcdask._kernels.simd import fourier, vectors
from pcdask._kernels.simd.reorder import slices_first
from pcdask._kernels.smoothing import correlate

LENGTHS = [*range(1, 17), 30, 64, 72, 77, 96, 120, 401, 450, 720, 768, 2000]


def assert_is_inverse(z, spectrum):
    right = np.fft.ifft((spectrum[:, 0] + 1j * spectrum[:, 1]).astype(complex), axis=0) * len(z)
    np.testing.assert_allclose(z[:, 0] + 1j * z[:, 1], right, atol=3e-6 * len(z) ** 0.5)


@pytest.mark.parametrize("length", LENGTHS)
def test_the_inverse_transform(length):
    spectrum = np.random.default_rng(length).standard_normal((length, 2, fourier.LANES), "f4")
    z = np.empty_like(spectrum)
    fourier.invert(spectrum, None, None, fourier.factorise(length), z)
    assert_is_inverse(z, spectrum)


@pytest.mark.parametrize("length", LENGTHS)
def test_the_inverse_transform_of_some_frequencies_through_a_filter(length):
    rng = np.random.default_rng(length)
    source = rng.standard_normal((length, 2, fourier.LANES), "f4")
    rows = np.where(rng.random(length) < 0.3, -1, rng.permutation(length))
    gains, z = rng.random((length // 2 + 1, fourier.LANES), "f4"), np.empty_like(source)
    fourier.invert(source, rows, gains, fourier.factorise(length), z)
    mirrored = gains[np.rint(abs(np.fft.fftfreq(length)) * length).astype(int)]
    assert_is_inverse(z, source[rows] * (mirrored * (rows >= 0)[:, None])[:, None])


def test_the_polynomials():
    rng = np.random.default_rng(0)
    points = [*rng.standard_normal((300, 2), "f4"), *np.float32([(0, 1), (1, 0), (-1, 0), (0, 0)])]
    for y, x in points:
        assert vectors.arctan2(y, x) == pytest.approx(np.arctan2(y, x), abs=1e-6)
    for x in np.linspace(0, 1, 50, dtype="f4"):
        assert vectors.arccos(x) == pytest.approx(np.arccos(x), abs=1e-6)
        assert vectors.exp(16 * x - 8) == pytest.approx(np.exp(16 * x - 8), rel=1e-5)


@pytest.mark.parametrize(
    "shape", [(1, 1, 1), (5, 3, 70), (40, 33, 65), (600, 9, 15), (3, 700, 130)]
)
@pytest.mark.parametrize("axis", range(3))
def test_correlation(shape, axis):
    rng = np.random.default_rng(axis)
    values, weights = rng.standard_normal(shape, "f4"), rng.standard_normal(9, "f4")
    right = ndimage.correlate1d(values, weights, axis, mode="constant")
    np.testing.assert_allclose(correlate(values, weights, axis), right, atol=1e-5)


@pytest.mark.parametrize("order", [3, 9, 25])
def test_the_largest_eigenvalue_even_when_two_are_equal(order):
    rng = np.random.default_rng(order)
    axes = np.linalg.qr(rng.standard_normal((coherence.LANES, order, order)))[0]
    values = np.sort(rng.random((coherence.LANES, order)) ** 4)
    values[::2, -2] = values[::2, -1]
    matrices = np.einsum("lik,lk,ljk->ijl", axes, values, axes).astype("f4", order="C")
    _, work, share = coherence.workspace(order)
    coherence.largest_share(matrices, work, share)
    np.testing.assert_allclose(share, values[:, -1] / values.sum(axis=1), atol=2e-4)


@pytest.mark.parametrize("view", [np.s_[:], np.s_[1:, 3:, 2:], np.s_[::-1, ::2], np.s_[..., ::2]])
def test_turning_a_cube(view):
    cube = np.arange(4 * 150 * 9, dtype="f4").reshape(4, 150, 9)[view]
    reordered = slices_first(cube)
    assert reordered.flags.c_contiguous
    np.testing.assert_array_equal(reordered, cube.transpose(2, 0, 1))
