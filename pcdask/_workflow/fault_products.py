"""What is made from a store's faults: sticks, surfaces, tables, polygons and maps."""

import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

from pcdask._errors import PcdaskError, PcdaskWarning
from pcdask._files.location import Location
from pcdask._files.outputs import CommandFiles
from pcdask._formats import export
from pcdask._parameters import NUMBER, TEXT, Parameter
from pcdask._report import Reporter
from pcdask._structure.faults import options as searching
from pcdask._structure.faults.choosing import CONDITIONS, Choice
from pcdask._structure.faults.fault import SPACING, STICKS
from pcdask._structure.faults.files import polygons as polygon_files
from pcdask._structure.faults.files import writing
from pcdask._structure.faults.options import SEARCHING
from pcdask._structure.faults.polygons import RADIUS
from pcdask._structure.faults.surfaces import FaultSurfaces
from pcdask._structure.horizons.options import FILE_PARAMETERS
from pcdask._survey.survey import Survey
from pcdask._workflow.product import Product

KEEP = Parameter(
    "keep",
    None,
    CONDITIONS,
    "a range of any column, as in length=1500: or z=1000:1400, or name=A,B; may be repeated",
)
WINDOW = Parameter("window", None, CONDITIONS, "")
PLACES = (
    Parameter("polygon", None, TEXT, "keep the faults that reach into this file's outline"),
    Parameter("top", None, NUMBER | TEXT, "those that reach below this horizon or number"),
    Parameter("base", None, NUMBER | TEXT, "those that reach above this horizon or number"),
)
CHOOSING = (KEEP, WINDOW, *PLACES)
_EVERY_FAULT = Choice.of({}, {}, None, None, None)


@dataclass(frozen=True)
class ChoosingProduct(Product):
    """One that is made from some of a store's faults."""

    choice: Choice = _EVERY_FAULT

    input_keys: ClassVar[tuple[str, ...]] = ("polygon", "top", "base")

    @classmethod
    def of(
        cls,
        label: str,
        given: Mapping[str, Any],
        files: CommandFiles,
        place: Callable[[str], Location] = Location.of,
    ) -> Self:
        product = super().of(label, given, files, place)
        options = {**product.options, **product.inputs}
        keep, window, *places = (options[parameter.name] for parameter in CHOOSING)
        return replace(product, choice=Choice.of(keep or {}, window or {}, *places))


class FaultProduct(ChoosingProduct):
    """The pipeline finds the faults, so it has `write` instead of `make`."""

    @property
    def variables(self) -> tuple[str, ...]:
        return ()

    def check(self, survey: Survey) -> None:
        searching.refuse_unless_searchable(survey.geometry)

    def _chosen(self, faults: FaultSurfaces, reporter: Reporter) -> FaultSurfaces:
        chosen = faults._chosen_by(self.choice)
        kept = f", and kept {len(chosen)}" if len(chosen) < len(faults) else ""
        reporter.say(f"Found {len(faults)} fault{'s' * (len(faults) != 1)}{kept}.")
        if not chosen:
            cause = "meet the conditions" if faults else "were found"
            fix = "Widen them" if faults else "Try a lower threshold or size"
            advice = f"No faults {cause}. {fix}."
            warnings.warn(advice, PcdaskWarning, stacklevel=2)
        return chosen

    def write(self, faults: FaultSurfaces, reporter: Reporter) -> None:
        raise NotImplementedError


@dataclass(frozen=True)
class Surfaces(FaultProduct):
    """Fault surfaces as sticks, triangles or a table, and their rose diagram."""

    search: Mapping[str, Any] = field(default_factory=dict)  # the options that were given for it

    parameters = (*SEARCHING, SPACING, STICKS, *CHOOSING)
    file_keys = ("path", "rose")

    @classmethod
    def of(
        cls,
        label: str,
        given: Mapping[str, Any],
        files: CommandFiles,
        place: Callable[[str], Location] = Location.of,
    ) -> Self:
        product = super().of(label, given, files, place)
        stated = (each.name for each in SEARCHING if given.get(each.name) is not None)
        return replace(product, search={name: product.options[name] for name in stated})

    @staticmethod
    def check_format(path: Location, options: Mapping[str, Any]) -> None:
        writing.check_format(path)

    def write(self, faults: FaultSurfaces, reporter: Reporter) -> None:
        chosen = self._chosen(faults, reporter)
        for note in chosen._world.notes:
            reporter.say(note)
        path = self.files["path"]
        files: writing.FaultFiles = [(path, chosen)]
        if writing.EACH in path.location.address:
            files = writing.outputs(path.location, chosen, self.command)
        writing.write(files, chosen._world, self.options["spacing"], self.options["sticks"])
        if "rose" in self.files:
            from pcdask._view import charts, pictures  # Matplotlib is slow to import

            pictures.save(charts.rose_diagram(chosen), self.files["rose"])


class Polygons(FaultProduct):
    """The faults' gaps on a horizon, their picture, and maps of their density and distance."""

    parameters = (
        Parameter("horizon", None, TEXT, "a table of picks, or a ZMAP, Irap or CPS-3 grid"),
        *FILE_PARAMETERS,
        RADIUS,
        *CHOOSING,
    )
    file_keys = ("path", "plot", "density", "distance")
    input_keys = ("horizon", *FaultProduct.input_keys)
    required = ("path", "horizon")

    @classmethod
    def of(
        cls,
        label: str,
        given: Mapping[str, Any],
        files: CommandFiles,
        place: Callable[[str], Location] = Location.of,
    ) -> Self:
        product = super().of(label, given, files, place)
        for key in product.files.keys() & {"density", "distance"}:
            if export.format_of(file := product.files[key].location) not in ("geotiff", "text"):
                raise PcdaskError(f"{file}: maps are written as .tif or .txt.")
        beside = polygon_files.beside(product.files["path"].location)
        others = {os.path.splitext(each.name)[1]: files.output(each) for each in beside}
        return replace(product, files={**product.files, **others})

    @staticmethod
    def check_format(path: Location, options: Mapping[str, Any]) -> None:
        polygon_files.check_format(path)

    def write(self, faults: FaultSurfaces, reporter: Reporter) -> None:
        file_options = {p.name: self.options[p.name] for p in FILE_PARAMETERS}
        polygons = self._chosen(faults, reporter).polygons(self.inputs["horizon"], **file_options)
        reporter.say(f"{len(polygons)} of them cut {self.inputs['horizon'].name}.")
        parts = [file for key, file in self.files.items() if key == "path" or key.startswith(".")]
        polygon_files.write(parts, polygons.table, polygons.rings, faults._world)
        if wanted := self.files.keys() & {"density", "distance"}:
            maps = polygons.maps(self.options["radius"])
            for key in sorted(wanted):
                style = export.CubeOptions()
                export.export_with_retries(maps, f"fault_{key}", self.files[key], style, reporter)
        if "plot" in self.files:
            from pcdask._view import fault_map, pictures  # Matplotlib is slow to import

            pictures.save(fault_map.draw_polygons(polygons), self.files["plot"])
