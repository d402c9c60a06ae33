"""`xarray.open_dataset(path, engine="pcdask")`. xarray imports this file on every start."""

from collections.abc import Iterable
from typing import Any

import xarray as xr
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing

from pcdask._formats.options import READ_PARAMETERS


class _Array(BackendArray):
    """A survey's field, as xarray indexes it."""

    def __init__(self, field: Any) -> None:
        self.array = field  # by the name that xarray's own wrappers use
        self.shape = field.shape
        self.dtype = field.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.BASIC, self.array.__getitem__
        )


class Backend(BackendEntrypoint):
    """The engine that xarray knows as "pcdask"."""

    description = "Open SEG-Y, Seismic Unix and ZGY surveys lazily, with pcdask's reading options"
    open_dataset_parameters = (
        "filename_or_obj",
        "drop_variables",
        *(p.name for p in READ_PARAMETERS),
    )

    def open_dataset(
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        **options: Any,
    ) -> xr.Dataset:
        from pcdask._formats.opening import open_whole
        from pcdask._survey.survey import FieldArray

        survey = open_whole(filename_or_obj, options)
        dataset = survey.frame_for_users()
        for name, field in survey.fields.items():
            chunks = dict(zip(field.dims, survey.lazy_chunks(field), strict=True))
            preferred = {dim: size for dim, size in chunks.items() if size > 0}
            encoding: dict[str, Any] = {"preferred_chunks": preferred}
            encoding["source"] = survey.location.address
            values = indexing.LazilyIndexedArray(_Array(FieldArray(survey, name)))
            dataset[name] = xr.Variable(field.dims, values, field.attrs, encoding)
        dataset = dataset.set_coords([name for name in ("cdp_x", "cdp_y") if name in dataset])
        return dataset.drop_vars(drop_variables or [], errors="ignore")
