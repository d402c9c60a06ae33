"""A set of faults, or a part of one."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, overload

import numpy as np
import pandas as pd
import xarray as xr

from pcdask._errors import PcdaskError
from pcdask._files.location import Location, PathLike
from pcdask._files.outputs import CommandFiles
from pcdask._parameters import NUMBER
from pcdask._structure.faults.choosing import Choice
from pcdask._structure.faults.edits import Edit, renumbered
from pcdask._structure.faults.fault import COLUMNS, SPACING, STICKS, Fault
from pcdask._structure.faults.files import writing
from pcdask._structure.faults.framework import Framework
from pcdask._structure.faults.mesh import painted
from pcdask._structure.faults.options import TILE
from pcdask._structure.faults.polygons import FaultPolygons
from pcdask._structure.faults.survey_array import SurveyArray
from pcdask._survey.origins import files_behind

_NAMES_SHOWN = 5
_SPLIT_AXES = {"inline": 0, "trace": 0, "crossline": 1, "time": 2, "depth": 2, "z": 2}


class FaultSurfaces(Sequence[Fault]):
    """Faults, from the largest down. `fault_surfaces` and `read_faults` make it.

    Index it with a position or a name for one fault. Index it with a slice, a list of names or a
    condition on the `table` for a part, which can do all that the whole can.

    A fault has each column of the table as an attribute. It also has ``points`` (x, y, z),
    ``lines`` (inline, crossline, z), ``triangles``, ``throws`` at the points, the ``profile`` of
    the throw along the strike, and ``sticks(spacing, direction)``.

    Edits change the set and all its parts. If the faults were read from a store, each edit is saved
    there at once.
    """

    def __init__(
        self,
        framework: Framework,
        array: Callable[[], SurveyArray] | None,
        ids_as_found: Callable[[], Any] | None,
        reads: Sequence[Location],
        chosen: Sequence[int] | None = None,
    ) -> None:
        """With no `ids_as_found`, `fault_id` is painted from the meshes."""
        self._framework = framework
        self._world = framework.world
        self._array = array
        self._ids_as_found = ids_as_found
        self._reads = reads
        self._chosen = chosen
        self._kept: dict[str, Any] = {}
        self._kept_for: Any = None

    def _until_edited(self, name: str, make: Callable[[], Any]) -> Any:
        if self._kept_for is not self._framework.faults:
            self._kept = {}
            self._kept_for = self._framework.faults
        if name not in self._kept:
            self._kept[name] = make()
        return self._kept[name]

    def _current(self) -> list[Fault]:
        faults = self._framework.faults
        ids = faults if self._chosen is None else self._chosen
        return [faults[id] for id in ids if id in faults]

    @property
    def _faults(self) -> list[Fault]:
        return self._until_edited("faults", self._current)

    def _part(self, faults: Sequence[Fault]) -> "FaultSurfaces":
        ids = list(dict.fromkeys(fault.id for fault in faults))
        return FaultSurfaces(self._framework, self._array, self._ids_as_found, self._reads, ids)

    def __len__(self) -> int:
        return len(self._faults)

    def __iter__(self) -> Iterator[Fault]:
        return iter(self._faults)

    def __contains__(self, fault: object) -> bool:
        return any(fault is each or fault == each.name for each in self._faults)

    @overload
    def __getitem__(self, index: int | str) -> Fault: ...
    @overload
    def __getitem__(self, index: slice | Sequence[Any] | pd.Series) -> "FaultSurfaces": ...
    def __getitem__(self, index: Any) -> "Fault | FaultSurfaces":
        if isinstance(index, slice):
            return _Slice(self, self._faults[index])
        if isinstance(index, str | Fault):
            return self._named(index)
        if isinstance(index, pd.DataFrame):
            index = index["name"]
        if np.ndim(index) == 0:
            return self._faults[index]
        if not pd.api.types.is_bool_dtype(getattr(index, "dtype", None) or np.asarray(index)):
            return self._part([self[each] for each in index])
        if isinstance(index, pd.Series):
            index = index.sort_index()  # it may come from a sorted table
        if len(index) != len(self):
            raise PcdaskError(
                f"The condition has {len(index)} values, for {len(self)} faults. Make it from "
                "these faults' own table."
            )
        return self._part([fault for fault, is_kept in zip(self, index, strict=True) if is_kept])

    def _named(self, name: Any) -> Fault:
        fault = self._framework.named(name)
        if fault.id not in self._until_edited("ids", lambda: {each.id for each in self}):
            raise PcdaskError(
                f"{fault.name} is not among these faults. Take it from the whole set."
            )
        return fault

    def __repr__(self) -> str:
        names = [fault.name for fault in self._faults[:_NAMES_SHOWN]]
        listed = ", ".join(names) + ", ..." * (len(self) > _NAMES_SHOWN)
        return "\n".join(
            [f"{len(self)} fault surfaces.", *filter(None, [listed]), *self._world.notes]
        )

    @property
    def table(self) -> pd.DataFrame:
        """A row for each fault, as in the CSV file. Its ``attrs`` give the units."""
        return self._until_edited("table", self._table)

    def _table(self) -> pd.DataFrame:
        table = pd.DataFrame([fault._row for fault in self], columns=list(COLUMNS))
        world = self._world
        table.attrs = {
            "length_units": world.length_units,
            "z_units": world.z_units,
            "notes": world.notes,
        }
        return table

    @property
    def fault_id(self) -> xr.DataArray:
        """A cube of each fault's `id` on its crest, and 0 elsewhere. Dask in gives Dask out."""
        return self._until_edited("fault_id", self._fault_id)

    def _fault_id(self) -> xr.DataArray:
        import dask.array as da  # slow to import

        if self._array is None:
            raise PcdaskError(
                "These faults have no survey to lie in. Read them with like=ds.amplitude."
            )
        array = self._array()
        if self._ids_as_found is None:
            points = {fault.id: painted(fault._load()) for fault in self}
            blank = da.zeros(array.cube.shape, dtype=np.int32, chunks=TILE)
            return array.as_fault_id(blank.map_blocks(partial(_paint, points), dtype=np.int32))
        ids = [fault.id for fault in self]
        edit = partial(_edited, tuple(self._framework.edits), ids)
        return array.as_fault_id(self._ids_as_found().map_blocks(edit, dtype=np.int32))

    def select(
        self,
        keep: Mapping[str, Any] | None = None,
        *,
        window: Mapping[str, Any] | None = None,
        polygon: Any = None,
        top: Any = None,
        base: Any = None,
        **columns: Any,
    ) -> "FaultSurfaces":
        """The faults that meet every condition. A fault that reaches into a place is kept whole.

        `keep` or `columns` give a range for any column, as in ``length=(1500, None)``, or some
        values for ``name``, ``id`` or ``sense``. `window` is like ``{"time": (1000, 1400)}``.
        `polygon` is a file, or (x, y) corners. `top` and `base` are horizons or numbers.
        """
        choice = Choice.of({**(keep or {}), **columns}, window or {}, polygon, top, base)
        return self._chosen_by(choice)

    def _chosen_by(self, choice: Choice) -> "FaultSurfaces":
        part = self._part(choice.among(self._faults, self._framework))
        part._reads = [*self._reads, *choice.files]
        return part

    @property
    def history(self) -> list[str]:
        """The edits that have been made, from the first."""
        return [edit.said for edit in self._framework.edits]

    def merge(self, *faults: str | Fault) -> Fault:
        """Make one fault of several. It takes the name of the first."""
        self._framework.merge(faults)
        return self._framework.faults[self._framework.edits[-1].ids[0]]

    def split(self, fault: str | Fault, **place: float) -> tuple[Fault, Fault]:
        """Cut a fault in two at one ``inline``, ``crossline``, ``time`` or ``depth``."""
        if len(place) != 1 or not set(place) <= set(_SPLIT_AXES):
            raise PcdaskError(
                "Say where to split the fault: at one inline, crossline, time or depth."
            )
        ((name, at),) = place.items()
        self._framework.split(fault, _SPLIT_AXES[name], NUMBER.read(name, at), name)
        first, second = self._framework.edits[-1].ids
        if self._chosen is not None:
            self._chosen = [*self._chosen, second]
        return self._framework.faults[first], self._framework.faults[second]

    def drop(self, *faults: str | Fault) -> None:
        """Remove faults from the set."""
        self._framework.drop(faults)

    def keep(self, *faults: str | Fault) -> None:
        """Remove all but these from the set."""
        self._framework.keep(faults)

    def rename(self, fault: str | Fault, name: str) -> Fault:
        """Give a fault another name, of letters, digits, - and _."""
        self._framework.rename(fault, name)
        return self._framework.faults[self._framework.edits[-1].ids[0]]

    def undo(self) -> None:
        """Take back the last edit, but none that another has made since these were opened."""
        self._framework.undo()

    @property
    def _edits(self) -> list[Edit]:
        return self._framework.edits

    def _take_back(self, edit: Edit) -> None:
        self._framework.take_back(edit)

    def save(
        self, path: PathLike, *, spacing: float = 8, sticks: str = "strike", overwrite: bool = False
    ) -> None:
        """Write Charisma fault sticks (.txt), GOCAD surfaces (.ts) or the table (.csv).

        With ``{name}`` in the path, each fault gets a file of its own. Sticks are `spacing` traces
        apart: square to the ``"strike"``, or on each ``"inline"`` or ``"crossline"``, or on the
        ``"lines"`` that suit each fault. `overwrite` replaces a file that is not as pcdask wrote
        it.
        """
        writing.check_format(location := Location.of(path))
        style = (SPACING.kind.read("spacing", spacing), STICKS.kind.read("sticks", sticks))
        self._framework.refuse_outdated()
        files = CommandFiles(self._reads, overwrite)
        writing.write(writing.outputs(location, self, files), self._world, *style)

    def polygons(self, horizon: Any, **file_options: Any) -> FaultPolygons:
        """Each fault's gap on a horizon, which is a file or a map as for `along_horizon`."""
        self._framework.refuse_outdated()
        reads = [*self._reads, *files_behind(horizon)]
        return FaultPolygons(self._faults, self._world, horizon, file_options, reads)


