"""What formats that lack no-data get in its place."""

import numpy as np
import pytest
import segyio
import xarray as xr
from support import layers, noise, placed

import pcdask


@pytest.fixture(scope="module")
def zoned(tmp_path_factory):
    amplitude = placed(layers(np.indices((9, 10, 40))[2]) + 0.1 * noise((9, 10, 40)))
    amplitude = amplitude.assign_coords(time=("time", 4.0 * np.arange(40), {"units": "ms"}))
    store = tmp_path_factory.mktemp("zoned") / "s.zarr"
    pcdask.run(amplitude, store, ["mine=coherence", "envelope"], top=60, quiet=True)
    return store


@pytest.mark.slow
@pytest.mark.parametrize("bits", [32, 8])
@pytest.mark.parametrize("name", ["out.sgy", "out.zgy"])
def test_no_data_is_never_a_fault(zoned, tmp_path, name, bits):
    pytest.importorskip("openzgy")
    stored = pcdask.open(zoned)
    for data, variable, fill in (
        (zoned, "mine", 1),
        (zoned, "envelope", 0),
        (stored.compute(), "mine", 1),
        (stored.assign(mine=stored.mine.copy(data=1 - stored.mine.data)), "mine", 0),
    ):
        pcdask.export(data, variable, tmp_path / name, bits=bits)
        above = pcdask.open(tmp_path / name).amplitude.sel(time=slice(0, 52))
        np.testing.assert_allclose(above, fill, atol=0.01)


def test_the_header_names_the_fill(zoned, tmp_path):
    pcdask.export(zoned, "mine", tmp_path / "out.sgy")
    with segyio.open(tmp_path / "out.sgy") as file:
        assert b"NO-DATA SAMPLES ARE 1" in file.text[0] and file.trace[0][0] == 1


@pytest.mark.parametrize(("usual", "odd"), [(1, 1 - 2**-23), (-500, -500.0001), (3e38, -3e38)])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_zgy_takes_any_range(tmp_path, usual, odd):
    api = pytest.importorskip("openzgy.api")
    values = np.full((5, 6, 7), usual, np.float32)
    values[2, 3, 4] = odd
    pcdask.export(placed(values).assign_coords(time=4.0 * np.arange(7)), tmp_path / "out.zgy")
    with api.ZgyReader(str(tmp_path / "out.zgy")) as file:
        file.read((0, 0, 0), read := np.zeros_like(values))
    np.testing.assert_array_equal(read, values)


@pytest.mark.parametrize("bits", [8, 32])
def test_an_attributes_trace_of_zeros_is_data_in_zgy_too(tmp_path, bits):
    values = np.float32(np.indices((3, 4, 5))[0] > 0)
    data = placed(values).assign_coords(time=4.0 * np.arange(5))
    for name, zero in (("fusion", 0), ("amplitude", np.nan)):
        pcdask.export(data.rename(name), tmp_path / f"{name}.zgy", bits=bits)
        found = pcdask.open(tmp_path / f"{name}.zgy").amplitude
        np.testing.assert_array_equal(found, np.where(values == 0, zero, values))


def test_an_attributes_trace_of_zeros_is_data_and_a_blank_one_is_not(tmp_path):
    values = np.ones((3, 4, 5), np.float32)
    values[0, 1] = 0
    values[2, 2] = np.nan
    coords = {"inline": [1, 2, 3], "crossline": [1, 2, 3, 4], "time": 4.0 * np.arange(5)}
    for name, zero in (("fusion", 0), ("amplitude", np.nan)):
        pcdask.export(xr.DataArray(values, coords, name=name), tmp_path / f"{name}.sgy")
        found = pcdask.open(tmp_path / f"{name}.sgy").amplitude
        np.testing.assert_array_equal(found, np.where(values == 0, zero, values))
