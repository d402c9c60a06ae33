"""A set of faults or a part of one, and the user's array that they lie in."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self, overload

import dask
import numpy as np
import pandas as pd
import xarray as xr

from pcdask._errors import PcdaskError, counted
from pcdask._files.location import Location, PathLike
from pcdask._files.outputs import CommandFiles
from pcdask._formats.opening import survey_of
from pcdask._parameters import NUMBER
from pcdask._regions import Region, blocks, shape_of
from pcdask._store.derived import Workers
from pcdask._store.scratch import Arrays
from pcdask._structure.faults.catalogue import BASE, BRANCH, MIDDLE, PARENT, TOP
from pcdask._structure.faults.choosing import Choice
from pcdask._structure.faults.cuts import Cuts
from pcdask._structure.faults.fault import COLUMNS, SPACING, STICKS, Fault
from pcdask._structure.faults.files import writing
from pcdask._structure.faults.framework import Framework, first_few
from pcdask._structure.faults.mesh import FaultMesh
from pcdask._structure.faults.near_wells import FaultsNearWells
from pcdask._structure.faults.options import ID_ATTRS, TILE
from pcdask._structure.faults.painting import Painter
from pcdask._structure.faults.polygons import FaultPolygons
from pcdask._structure.wells.reading import read_well
from pcdask._structure.wells.well import Well
from pcdask._survey.arrays import take_array
from pcdask._survey.boxes import box_of
from pcdask._survey.grid import Grid
from pcdask._survey.origins import files_behind
from pcdask._survey.survey import FAULT_ID, HORIZON_MARKS

_NAMES_SHOWN = 5
_SPLIT_AXES = {"inline": 0, "trace": 0, "crossline": 1, "time": 2, "depth": 2}


class SurveyArray:
    """It has three axes, which all ascend. So faults do not depend on the order of an axis."""

    def __init__(self, data: xr.DataArray) -> None:
        self._given = data
        self._taken = take_array(data, section=True, ascending=True)
        self.ascending = self._taken.data
        self.grid = Grid.of(survey_of(self.ascending.rename("data")))
        self.cube: Any = self.grid.geometry.as_cube(self.ascending.data)

    def alike(self, other: xr.DataArray | np.ndarray, what: str = "amplitude") -> Any:
        """Another variable's values, in the same order as `cube`."""
        given = self._given
        try:
            if not isinstance(other, xr.DataArray):
                other = given.copy(data=other)
            # An array with no coordinates lies as the first one does.
            lacking = {
                d: given[d] for d in other.dims if d in given.coords and d not in other.coords
            }
            taken = SurveyArray(other.assign_coords(lacking)).ascending
            values = xr.align(taken, self.ascending, join="exact", copy=False)[0]
            return self.grid.geometry.as_cube(values.transpose(*self.ascending.dims).data)
        except ValueError:
            raise PcdaskError(
                f"{what} must have the same axes as the cube, {dict(given.sizes)}. Select alike."
            ) from None

    def as_given_map(self, found: xr.DataArray) -> xr.DataArray:
        """A map on `grid`, with the array's own lateral axes and coordinates."""
        *lateral, vertical = self.ascending.dims
        like = self._given.isel({self._taken.roles.vertical or vertical: 0}, drop=True)
        flips = tuple(slice(None, None, -1 if d in self._taken.flipped else 1) for d in lateral)

        def own(values: xr.DataArray) -> xr.Variable:
            ordered = xr.Variable(self._taken.roles.lateral, values.values[flips], values.attrs)
            return ordered.transpose(*like.dims)

        marks = {name: own(each) for name, each in found.coords.items() if name in HORIZON_MARKS}
        return xr.DataArray(own(found), like.coords, name=found.name).assign_coords(marks)

    def as_fault_id(self, cube: Any) -> xr.DataArray:
        """A Dask array, with the array's own axes. It is lazy if the array was."""
        geometry = self.grid.geometry
        values = xr.Variable(self.ascending.dims, geometry.from_cube(cube), ID_ATTRS)
        values = values.copy(data=self._taken.as_given(values.data).rechunk(TILE[: values.ndim]))
        if not dask.is_dask_collection(self._given.data):
            values = values.compute()
        values = values.set_dims(self._given.dims).transpose(*self._given.dims)
        return xr.DataArray(values, self._given.coords, name=FAULT_ID)


