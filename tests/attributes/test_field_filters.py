"""The filters of potential fields, against the closed form of a buried dipole."""

import numpy as np
import pytest
import xarray as xr
from support import placed, position

import pcdask
from pcdask import PcdaskError

pytestmark = pytest.mark.slow  # Harmonica takes seconds to import
ROWS, COLS = np.indices((150, 120))
DEPTH = 500.0


def dipole(east, north, inclination=90, declination=0, depth=DEPTH):
    """The total-field anomaly of an induced dipole. At the pole, its peak is 100."""
    dip, turn = np.radians([inclination, declination])
    along = np.cos(dip) * (east * np.sin(turn) + north * np.cos(turn)) - np.sin(dip) * depth
    squared = east**2 + north**2 + depth**2
    return 50 * DEPTH**3 * (3 * along**2 / squared - 1) / squared**1.5


def layout(kind):
    """A function that makes the grid, and its cells' east and north from the source."""
    if kind == "turned":
        x, y = position(ROWS, COLS, (60, 80), turn=35)
        return lambda values: placed(values, (60, 80), 35), x - x.mean(), y - y.mean()
    y = 60.0 * ROWS[:: -1 if kind == "north first" else 1]
    x = 80.0 * COLS
    is_live = (ROWS + COLS > 50) & (np.hypot(ROWS - 110, COLS - 80) > 8) | (kind != "gaps")
    axes = {"y": y[:, 0], "x": x[0]}
    make = lambda values: xr.DataArray(np.where(is_live, values, np.nan), axes)
    return make, x - x.mean(), y - y.mean()


each_layout = pytest.mark.parametrize("kind", ["south first", "north first", "turned", "gaps"])


@each_layout
@pytest.mark.parametrize("field", [(-55, 20), (30, -40)])
def test_a_dipole_is_reduced_to_the_pole(kind, field):
    make, east, north = layout(kind)
    regional = 50_000 + 0.02 * east
    given = make(dipole(east, north, *field) + regional)
    found = pcdask.reduced_to_pole(given, inclination=field[0], declination=field[1])
    np.testing.assert_allclose(found, make(dipole(east, north) + regional), atol=1)


@each_layout
def test_derivatives_and_continuation_of_a_dipole(kind):
    make, east, north = layout(kind)
    given = make(dipole(east, north))
    down = dipole(east, north, depth=DEPTH - 0.5) - dipole(east, north, depth=DEPTH + 0.5)
    across = np.hypot(
        dipole(east + 0.5, north) - dipole(east - 0.5, north),
        dipole(east, north + 0.5) - dipole(east, north - 0.5),
    )
    higher = pcdask.upward_continuation(given, height=200)
    np.testing.assert_allclose(higher, make(dipole(east, north, depth=DEPTH + 200)), atol=0.1)
    np.testing.assert_allclose(pcdask.vertical_derivative(given), make(down), atol=0.003)
    np.testing.assert_allclose(
        pcdask.analytic_signal(given), make(np.hypot(down, across)), atol=0.02
    )
    near = np.hypot(east, north) < 2 * DEPTH
    right = np.arctan2(down, across)[near]
    np.testing.assert_allclose(pcdask.tilt(given).values[near], right, atol=0.05)


def test_refusals(model):
    grid = pcdask.synthetic.magnetic_grid().amplitude
    with pytest.raises(PcdaskError, match="Use analytic_signal"):
        pcdask.reduced_to_pole(grid, inclination=-8, declination=0)
    with pytest.raises(PcdaskError, match="Give both"):
        pcdask.reduced_to_pole(grid, inclination=60)
    with pytest.raises(PcdaskError, match="Give it a map"):
        pcdask.tilt(model.amplitude)
