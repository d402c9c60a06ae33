"""Cubes as ZGY, and as SEG-Y or ZGY of 8 and 16 bits."""

import re

import numpy as np
import pytest
import segyio
import xarray as xr

import pcdask

pytestmark = pytest.mark.filterwarnings("ignore:seismic store")


@pytest.mark.parametrize("bits", [8, 16, 32])
def test_zgy(store, tmp_path, cli, bits):
    from openzgy.api import ZgyReader

    cli("export", store, "fusion", tmp_path / "f.zgy", "--bits", bits)
    data = pcdask.open(store).fusion
    right = np.nan_to_num(data.values)
    with ZgyReader(str(tmp_path / "f.zgy")) as file:
        file.read((0, 0, 0), found := np.empty(file.size, "f4"))
        assert file.datatype.name == {32: "float"}.get(bits, f"int{bits}")
        assert (file.annotstart, file.zstart, file.zinc) == ((100, 300), 1000, 4)
        assert (file.zunitname, file.zunitfactor, file.hunitname) == ("ms", 0.001, "m")
        np.testing.assert_allclose(
            file.corners[3], (data.cdp_x[-1, -1], data.cdp_y[-1, -1]), 0, 0.1
        )
        assert file.nlods > 1
    np.testing.assert_allclose(found, right, 0, right.max() * 1.1 / 2**bits if bits < 32 else 0)
    np.testing.assert_array_equal(pcdask.open(tmp_path / "f.zgy").time, data.time)


@pytest.mark.parametrize("bits", [8, 16])
def test_segy_states_its_scale(store, tmp_path, bits):
    pcdask.export(store, "amplitude", tmp_path / "f.sgy", bits=bits, traces="all")
    right = pcdask.open(store).amplitude
    with segyio.open(tmp_path / "f.sgy") as file:
        stored = segyio.tools.cube(file)
        step = float(re.search(r"STORED NUMBER \* (\S+)", file.text[0].decode())[1])
        assert file.header[5][205] * 10.0 ** file.header[5][209] == pytest.approx(step)
    assert stored.dtype == f"i{bits // 8}" and abs(stored).max() == 2 ** (bits - 1) - 1
    np.testing.assert_allclose(step * stored, np.nan_to_num(right), 0, 0.51 * step)
    np.testing.assert_allclose(pcdask.open(tmp_path / "f.sgy").amplitude, right, 0, 0.51 * step)


def test_fault_numbers_are_never_scaled(tmp_path):
    ids = xr.DataArray(
        np.arange(4 * 5 * 10).reshape(4, 5, 10), dims=("inline", "crossline", "time")
    )
    ids = ids.assign_coords(time=4.0 * np.arange(10)).rename("fault_id")
    pcdask.export(ids, tmp_path / "f.sgy", bits=16)
    np.testing.assert_array_equal(pcdask.open(tmp_path / "f.sgy").amplitude, ids)
    for options, message in (({"bits": 8}, "counts to 199"), ({"bits": 12}, "8, 16 or 32")):
        with pytest.raises(pcdask.PcdaskError, match=message):
            pcdask.export(ids, tmp_path / "g.sgy", **options)
    with pytest.raises(pcdask.PcdaskError, match="ZGY holds cubes"):
        pcdask.export(ids[0], tmp_path / "g.zgy")
