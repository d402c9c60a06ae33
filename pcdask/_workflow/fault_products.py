"""What is made from a store's faults: sticks, surfaces, tables, polygons and a comparison."""

import warnings
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

from pcdask._errors import PcdaskError, PcdaskWarning, counted
from pcdask._files.location import Location
from pcdask._files.outputs import OutputFile
from pcdask._parameters import NUMBER, TEXT, Parameter, number, repeated
from pcdask._picks import comparison as comparing
from pcdask._report import Reporter
from pcdask._store.derived import Wanted
from pcdask._structure.conversion import to_depth
from pcdask._structure.depth.reading import VELOCITY
from pcdask._structure.faults.choosing import CONDITIONS, Choice
from pcdask._structure.faults.fault import SPACING, STICKS
from pcdask._structure.faults.files import polygons as polygon_files
from pcdask._structure.faults.files import writing
from pcdask._structure.faults.options import SEARCHING, refuse_unless_searchable
from pcdask._structure.faults.stored import StoredFaults
from pcdask._structure.faults.surfaces import FaultSurfaces
from pcdask._structure.horizons.options import FILE_PARAMETERS
from pcdask._structure.wells.reading import read_wells
from pcdask._survey.survey import Survey
from pcdask._workflow.products import (
    DENSITY,
    FILES,
    IN_DEPTH,
    ROSE,
    WELLS,
    Finding,
    Product,
    horizon_file,
    main_file,
    reads,
    writes,
)

CHOOSING = (
    Parameter(
        "keep",
        None,
        CONDITIONS,
        "a range of any column, as in length=1500: or z=1000:1400, or name=A,B; may be repeated",
    ),
    Parameter("window", None, CONDITIONS, "keeping each fault that reaches into a range"),
    reads("polygon", "keep the whole of each fault that reaches into this file's outline"),
    horizon_file("top", "those that reach below this horizon or number", kind=NUMBER | TEXT),
    horizon_file("base", "those that reach above this horizon or number", kind=NUMBER | TEXT),
    horizon_file(
        "cuts",
        "those that cut this horizon or number, with their throw there; may be repeated",
        kind=repeated(NUMBER | TEXT),
    ),
    reads("near", "those that this well crosses or comes near; may be repeated", kind=FILES),
    Parameter("within", None, number(0), "how near that is, in metres; by default it must cross"),
)
_EACH_LINE = "{line}"  # in a picture's path, it gives each line a file of its own


class ChoosingProduct(Product):
    """A product that is made from some of a store's faults."""

    def prepare(self) -> None:
        options = {**self.options, **self.inputs}
        keep, window, *places = (options[parameter.name] for parameter in CHOOSING)
        self.choice = Choice.of(keep or {}, window or {}, *places)

    @property
    def conditions(self) -> str:
        """The choice, for a reader. A file is given by its name alone."""

        def said(value: Any) -> str:
            if isinstance(value, Mapping):
                return ", ".join(f"{key}={said(each)}" for key, each in value.items())
            if isinstance(value, tuple | list):
                return ",".join(map(said, value))
            return (
                value.name if isinstance(value, Location) else "" if value is None else str(value)
            )

        options = {**self.options, **self.inputs}
        given = {p.name: options[p.name] for p in CHOOSING if options[p.name] not in (None, {})}
        return "; ".join(said(v if k in ("keep", "window") else {k: v}) for k, v in given.items())


class FaultProduct(ChoosingProduct):
    """A product for which the faults are found first, unless the store has them."""

    derived_kind = StoredFaults
    variables = ()

    def wanted(self, products: Sequence[Product]) -> list[Wanted]:
        """A velocity belongs to the survey, and makes no search of its own."""
        ((kind, options),) = super().wanted(products)
        return [
            Wanted(
                kind, {**options, "velocity": self.velocity.stored} if self.velocity else options
            )
        ]

    def _chosen(self, found: Sequence[FaultSurfaces], reporter: Reporter) -> FaultSurfaces:
        (faults,) = found
        chosen = faults.chosen_by(self.choice)
        kept = f", and kept {len(chosen)}" if len(chosen) < len(faults) else ""
        reporter.say(f"Found {counted(len(faults), 'fault')}{kept}.")
        if not chosen:
            cause = "meet the conditions" if faults else "were found"
            fix = "Widen them" if faults else "Try a lower threshold or size"
            warnings.warn(f"No faults {cause}. {fix}.", PcdaskWarning, stacklevel=2)
        return chosen


