"""`track_horizon` and `read_horizon`."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from pcdask._errors import PcdaskError, unknown
from pcdask._files.location import Location, PathLike
from pcdask._formats.opening import open_whole
from pcdask._parameters import resolve
from pcdask._store.derived import shown_by
from pcdask._store.reading import StoreSurvey
from pcdask._structure.faults.surfaces import ArrayWorkers, FaultSurfaces
from pcdask._structure.horizons.options import FILE_PARAMETERS
from pcdask._structure.tracking import seeds as seeding
from pcdask._structure.tracking.stored import OpenedHorizon, StoredHorizon, refuse_unless_trackable
from pcdask._structure.tracking.tracked import PARAMETERS
from pcdask._structure.tracking.tracker import track
from pcdask._survey.survey import HORIZON_MARKS, Survey


def track_horizon(
    data: xr.DataArray,
    seeds: Any,
    *,
    faults: FaultSurfaces | None = None,
    event: str = "auto",
    min_confidence: float = 0.1,
    fill: bool = False,
    **file_options: Any,
) -> xr.DataArray | xr.Dataset:
    """Follow an event from its seeds, the surest ground first, and across the faults.

    Only a slab around the horizon is read, so a lazy cube may be of any depth.

    Parameters
    ----------
    data
        Amplitude of a cube or a 2D line.
    seeds
        Rows of inline, crossline and z, or of trace and z on a line; a file of picks; or a map of
        z. A dict of those, or a file that names its rows, gives several horizons that do not
        cross. Each stops at those before it, so put the surest first.
    faults
        It stops at these, and crosses them by their throw and the match of the layers. Without
        them, a break is crossed only where that match leaves no doubt.
    event
        ``"peak"``, ``"trough"``, or a ``"rising"`` or ``"falling"`` zero crossing, to which the
        seeds are moved. ``"auto"`` follows whatever phase the seeds lie on.
    min_confidence
        From 0 to 1. The horizon is blank where its confidence would be lower.
    fill
        Fill the holes, each from its own fault block.
    **file_options
        Those of `along_horizon`, for a file that is ambiguous.

    Returns
    -------
    xarray.DataArray
        A map of z, with NaN where it is not sure. Its coordinate ``confidence`` runs from 0 to 1,
        and ``filled`` marks what `fill` added. Several horizons come as a Dataset, whose
        coordinates begin with their names, as ``top_confidence`` does.

    Examples
    --------
    >>> import pcdask
    >>> survey = pcdask.synthetic.faulted_survey((48, 64, 32))
    >>> seed = (120, 330, float(survey.horizon.sel(inline=120, crossline=330)))
    >>> top = pcdask.track_horizon(survey.amplitude, [seed])
    >>> bool(abs(top - survey.horizon).median() < 2)  # ms
    True
    """
    arguments = locals()
    options = resolve("track_horizon", PARAMETERS, {p.name: arguments[p.name] for p in PARAMETERS})
    file_options = resolve("seeds", FILE_PARAMETERS, file_options)
    workers = ArrayWorkers(data)
    refuse_unless_trackable(workers.grid.geometry)
    if not (faults is None or isinstance(faults, FaultSurfaces)):
        raise PcdaskError("faults must come from fault_surfaces or read_faults. Pass those.")
    on_survey = [] if faults is None else faults.on(workers.grid)
    if isinstance(seeds, Mapping) and not isinstance(seeds, xr.Dataset):
        named = dict(seeds)
    else:
        file = Location.of(seeds) if isinstance(seeds, str | os.PathLike) else None
        names = [] if file_options["name"] else seeding.names_in(file, file_options)
        named = dict.fromkeys(names or [file_options["name"] or "horizon"], seeds)
    others: dict[str, np.ndarray] = {}
    maps = []
    for name, given in named.items():
        placed = seeding.place(given, workers.grid, file_options | {"name": name})
        tracked = track(workers, placed, on_survey, others, options)
        others[name] = tracked.z
        maps.append(workers.array.as_given_map(OpenedHorizon(tracked, name).map))
    if len(maps) == 1 and not isinstance(seeds, dict):
        return maps[0]
    return xr.Dataset({m.name: m.rename({k: f"{m.name}_{k}" for k in HORIZON_MARKS}) for m in maps})


def kept_horizon(survey: Survey, name: str) -> OpenedHorizon:
    snapshot = survey.snapshot if isinstance(survey, StoreSurvey) else None
    if not (snapshot and name in survey.horizons and (stored := shown_by(snapshot, name))):
        raise unknown(f"horizon in {survey.location}:", name, survey.horizons)
    survey.warn_if_outdated([name])
    opened: OpenedHorizon = stored.open(snapshot.store)
    return opened


def read_horizon(store: PathLike, name: str = "horizon") -> xr.DataArray:
    """Open a horizon that ``pcdask track`` has kept in a store.

    Parameters
    ----------
    store, name
        The store, and the horizon's name in it. The folder of one that was set aside also opens.

    Returns
    -------
    xarray.DataArray
        As `track_horizon` gives it. ``pcdask.open(store)[name]`` has its z alone.

    Examples
    --------
    >>> import pcdask
    >>> survey = pcdask.synthetic.faulted_survey((48, 64, 32))
    >>> _ = pcdask.run(survey.amplitude, "survey.zarr", ["amplitude"], quiet=True)
    >>> pcdask.read_horizon("survey.zarr", "top")  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    pcdask._errors.PcdaskError: Unknown horizon in ...survey.zarr: 'top'. Choices: none.
    """
    if (aside := StoredHorizon(Location.of(store), name)).exists:
        return aside.open(None).map
    return kept_horizon(open_whole(store), name).map
