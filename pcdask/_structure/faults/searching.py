"""The faults of an array."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import dask
import numpy as np
import xarray as xr

from pcdask._errors import PcdaskWarning
from pcdask._parameters import resolve
from pcdask._regions import Region
from pcdask._store.derived import Workers
from pcdask._store.scratch import Arrays
from pcdask._structure.faults import options
from pcdask._structure.faults.finding.search import Search
from pcdask._structure.faults.surfaces import FaultSurfaces
from pcdask._structure.faults.survey_array import SurveyArray
from pcdask._survey.origins import files_behind


class _DaskWorkers(Workers):
    """They are Dask's own scheduler, so that the tiles of a lazy cube share its blocks."""

    def __init__(self, data: xr.DataArray, amplitude: xr.DataArray | None) -> None:
        array = SurveyArray(data)
        self.grid = array.world
        options.refuse_unless_searchable(self.grid.geometry)
        self.attributes = [data.attrs.get("pcdask_attribute", data.name)]
        self._cubes = [array.cube]
        if amplitude is not None:
            self.attributes.append("amplitude")
            self._cubes.append(array.alike(amplitude))

    def read(self, region: Region, cube: int = 0) -> Any:
        return self._cubes[cube][region]

    def sample(self, regions: Sequence[Region]) -> Sequence[np.ndarray]:
        return dask.compute(*map(self.read, regions))

    def run(
        self, label: str, items: Sequence[Any], task_for: Callable[[Any], "partial[Arrays]"]
    ) -> list[Arrays]:
        # Dask computes the arrays among a task's arguments first.
        delayed = (dask.delayed(task.func)(*task.args) for task in map(task_for, items))
        return list(dask.compute(*delayed))


def fault_surfaces(
    data: xr.DataArray,
    *,
    amplitude: xr.DataArray | None = None,
    threshold: float | None = None,
    min_size: int = 400,
    polarity: str = "auto",
    velocity: float | None = None,
    prefix: str = "Fault_",
) -> FaultSurfaces:
    """Thin a fault cube to its crests, and link those into named surfaces (Wu and Hale 2016).

    A lazy cube is computed block by block, on the Dask cluster if there is one. The result is
    held in memory, so for a very large survey use ``pcdask surfaces`` and `read_faults`.

    Parameters
    ----------
    data
        A cube or a section that shows faults, such as `fault_probability`.
    amplitude
        The seismic cube, from which each fault's throw is estimated.
    threshold
        The faintest value on a fault. By default it is 0.3 for a probability, and otherwise 0.3 of
        the way from the median to the highest values; a fault's mean must then be 1.5 times
        as far above the median.
    min_size
        The smallest fault kept, in traces times samples. On a section, its root in samples.
    polarity
        Whether ``"high"`` or ``"low"`` values mean fault. ``"auto"`` is low for `coherence`.
    velocity
        In m/s, for dips and areas in a time cube. Without it they are for 2000 m/s.
    prefix
        Each fault's name is this and its number.

    Returns
    -------
    FaultSurfaces
        The faults, to choose from, edit, map and save.

    References
    ----------
    Wu and Hale (2016), 3D seismic image processing for faults, Geophysics 81(2).

    Examples
    --------
    >>> import pcdask
    >>> survey = pcdask.synthetic.faulted_survey()
    >>> probability = pcdask.fault_probability(survey.amplitude)
    >>> faults = pcdask.fault_surfaces(probability, amplitude=survey.amplitude)
    >>> faults[0].name
    'Fault_001'
    """
    arguments = locals()
    given = {parameter.name: arguments[parameter.name] for parameter in options.PARAMETERS}
    chosen = resolve("fault_surfaces", options.PARAMETERS, given)
    wanted = options.FaultSearch.of(chosen | {"variable": str(data.name or "the array")})
    found = Search(_DaskWorkers(data, amplitude), wanted)
    if not len(found.catalogue.size):
        advice = "No faults were found. Try a lower threshold or min_size."
        warnings.warn(advice, PcdaskWarning, stacklevel=2)
    return found.open(data, files_behind(data, amplitude))
