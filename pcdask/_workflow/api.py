"""`pcdask.run`: its keywords become a workflow."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr
import zarr
from zarr.abc.store import Store as ZarrStore

from pcdask._attributes.users import UserAttribute, names_of, running
from pcdask._cluster.config import choose_cluster
from pcdask._device.choosing import is_gpu
from pcdask._files.location import Location, PathLike
from pcdask._files.outputs import CommandFiles
from pcdask._formats import opening
from pcdask._formats.opening import Input, open_survey, survey_of
from pcdask._formats.options import ReadOptions
from pcdask._pipeline.job import Job
from pcdask._pipeline.planning.reuse import refuse_zoned
from pcdask._report import Reporter
from pcdask._workflow import MAIN_ATTRIBUTES
from pcdask._workflow.work import Settings
from pcdask._workflow.workflow import Workflow


def _located(input: Any) -> Any:
    """Paths as locations. Anything else must be an array."""
    if isinstance(input, str | os.PathLike):
        return Location.of(input)
    if isinstance(input, list | tuple) and all(isinstance(i, str | os.PathLike) for i in input):
        return [Location.of(path) for path in input]
    if isinstance(input, ZarrStore | zarr.Group):
        return opening.open(input)
    if not isinstance(input, xr.Dataset | xr.DataArray):
        survey_of(input)  # it says what is expected
    return input


def _refuse_unfit(data: xr.Dataset | xr.DataArray, job: Job) -> None:
    """An array's copy will not say where its variables came from, so they are judged now."""
    ReadOptions.of(job.read).allow_only("an array")
    array = survey_of(data)
    array.refuse_outdated(array.variables)
    sources = {request.source for request in job.requests.values()}
    if len(array.variables) > 1:  # a lone variable is the whole survey
        for name in sorted(sources & set(array.variables)):
            refuse_zoned(name, array.fields[name].attrs, array.location)


def run(
    input: Input | Sequence[PathLike],
    output: PathLike,
    attributes: Sequence[str | UserAttribute] | str | UserAttribute = MAIN_ATTRIBUTES,
    *,
    parameters: Mapping[str, Any] | None = None,
    select: Mapping[str, Any] | None = None,
    top: PathLike | xr.DataArray | float | None = None,
    base: PathLike | xr.DataArray | float | None = None,
    top_shift: float = 0.0,
    base_shift: float = 0.0,
    polygon: Any = None,
    horizon_options: Mapping[str, Any] | None = None,
    read: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    memory_limit: str | int | None = None,
    cluster: PathLike | None = None,
    scheduler: str | None = None,
    report: PathLike | None = None,
    quiet: bool = False,
    device: str = "cpu",
    keep_bits: int | None = None,
) -> Any:
    """Compute attributes into a Zarr store, resuming whatever an earlier call left unfinished.

    It uses the caller's Dask Client if there is one, and otherwise this process's threads.

    Parameters
    ----------
    input, output
        Anything that `open` takes, and the store to write. They may be the same store. A Dataset
        or DataArray, lazy or not, is copied into the store, by way of a temporary one beside it.
        For a list of paths, or a pattern such as ``"lines/*.sgy"``, the output is a folder, or a
        path with ``{input}`` in it.
    attributes
        Names as ``pcdask attributes`` lists them. ``"fine=pc"`` stores ``pc`` as ``fine``.
        ``["amplitude"]`` only ingests. A function that `attribute` has marked may be given too.
    parameters
        Such as ``{"pc": {"scales": 5, "source": "coherence"}}``.
    select
        Inclusive ranges, such as ``{"inline": (300, 500), "time": (800, 1400)}``.
    top, base, top_shift, base_shift
        Work only between these. Each is a horizon or a number, and its shift moves it down.
    polygon
        Work only inside this: a file, a list of corners or a Shapely geometry.
    horizon_options
        ``columns``, ``decimal``, ``null``, ``z_scale``, ``name`` and ``base_name``, for a horizon's
        file that is ambiguous.
    read
        The options of `open`.
    overwrite
        Replace variables that were made from other parameters or input, or by an older revision of
        their attribute.
    workers, memory_limit
        Start a local cluster of this many processes, with this much memory each.
    cluster, scheduler
        Or use a cluster file, or a running scheduler's address or scheduler file.
    report
        Save Dask's performance report to this HTML file.
    quiet
        Print no progress.
    device
        ``"cuda"`` or ``"mps"`` computes the attributes that can be on GPUs, with a worker for each.
        A run may resume on another device.
    keep_bits
        Round the attributes to so many bits. With 8 they take less than half the disk.

    Returns
    -------
    xarray.Dataset
        The finished store, opened lazily. For several inputs, a dict of them by name.

    Examples
    --------
    >>> import pcdask
    >>> survey = pcdask.synthetic.faulted_survey((48, 64, 32))
    >>> found = pcdask.run(survey.amplitude, "survey.zarr", ["coherence"], quiet=True)
    >>> found.coherence.source
    'amplitude'
    """
    zone = {"top": top, "base": base, "top_shift": top_shift, "base_shift": base_shift}
    zone |= {"polygon": polygon, **(horizon_options or {})}
    computing = {"device": device, "keep_bits": keep_bits}
    settings = Settings(names_of(attributes), parameters, select, read, zone, computing=computing)
    files = CommandFiles(overwrite=overwrite)
    input = _located(input)
    flow = Workflow(input, Location.of(output), settings, (), files)
    jobs = [part.job for part in flow.parts.values() if part.job]
    if isinstance(input, xr.Dataset | xr.DataArray):
        _refuse_unfit(input, jobs[0])
    reporter = Reporter(quiet)
    where = (workers, memory_limit, cluster, scheduler, report)
    place = choose_cluster(reporter, files, *where, threads_will_do=not is_gpu(flow.device))
    with running(request.attribute for job in jobs for request in job.requests.values()):
        flow.run(place, reporter)
    found = {name: open_survey(part.store).to_dataset() for name, part in flow.parts.items()}
    return found[""] if flow.lone else found
