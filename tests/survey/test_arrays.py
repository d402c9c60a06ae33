"""Arrays as notebook users have them."""

import json
import tempfile
import warnings
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import segyio
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from support import DIMS, noise

import pcdask

NAMES = [DIMS, ("il", "xl", "t"), ("iline", "xline", "twt"), ("INLINE", "XLINE", "Samples")]
ATTRIBUTES = ["coherence", "pc", "instantaneous_frequency", "quadrature", "curvature_positive"]


def cube(shape=(9, 11, 20)):
    lines = (100 + np.arange(shape[0]), 300 + 2 * np.arange(shape[1]))
    return xr.DataArray(noise(shape), [*lines, 1000 + 4.0 * np.arange(shape[2])], DIMS, "amplitude")


def compute(name, data):
    found = getattr(pcdask, name.removesuffix("_positive"))(data)
    return found[name] if isinstance(found, xr.Dataset) else found


@pytest.mark.slow
@settings(max_examples=30, derandomize=True, deadline=None)
@given(
    shape=st.tuples(st.integers(2, 140), st.integers(2, 20), st.integers(5, 37)),
    chunks=st.tuples(st.integers(20, 90), st.integers(3, 20), st.integers(3, 30)),
    order=st.permutations(range(3)),
    descends=st.booleans(),
    names=st.sampled_from(NAMES),
    attribute=st.sampled_from(ATTRIBUTES),
)
def test_lazy_equals_eager_equals_run(shape, chunks, order, descends, names, attribute):
    plain = cube(shape).assign_coords(time=lambda a: a.time.assign_attrs(units="ms"))
    right = compute(attribute, plain)

    def disguised(data):
        data = data.isel(time=slice(None, None, -1 if descends else 1))
        return data.rename(dict(zip(DIMS, names, strict=True))).transpose(*np.take(names, order))

    given = disguised(plain)
    lazy = compute(attribute, given.chunk(dict(zip(names, chunks, strict=True))))
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="zarr")
        lazy.to_zarr(Path(folder, "lazy.zarr"))
        stored = pcdask.run(given, Path(folder, "run.zarr"), [attribute], quiet=True)
        for found in (
            compute(attribute, given),
            xr.open_zarr(Path(folder, "lazy.zarr"))[attribute],
        ):
            xr.testing.assert_allclose(found, disguised(right), atol=1e-5)
        for found in (stored, pcdask.open(Path(folder, "lazy.zarr"))):
            xr.testing.assert_allclose(found[attribute].reset_coords(drop=True), right, atol=1e-5)


@pytest.mark.parametrize(("step", "units"), [(4, None), (0.004, None), (0.004, "s"), (-4, None)])
def test_a_tone_has_its_frequency(step, units):
    axis = xr.DataArray(abs(step) * np.arange(100)[:: int(np.sign(step))], dims="time")
    tone = np.cos(2 * np.pi * 25 * 0.004 * axis / abs(step))
    trace = tone.assign_coords(time=axis.assign_attrs({"units": units} if units else {}))
    np.testing.assert_allclose(pcdask.instantaneous_frequency(trace)[30:70], 25, atol=0.3)


@pytest.mark.parametrize(("factor", "units"), [(0.001, "ms"), (1, "s")])
def test_units_that_arithmetic_left_behind_are_refused(factor, units):
    data = cube().assign_coords(time=("time", factor * cube().time.values, {"units": units}))
    with pytest.raises(pcdask.PcdaskError, match="mixed up"):
        pcdask.instantaneous_frequency(data)


def test_extra_dimensions_are_surveys_of_their_own():
    vintages = xr.concat([cube(), cube().roll(time=3) * 5], "vintage")
    for data in (
        vintages,
        vintages.isel(inline=0),
        vintages.chunk(vintage=1).transpose(..., "vintage"),
    ):
        found = pcdask.coherence(data)
        assert found.dims == data.dims
        for index in range(2):
            xr.testing.assert_equal(
                found.isel(vintage=index), pcdask.coherence(data.isel(vintage=index))
            )


