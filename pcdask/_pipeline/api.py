"""`pcdask.run`."""

import contextlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import xarray as xr

from pcdask._attributes.users import UserAttribute, names_of, running
from pcdask._cluster.config import choose_cluster
from pcdask._files.location import Location, PathLike
from pcdask._files.outputs import CommandFiles
from pcdask._formats.opening import Input, open_survey, survey_of
from pcdask._formats.options import ReadOptions
from pcdask._formats.staging import staged
from pcdask._pipeline.batch import Batch, Single
from pcdask._pipeline.driver import Driver
from pcdask._pipeline.job import Job
from pcdask._pipeline.planning.reuse import refuse_zoned
from pcdask._report import Reporter
from pcdask._runs.journal import Journal
from pcdask._survey.origins import files_behind
from pcdask._survey.survey import Survey


def _is_path(given: object) -> bool:
    return isinstance(given, str | os.PathLike)


def _refuse_unfit(array: Survey, job: Job) -> None:
    """Its copy will not say where its variables came from, so they are judged now."""
    array.refuse_outdated(array.variables)
    sources = {request.source for request in job.requests.values()}
    if len(array.variables) > 1:  # a lone variable is the whole survey
        for name in sorted(sources & set(array.variables)):
            refuse_zoned(name, array.fields[name].attrs, array.location)


def run(
    input: Input | Sequence[PathLike],
    output: PathLike,
    attributes: Sequence[str | UserAttribute] | str | UserAttribute = (
        "pc",
        "monogenic_pc",
        "coherence",
        "fusion",
    ),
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
    is_list = isinstance(input, list | tuple) and all(map(_is_path, input))
    is_array = not (is_list or _is_path(input))
    given: Any = [f"{os.fspath(output)}.input"] if is_array else input if is_list else [input]
    paths = [Location.of(path) for path in given]
    store = Location.of(output)
    batch = Single.at(paths[0], store) if is_array else Batch.of(paths, store, is_list)
    zone = {"top": top, "base": base, "top_shift": top_shift, "base_shift": base_shift}
    zone |= {"polygon": polygon, **(horizon_options or {})}
    names = names_of(attributes)
    job = Job.of(paths[0], output, names, parameters, select, read, overwrite, zone=zone)
    if is_array:
        job = replace(job, behind=files_behind(input))
        ReadOptions.of(read).allow_only("an array")
        _refuse_unfit(survey_of(cast(Input, input)), job)
    jobs = batch.jobs(job)
    reporter = Reporter(quiet)
    reads = (path for each in jobs.values() for path in (*each.reads, *each.behind, each.output))
    files = CommandFiles(reads, overwrite)
    place = choose_cluster(
        reporter,
        workers,
        memory_limit,
        cluster,
        scheduler,
        report,
        files=files,
        threads_will_do=True,
    )

    def carry_out(name: str, own: Reporter, journal: Journal) -> xr.Dataset:
        job = jobs[name]
        with place, contextlib.ExitStack() as stack:
            survey = None
            if isinstance(input, xr.Dataset | xr.DataArray):
                sources = {request.source for request in job.requests.values()}
                survey = stack.enter_context(staged(input, job.output, sources))
                job = replace(job, input=survey.location)
            Driver(job, place, own, survey).run(journal)
        return open_survey(job.output).to_dataset()

    with running(request.attribute for request in job.requests.values()):
        found = batch.run(place, reporter, Journal(batch.folder, reporter), carry_out)
    return found[""] if isinstance(batch, Single) else found