class Surfaces(FaultProduct):
    """Fault surfaces as sticks, triangles or a table, and their rose diagram."""

    parameters = (
        main_file(
            ".txt for fault sticks, .ts for GOCAD surfaces, .csv for a table; may be repeated. "
            "With {name} in it, each fault gets a file",
            writing.check_format,
        ),
        ROSE,
        *SEARCHING,
        SPACING,
        STICKS,
        IN_DEPTH,
        *CHOOSING,
    )

    def prepare(self) -> None:
        super().prepare()
        self._named_files: writing.FaultFiles = []  # kept for a second try
        self.search = {p.name: self.options[p.name] for p in SEARCHING if p.name in self.stated}
        if self.velocity:
            self.search["velocity"] = self.velocity.stored

    def make(self, found: Sequence[FaultSurfaces], reporter: Reporter) -> None:
        chosen = self._chosen(found, reporter)
        if self.options["in_depth"]:
            chosen = to_depth(chosen)
        for note in chosen.grid.notes:
            reporter.say(note)
        path = self.files["path"]
        files: writing.FaultFiles = [(path, chosen)]
        if writing.EACH in path.location.address:
            files = self._named_files or writing.outputs(path.location, chosen, self.command)
            self._named_files = files
        writing.write(files, chosen.cuts, self.options["spacing"], self.options["sticks"])
        if "rose" in self.files:
            from pcdask._view import charts, pictures  # Matplotlib is slow to import

            pictures.save(charts.rose_diagram(chosen), self.files["rose"])


class Polygons(FaultProduct):
    """The faults' gaps on a horizon, their picture, and maps of their density and distance."""

    parameters = (
        main_file(".gpkg, .shp, .geojson, .zmap or .xyz", polygon_files.check_format),
        horizon_file(
            "horizon",
            "a table of picks, or a ZMAP, Irap or CPS-3 grid",
            "a horizon to draw the faults on",
        ),
        writes("plot", "draw them on the horizon's map"),
        WELLS,
        *FILE_PARAMETERS,
        *DENSITY,
        IN_DEPTH,
        VELOCITY,
        *CHOOSING,
    )

    def make(self, found: Sequence[FaultSurfaces], reporter: Reporter) -> None:
        file_options = {p.name: self.options[p.name] for p in FILE_PARAMETERS}
        polygons = self._chosen(found, reporter).polygons(self.inputs["horizon"], **file_options)
        if self.options["in_depth"]:
            polygons = to_depth(polygons)
        reporter.say(f"{len(polygons)} of them cut {self.inputs['horizon'].name}.")
        polygon_files.write(self.main_files, polygons.table, polygons.rings, polygons.grid)
        if self.files.keys() & {"density", "distance"}:
            self.write_maps(polygons.maps(self.options["radius"]), "fault_", reporter)
        if "plot" in self.files:
            from pcdask._view import charts, pictures  # Matplotlib is slow to import

            wells = [well.on(polygons.grid) for well in read_wells(self.options["wells"] or ())]
            pictures.save(charts.draw_polygons(polygons, wells=wells), self.files["plot"])


def _check_json_path(path: Location) -> None:
    if path.suffix != ".json":
        raise PcdaskError(f"A comparison is written as JSON. End {path} in .json.")


class Compare(Product):
    """The comparison with an interpreter's picks, and pictures of the picked lines."""

    parameters = (
        reads(
            "picks",
            "Charisma, OpendTect or Landmark sticks, GOCAD surfaces, or a folder of them",
            "a file of picks",
        ),
        writes("path", "write the JSON", _check_json_path),
        writes("plot", f"draw the lines; with {_EACH_LINE} in it, each gets a file"),
        *comparing.PARAMETERS,
    )
    has_finding = True

    def prepare(self) -> None:
        self._output = cache(self.command.output)  # a second try gets the same files

    def check(self, survey: Survey) -> None:
        refuse_unless_searchable(survey.geometry)

    def make(self, survey: Survey, reporter: Reporter) -> Finding:
        comparison = comparing.compare_survey(survey, self.inputs["picks"], self.options)
        finding = Finding(str(comparison), comparison.to_json())
        if "path" in self.files:
            self.files["path"].write_lines([finding.json])
        if "plot" in self.files:
            self._draw(comparison, self.files["plot"])
        return finding

    def _draw(self, comparison: comparing.Comparison, plot: OutputFile) -> None:
        from pcdask._view import pictures  # Matplotlib is slow to import
        from pcdask._view.charts import draw_comparison

        if _EACH_LINE not in plot.location.address:
            pictures.save(draw_comparison(comparison), plot)
            return
        for place, line in enumerate(comparison.lines.line):
            path = Location(plot.location.address.replace(_EACH_LINE, line.replace(" ", "_")))
            pictures.save(draw_comparison(comparison, [place]), self._output(path))
