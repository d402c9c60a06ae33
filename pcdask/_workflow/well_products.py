"""Wells against a store's faults: their crossings, their distances and a section along each."""

from collections.abc import Iterator, Sequence

import pandas as pd

from pcdask._errors import PcdaskError, counted
from pcdask._files.location import Location
from pcdask._formats.opening import open_whole
from pcdask._report import Reporter
from pcdask._structure.depth.reading import VELOCITY
from pcdask._structure.faults.files.writing import as_text
from pcdask._structure.faults.surfaces import FaultSurfaces
from pcdask._structure.wells import reading
from pcdask._workflow.fault_products import CHOOSING, FaultProduct
from pcdask._workflow.products import FILES, reads, writes


def _check_table_path(path: Location) -> None:
    if path.suffix != ".csv":
        raise PcdaskError(f"This table is written as CSV. End {path} in .csv.")


def _lines(tables: dict[str, pd.DataFrame], xy_units: str, time_units: str) -> Iterator[str]:
    table = pd.concat(tables, names=["well"]).reset_index(0).round(3)
    for name in ("well", "name"):
        table[name] = table[name].map(as_text, na_action="ignore")
    units = {"depth_units": "m", "xy_units": xy_units}
    table = table.assign(**units, **({"time_units": time_units} if "time" in table else {}))
    yield table.to_csv(index=False, lineterminator="\n").removesuffix("\n")


class Wells(FaultProduct):
    """Where some wells cross the faults."""

    parameters = (
        reads("wells", "the files of the wells' paths", "the file of a well", FILES),
        writes("path", "write the crossings, as .csv", _check_table_path),
        writes("distances", "write the nearest fault all along each well", _check_table_path),
        writes("plot", "draw a section along each well"),
        VELOCITY,
        *reading.PARAMETERS,
        *CHOOSING,
    )

    def prepare(self) -> None:
        super().prepare()
        options = {each.name: self.options[each.name] for each in reading.PARAMETERS}
        self._wells = reading.read_wells(self.options["wells"], options)
        names = [well.name for well in self._wells]
        for name in {name for name in names if names.count(name) > 1}:
            raise PcdaskError(f"Two of the wells are named {name}. Rename one, or leave it out.")

    def make(self, found: Sequence[FaultSurfaces], reporter: Reporter) -> None:
        faults = self._chosen(found, reporter)
        crossings = {well.name: faults.crossings(well) for well in self._wells}
        distances = {well.name: faults.distance(well) for well in self._wells}
        for name, table in crossings.items():
            reporter.say(_summary(name, table, distances[name]))
        grid = faults.grid
        for key, tables in (("path", crossings), ("distances", distances)):
            if key in self.files:
                self.files[key].write_lines(_lines(tables, grid.xy_units, grid.z_units))
        if "plot" in self.files:
            from pcdask._view import pictures, well_sections  # Matplotlib is slow to import

            survey = open_whole(faults.reads[0])
            pictures.save(well_sections.draw(survey, faults, self._wells), self.files["plot"])


def _summary(name: str, crossings: pd.DataFrame, distances: pd.DataFrame) -> str:
    if len(crossings):
        places = ", ".join(f"{row.name} at {row.md:.0f} m" for row in crossings.itertuples())
        return f"{name} crosses {counted(crossings.name.nunique(), 'fault')}: {places}."
    if distances.distance.isna().all():
        return f"{name} crosses no fault."
    nearest = distances.loc[distances.distance.idxmin()]
    return (
        f"{name} crosses no fault. The nearest is {nearest['name']}, {nearest.distance:.0f} m "
        f"away at {nearest.md:.0f} m."
    )
