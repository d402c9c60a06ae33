"""Fault surfaces of an array."""

import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, overload

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from pcdask._errors import PcdaskError, PcdaskWarning
from pcdask._faults import finding
from pcdask._faults.fault import COLUMNS, Fault
from pcdask._faults.index_to_world import IndexToWorld
from pcdask._faults.patches import CrestBlock
from pcdask._files.location import Location, PathLike
from pcdask._files.outputs import CommandFiles
from pcdask._formats.faults import writing
from pcdask._parameters import resolve
from pcdask._survey.arrays import take_array
from pcdask._survey.origins import files_behind
from pcdask._survey.regions import blocks, shape_of
from pcdask._survey.survey import FAULT_ID


class FaultSurfaces(Sequence[Fault]):
    """The faults of a cube, from the largest down. `fault_surfaces` makes it.

    Each has a ``name`` and an ``id``; ``points`` (x, y, z), ``lines`` (inline, crossline, z) and
    ``triangles``; and ``sticks(spacing)``.
    """

    def __init__(
        self,
        faults: list[Fault],
        world: IndexToWorld,
        ids: Callable[[], xr.DataArray],
        reads: Sequence[Location] = (),
    ) -> None:
        self._faults = faults
        self._world = world
        self._ids = ids
        self._reads = reads

    def __len__(self) -> int:
        return len(self._faults)

    @overload
    def __getitem__(self, index: int) -> Fault: ...
    @overload
    def __getitem__(self, index: slice) -> list[Fault]: ...
    def __getitem__(self, index: int | slice) -> Fault | list[Fault]:
        return self._faults[index]

    def __repr__(self) -> str:
        return "\n".join([f"{len(self)} fault surfaces.", *self._world.notes])

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each fault, as in the CSV file. Its ``attrs`` give the units."""
        table = pd.DataFrame([fault._measures() for fault in self], columns=list(COLUMNS))
        world = self._world
        table.attrs = {
            "length_units": world.length_units,
            "z_units": world.z_units,
            "notes": world.notes,
        }
        return table

    @cached_property
    def fault_id(self) -> xr.DataArray:
        """A cube of each fault's `id` on its crest, and 0 elsewhere. Dask in gives Dask out."""
        return self._ids()

    def save(self, path: PathLike, *, spacing: float = 8, overwrite: bool = False) -> None:
        """Write Charisma fault sticks (.txt), GOCAD surfaces (.ts) or the table (.csv).

        Sticks are `spacing` traces apart. `overwrite` replaces a file that is not as pcdask wrote
        it.
        """
        writing.check_format(Location.of(path))
        target = CommandFiles(self._reads, overwrite).output(path)
        writing.write(self, self._world, target, writing.SPACING.kind.read("spacing", spacing))


def fault_surfaces(
    data: xr.DataArray,
    *,
    amplitude: xr.DataArray | None = None,
    threshold: float | None = None,
    min_size: int = 400,
    velocity: float | None = None,
    prefix: str = "Fault_",
) -> FaultSurfaces:
    """Thin a fault cube to its crests, and link those into named surfaces (Wu and Hale 2016).

    A lazy cube is computed block by block, on the Dask cluster if there is one.

    Parameters
    ----------
    data
        A cube in which high means fault, such as `fault_probability`.
    amplitude
        The seismic cube, from which each fault's throw is estimated.
    threshold
        The lowest value on a fault. By default it is 0.3 for a probability, and otherwise 0.3 of
        the way from the median to the highest values; a fault's mean must then be 1.5 times
        as far above the median.
    min_size
        The smallest fault kept, in traces times samples.
    velocity
        In m/s, for dips and areas in a time cube. Without it they are for 2000 m/s.
    prefix
        Each fault's name is this and its number.

    Returns
    -------
    FaultSurfaces
        A sequence of faults, with a ``table``, a ``fault_id`` cube, and ``save``.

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
    given = {"threshold": threshold, "min_size": min_size, "velocity": velocity, "prefix": prefix}
    options = resolve("fault_surfaces", finding.PARAMETERS, given)
    taken = take_array(data)
    cube = taken.data
    finding.refuse_unless_cube(cube.shape)
    seismic = None if amplitude is None else _on_the_same_axes(amplitude, cube)
    kind = cube.attrs.get("pcdask_attribute", cube.name)
    samples = dask.compute(*(cube.data[box] for box in finding.probes(kind, cube.shape)))
    levels = finding.levels_of(samples, options["threshold"])
    every = [CrestBlock(region, cube.shape, levels) for region in blocks(cube.shape, finding.BLOCK)]
    tasks = [
        dask.delayed(block.patches)(
            cube.data[block.read], None if seismic is None else seismic[block.read_for_throw]
        )
        for block in every
    ]
    world = IndexToWorld(
        tuple(cube[dim].values for dim in cube.dims), taken.geometry, options["velocity"]
    )
    found = finding.assemble(dask.compute(*tasks), levels, world, options)
    if not found.faults:
        warnings.warn(
            "No faults were found. Try a lower threshold or min_size.", PcdaskWarning, stacklevel=2
        )

    def fault_id() -> xr.DataArray:
        parts = np.empty(
            [-(-n // side) for n, side in zip(cube.shape, finding.BLOCK, strict=True)], object
        )
        for index, (block, ids) in enumerate(zip(every, found.ids, strict=True)):
            part = dask.delayed(block.fault_ids)(cube.data[block.read], ids)
            parts[np.unravel_index(index, parts.shape)] = da.from_delayed(
                part, shape_of(block.region), np.int32
            )
        whole = da.block(parts.tolist())
        whole = taken.as_given(whole).rechunk(finding.BLOCK)
        values = whole if dask.is_dask_collection(cube.data) else whole.compute()
        numbers = (
            xr.Variable(cube.dims, values, finding.ID_ATTRS)
            .set_dims(data.dims)
            .transpose(*data.dims)
        )
        return xr.DataArray(numbers, data.coords, name=FAULT_ID)

    return FaultSurfaces(found.faults, world, fault_id, files_behind(data, amplitude))


def _on_the_same_axes(amplitude: xr.DataArray, cube: xr.DataArray) -> Any:
    seismic = take_array(amplitude).data
    try:
        return xr.align(seismic, cube, join="exact", copy=False)[0].transpose(*cube.dims).data
    except ValueError:
        raise PcdaskError(
            "amplitude must have the same axes as the fault cube. Select alike."
        ) from None
