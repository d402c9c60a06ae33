import numpy as np
import phasepack
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from support import DIMS, angle_between, noise, placed, position

import pcdask

OTHER = {
    "scales": 5,
    "orientations": 8,
    "min_wavelength": 4,
    "multiplier": 1.8,
    "bandwidth": 0.65,
    "noise_factor": 3,
}


def oriented(image, **options):
    return pcdask.phase_congruency(xr.DataArray(image), **options)


def monogenic(image, **options):
    return pcdask.monogenic_phase_congruency(xr.DataArray(image), **options)


@pytest.fixture(params=["pc", "monogenic_pc"])
def edges(request):
    function = (
        pcdask.phase_congruency if request.param == "pc" else pcdask.monogenic_phase_congruency
    )
    return lambda image, **options: function(xr.DataArray(image), **options)[request.param].values


def textured_step(shape=(96, 128)):
    return 20 * (np.indices(shape)[1] >= shape[1] // 2) + noise(shape) + 50


@pytest.mark.parametrize("name", ["f3_amplitude", "f3_coherence", "f3_odd", "shapes"])
def test_matches_kovesis_own_results(shared, name):
    right = np.load(shared / "kovesi" / f"{name}.npz")
    pc, mono = (
        oriented(right["image"], boundary="kovesi"),
        monogenic(right["image"], boundary="kovesi"),
    )
    other = oriented(right["image"], boundary="kovesi", **OTHER)
    for ours, key in (
        (pc.pc, "pc_max"),
        (pc.pc_corner, "pc_min"),
        (mono.monogenic_pc, "monogenic_pc"),
        (other.pc, "pc_max_other"),
    ):
        np.testing.assert_allclose(ours, right[key], atol=2e-4)
    for found, prefix, strength in ((pc, "pc", "pc_max"), (mono, "monogenic", "monogenic_pc")):
        feature = right[strength] > 0.05
        np.testing.assert_allclose(
            found[f"{prefix}_phase"].values[feature], right[f"{prefix}_phase"][feature], atol=2e-3
        )
        # His orientations are whole degrees.
        assert (
            angle_between(found[f"{prefix}_orientation"], right[f"{prefix}_orientation"])[
                feature
            ].max()
            < 1.05
        )


@settings(max_examples=20, deadline=None, derandomize=True)
@given(
    st.integers(17, 70),
    st.integers(17, 70),
    st.integers(2, 6),
    st.integers(2, 9),
    st.sampled_from(["median", 150.0]),
)
def test_matches_phasepack_for_any_size_and_bank(rows, cols, scales, orientations, method):
    image = 100 * textured_step((rows, cols)).astype(float)
    theirs = {"nscale": scales, "noiseMethod": -1 if method == "median" else method}
    ours = oriented(
        image, scales=scales, orientations=orientations, noise=method, boundary="kovesi"
    )
    edge, corner, *_ = phasepack.phasecong(image, norient=orientations, **theirs)
    np.testing.assert_allclose(ours.pc, edge, atol=2e-3)
    np.testing.assert_allclose(ours.pc_corner, corner, atol=2e-3)
    ours = monogenic(image, scales=scales, noise=method, boundary="kovesi")
    np.testing.assert_allclose(
        ours.monogenic_pc, phasepack.phasecongmono(image, k=3, **theirs)[0], atol=2e-3
    )


def test_rayleigh_mode_matches_phasepack():
    image = 100 * textured_step().astype(float)
    right = phasepack.phasecong(image, nscale=4, noiseMethod=-2)[0]
    np.testing.assert_allclose(
        oriented(image, noise="mode", boundary="kovesi").pc, right, atol=5e-3
    )


def test_monogenic_signal_of_a_plane_wave_is_analytic():
    """One frequency is in phase at every scale, so both deviations leave only the spread weight."""
    wave = 7 * np.cos(2 * np.pi * np.arange(96) / 8) * np.ones((64, 1))
    gains = np.exp(-(np.log(3 * 2.1 ** np.arange(4) / 8) ** 2) / (2 * np.log(0.55) ** 2))
    weight = 1 / (1 + np.exp(10 * (0.5 - (gains.sum() / gains.max() - 1) / 3)))
    for deviation in ("arccos", "cosine"):
        found = monogenic(np.pad(wave, ((0, 0), (96, 96)), "wrap"), noise=0, deviation=deviation)
        np.testing.assert_allclose(found.monogenic_pc[:, 96:-96], weight, atol=0.01)
        np.testing.assert_allclose(found.monogenic_amplitude[:, 96:-96], 7 * gains.sum(), rtol=2e-3)


def test_cosine_deviation_is_that_of_a_1d_filter_bank():
    profile = np.sign(np.sin(2 * np.pi * (np.arange(128) + 0.5 + 32) / 128))  # equal at both ends
    f = np.fft.fftfreq(128)[1:64]
    bank = np.exp(
        -(np.log(f * 3 * 2.1 ** np.arange(4)[:, None]) ** 2) / (2 * np.log(0.55) ** 2)
    ) / (1 + (f / 0.45) ** 30)
    z = np.fft.ifft(np.fft.fft(profile) * np.pad(2 * bank, ((0, 0), (1, 64))))
    amplitude, turn = np.abs(z), np.angle(z) - np.angle(z.sum(0))
    weight = 1 / (1 + np.exp(10 * (0.5 - (amplitude.sum(0) / amplitude.max(0) - 1) / 3)))
    right = (
        weight
        * np.maximum((amplitude * (np.cos(turn) - np.abs(np.sin(turn)))).sum(0), 0)
        / amplitude.sum(0)
    )
    found = monogenic(np.tile(profile, (16, 1)), noise=0, deviation="cosine", boundary="kovesi")
    np.testing.assert_allclose(found.monogenic_pc[8], right, atol=2e-3)


@pytest.mark.parametrize("value", [0.0, 3.7, -1e9])
def test_constant_slice_gives_zeros(edges, value):
    image = np.full((40, 50), value)
    assert not edges(image).any()
    image[:9, :14] = np.nan
    np.testing.assert_array_equal(edges(image), 0 * image)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_one_missing_sample_stays_one(edges, bad):
    image = textured_step()
    clean = edges(image)
    image[30, 20] = bad
    found = edges(image)
    assert np.argwhere(np.isnan(found)).tolist() == [[30, 20]]
    assert np.nanmax(np.abs(found - clean)) < 0.05


def test_opposite_borders_make_no_edge(edges):
    found = edges(textured_step())
    assert found[:, 63:65].max(axis=1).min() > 0.3
    assert found[:, [0, 1, -2, -1]].mean() < 0.01


@pytest.mark.parametrize("fill", [0.0, np.nan])
def test_outline_and_hole_make_no_edge(edges, fill):
    y, x = np.indices((96, 128))
    dead = (np.hypot(y - 48, x - 64) + 2 * np.sin(y) > 46) | (np.hypot(y - 40, x - 40) < 7)
    found = edges(np.where(dead, fill, textured_step()))
    np.testing.assert_array_equal(found[dead], fill)
    rim = ndimage.binary_dilation(dead, iterations=2) & ~dead & (np.abs(x - 64) > 8)
    assert found[rim].mean() < 0.01
    assert found[rim].max() < 0.5 * found[20:76, 63:65].max(axis=1).min()


@pytest.mark.parametrize("fill", [0.0, np.nan])
def test_noise_comes_from_live_samples(edges, fill):
    image = np.full((160, 160), fill)
    image[:48, :48] = noise((48, 48))
    assert np.mean(edges(image)[:48, :48]) < 2 * np.mean(edges(noise((48, 48)))) + 1e-3
    assert np.mean(edges(np.nan_to_num(image), zeros="data")[:48, :48]) > 0.05


@pytest.mark.parametrize("unit", [1e-20, 1e-6, 1e25])
def test_units_do_not_matter(edges, unit):
    np.testing.assert_allclose(edges(textured_step() * unit), edges(textured_step()), atol=1e-3)


def ground_line(azimuth, shape=(201, 101), spacing=(12.5, 25), turn=33):
    x, y = position(*np.indices(shape), spacing, turn)
    across = (x - x.mean()) * np.cos(np.radians(azimuth)) - (y - y.mean()) * np.sin(
        np.radians(azimuth)
    )
    crest = (np.abs(across) < 6) & (np.hypot(x - x.mean(), y - y.mean()) < 700)
    return placed(np.exp(-((across / 30) ** 2)) + 0.005 * noise(shape), spacing, turn), crest


@pytest.mark.parametrize("azimuth", [0, 25, 57, 100, 163])
@pytest.mark.parametrize("flip", [1, -1])
def test_azimuth_on_a_turned_oblong_grid(azimuth, flip):
    line, crest = ground_line(azimuth)
    line, crest = line[::flip], crest[::flip]
    assert angle_between(pcdask.phase_congruency(line).pc_orientation, azimuth)[crest].max() < 3
    assert (
        angle_between(pcdask.monogenic_phase_congruency(line).monogenic_orientation, azimuth)[
            crest
        ].max()
        < 3
    )


def test_filters_are_round_on_the_ground():
    def spread(prepare):
        lines = (
            ground_line(azimuth) for azimuth in (57, 102, 147)
        )  # along one axis, oblique, along the other
        crests = [
            pcdask.monogenic_phase_congruency(prepare(line)).monogenic_amplitude.values[on].max()
            for line, on in lines
        ]
        return max(crests) / min(crests)

    assert spread(lambda line: line) < 1.03
    assert spread(lambda line: line.drop_vars(["cdp_x", "cdp_y"])) > 1.06


def test_phase_tells_lines_from_steps():
    x = np.indices((40, 160))[1]
    phase = oriented((x == 30) * 1.0 - (x == 80) + np.clip(x - 129.5, 0, 1) + 2).pc_phase[20]
    np.testing.assert_allclose(phase[[30, 80, 130]], [np.pi / 2, -np.pi / 2, 0], atol=0.03)


@pytest.mark.parametrize("roughness", [0, 0.01])
def test_disc_over_square_gives_thin_closed_edges_and_corners(roughness):
    y, x = np.indices((128, 128))
    disc, square = np.hypot(y - 76, x - 78) < 26, (np.abs(y - 47.5) < 24) & (np.abs(x - 47.5) < 24)
    image = np.where(disc, 2.0, square)
    found = oriented(image + roughness * noise(image.shape))
    edge = found.pc.values > 0.25
    boundary = ndimage.morphological_gradient(image, 3) > 0
    assert not (edge & ~ndimage.binary_dilation(boundary)).any()
    regions, _ = ndimage.label(~edge)
    assert len({regions[2, 2], regions[35, 35], regions[80, 80]} - {0}) == 3
    corner = ndimage.maximum_filter(found.pc_corner.values, 3)
    assert min(corner[24, 24], corner[24, 71], corner[71, 24]) > 3 * max(
        corner[24, 48], corner[48, 24]
    )


def test_3d_finds_a_ball_alike_in_every_direction():
    radius = np.sqrt(sum((axis - 27.5) ** 2 for axis in np.ogrid[:56, :56, :56]))
    ball = np.clip(15.5 - radius, 0, 1) + 0.01 * noise(radius.shape)
    ball[:6, :9] = np.nan
    found = pcdask.monogenic_phase_congruency_3d(xr.DataArray(ball)).values
    np.testing.assert_array_equal(np.isnan(found), np.isnan(ball))
    poles = [np.moveaxis(found, axis, 0)[:28, 27, 27] for axis in range(3)]
    assert all(profile.argmax() in (12, 13) for profile in poles)
    assert min(map(max, poles)) > max(0.3, 0.9 * max(map(max, poles)))
    assert np.nanmean(found[np.abs(radius - 15) > 3]) < 0.01


@pytest.mark.parametrize("slices", ["time", "inline"])
@pytest.mark.parametrize("lazy", [False, True])
def test_a_window_is_the_mean_of_the_live_samples_down_the_trace(slices, lazy):
    values = noise((20, 24, 40)) + 4 * (np.arange(24) > 11)[:, None]
    values[3, 4, 20] = np.nan
    values[:8, :8, :17] = 0
    data = xr.DataArray(values, dims=DIMS)
    single = pcdask.pc(data, slices=slices)[["pc", "pc_corner"]]
    right = single.where(data != 0).rolling(time=7, center=True, min_periods=1).mean()
    right = right.where(data != 0, 0).where(data.notnull())
    found = pcdask.pc(data.chunk(time=9) if lazy else data, slices=slices, window=7)
    for name in single:
        np.testing.assert_allclose(found[name], right[name], atol=1e-6)


def test_a_window_pools_strikes_across_north_and_keeps_the_phase():
    y, x, z = np.indices((41, 41, 5))
    lean = np.tan(np.radians(8)) * (-1) ** z
    line = np.exp(-((x - 20 - lean * (y - 20)) ** 2)) + 0.01 * noise(z.shape)
    found = pcdask.pc(xr.DataArray(line, dims=DIMS), window=5).isel(inline=20, crossline=20)
    assert angle_between(found.pc_orientation, 0).max() < 4
    np.testing.assert_allclose(found.pc_phase, np.pi / 2, atol=0.05)


def test_a_window_is_refused_on_a_map_and_if_it_is_even():
    with pytest.raises(pcdask.PcdaskError, match="this is a map"):
        oriented(noise((20, 20)), window=5)
    with pytest.raises(pcdask.PcdaskError, match="odd number"):
        oriented(noise((20, 20, 20)), window=4)


@pytest.mark.slow
def test_a_window_is_stored_as_it_is_computed(store, tmp_path):
    options = {"parameters": {"pooled.window": 13}, "select": {"time": (1040, 1080)}}
    found = pcdask.run(store, tmp_path / "out.zarr", ["pc", "pooled=pc"], quiet=True, **options)
    amplitude = pcdask.open(store).amplitude.compute()
    for name, window in (("pc", 1), ("pooled", 13)):
        right = pcdask.pc(amplitude, window=window).pc.sel(time=found.time)
        np.testing.assert_array_equal(found[name], right)
