"""Lineaments: the crests of a phase congruency map, as GeoJSON lines."""

from typing import Any

import numpy as np
import xarray as xr
from skimage.measure import approximate_polygon

from pcdask._errors import PcdaskError
from pcdask._kernels import ridges
from pcdask._parameters import POSITIVE, Parameter, choice, number, resolve
from pcdask._structure.maps.gis import Layer
from pcdask._structure.maps.tracing import TracedMap
from pcdask._survey.arrays import take_array
from pcdask._survey.placement import apply_affine

PARAMETERS = (
    Parameter(
        "threshold",
        0.25,
        POSITIVE,
        "a line must reach this strength, and goes on down to a third of it",
    ),
    Parameter("min_length", 15.0, number(2), "the shortest line kept, in cells"),
    Parameter(
        "classes",
        "absolute",
        choice("absolute", "thirds"),
        "class the lines by their congruency, or by thirds of their number",
    ),
)
_CLASSES = ("weak", "moderate", "strong")
LAYER = Layer(
    "lineaments",
    "LineString",
    {"length": float, "azimuth": float, "strength": float, "type": str, "rank": int, "class": str},
    "No lineament was found",
)


def _on_the_same_cells(phase: xr.DataArray, data: xr.DataArray) -> np.ndarray:
    own = take_array(phase).data
    if own.sizes != data.sizes or not all(np.array_equal(own[d], data[d]) for d in data.dims):
        raise PcdaskError("The phase has other axes than the map. Give that of the same map.")
    return np.asarray(own.transpose(*data.dims).values)


def _type_of(phases: np.ndarray) -> str:
    """The phase is 0 on a step, and a quarter turn either way on a ridge or in a trough."""
    return "line" if np.median(np.abs(phases)) > np.pi / 4 else "edge"


def lineaments(
    data: xr.DataArray,
    *,
    threshold: float = 0.25,
    min_length: float = 15.0,
    classes: str = "absolute",
    phase: xr.DataArray | None = None,
) -> dict[str, Any]:
    """Thin a map of phase congruency and trace it into lines.

    Parameters
    ----------
    data
        A 2D map whose high values are features: of a grid, a time slice or a horizon.
    threshold
        A line must reach this value somewhere, and goes on down to a third of it.
    min_length
        The shortest line kept, in cells.
    classes
        ``"absolute"`` goes by congruency, as Hassan and Yalamanchili do: weak below 1/3, and strong
        from 2/3. ``"thirds"`` calls a third of the lines strong, whatever the map holds.
    phase
        The map's ``monogenic_phase``, which tells an edge from a line.

    Returns
    -------
    dict
        A GeoJSON FeatureCollection in the map's own coordinates, ordered from weak to strong.
        Each line has ``length`` (in map units; metres on a geographic grid), ``azimuth`` (0 to
        180 degrees from north), ``strength`` (the mean value on it), ``rank`` (1 is the weakest)
        and ``class`` (weak, moderate or strong). Its ``type`` is "edge" for a step, such as a
        contact, "line" for a ridge or a trough, such as a dyke, and None with no `phase`.

    References
    ----------
    Hassan and Yalamanchili, Monogenic phase congruency: a novel approach to map lineaments from
    magnetic data.

    Examples
    --------
    >>> import pcdask
    >>> field = pcdask.synthetic.magnetic_grid().amplitude
    >>> lines = pcdask.lineaments(pcdask.monogenic_pc(field).monogenic_pc, min_length=100)
    >>> sorted({round(line["properties"]["azimuth"]) for line in lines["features"]})
    [20, 160]
    """
    given = {"threshold": threshold, "min_length": min_length, "classes": classes}
    options = resolve("lineaments", PARAMETERS, given)
    traced = TracedMap.of(data, "Lineaments")
    data, values, matrix, steps = traced.data, traced.values, traced.matrix, traced.steps
    angles = None if phase is None else _on_the_same_cells(phase, data)
    features: list[dict[str, Any]] = []
    for path in ridges.trace(values, options["threshold"] / 3, options["threshold"]):
        corners = approximate_polygon(path, 0.75)
        strides = np.hypot(*np.diff(path, axis=0).T)
        gaps = strides[strides > 2].sum()
        if np.hypot(*np.diff(corners, axis=0).T).sum() - gaps < options["min_length"]:
            continue
        east, north = np.linalg.svd((path - path.mean(axis=0)) @ steps, full_matrices=False)[2][0]
        cells = tuple(path.astype(int).T)
        properties = {
            "length": float(f"{np.hypot(*(np.diff(corners, axis=0) @ steps).T).sum():.6g}"),
            "azimuth": round(float(np.degrees(np.arctan2(east, north)) % 180), 1) % 180,
            "strength": round(float(values[cells].mean()), 4),
            "type": None if angles is None else _type_of(angles[cells]),
        }
        geometry = {
            "type": "LineString",
            "coordinates": apply_affine(matrix, *corners.T).round(7).tolist(),
        }
        features.append({"type": "Feature", "properties": properties, "geometry": geometry})
    features.sort(key=lambda feature: feature["properties"]["strength"])
    for index, feature in enumerate(features):
        by_rank = (3 * index + 2) // len(features)
        by_value = min(int(3 * feature["properties"]["strength"]), 2)
        third = by_rank if options["classes"] == "thirds" else by_value
        feature["properties"] |= {"rank": index + 1, "class": _CLASSES[third]}
    return traced.collection(features)