def test_unknown_names_are_told_by_cf_or_by_the_user():
    right = pcdask.envelope(cube()).values
    odd = cube().rename(inline="a", crossline="b", time="c")
    with pytest.raises(pcdask.PcdaskError, match=r"which of a, b, c is the vertical.*name_axes"):
        pcdask.envelope(odd)
    for settled in (odd.rename(c="twt"), odd.rename(a="il", b="xl")):
        found = pcdask.envelope(settled.transpose(*settled.dims[::-1]))
        np.testing.assert_array_equal(found.transpose(*settled.dims), right)
    turned = odd.transpose("c", "a", "b")
    named = pcdask.name_axes(turned, inline="a", crossline="b", vertical="c")
    tagged = turned.assign_coords(
        {dim: turned[dim].assign_attrs(axis=axis) for dim, axis in zip("abc", "YXZ", strict=True)}
    )
    for data in (named, tagged):
        np.testing.assert_array_equal(pcdask.envelope(data).transpose("a", "b", "c"), right)


def test_one_time_slice_has_no_coherence():
    for one in (cube().isel(time=3), cube().isel(time=[3])):
        with pytest.raises(pcdask.PcdaskError, match="Compute it on the cube"):
            pcdask.coherence(one)


def test_a_fill_value_is_no_data():
    grid = xr.DataArray(noise((1, 40, 50)), dims=("band", "y", "x"))
    hole = grid.where(grid.x > 9)
    filled = hole.fillna(-9999).assign_attrs(_FillValue=-9999)
    xr.testing.assert_equal(pcdask.pc(filled).pc, pcdask.pc(hole).pc)


def test_exports_keep_their_place(tmp_path):
    pcdask.export(cube().sel(inline=103), tmp_path / "line.sgy")
    with segyio.open(tmp_path / "line.sgy", ignore_geometry=True) as file:
        assert set(file.attributes(189)[:]) == {103}
        np.testing.assert_array_equal(file.attributes(193)[:], cube().crossline)
    depths = xr.DataArray(5.0 * np.arange(20), dims="z", attrs={"units": "m"})
    coords = {"y": 6e6 + 25 * np.arange(9), "x": 5e5 + 25 * np.arange(11), "z": depths}
    pcdask.export(xr.DataArray(cube().values, coords, ("y", "x", "z")), tmp_path / "cube.sgy")
    back = pcdask.open(tmp_path / "cube.sgy")
    np.testing.assert_array_equal(back.depth, depths)
    np.testing.assert_array_equal(back.cdp_x[0], coords["x"])
    np.testing.assert_array_equal(back.cdp_y[:, 0], coords["y"])


def test_netcdf_is_written_and_opened(survey, tmp_path):
    lazy = pcdask.coherence(pcdask.open(survey).amplitude)
    lazy.to_netcdf(tmp_path / "c.nc")
    back = pcdask.open(tmp_path / "c.nc").coherence
    np.testing.assert_array_equal(back, lazy)
    np.testing.assert_array_equal(back.cdp_x, lazy.cdp_x)


def test_xarray_opens_segy(survey):
    found = xr.open_dataset(survey, engine="pcdask", start=0, chunks={})
    assert dask.is_dask_collection(found.amplitude)
    xr.testing.assert_equal(found.amplitude, pcdask.open(survey, start=0).amplitude)
    part = {"inline": slice(50, 3, -7), "crossline": [40, 5, 41], "time": 3}
    plain = xr.open_dataset(survey, engine="pcdask", start=0)
    np.testing.assert_array_equal(plain.amplitude.isel(part), found.amplitude.isel(part))


def test_lazy_results_record_their_thresholds_and_take_0d_arrays():
    coherence = pcdask.coherence(cube((40, 40, 9)))
    used = [
        json.loads(pcdask.fusion(each, thresholds="auto").parameters_used)["thresholds"]
        for each in (coherence, coherence.chunk(time=2))
    ]
    assert used[0] == used[1] != "auto"
    turned = pcdask.phase_rotation(cube(), angle=xr.DataArray(30.0))
    xr.testing.assert_equal(turned, pcdask.phase_rotation(cube(), angle=30))


@pytest.mark.slow
@pytest.mark.windows
def test_plot_on_given_axes_with_a_horizon_array(model):
    segysak = model.amplitude.rename(inline="iline", crossline="xline", time="samples")
    axes = Figure().add_subplot()
    horizon = model.horizon.rename(inline="iline", crossline="xline")
    pcdask.plot(
        segysak.to_dataset(name="data"), horizon=horizon, ax=axes, cmap="bwr", vmin=-3, vmax=5
    )
    (image,) = axes.images
    assert (image.get_cmap().name, image.get_clim()) == ("bwr", (-3, 5))
    right = model.amplitude.interp(time=model.horizon)
    np.testing.assert_allclose(image.get_array(), right, atol=0.1)


