"""An array as the input of a run. It is written out first, since workers read files."""

import contextlib
import json
import warnings
from collections.abc import Collection, Iterator

import numpy as np
import xarray as xr

from pcdask._errors import PcdaskError
from pcdask._files.identity import digest_of_folder
from pcdask._files.location import Location
from pcdask._survey.arrays import as_survey_dataset
from pcdask._survey.dataset import ZarrSurvey
from pcdask._survey.survey import PER_TRACE

_MARK = "pcdask_staged"
_CHUNKS = (128, 128, 16)  # 1 MB, and thin, since time slices are read most


class StagedSurvey(ZarrSurvey):
    """It is known by all its values, however large it is, so that the same array resumes a run."""

    in_place = False

    def __init__(self, location: Location, dims: tuple[str, ...]) -> None:
        dataset = xr.open_zarr(
            location.zarr_store(read_only=True),
            chunks=None,
            consolidated=False,
            decode_times=False,
            decode_timedelta=False,
        )
        dataset.attrs = {"pcdask_format": 0}  # its values are masked as their owner wants them
        super().__init__(location, dataset, dims, None)
        self._digests = {name: digest_of_folder(self.folder(name) / "c") for name in self.fields}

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


@contextlib.contextmanager
def staged(
    data: xr.Dataset | xr.DataArray, output: Location, sources: Collection[str]
) -> Iterator[StagedSurvey]:
    """A lone variable that is none of the `sources` counts as the amplitude."""
    dataset, dims = as_survey_dataset(data)
    cubes = [str(n) for n, v in dataset.data_vars.items() if v.dims == dims and n not in PER_TRACE]
    others = [name for name in cubes if name not in sources]
    seismic = (
        others if len(cubes) == 1 else [name for name in others if name in ("data", "seismic")]
    )
    if "amplitude" not in cubes and seismic:
        dataset = dataset.rename({seismic[0]: "amplitude"})
    dataset = dataset.drop_vars(
        [n for n, v in dataset.variables.items() if v.dtype.kind not in "fiub"]
    )
    dataset = dataset.drop_encoding().copy()
    for name, variable in dataset.variables.items():
        variable.attrs = _plain(variable.attrs)
        if variable.dims == dims and name not in PER_TRACE:
            dataset[name] = variable.astype(np.float32)
    dataset.attrs = {_MARK: 1}
    place = Location(f"{output.real().address}.input")
    if place.exists() and _MARK not in str((place / "zarr.json").read_json()):
        raise PcdaskError(f"{place} is in the way of this run's input. Move it.")
    sides = _CHUNKS if len(dims) == 3 else (1024, 1024)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="zarr")
            chunked = dataset.chunk(
                dict.fromkeys(dataset.dims, -1) | dict(zip(dims, sides, strict=True))
            )
            chunked.to_zarr(place.zarr_store(), mode="w", consolidated=False, zarr_format=3)
        yield StagedSurvey(place, dims)
    finally:
        place.remove()
