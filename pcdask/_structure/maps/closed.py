"""Closed features on a map, such as pockmarks and collapses, as GeoJSON polygons."""

from typing import Any

import numpy as np
import xarray as xr

from pcdask._kernels import rings
from pcdask._parameters import POSITIVE, Parameter, number, resolve
from pcdask._structure.maps.gis import Layer
from pcdask._structure.maps.tracing import TracedMap
from pcdask._survey.placement import apply_affine

PARAMETERS = (
    Parameter("threshold", 0.03, POSITIVE, "by how much a rim must exceed the ground outside it"),
    Parameter("max_diameter", 40.0, number(6, 400), "of the widest that is looked for, in cells"),
)
LAYER = Layer(
    "outlines",
    "Polygon",
    dict.fromkeys(("x", "y", "diameter", "strength", "closure"), float),
    "No closed feature was found",
)


def outlines(
    data: xr.DataArray, *, threshold: float = 0.03, max_diameter: float = 40.0
) -> dict[str, Any]:
    """Outline the roughly round features of a map, such as pockmarks and collapses.

    Parameters
    ----------
    data
        A map whose high values are rims, such as ``fusion`` or ``pc`` on a horizon.
    threshold
        By how much a rim must exceed the ground just outside it, over three quarters of its length.
    max_diameter
        Of the widest feature that is looked for, in cells.

    Returns
    -------
    dict
        A GeoJSON FeatureCollection of polygons in the map's own coordinates, from the strongest
        down. Each has its centre's ``x`` and ``y``, the ``diameter`` of a circle of its area,
        the mean ``strength`` of its rim, and the share of the rim that shows, as ``closure``.

    Examples
    --------
    >>> import numpy as np, pcdask, xarray as xr
    >>> y, x = np.indices((60, 60))
    >>> rim = xr.DataArray(np.exp(-((np.hypot(y - 20, x - 35) - 8) ** 2) / 2))
    >>> (found,) = pcdask.outlines(rim)["features"]
    >>> [round(found["properties"][name]) for name in ("x", "y", "diameter")]
    [35, 20, 16]
    """
    options = resolve(
        "outlines", PARAMETERS, {"threshold": threshold, "max_diameter": max_diameter}
    )
    traced = TracedMap.of(data, "Outlines")
    sides = np.hypot(*traced.steps.T)
    features = []
    found = rings.find(traced.values, sides.max() / sides, *(options[p.name] for p in PARAMETERS))
    for ring in found:
        east, north = (ring.rim @ traced.steps).T
        area = abs(east @ np.roll(north, 1) - north @ np.roll(east, 1)) / 2
        x, y = apply_affine(traced.matrix, *ring.centre).round(7).tolist()
        properties = {
            "x": x,
            "y": y,
            "diameter": float(f"{2 * np.sqrt(area / np.pi):.4g}"),
            "strength": round(ring.strength, 4),
            "closure": round(ring.closure, 2),
        }
        corners = apply_affine(traced.matrix, *ring.rim.T).round(7).tolist()
        geometry = {"type": "Polygon", "coordinates": [[*corners, corners[0]]]}
        features.append({"type": "Feature", "properties": properties, "geometry": geometry})
    return traced.collection(features)
