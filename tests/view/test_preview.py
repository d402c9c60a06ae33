import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import pcdask
from pcdask._attributes import potential_fields
from pcdask._attributes.registry import ATTRIBUTES
from pcdask._view.planes import Plane
from pcdask._view.viewer.preview import Preview
from pcdask._view.viewer.session import Session

OF_GRIDS = {n for n, each in ATTRIBUTES.items() if each.footprint is potential_fields._footprint}


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in ATTRIBUTES if name not in OF_GRIDS])
def test_a_window_has_the_values_of_the_whole_cube(name, model):
    session = Session(model)
    preview = Preview.as_stored(session, name)
    preview = preview.tuned(preview.options, Plane(session.survey, "time", 21))
    window, output = np.s_[19:41, 33:70, 21:22], next(iter(ATTRIBUTES[name].outputs))
    source = model.amplitude if preview.source == "amplitude" else pcdask.coherence(model.amplitude)
    right = getattr(pcdask, name)(source)
    right = right[output] if hasattr(right, "data_vars") else right
    np.testing.assert_allclose(preview.compute(output, window)[0], right[window], atol=2e-3)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 2), st.integers(0, 39), st.sampled_from([-5, -1, 1, 2]), st.integers(1, 3))
@pytest.mark.slow
def test_planes_that_were_read_ahead_are_the_right_ones(store, axis, start, step, thinning):
    session, cube = Session(store), pcdask.open(store).amplitude.values
    for index in range(start, 40 if step > 0 else -1, step)[:12]:
        parts = [slice(1, size, thinning) for size in cube.shape]
        region = (*parts[:axis], slice(index, index + 1), *parts[axis + 1 :])
        np.testing.assert_array_equal(session.read("amplitude", region), cube[region])
        session.read_ahead("amplitude", region, axis, step)


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(OF_GRIDS))
def test_a_window_of_a_field_has_the_values_of_the_whole_grid(name):
    y, x = 50.0 * np.indices((60, 80))
    field = 1e6 / np.hypot(np.hypot(x - 2000, y - 1400), 300) ** 2
    grid = xr.DataArray(np.float32(field), {"y": y[:, 0], "x": x[0]}, name="amplitude")
    options = {"inclination": -55, "declination": 20} if name == "reduced_to_pole" else {}
    session = Session(grid)
    preview = Preview.as_stored(session, name)
    preview = preview.tuned(options, Plane.at(session.survey, {}))
    right = getattr(pcdask, name)(grid, **options).values
    window = np.s_[19:41, 33:70]
    found = preview.compute(name, window)[0]
    np.testing.assert_allclose(found, right[window], atol=1e-4 * np.abs(right).max())