def test_a_costly_section_says_so_first(capsys, monkeypatch):
    monkeypatch.setattr("pcdask._view.planes._LONG_SECONDS", 0.01)
    lazy = pcdask.fusion(pcdask.coherence(cube((60, 60, 40)).chunk()))
    pcdask.plot(lazy, inline=110)
    assert "needs every block of" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("name", ["coherence", "fusion", "fault", "fault_probability"])
def test_a_selection_has_the_whole_runs_values(name, survey, tmp_path):
    limits = {"inline": (131, 150), "crossline": (345, 371), "time": (1052, 1100)}
    whole = pcdask.run(survey, tmp_path / "all.zarr", [name], quiet=True)
    part = pcdask.run(survey, tmp_path / "part.zarr", [name], select=limits, quiet=True)
    right = whole[name].sel({dim: slice(*ends) for dim, ends in limits.items()})
    xr.testing.assert_allclose(part[name], right, atol=1e-3)
    assert not list((tmp_path / "part.zarr").glob("_pcdask/margin*"))


@pytest.mark.slow
@pytest.mark.parametrize("dim", ["inline", "crossline"])
@pytest.mark.parametrize("name", ["fault_probability", "fault"])
def test_the_order_of_the_lines_changes_no_value(dim, name, tmp_path):
    amplitude = pcdask.synthetic.faulted_survey((20, 26, 32)).amplitude
    function = getattr(pcdask, name)
    right = function(amplitude)
    backwards = {dim: slice(None, None, -1)}
    turned = amplitude.isel(backwards)
    for data in (turned, turned.chunk(9)):
        xr.testing.assert_allclose(function(data), right.isel(backwards), atol=1e-4)
    stored = pcdask.run(turned, tmp_path / "s.zarr", [name], quiet=True)
    np.testing.assert_allclose(stored[name], right, atol=1e-4)
    with warnings.catch_warnings(action="ignore"):
        stored[["amplitude"]].isel(backwards).compute().to_zarr(tmp_path / "copy.zarr")
    with pytest.raises(pcdask.PcdaskError, match=f"{dim} numbers .* descend"):
        pcdask.run(tmp_path / "copy.zarr", tmp_path / "t.zarr", [name], quiet=True)


@pytest.mark.filterwarnings("ignore::UserWarning:zarr")
def test_a_crop_of_what_is_lazy_goes_to_zarr(tmp_path):
    cube = xr.DataArray(noise((4, 5, 150)), {"time": np.arange(150.0)}, DIMS, "amplitude")
    pcdask.export(cube, tmp_path / "in.sgy")
    opened = pcdask.open(tmp_path / "in.sgy")
    doubled = pcdask.attribute(name="doubled")(lambda values: 2 * values)(opened.amplitude)
    for count, lazy in enumerate((opened, doubled.to_dataset(), doubled.transpose().copy())):
        for crop in (slice(5, 141), slice(140, 3, -3)):
            part = lazy.isel(time=crop)
            part.to_zarr(tmp_path / f"{count}.zarr", mode="w")
            name = "doubled" if count else "amplitude"
            right = lazy.compute().isel(time=crop)
            found = xr.open_zarr(tmp_path / f"{count}.zarr")[name]
            np.testing.assert_array_equal(found, right if count == 2 else right[name])


@pytest.mark.filterwarnings("ignore::UserWarning:zarr")
def test_infinity_and_masked_values_are_no_data(tmp_path):
    values = noise((4, 5, 6)).astype(float)
    values[1, 2, 3:] = np.inf, -np.inf, 1e300
    right = np.where(abs(values) < 1e30, values, np.nan).astype("f4")
    cube = xr.DataArray(values, dims=DIMS, name="amplitude")
    cube.to_zarr(tmp_path / "theirs.zarr")
    masked = cube.copy(data=da.ma.masked_equal(da.from_array(np.nan_to_num(right, nan=7)), 7))
    np.testing.assert_array_equal(pcdask.open(tmp_path / "theirs.zarr").amplitude, right)
    for count, data in enumerate((cube.where(values != 1e300), masked)):
        stored = pcdask.run(data, tmp_path / f"{count}.zarr", ["amplitude"], quiet=True)
        np.testing.assert_array_equal(stored.amplitude, right)
    assert np.isinf(cube[1, 2, 3])