class _Slice(list[Fault], FaultSurfaces):
    """A slice is a list, and a part too."""

    def __init__(self, whole: FaultSurfaces, faults: list[Fault]) -> None:
        list.__init__(self, faults)
        FaultSurfaces.__init__(
            self, whole._framework, whole._array, whole._ids_as_found, whole._reads
        )

    def _until_edited(self, name: str, make: Callable[[], Any]) -> Any:
        return make()  # a list may be changed at any time

    def _current(self) -> list[Fault]:
        """The list's faults with the edits made. It may also hold faults of other sets."""
        edited = self._framework.faults
        held = list.__iter__(self)
        found = (edited.get(each.id) if each._world is self._world else each for each in held)
        return [fault for fault in found if fault is not None]

    __iter__ = FaultSurfaces.__iter__
    __len__ = FaultSurfaces.__len__

    def __getitem__(self, index: Any) -> Any:
        return FaultSurfaces.__getitem__(self, index)


def _region(block_info: Any) -> tuple[slice, ...]:
    return tuple(slice(*ends) for ends in block_info[0]["array-location"])


def _edited(
    edits: Sequence[Edit], ids: list[int], values: np.ndarray, block_info: Any = None
) -> Any:
    if not values.size:  # Dask's trial call
        return values
    values = renumbered(values, _region(block_info), edits)
    return np.where(np.isin(values, ids), values, np.int32(0))


def _paint(points: Mapping[int, np.ndarray], blank: np.ndarray, block_info: Any = None) -> Any:
    values = np.zeros(blank.shape, np.int32)
    for id, samples in points.items() if blank.size else ():
        inside = samples - [part.start for part in _region(block_info)]
        inside = inside[((inside >= 0) & (inside < blank.shape)).all(axis=1)]
        values[tuple(inside.T)] = id
    return values
