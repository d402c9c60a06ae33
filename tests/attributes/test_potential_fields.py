"""Monogenic congruency and lineaments of grids, on the analytic fields of buried sources."""

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage
from support import angle_between, noise

import pcdask

Y, X = np.indices((140, 150)) - 70.0


def grid(values, cell=(100.0, 100.0)):
    y, x = (step * np.arange(size) for step, size in zip(cell, values.shape, strict=True))
    return xr.DataArray(np.float32(values), {"y": 7e6 + y, "x": 4e5 + x})


def across(azimuth, y=Y, x=X):
    return x * np.cos(np.radians(azimuth)) - y * np.sin(np.radians(azimuth))


def contact(distance, depth):
    return np.arctan(distance / depth)


def dyke(distance, depth):
    return depth**2 / (distance**2 + depth**2)


def lines_of(field, **options):
    found = pcdask.monogenic_pc(field, **options)
    return pcdask.lineaments(found.monogenic_pc, phase=found.monogenic_phase)["features"]


@pytest.mark.parametrize("deviation", ["arccos", "cosine"])
@pytest.mark.parametrize(("depth", "azimuth"), [(1, 5), (3, 115), (6, 160)])
@pytest.mark.parametrize(("source", "kind"), [(contact, "edge"), (dyke, "line")])
def test_a_buried_source_is_one_whole_line(source, kind, depth, azimuth, deviation):
    field = 5e4 + 100 * source(across(azimuth), depth) + 0.3 * Y + 0.05 * noise(Y.shape)
    (line,) = lines_of(grid(field), deviation=deviation)
    assert line["properties"]["type"] == kind
    assert line["properties"]["length"] > 13_000
    assert angle_between(line["properties"]["azimuth"], azimuth) < 1
    x, y = np.transpose(line["geometry"]["coordinates"]) - [[4e5 + 7000], [7e6 + 7000]]
    assert np.abs(across(azimuth, y, x)).max() < 200


def test_strike_and_congruency_are_those_on_the_ground():
    y, x = np.indices((200, 100)) * np.reshape([50.0, 100.0], (2, 1, 1)) - 5000
    crests = []
    for azimuth in (0, 35, 90):
        found = pcdask.monogenic_pc(grid(dyke(across(azimuth, y, x), 300), (50, 100)))
        assert angle_between(found.monogenic_orientation[100, 50], azimuth) < 1
        crests.append(float(found.monogenic_pc[100, 50]))
    assert min(crests) > max(0.8, 0.97 * max(crests))


def test_a_faint_dyke_is_found_in_a_quiet_basin_beside_rough_basement():
    x = np.indices((120, 420))[1]
    basement = 300 * ndimage.gaussian_filter(noise(x.shape), 1.5) / (1 + np.exp((x - 240) / 6))
    lines = lines_of(grid(basement + 0.5 * dyke(x - 360, 2) + 0.01 * noise(x.shape, 1)))
    assert np.allclose(np.array(lines[-1]["geometry"]["coordinates"])[:, 0], 436_000, atol=100)
    assert lines[-1]["properties"]["length"] > 11_000
    assert {line["properties"]["class"] for line in lines[:-1]} <= {"weak"}


def test_sources_that_cross_stay_whole():
    field = 100 * contact(across(20), 3) + 60 * dyke(across(100), 2) + 0.1 * noise(Y.shape)
    lines = [line["properties"] for line in lines_of(grid(field))]
    assert sorted(line["type"] for line in lines) == ["edge", "line"]
    assert min(line["length"] for line in lines) > 14_000


@pytest.mark.parametrize("blank", [np.nan, 0])
@pytest.mark.parametrize(
    "field",
    [
        5e4 + 0.3 * X + 0.1 * Y,
        30 * np.exp(-((X + 10) ** 2 + Y**2) / 4000) - 0.25 * X + 40,
        5 + np.sin(X / 40) * np.cos(Y / 50) + 1e-3 * noise(Y.shape),
    ],
)
def test_a_smooth_field_has_no_edge_at_its_outline(field, blank):
    is_outside = (np.hypot(X, Y) > 60) | (X > 45) | (np.hypot(X - 9, Y) < 5)
    found = pcdask.monogenic_pc(grid(np.where(is_outside, blank, field))).monogenic_pc.values
    np.testing.assert_array_equal(found[is_outside], blank)
    assert found[~is_outside].max() < 0.2
    assert pcdask.monogenic_pc(grid(field)).monogenic_pc.max() < 0.2


def test_a_point_source_and_white_noise_are_no_lineaments():
    assert lines_of(grid(100 * (1 + (X**2 + Y**2) / 16) ** -1.5 + 0.1 * noise(Y.shape))) == []


@pytest.mark.parametrize("unit", [1e-20, 1e25])
def test_units_do_not_matter(unit):
    field = contact(across(30), 3) + 0.01 * noise(Y.shape)
    right, found = (pcdask.monogenic_pc(grid(field * each)) for each in (1, unit))
    np.testing.assert_allclose(found.monogenic_pc, right.monogenic_pc, atol=5e-3)
    np.testing.assert_allclose(
        found.monogenic_amplitude / unit, right.monogenic_amplitude, atol=1e-4
    )


@pytest.mark.parametrize("shape", [(2, 2), (3, 40), (30, 30)])
@pytest.mark.parametrize("value", [0, 3.7, np.nan])
def test_a_level_grid_has_no_congruency(shape, value):
    found = pcdask.monogenic_pc(grid(np.full(shape, value))).monogenic_pc
    np.testing.assert_array_equal(found, np.full(shape, 0 * value))


def test_only_a_grid_is_a_potential_field_unless_that_is_asked_for():
    values = np.float32(contact(across(30), 3) + 0.01 * noise(Y.shape))
    seismic = xr.DataArray(values, dims=("inline", "crossline"))

    def congruency(data, **options):
        return pcdask.monogenic_pc(data, **options).monogenic_pc.values

    assert congruency(grid(values)).max() > 2 * congruency(seismic).max()
    np.testing.assert_array_equal(congruency(grid(values), field="image"), congruency(seismic))
    np.testing.assert_array_equal(congruency(seismic, field="potential"), congruency(grid(values)))
    time_slice = grid(values).assign_coords(time=400.0)
    np.testing.assert_array_equal(congruency(time_slice), congruency(seismic))
    kovesi = (congruency(each, boundary="kovesi") for each in (grid(values), seismic))
    np.testing.assert_array_equal(*kovesi)
    with pytest.raises(pcdask.PcdaskError, match="boundary"):
        congruency(seismic, field="potential", boundary="kovesi")


def test_a_line_is_not_drawn_across_no_data():
    field = np.where(np.abs(Y) < 5, np.nan, dyke(X, 2))
    assert [line["properties"]["length"] < 7000 for line in lines_of(grid(field))] == [True, True]


@pytest.mark.slow
def test_the_manuals_commands_on_a_real_grid(shared, cli, tmp_path):
    cli("run", shared / "magnetic/brtpgrd.gxf", tmp_path / "out.zarr", "-a", "monogenic_pc")
    found = pcdask.open(tmp_path / "out.zarr").monogenic_pc
    lengths = np.array([f["properties"]["length"] for f in pcdask.lineaments(found)["features"]])
    assert lengths[lengths > 1500].sum() > 150_000
    assert lengths.max() > 8000
