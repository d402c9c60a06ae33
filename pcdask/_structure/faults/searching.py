"""The faults of an array."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import dask
import dask.array as da
import numpy as np
import xarray as xr

from pcdask._errors import PcdaskWarning
from pcdask._parameters import resolve
from pcdask._regions import Region, blocks, shape_of
from pcdask._structure.faults import options
from pcdask._structure.faults.finding.patches import TILE, Arrays
from pcdask._structure.faults.finding.search import Search
from pcdask._structure.faults.finding.tasks import InMemory, Shelf
from pcdask._structure.faults.framework import Framework
from pcdask._structure.faults.surfaces import FaultSurfaces
from pcdask._structure.faults.survey_array import SurveyArray
from pcdask._survey.origins import files_behind

T = TypeVar("T")


def _delayed(task: "partial[Any]") -> Any:
    """Dask computes the arrays among its arguments first."""
    return dask.delayed(task.func)(*task.args)


class _DaskWorkers:
    """Runs a search on Dask's own scheduler, whichever that is."""

    scratch: Shelf = InMemory()
    meshes: Shelf = InMemory()

    def __init__(self, cube: Any, amplitude: Any) -> None:
        self._cubes = (cube, amplitude)
        self.has_amplitude = amplitude is not None

    def read(self, region: Region, amplitude: bool = False) -> Any:
        return self._cubes[amplitude][region]

    def run(
        self, label: str, items: Sequence[T], task_for: Callable[[T], "partial[Arrays]"]
    ) -> list[Arrays]:
        return list(dask.compute(*(_delayed(task_for(item)) for item in items)))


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
    array = SurveyArray(data, chosen["velocity"])
    options.refuse_unless_searchable(array.world.geometry)
    wanted = options.FaultSearch.of(chosen | {"variable": str(data.name or "the array")})
    cube = array.cube
    kind = data.attrs.get("pcdask_attribute", data.name)
    samples = dask.compute(*(cube[box] for box in options.probes(kind, cube.shape)))
    workers = _DaskWorkers(cube, None if amplitude is None else array.alike(amplitude))
    search = Search(workers, array.world, options.levels_of(kind, samples, wanted), wanted)
    catalogue, parts = search.find()
    if not len(catalogue.size):
        advice = "No faults were found. Try a lower threshold or min_size."
        warnings.warn(advice, PcdaskWarning, stacklevel=2)

    def ids_as_found() -> da.Array:
        pieces = np.empty([-(-n // side) for n, side in zip(cube.shape, TILE, strict=True)], object)
        for place, region in zip(np.ndindex(pieces.shape), blocks(cube.shape, TILE), strict=True):
            task = dask.delayed(search.numbering(region))()
            pieces[place] = da.from_delayed(task, shape_of(region), np.int32)
        return da.block(pieces.tolist())

    framework = Framework.of_search(catalogue, parts.__getitem__, array.world, wanted.prefix)
    return FaultSurfaces(framework, lambda: array, ids_as_found, files_behind(data, amplitude))
