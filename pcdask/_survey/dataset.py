"""A survey that xarray has opened."""

from collections.abc import Hashable, Sequence
from functools import cached_property, partial

import numpy as np
import xarray as xr

from pcdask._files.location import Location
from pcdask._survey.regions import Region
from pcdask._survey.survey import PER_TRACE, Fetch, Field, Survey


class DatasetSurvey(Survey):
    """A survey held as an xarray Dataset whose variables load only what is indexed."""

    def __init__(
        self, location: Location, dataset: xr.Dataset, dims: Sequence[Hashable], identity: str
    ) -> None:
        self.location, self.dims, self.identity = location, tuple(map(str, dims)), identity
        for dim in self.dims:
            if dim not in dataset.coords:
                dataset = dataset.assign_coords({dim: np.arange(dataset.sizes[dim])})
        self._variables = {
            str(name): variable
            for name, variable in dataset.variables.items()
            if variable.dims == self.dims or name in PER_TRACE
        }
        self.fields = {name: self._describe(name, v) for name, v in self._variables.items()}
        self.frame = dataset.drop_vars(list(self._variables)).load().drop_encoding()

    def _describe(self, name: str, variable: xr.Variable) -> Field:
        stored = variable.encoding.get("preferred_chunks", {})
        chunks = (
            tuple(stored[dim] for dim in variable.dims)
            if set(variable.dims) <= set(stored)
            else None
        )
        dtype = {"trace_mask": "bool", "trace_headers": "uint8", "cdp_x": "f8", "cdp_y": "f8"}.get(
            name, "f4"
        )
        return Field(
            tuple(map(str, variable.dims)), variable.shape, dtype, dict(variable.attrs), chunks
        )

    @cached_property
    def _needs_masking(self) -> bool:
        return "trace_mask" in self.fields and "pcdask_format" not in self.frame.attrs

    def fetch(self, names: Sequence[str], region: Region) -> Fetch:
        where = dict(zip(self.dims, region, strict=True))
        pieces = {n: self._variables[n].isel(where, missing_dims="ignore") for n in names}
        mask = None
        if self._needs_masking:
            mask = self._variables["trace_mask"].isel(where, missing_dims="ignore")
        return partial(_load, pieces, {name: self.fields[name].dtype for name in names}, mask)


def _load(
    pieces: dict[str, xr.Variable], dtypes: dict[str, str], mask: xr.Variable | None
) -> dict[str, np.ndarray]:
    loaded = {name: np.asarray(piece.values, dtypes[name]) for name, piece in pieces.items()}
    if mask is not None:
        live = mask.values.astype(bool)[..., None]
        for name in set(loaded) - set(PER_TRACE):
            loaded[name] = np.where(live, loaded[name], np.float32(np.nan))
    return loaded