class ArrayWorkers(Workers):
    """They are Dask's own scheduler, so that the tiles of a lazy cube share its blocks."""

    def __init__(self, data: xr.DataArray, amplitude: xr.DataArray | None = None) -> None:
        self.array = SurveyArray(data)
        self.grid = self.array.grid
        self.attributes = [data.attrs.get("pcdask_attribute", data.name)]
        self._cubes = [self.array.cube]
        if amplitude is not None:
            self.attributes.append("amplitude")
            self._cubes.append(self.array.alike(amplitude))

    def read(self, region: Region, cube: int = 0) -> Any:
        return self._cubes[cube][region]

    def sample(self, regions: Sequence[Region]) -> Sequence[np.ndarray]:
        # A box is read by itself where it can be, and not as the large chunks around it.
        return dask.compute(*(box_of(self._cubes[0], region) for region in regions))

    def run(
        self, label: str, items: Sequence[Any], task_for: Callable[[Any], "partial[Arrays]"]
    ) -> list[Arrays]:
        # Dask computes the arrays among a task's arguments first.
        delayed = (dask.delayed(task.func)(*task.args) for task in map(task_for, items))
        return list(dask.compute(*delayed))


class FaultSet(Sequence[Fault]):
    """Some of a framework's faults, which follow its edits."""

    def __init__(
        self,
        framework: Framework,
        array: Callable[[], SurveyArray] | None,
        reads: Sequence[Location],
        chosen: Sequence[int] | None = None,
    ) -> None:
        self.framework = framework
        self.grid = framework.grid
        self.survey_array = array
        self.reads = reads  # files that it is made from, which it must not replace
        self._chosen = chosen
        self.cuts = Cuts({}, self.grid)  # the horizons that it was chosen by
        self._kept: dict[str, Any] = {}
        self._kept_for: Any = None

    def _until_edited(self, name: str, make: Callable[[], Any]) -> Any:
        if self._kept_for is not self.framework.faults:
            self._kept = {}
            self._kept_for = self.framework.faults
        if name not in self._kept:
            self._kept[name] = make()
        return self._kept[name]

    def _current(self) -> list[Fault]:
        faults = self.framework.faults
        ids = faults if self._chosen is None else self._chosen
        return [faults[id] for id in ids if id in faults]

    @property
    def _faults(self) -> list[Fault]:
        return self._until_edited("faults", self._current)

    def _part(self, faults: Sequence[Fault]) -> Self:
        ids = list(dict.fromkeys(fault.id for fault in faults))
        part = type(self)(self.framework, self.survey_array, self.reads, ids)
        part.cuts = self.cuts
        return part

    def __len__(self) -> int:
        return len(self._faults)

    def __iter__(self) -> Iterator[Fault]:
        return iter(self._faults)

    def __contains__(self, fault: object) -> bool:
        return any(fault is each or fault == each.name for each in self._faults)

    @overload
    def __getitem__(self, index: int | str) -> Fault: ...
    @overload
    def __getitem__(self, index: slice | Sequence[Any] | pd.Series) -> Self: ...
    def __getitem__(self, index: Any) -> Fault | Self:
        if isinstance(index, slice):
            return self._part(self._faults[index])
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
        fault = self.framework.named(name)
        if fault.id not in self._until_edited("ids", lambda: {each.id for each in self}):
            raise PcdaskError(
                f"{fault.name} is not among these faults. Take it from the whole set."
            )
        return fault

    def on(self, grid: Grid) -> list[Fault]:
        """In the indices of another part of the same survey, such as a crop."""
        own = self.grid
        if all(map(np.array_equal, own.axes, grid.axes)):
            return list(self)
        if not (own.has_lines and own.is_bounded) or own.z != grid.z:
            raise PcdaskError("The faults are not on this survey. Read them with `like`.")

        def moved(fault: Fault) -> FaultMesh:
            mesh = fault.load_mesh()
            lines = own.lines(mesh.vertices)
            vertices = np.column_stack([grid.index_of(n, lines[:, n]) for n in range(3)])
            throw = mesh.throw * own.geometry.interval / grid.geometry.interval
            return replace(mesh, vertices=vertices, throw=throw)

        return [Fault(f.name, f.id, None, partial(moved, f), grid) for f in self]

    def chosen_by(self, choice: Choice) -> Self:
        cuts = Cuts.of(choice.cuts, self.grid)
        part = self._part(
            [f for f in choice.among(self._faults, self.framework) if cuts.are_all_cut(f)]
        )
        part.cuts = self.cuts.along_with(cuts)
        part.reads = [*self.reads, *choice.files]
        return part


