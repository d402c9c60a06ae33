"""Maps of how dense some lines are, and how far."""

from collections.abc import Iterable

import numpy as np
import scipy  # which imports its parts as they are used

from pcdask._parameters import POSITIVE, Parameter
from pcdask._survey.grid import Grid
from pcdask._survey.units import METRES

RADIUS = Parameter(
    "radius", None, POSITIVE, "over which the density is averaged, in map units; by default 20 bins"
)
_RADIUS_BINS = 20


def densified(line: np.ndarray) -> np.ndarray:
    """A polyline with its points no more than half a sample apart."""
    along = np.concatenate([[0], np.cumsum(np.abs(np.diff(line, axis=0)).max(axis=1))])
    wanted = np.linspace(0, along[-1], int(2 * along[-1]) + 2)
    return np.column_stack([np.interp(wanted, along, column) for column in line.T])


def density_maps(
    lines: Iterable[np.ndarray], is_live: np.ndarray, world: Grid, radius: float | None
) -> dict[str, tuple[np.ndarray, dict[str, str]]]:
    """The "density" and the "distance", each with its attrs. The lines are in the map's indices."""
    steps = world.steps[:2, :2]
    sides = np.hypot(*steps.T)
    radius = _RADIUS_BINS * sides.max() if radius is None else POSITIVE.read("radius", radius)
    lengths = np.zeros(is_live.shape)
    for line in (densified(each)[:, :2] for each in lines):
        cells = np.rint((line[1:] + line[:-1]) / 2).astype(int)
        pieces = np.hypot(*(np.diff(line, axis=0) @ steps).T)
        np.add.at(lengths, tuple(cells.clip(0, np.subtract(is_live.shape, 1)).T), pieces)
    distance = np.nan
    if lengths.any():
        distance = scipy.ndimage.distance_transform_edt(lengths == 0, sides)
    # A gap in a horizon where a fault cuts it is no edge of the map.
    area = _within(is_live | (lengths > 0), radius, sides) * abs(np.linalg.det(steps))
    density = _within(lengths, radius, sides).clip(0) / np.maximum(area, 1e-30)
    density_units = f"1/{world.length_units.removesuffix('s')}"
    if metres := METRES.get(world.length_units):
        density *= 1000 / metres
        density_units = "km/km2"
    maps = {"density": (density, density_units), "distance": (distance, world.length_units)}
    return {
        name: (np.where(is_live, values, np.nan).astype("f4"), {"units": units})
        for name, (values, units) in maps.items()
    }


def _within(values: np.ndarray, radius: float, sides: np.ndarray) -> np.ndarray:
    """The sum over a disc around each cell."""
    reach = np.minimum(radius // sides, values.shape).astype(int)
    rows, cols = np.ogrid[-reach[0] : reach[0] + 1, -reach[1] : reach[1] + 1]
    disc = np.hypot(rows * sides[0], cols * sides[1]) <= radius
    return np.round(scipy.signal.oaconvolve(values.astype(float), disc, "same"), 6)
