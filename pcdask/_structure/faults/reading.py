"""`read_faults`: the faults of a store, or of a file of sticks or surfaces."""

import warnings
from dataclasses import replace
from typing import Any

import xarray as xr

from pcdask._errors import PcdaskError, PcdaskWarning
from pcdask._files.location import Location, PathLike
from pcdask._formats.opening import Input, survey_of
from pcdask._parameters import NUMBER
from pcdask._store.derived import shown_by
from pcdask._store.reading import StoreSurvey
from pcdask._store.snapshot import StoreSnapshot
from pcdask._store.store import Store, is_zarr
from pcdask._structure.depth.reading import model_of
from pcdask._structure.faults.fault import Fault
from pcdask._structure.faults.files.reading import placed, read_picks
from pcdask._structure.faults.framework import Framework
from pcdask._structure.faults.stored import StoredFaults
from pcdask._structure.faults.surfaces import FaultSurfaces, SurveyArray
from pcdask._survey.origins import files_behind
from pcdask._survey.survey import FAULT_ID, Survey
from pcdask._survey.velocity import Velocity


def read_faults(
    path: PathLike,
    *,
    like: Input | None = None,
    velocity: Any = None,
    z_scale: float | None = None,
) -> FaultSurfaces:
    """Open the faults that a store keeps, or read a file of them.

    Parameters
    ----------
    path
        A store on which ``pcdask surfaces`` has been run. Or Charisma, OpendTect, Landmark or IESX
        fault sticks, a table of them, GOCAD surfaces, or a folder of such files.
    like
        The survey that a file's faults lie in: an array, a Dataset or a path. They are checked
        against it, and get its line numbers, its units and a ``fault_id``.
    velocity
        In m/s, or a model from `velocity`. Without it, dips and areas in time are blank.
    z_scale
        What a file's z is multiplied by. By default it is converted to the units of `like`.

    Returns
    -------
    FaultSurfaces
        A store's meshes are read only as they are needed, and edits are saved in the store.

    Examples
    --------
    >>> import pcdask
    >>> survey = pcdask.synthetic.faulted_survey()
    >>> pcdask.fault_surfaces(pcdask.fault_probability(survey.amplitude))[:2].save("two.txt")
    >>> list(pcdask.read_faults("two.txt", like=survey.amplitude).table.name)
    ['Fault_001', 'Fault_002']
    """
    location = Location.of(path)
    velocity = None if velocity is None else model_of(velocity)
    is_set_aside = StoredFaults(location).exists
    if is_set_aside or is_zarr(location):
        if z_scale is not None:
            raise PcdaskError("z_scale is for a file of sticks, and this is a store. Leave it out.")
        options = {"velocity": velocity.stored} if velocity else {}
        if is_set_aside:
            return StoredFaults(location).open(None, **options)
        return stored_faults(Store(location), **options)
    array = None if like is None else SurveyArray(_one_variable(like))
    scale = None if z_scale is None else NUMBER.read("z_scale", z_scale)
    meshes, world = placed(read_picks(location), array.grid if array else None, scale, location)
    if not meshes:
        warnings.warn(f"{location} holds no faults.", PcdaskWarning, stacklevel=2)
    world = replace(world, velocity=velocity)
    faults = [
        Fault(name, id, None, lambda mesh=mesh: mesh, world)  # type: ignore[misc]
        for id, (name, mesh) in enumerate(meshes.items(), 1)
    ]
    reads = [location, *(location / name for name in location.names()), *files_behind(like)]
    return FaultSurfaces(Framework(faults, world), (lambda: array) if array else None, reads)


def _one_variable(like: Input) -> xr.DataArray:
    if isinstance(like, xr.DataArray):
        return like
    survey = survey_of(like)
    return survey.to_dataset()[survey.variables[0]]


def stored_faults(store: Store, **options: Any) -> FaultSurfaces:
    """Those that the store's `fault_id` numbers."""
    snapshot = StoreSnapshot.of(store)
    if not (snapshot and (stored := shown_by(snapshot, FAULT_ID))):
        raise PcdaskError(f"{store.location} keeps no faults. Find them with `pcdask surfaces`.")
    StoreSurvey(snapshot).warn_if_outdated([FAULT_ID])
    return stored.open(store, **options)


def kept_faults(survey: Survey, velocity: Velocity | None = None) -> FaultSurfaces | None:
    """Those of a store, if it keeps any."""
    if not (isinstance(survey, StoreSurvey) and (stored := shown_by(survey.snapshot, FAULT_ID))):
        return None
    return stored.open(survey.snapshot.store, **({"velocity": velocity.stored} if velocity else {}))