class FaultSurfaces(FaultSet):
    """Faults, from the largest down. `fault_surfaces` and `read_faults` make it.

    Index it with a position or a name for one fault. Index it with a slice, a list of names or a
    condition on the `table` for some of the faults. They have the same methods.

    A fault has each column of the table as an attribute. It also has ``points`` (x, y, z),
    ``lines`` (inline, crossline, z), ``triangles``, ``throws`` at the points, the ``profile`` of
    the throw along the strike, and ``sticks(spacing, direction)``.

    Edits change the set and all its parts. If the faults were read from a store, each edit is saved
    there at once.
    """

    def __repr__(self) -> str:
        names = [first_few([fault.name for fault in self], _NAMES_SHOWN)] if self else []
        return "\n".join([f"{counted(len(self), 'fault surface')}.", *names, *self.grid.notes])

    @property
    def table(self) -> pd.DataFrame:
        """A row for each fault, as in the CSV file. Its ``attrs`` give the units."""
        return self._until_edited("table", self._table)

    def _table(self) -> pd.DataFrame:
        table = pd.DataFrame(map(self.cuts.row, self), columns=[*COLUMNS, *self.cuts.columns])
        grid = self.grid
        table.attrs = {"length_units": grid.length_units, "z_units": grid.z_units}
        table.attrs["notes"] = grid.notes
        return table

    @property
    def fault_id(self) -> xr.DataArray:
        """A cube of each fault's `id` on its surface, and 0 elsewhere. Dask in gives Dask out."""
        return self._until_edited("fault_id", self._fault_id)

    def _fault_id(self) -> xr.DataArray:
        import dask.array as da  # slow to import

        if self.survey_array is None:
            raise PcdaskError(
                "These faults have no survey to lie in. Read them with like=ds.amplitude."
            )
        array = self.survey_array()
        shape = array.cube.shape
        painter = Painter(self)
        tiles = np.empty([-(-n // side) for n, side in zip(shape, TILE, strict=True)], object)
        for place, region in zip(np.ndindex(tiles.shape), blocks(shape, TILE), strict=True):
            task = dask.delayed(painter.task(region))()
            tiles[place] = da.from_delayed(task, shape_of(region), np.int32)
        return array.as_fault_id(da.block(tiles.tolist()))

    @property
    def junctions(self) -> pd.DataFrame:
        """A row for each of these faults that ends on another: its ``branch`` and its ``parent``.

        The row has the middle of the line on which they meet, and that line's top and base.
        """
        grid = self.grid
        rows = self.framework.junctions
        rows = rows[np.isin(rows[:, BRANCH], [fault.id for fault in self])]
        rows = rows[np.lexsort(rows[:, [PARENT, BRANCH]].T)]
        faults = self.framework.faults
        table = pd.DataFrame(grid.lines(rows[:, MIDDLE])[:, :2], columns=["inline", "crossline"])
        table[["x", "y", "z"]] = grid.xyz(rows[:, MIDDLE])
        for name, column in (("parent", PARENT), ("branch", BRANCH)):
            table.insert(0, name, [faults[int(id)].name for id in rows[:, column]])
        for name, column in (("top", TOP), ("base", BASE)):
            table[name] = grid.lines(rows[:, [column] * 3])[:, 2]
        return table

    def select(
        self,
        keep: Mapping[str, Any] | None = None,
        *,
        window: Mapping[str, Any] | None = None,
        polygon: Any = None,
        top: Any = None,
        base: Any = None,
        cuts: Any = None,
        near: Any = None,
        within: float | None = None,
        **columns: Any,
    ) -> "FaultSurfaces":
        """The faults that meet every condition. A fault that reaches into a place is kept whole.

        `keep` or `columns` give a range for any column, as in ``length=(1500, None)``, or some
        values for ``name``, ``id``, ``sense`` or ``accepted``.
        `window` is like ``{"time": (1000, 1400)}``.
        `polygon` is a file, or (x, y) corners. `top` and `base` are horizons or numbers.
        So are the `cuts`, all of which a fault must cut. The table then has its throw at each.
        `near` is a well or several, of which one must cross it or pass `within` so many metres.
        """
        keep = {**(keep or {}), **columns}
        return self.chosen_by(Choice.of(keep, window or {}, polygon, top, base, cuts, near, within))

    @property
    def _near_wells(self) -> FaultsNearWells:
        self.framework.refuse_outdated()
        return self._until_edited("wells", lambda: FaultsNearWells(self._faults, self.grid))

    def crossings(self, well: Well | PathLike) -> pd.DataFrame:
        """A row for each place where a well cuts a fault, by measured depth.

        It has the fault's ``name``, the ``md``, ``x``, ``y`` and ``z``, the ``angle`` between the
        hole and the fault, the ``throw`` there, and the fault's ``confidence``. Depths and throws
        are in metres. Faults in time need a velocity, and also give the ``time``.
        """
        return self._near_wells.crossings(well if isinstance(well, Well) else read_well(well))

    def distance(self, well: Well | PathLike) -> pd.DataFrame:
        """The ``distance`` in metres to the nearest fault, and its ``name``, at each ``md``.

        The rows are no more than 10 m apart, and also have the well's ``x``, ``y`` and ``z``.
        """
        return self._near_wells.distance(well if isinstance(well, Well) else read_well(well))

    @property
    def history(self) -> list[str]:
        """The edits that have been made, from the first."""
        return [edit.said for edit in self.framework.edits]

    def merge(self, *faults: str | Fault) -> Fault:
        """Make one fault of several. It takes the name of the first."""
        return self.framework.merge(faults)

    def split(self, fault: str | Fault, **place: float) -> tuple[Fault, Fault]:
        """Cut a fault in two at one ``inline``, ``crossline``, ``time`` or ``depth``."""
        if len(place) != 1 or not set(place) <= set(_SPLIT_AXES):
            raise PcdaskError(
                "Say where to split the fault: at one inline, crossline, time or depth."
            )
        ((name, at),) = place.items()
        first, second = self.framework.split(fault, _SPLIT_AXES[name], NUMBER.read(name, at), name)
        if self._chosen is not None:
            self._chosen = [*self._chosen, second.id]
        return first, second

    def drop(self, *faults: str | Fault) -> None:
        """Remove faults from the set."""
        self.framework.drop(faults)

    def keep(self, *faults: str | Fault) -> None:
        """Remove all but these from the set."""
        self.framework.keep(faults)

    def accept(self, *faults: str | Fault) -> None:
        """Mark faults as checked. ``select(accepted=True)`` then chooses them."""
        self.framework.accept(faults)

    def rename(self, fault: str | Fault, name: str) -> Fault:
        """Give a fault another name, of letters, digits, - and _."""
        return self.framework.rename(fault, name)

    def undo(self) -> None:
        """Take back the last edit, but none that another has made since these were opened."""
        self.framework.undo()

    def redo(self) -> None:
        """Make the edit again that `undo` last took back."""
        self.framework.redo()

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
        self.framework.refuse_outdated()
        files = CommandFiles(self.reads, overwrite)
        writing.write(writing.outputs(location, self, files), self.cuts, *style)

    def polygons(self, horizon: Any, **file_options: Any) -> FaultPolygons:
        """Each fault's gap on a horizon, which is a file or a map as for `along_horizon`."""
        self.framework.refuse_outdated()
        reads = [*self.reads, *files_behind(horizon)]
        return FaultPolygons.of(self._faults, self.grid, horizon, file_options, reads)
