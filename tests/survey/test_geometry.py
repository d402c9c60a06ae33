"""A file and the array opened from it give the same model of the survey."""

import numpy as np
import pytest
import xarray as xr
from support import noise, position

import pcdask
from pcdask._formats.opening import open_whole
from pcdask._survey.arrays import take_array


def test_a_file_and_its_array_agree(survey):
    for geometry in (
        open_whole(survey).geometry,
        take_array(pcdask.open(survey).amplitude.T).geometry,
    ):
        assert (geometry.shape, geometry.interval, geometry.vertical_units) == (
            (70, 90, 40),
            4,
            "ms",
        )
        assert geometry.bins.spacing == pytest.approx((25, 25), abs=0.01)
        assert geometry.bins.azimuths == pytest.approx((340, 70), abs=0.01)
        np.testing.assert_allclose((1, 30, 50) @ geometry.placement, position(30, 50), atol=0.1)


@pytest.mark.parametrize(
    ("dims", "section", "shape"),
    [
        (("time", "trace"), False, (5, 1, 4)),
        (("x", "y"), True, (5, 4, 1)),
        (("a", "b"), False, (4, 5, 1)),
        (("dim_0", "dim_1"), True, (4, 1, 5)),
    ],
)
def test_2d_data_are_a_cube_one_cell_thick(dims, section, shape):
    taken = take_array(xr.DataArray(noise((4, 5)), dims=dims), section)
    assert taken.geometry.shape == taken.geometry.as_cube(taken.data.values).shape == shape
