"""An array as the input of a run. It is written out first, since workers read files."""

import contextlib
import json
import math
import os
import re
import uuid
import warnings
from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import dask.config
import numpy as np
import xarray as xr
from dask.system import CPU_COUNT

from pcdask._errors import PcdaskError
from pcdask._files import system
from pcdask._files.access import Access
from pcdask._files.identity import digest_of_folder
from pcdask._files.location import Location
from pcdask._formats.foreign_zarr import with_scaled_xy
from pcdask._survey.arrays import as_survey_dataset, centred
from pcdask._survey.dataset import ZarrSurvey
from pcdask._survey.origins import files_behind
from pcdask._survey.roles import vertical_of
from pcdask._survey.survey import PER_TRACE

_COPY = re.compile(r"pcdask-[0-9a-f]{8}")
_CHUNKS = (128, 128, 16)  # 1 MB, and thin, since time slices are read most
_TASK_CHUNKS = 128  # that one task writes, at most


class StagedSurvey(ZarrSurvey):
    """It is known by all its values, however large it is, so that the same array resumes a run."""

    in_place = False

    def __init__(self, location: Location, copy: Location, dims: tuple[str, ...]) -> None:
        self._copy = copy
        dataset = xr.open_zarr(
            copy.zarr_store(read_only=True),
            chunks=None,
            consolidated=False,
            decode_times=False,
            decode_timedelta=False,
        )
        dataset.attrs = {"pcdask_format": 0}  # its values are masked as their owner wants them
        super().__init__(location, dataset, dims, None)
        self._digests = {name: digest_of_folder(self.folder(name) / "c") for name in self.fields}

    def folder(self, name: str) -> Location:
        return self._copy / name

    def probe_files(self, names: Sequence[str]) -> list[Location]:
        return [self.folder(name) / "zarr.json" for name in names]

    def _content(self, name: str) -> str:
        return self._digests[name]


def _plain(attrs: dict[object, object]) -> dict[str, object]:
    """Those that can be stored, and that do not claim the array to be one that pcdask wrote."""
    kept = {}
    for key, value in attrs.items():
        with contextlib.suppress(TypeError, ValueError):
            if key == "pcdask_attribute" or not str(key).startswith(("pcdask_", "coordinates")):
                kept[str(key)] = json.loads(json.dumps(value, default=np.generic.item))
    return kept


def _is_in_use(folder: Location) -> bool:
    """Its run holds a lock, which dies with the process. Where there are no locks, it is not."""
    if not folder.local:
        return False
    try:
        with open((folder / "lock").address, "r+b") as lock:
            return not system.try_lock(lock)
    except OSError:
        return False


@contextlib.contextmanager
def _own_folder(place: Location, access: Access) -> Iterator[Location]:
    """Each call has a new one in `place`, so that no late task of another call writes in it."""
    if place.is_file() or not all(map(_COPY.fullmatch, place.names())):
        raise PcdaskError(f"{place} is in the way of this run's input. Move it.")
    for name in place.names():
        if not _is_in_use(place / name):
            (place / name).remove()
    folder = place / f"pcdask-{uuid.uuid4().hex[:8]}"
    try:
        with contextlib.ExitStack() as stack:
            if folder.local:
                access.make_folder(folder)
                lock = stack.enter_context(open((folder / "lock").address, "wb"))
                with contextlib.suppress(OSError):
                    system.try_lock(lock)
            yield folder
    finally:
        folder.remove()
        if place.local:
            with contextlib.suppress(OSError):  # another run's copy may be in it
                os.rmdir(place.address)


def _task_sides(dataset: xr.Dataset, stored: dict[str, int]) -> dict[str, int]:
    """Whole stored chunks, and as like the array's own as may be, so that few are cut up."""
    largest = max(dataset.variables.values(), key=lambda variable: variable.size)
    own = {dim: max(sizes) for dim, sizes in largest.chunksizes.items()}
    counts = {dim: max(1, own.get(dim, 0) // side) for dim, side in stored.items()}
    while math.prod(counts.values()) > _TASK_CHUNKS:
        counts[max(counts, key=counts.__getitem__)] //= 2
    return {dim: side * counts[dim] for dim, side in stored.items()}


def _write(dataset: xr.Dataset, copy: Location) -> None:
    """After an error or Ctrl-C, it waits for the threads that are still writing."""
    threads = dask.config.get("num_workers", None) or CPU_COUNT
    with warnings.catch_warnings(), ThreadPoolExecutor(threads) as pool:
        warnings.filterwarnings("ignore", module="zarr")
        dataset.to_zarr(
            copy.zarr_store(),
            mode="w",
            consolidated=False,
            zarr_format=3,
            chunkmanager_store_kwargs={"pool": pool},
        )


@contextlib.contextmanager
def staged(
    data: xr.Dataset | xr.DataArray, output: Location, sources: Collection[str]
) -> Iterator[StagedSurvey]:
    """A lone variable that is none of the `sources` counts as the amplitude."""
    dataset, dims = as_survey_dataset(with_scaled_xy(data))
    cubes = [str(n) for n, v in dataset.data_vars.items() if v.dims == dims and n not in PER_TRACE]
    others = [name for name in cubes if name not in sources]
    seismic = (
        others if len(cubes) == 1 else [name for name in others if name in ("data", "seismic")]
    )
    if "amplitude" not in cubes and seismic:
        dataset = dataset.rename({seismic[0]: "amplitude"})
    if "amplitude" in dataset and vertical_of(dims):
        dataset["amplitude"] = centred(dataset.amplitude)
    dataset = dataset.drop_vars(
        [n for n, v in dataset.variables.items() if v.dtype.kind not in "fiub"]
    )
    dataset = dataset.drop_encoding().copy()
    for name, variable in dataset.variables.items():
        variable.attrs = _plain(variable.attrs)
        if variable.dims == dims and name not in PER_TRACE:
            dataset[name] = variable.astype(np.float32)
    dataset.attrs = {}
    stored = dict(zip(dims, _CHUNKS if len(dims) == 3 else (1024, 1024), strict=True))
    chunked = dataset.chunk(dict.fromkeys(dataset.dims, -1) | _task_sides(dataset, stored))
    for variable in chunked.variables.values():
        if variable.chunks:
            sizes = variable.sizes.items()
            variable.encoding["chunks"] = [min(stored.get(str(dim), n), n) for dim, n in sizes]
    place = Location(f"{output.real().address}.input")
    with _own_folder(place, Access.of([output, *files_behind(data)], place)) as folder:
        _write(chunked, copy := folder / "copy")
        yield StagedSurvey(place, copy, dims)
