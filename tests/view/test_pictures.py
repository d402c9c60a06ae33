import numpy as np
import pytest
import xarray as xr
from matplotlib.image import imread
from support import noise, placed

import pcdask


def panels(figure):
    return [axes for axes in figure.axes if axes.images]


def test_a_time_slice(store):
    data = pcdask.open(store)
    amplitude, fusion = panels(pcdask.plot(store, ["amplitude", "fusion"], time=1081))
    np.testing.assert_array_equal(
        fusion.images[0].get_array().filled(np.nan), data.fusion.sel(time=1080)
    )
    assert (amplitude.get_xlabel(), amplitude.get_ylabel()) == ("crossline", "inline")
    assert (amplitude.get_xlim(), amplitude.get_ylim()) == ((299.5, 389.5), (99.5, 169.5))
    assert amplitude.images[0].to_rgba(np.array([np.nan]))[0, 3] == 0


def test_time_runs_downwards(store):
    for plane in ({"inline": 120}, {"crossline": 340}, {"line": [(120, 300), (150, 380)]}):
        (axes,) = panels(pcdask.plot(store, "fusion", overlay=True, **plane))
        assert axes.get_ylim() == (1158, 998)
        assert axes.get_ylabel() == "time (ms)"
        assert [image.get_cmap()(0.0)[3] for image in axes.images] == [1, 0]


def test_true_aspect_no_mirror_and_robust_limits():
    values = noise((40, 30))
    values[3, 3] = 1e9
    for flip in (1, -1):
        (axes,) = panels(pcdask.plot(placed(values, (12.5, 25))[::flip].rename("amplitude")))
        assert axes.get_aspect() == pytest.approx(0.5)
        assert axes.yaxis_inverted() == (flip == -1)
        assert axes.images[0].get_clim()[1] < 4


def test_angles_get_a_cyclic_map(model):
    (axes,) = panels(pcdask.plot(pcdask.phase_congruency(model.amplitude.chunk()).pc_orientation))
    assert axes.images[0].get_clim() == (0, 180)
    np.testing.assert_allclose(*axes.images[0].to_rgba(np.array([0.0, 180.0])), atol=0.1)


def test_the_histogram_marks_the_thresholds_used(model):
    coherence = pcdask.coherence(model.amplitude.chunk())
    data = model.assign(coherence=coherence, fusion=pcdask.fusion(coherence, thresholds=(0.5, 0.8)))
    (axes,) = [
        axes
        for axes in pcdask.plot(data, "fusion", histogram=True).axes
        if axes.get_xlabel() == "coherence"
    ]
    assert [line.get_xdata()[0] for line in axes.lines] == [0.5, 0.8]


def test_the_command(store, model, tmp_path, cli):
    pcdask.export(model, "horizon", tmp_path / "h.txt")
    cli(
        "plot",
        store,
        "coherence",
        "fusion",
        "--horizon",
        tmp_path / "h.txt",
        "--offset",
        -8,
        "-o",
        tmp_path / "a.png",
    )
    assert imread(tmp_path / "a.png").std() > 0.1
    assert "1000 to 1156" in cli.refuses("plot", store, "--time", 5, "-o", tmp_path / "b.png")
    assert "Did you mean 'pc'" in cli.refuses("plot", store, "pcc", "-o", tmp_path / "b.png")


def test_names_are_not_read_as_mathematics(model, tmp_path):
    figure = pcdask.plot(model.amplitude.rename(r"$\broken{$"), output=tmp_path / "a.png")
    assert panels(figure)[0].get_title() == r"$\broken{$"


def test_a_long_line_is_averaged_down_to_what_a_picture_can_show():
    values = np.repeat(noise((4096, 5)), 3, axis=0)
    values[0] = np.nan
    values[6:9, 2] = np.nan
    line = xr.DataArray(values, dims=("trace", "time"), name="amplitude")
    (axes,) = panels(pcdask.plot(line))
    np.testing.assert_allclose(axes.images[0].get_array().filled(np.nan).T, values[1::3], 1e-6)
    assert axes.get_xlim() == (-0.5, len(values) - 0.5)
