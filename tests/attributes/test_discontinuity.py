import json

import numpy as np
import phasepack
import pytest
import xarray as xr
from bruges.attribute.discontinuity import gersztenkorn, marfurt, moving_window
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from support import DIMS, angle_between, layers, noise, placed, position

import pcdask

INSIDE = np.s_[1:-1, 1:-1, 4:-4]


def cube(values):
    return xr.DataArray(values, dims=DIMS)


@pytest.mark.slow
@pytest.mark.windows
@pytest.mark.parametrize(("method", "oracle"), [("eigen", gersztenkorn), ("semblance", marfurt)])
@pytest.mark.parametrize("source", ["model", "f3"])
def test_coherence_matches_bruges_on_faults(request, source, method, oracle):
    data = request.getfixturevalue(source)
    values = (
        data[60:76, 190:250, 200:222]
        if source == "f3"
        else data.amplitude.values[30:42, 10:36, 10:30]
    )
    right = moving_window(values.astype(float), oracle, (3, 3, 9))[INSIDE]
    assert right.min() < 0.6
    np.testing.assert_allclose(
        pcdask.coherence(cube(values), method=method, steering=False)[INSIDE], right, atol=1e-4
    )


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.sampled_from([(3, 3, 9), (5, 3, 3), (1, 3, 5), (5, 5, 11), (3, 1, 1)]),
    st.integers(0, 99),
    st.sampled_from([1e-20, 1, 1e25]),
)
def test_coherence_leaves_out_what_is_missing(window, seed, unit):
    values = noise((5, 6, 8), seed).astype(float)
    values[np.random.default_rng(seed).random((5, 6)) < 0.25] = np.nan
    eigen, semblance = np.full((2, *values.shape), np.nan)
    for cell in np.argwhere(np.isfinite(values)):
        part = values[
            tuple(
                slice(max(c - w // 2, 0), c + w // 2 + 1) for c, w in zip(cell, window, strict=True)
            )
        ]
        traces = part[np.isfinite(part).all(axis=2)]
        eigen[*cell] = np.linalg.eigvalsh(traces @ traces.T)[-1] / (traces**2).sum()
        semblance[*cell] = (traces.sum(0) ** 2).sum() / len(traces) / (traces**2).sum()
    for method, right in (("eigen", eigen), ("semblance", semblance)):
        np.testing.assert_allclose(
            pcdask.coherence(cube(values * unit), method=method, window=window, steering=False),
            right,
            atol=2e-4,
        )


@pytest.mark.parametrize("rank", [2, 3, 9])
def test_equal_eigenvalues_do_not_stall(rank):
    traces = np.linalg.qr(noise((9, 9)))[0][:rank] * np.ones((9 // rank + 1, 1, 1))
    values = np.zeros((9, 9))
    values[: 9 // rank * rank] = traces.reshape(-1, 9)[: 9 // rank * rank]
    assert pcdask.coherence(cube(values.reshape(3, 3, 9)), steering=False)[
        1, 1, 4
    ] == pytest.approx(1 / rank, abs=3e-4)


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "semblance", "steering": False}, {"steering": False}, {"method": "eigen"}],
)
def test_no_energy_is_fully_coherent(options):
    assert (pcdask.coherence(cube(np.zeros((4, 5, 12))), **options) == 1).all()


@pytest.mark.parametrize(("form", "scale"), [("kovesi", 1), ("printed", 3)])
@pytest.mark.parametrize("segments", ["bands", "nested"])
@pytest.mark.parametrize("combine", ["max", "min"])
def test_fusion_is_the_printed_formula_on_phasepack(segments, combine, form, scale):
    image = np.clip(0.6 + 1.6 * ndimage.gaussian_filter(noise((60, 75)), 1.5), 0, 1).astype(float)
    parts = []
    for low, high in ((0, 0.4), (0.4, 0.9), (0.9, 1)):
        moment, _, _, phase, *_ = phasepack.phasecong(
            1e4 * image.clip(low, high if segments == "bands" else 1), nscale=4
        )
        parts.append(np.exp(-phase) * np.expm1(scale * moment))
    found = pcdask.fusion(
        xr.DataArray(image), segments=segments, combine=combine, moment=form, boundary="kovesi"
    )
    np.testing.assert_allclose(found, getattr(np, combine)(parts, axis=0), atol=5e-3 * scale**2)


@pytest.mark.parametrize("ends", [(0, 100), (0, 255), (-128, 127), (1, 0)])
def test_fusion_takes_any_stated_range(model, ends):
    coherence = pcdask.coherence(model.amplitude).isel(time=20)
    scaled = ends[0] + coherence * (ends[1] - ends[0])
    np.testing.assert_allclose(
        pcdask.fusion(scaled, coherence_range=ends), pcdask.fusion(coherence), atol=5e-3
    )


def test_fusion_refuses_what_cannot_be_coherence(model):
    coherence = pcdask.coherence(model.amplitude)
    for data, ends in ((model.amplitude, (0, 1)), (100 * coherence, (0, 1)), (coherence, (0, 100))):
        with pytest.raises(pcdask.PcdaskError, match="coherence_range"):
            pcdask.fusion(data, coherence_range=ends)


def test_automatic_thresholds_come_from_the_whole_cube(tmp_path):
    levels = np.repeat([0.2, 0.6, 0.9], 4)  # no single slice shows more than one class
    values = (levels + 0.03 * noise((30, 40, 12)).clip(-3, 3)).astype(np.float32)
    np.save(tmp_path / "coherence.npy", values)
    options = {"fusion": {"source": "amplitude", "thresholds": "auto"}}
    stored = pcdask.run(
        tmp_path / "coherence.npy",
        tmp_path / "out.zarr",
        ["fusion"],
        parameters=options,
        quiet=True,
    ).fusion
    low, high = json.loads(stored.attrs["parameters_used"])["thresholds"]
    assert 0.28 < low < 0.52
    assert 0.68 < high < 0.82
    right = pcdask.fusion(cube(values), thresholds=(low, high))
    np.testing.assert_array_equal(stored, right)
    np.testing.assert_array_equal(
        pcdask.fusion(cube(values).chunk(time=2), thresholds="auto"), right
    )


@pytest.mark.parametrize("azimuth", [0, 40, 135])
@pytest.mark.slow
def test_steep_layers_are_not_faults(azimuth):
    y, x, z = np.ogrid[:72, :72, :72]
    depth = z - 1.5 * (y * np.cos(np.radians(azimuth)) + x * np.sin(np.radians(azimuth)))
    plain, faulted = cube(layers(depth)), cube(layers(depth + (x + 0.3 * y > 45)))
    assert pcdask.coherence(plain, steering=False).mean() < 0.8
    for method in ("eigen", "semblance"):
        assert pcdask.coherence(plain, method=method).min() > 0.95
    assert pcdask.fusion(pcdask.coherence(plain)).max() < 0.1
    assert pcdask.fault(plain).max() < 0.1 * pcdask.fault(faulted).max("crossline").median()


def test_dip_and_azimuth_of_a_plane_on_the_ground():
    x, y = position(*np.indices((60, 40)), (12.5, 25), 33)
    down = (x * np.sin(np.radians(250)) + y * np.cos(np.radians(250))) / 25
    values = layers(np.arange(40) - 0.8 * (down - down.mean())[..., None])
    values[20:24, 10:13] = np.nan
    found = pcdask.dip(placed(values, (12.5, 25), 33))
    np.testing.assert_allclose(found.dip, np.where(np.isnan(values), np.nan, 0.8), atol=0.03)
    assert np.nanmax(angle_between(found.dip_azimuth, 250, 360)) < 1.5


def test_curvature_of_a_saddle():
    y, x, z = np.ogrid[-25:25, -25:25, :50]
    u, v = (x + y) / np.sqrt(2), (x - y) / np.sqrt(2)
    found = pcdask.curvature(cube(layers(z - 0.01 * u**2 + 0.005 * v**2))).isel(
        inline=slice(12, -12), crossline=slice(12, -12)
    )
    assert found.curvature_positive.median() == pytest.approx(0.02, rel=0.05)
    assert found.curvature_negative.median() == pytest.approx(-0.01, rel=0.05)


@pytest.mark.slow
@pytest.mark.windows
@pytest.mark.parametrize("azimuth", [12, 57, 128])
def test_fault_is_thin_and_knows_its_strike(azimuth):
    x, y = position(*np.indices((120, 60)), (12.5, 25), 33)
    across = (x - x.mean()) * np.cos(np.radians(azimuth)) - (y - y.mean()) * np.sin(
        np.radians(azimuth)
    )
    values = layers(np.arange(48) + (across > 0)[..., None]) + 0.2 * noise((120, 60, 48))
    values[:25, :8] = np.nan
    data = placed(values, (12.5, 25), 33)
    fault, strike = (f(data).values[..., 24] for f in (pcdask.fault, pcdask.fault_strike))
    np.testing.assert_array_equal(np.isnan(fault), np.isnan(values[..., 24]))
    assert 0.7 < np.nanmax(fault) <= 1
    assert np.nanmax(fault[np.abs(across) > 60]) < 0.1
    assert np.median(angle_between(strike, azimuth)[fault > 0.5]) < 5


def test_attributes_run_on_a_2d_section():
    x, z = np.ogrid[:90, :60]
    section = xr.DataArray(layers(z + 0.2 * x + 3 * (x >= 50)), dims=("trace", "time"))
    assert pcdask.coherence(section).mean("time").argmin("trace") in (49, 50)
    assert pcdask.fault(section).mean("time").argmax("trace") in (49, 50)
    assert pcdask.fusion(pcdask.coherence(section)).mean("time").argmax("trace") in (49, 50)


def test_gradients_of_a_plane_and_canny_of_a_step():
    x, y = position(*np.indices((30, 40)), (12.5, 25), 33)
    plane = placed(0.03 * (x - x.mean()) - 0.04 * (y - y.mean()), (12.5, 25), 33)
    plane[10, 10] = np.nan
    np.testing.assert_allclose(pcdask.horizontal_gradient(plane), 0.05 + 0 * plane, rtol=1e-3)
    np.testing.assert_allclose(pcdask.coherence_gradient(plane), 1.25 + 0 * plane, rtol=1e-3)
    step = np.clip(np.indices((40, 60))[1] - 29.5, 0, 1) + 0.001 * noise((40, 60))
    assert set(np.nonzero(pcdask.canny(xr.DataArray(step)).values)[1]) == {30}


def recall(attribute, labels, label):
    """The share of a class found at 5% false alarms, with one trace of tolerance."""
    score = ndimage.maximum_filter(attribute.values, (3, 3, 1))[..., 6:-6]
    labels = labels.values[..., 6:-6]
    background = ~ndimage.maximum_filter(labels > 0, (9, 9, 1))
    return (score[labels == label] > np.quantile(score[background], 0.95)).mean()


def recalls_on_the_model(seed):
    model = pcdask.synthetic.faulted_survey((140, 200, 40), noise=0.2, seed=seed)
    coherence = pcdask.coherence(model.amplitude)
    methods = {
        "fault": [pcdask.fault(model.amplitude)],
        "fusion": [pcdask.fusion(coherence)],
        "pc": [pcdask.phase_congruency(coherence, outputs=["pc"]).pc],
        "gradient": [pcdask.coherence_gradient(coherence)],
        # Canny is all or nothing, so it gets its best thresholds within the false alarms allowed.
        "canny": [
            pcdask.canny(coherence, quantiles=(q, q + 0.01)) for q in np.arange(0.8, 0.99, 0.02)
        ],
    }
    return {
        name: [max(recall(each, model.faults, label) for each in found) for label in (2, 1)]
        for name, found in methods.items()
    }


@pytest.mark.slow
def test_the_model_of_wang_et_al():
    """Their claim holds in part: docs/methods/quality.md says where it does not."""
    runs = [recalls_on_the_model(seed) for seed in range(3)]
    secondary, tiny = (
        {name: np.mean([run[name][kind] for run in runs]) for name in runs[0]} for kind in (0, 1)
    )
    assert tiny["fusion"] > max(tiny["gradient"], tiny["canny"]) + 0.15
    assert tiny["fusion"] == pytest.approx(tiny["pc"], abs=0.06)
    assert tiny["fault"] > tiny["fusion"] > 0.7
    assert min(secondary.values()) > 0.9
    assert secondary["fault"] == max(secondary.values())


def flat_layers(level, throw=0.0):
    """With smooth noise, and a fault between crosslines 31 and 32."""
    _, x, z = np.indices((48, 64, 56))
    signal = layers(z + throw * (x >= 32))
    scatter = ndimage.gaussian_filter(noise(z.shape), (0.7, 0.7, 1))
    return cube(signal / signal.std() + level * scatter / scatter.std())


def fused(amplitude):
    return pcdask.fusion(pcdask.coherence(amplitude)[..., 14:42:3]).values


@pytest.mark.parametrize("level", [0.03, 0.3, 1, 10])
def test_fusion_draws_nothing_in_noise_of_any_level(level):
    assert np.mean(fused(flat_layers(level)) > 0.5) < 2e-4


@pytest.mark.parametrize("level", [0, 0.3])
def test_fusion_draws_a_fault_and_keeps_a_tiny_one_faint(level):
    large, tiny = (fused(flat_layers(level, throw)) for throw in (3, 0.6))
    assert np.mean(large[:, 31:33].max(axis=1) > 0.5) > 0.95
    assert large[:, :28].max() < 0.5
    assert np.quantile(tiny[:, :28], 0.95) < np.median(tiny[:, 31:33].max(axis=1)) < 1


def test_a_fault_reads_the_same_whatever_else_is_on_its_slice():
    x = np.indices((60, 240))[1]
    alone = 0.96 + 0.004 * noise(x.shape) - 0.2 * np.exp(-((x - 30) ** 2) / 2)
    crowded = np.where(x > 110, 0.6 + 0.1 * noise(x.shape, 1), alone).clip(0, 1)

    def crest(**options):
        found = (pcdask.fusion(xr.DataArray(each), **options) for each in (alone, crowded))
        return [float(each[:, 30].mean()) for each in found]

    first, second = crest()
    assert first == pytest.approx(second, rel=0.02)
    first, second = crest(noise="median")
    assert first != pytest.approx(second, rel=0.02)


@pytest.mark.slow
def test_fusion_ranks_the_rock_of_f3_rightly(f3):
    coherence = pcdask.coherence(cube(f3[100:260, 100:400, :112]))
    quiet, faulted = (pcdask.fusion(coherence[..., z : z + 12 : 3]) > 0.5 for z in (14, 84))
    assert faulted.mean() > max(0.02, 30 * quiet.mean())


def test_a_pockmark_of_f3_stands_out(f3):
    found = pcdask.fusion(pcdask.coherence(cube(f3[281:361, 358:438, 15:90]))[..., 37]).values
    distance = np.hypot(*(np.indices(found.shape) - 40))
    assert found[distance < 8].max() > max(0.5, 3 * np.quantile(found[distance > 12], 0.99))
