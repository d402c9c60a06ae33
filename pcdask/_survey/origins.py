"""The files that a user's lazy array reads, so that no result is written over them."""

import os
from collections.abc import Iterator
from typing import Any

import xarray as xr

from pcdask._files.location import Location
from pcdask._survey.boxes import SOURCE_LAYER
from pcdask._survey.survey import FieldArray


def files_behind(*inputs: Any) -> list[Location]:
    """Each input is a path, a Dataset, a DataArray, or something that reads no file."""
    found: list[Location] = []
    for data in inputs:
        if isinstance(data, str | os.PathLike | Location):
            found.append(Location.of(data))
        elif isinstance(data, xr.Dataset | xr.DataArray):
            own = data.variables if isinstance(data, xr.Dataset) else {"": data.variable}
            for each in (data, *own.values()):
                if isinstance(source := each.encoding.get("source"), str):
                    found.append(Location.of(source))
            found += [field.location for each in own.values() for field in fields_behind(each)]
    return list(dict.fromkeys(found))


def fields_behind(variable: xr.Variable) -> Iterator[FieldArray]:
    graph = variable.__dask_graph__()
    for name, layer in getattr(graph, "layers", {}).items():
        for array in layer.values() if name.startswith(SOURCE_LAYER) else ():
            while not isinstance(array, FieldArray) and hasattr(array, "array"):
                array = array.array  # xarray's wrappers
            if isinstance(array, FieldArray):
                yield array
