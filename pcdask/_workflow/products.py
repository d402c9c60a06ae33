"""What is made from a finished store. The commands of the same names use these too."""

import json
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from pcdask._errors import PcdaskError, PcdaskWarning
from pcdask._faults import finding
from pcdask._files.location import Location
from pcdask._files.outputs import CommandFiles, OutputFile
from pcdask._formats import export
from pcdask._formats.faults import writing
from pcdask._interpretation import lineaments as tracing
from pcdask._interpretation.residual_phase import residual_phase
from pcdask._parameters import FLAG, RANGE, TEXT, Parameter, number, resolve
from pcdask._pipeline.job import FaultSearch
from pcdask._pipeline.stages.faults import FoundFaults
from pcdask._report import Reporter
from pcdask._survey.axes import vertical_of
from pcdask._survey.survey import FAULT_ID, Survey
from pcdask._view import charts, pictures
from pcdask._view.planes import Plane


@dataclass(frozen=True)
class Product:
    """`options` are checked against `parameters`; `files` are what it writes, by option name."""

    options: Mapping[str, Any]
    files: Mapping[str, OutputFile]

    parameters: ClassVar[tuple[Parameter, ...]] = ()
    file_keys: ClassVar[tuple[str, ...]] = ("path",)

    @classmethod
    def of(
        cls,
        label: str,
        given: Mapping[str, Any],
        files: CommandFiles,
        place: Callable[[str], Location] = Location.of,
    ) -> Self:
        paths = [Parameter(key, None, TEXT, "") for key in cls.file_keys]
        options = resolve(label, (*cls.parameters, *paths), given)
        if options["path"] is None:
            raise PcdaskError(f"{label} needs a path to write to.")
        locations = {key: place(options[key]) for key in cls.file_keys if options[key]}
        cls.check_format(locations["path"], options)
        if "rose" in locations:
            pictures.check_picture_path(locations["rose"])
        return cls(options, {key: files.output(each) for key, each in locations.items()})

    @staticmethod
    def check_format(path: Location, options: Mapping[str, Any]) -> None:
        pictures.check_picture_path(path)

    @property
    def variables(self) -> tuple[str, ...]:
        return (self.options["variable"],)

    def check(self, survey: Survey) -> None:
        """Refuse now what would fail after the run. `survey` has the axes that the store will."""

    def make(self, survey: Survey, reporter: Reporter) -> None:
        raise NotImplementedError

    def _plane(self, survey: Survey) -> Plane:
        return Plane.at(survey, {p.name: self.options.get(p.name) for p in pictures.POSITIONS})


class Export(Product):
    """A variable as SEG-Y, GeoTIFF or text."""

    parameters = (
        Parameter("variable", "amplitude", TEXT, ""),
        Parameter("ibm", False, FLAG, "write IBM floats"),
        export.TRACES,
    )

    @staticmethod
    def check_format(path: Location, options: Mapping[str, Any]) -> None:
        export.format_of(path, options["ibm"])

    def check(self, survey: Survey) -> None:
        target = self.files["path"].location
        if (export.format_of(target) == "segy") != bool(vertical_of(survey.dims)):
            raise PcdaskError(
                f"{target}: cubes and sections are exported as .sgy, and maps as .tif or .txt."
            )

    def make(self, survey: Survey, reporter: Reporter) -> None:
        survey.warn_if_outdated(self.variables)
        style = export.SegyOptions(self.options["ibm"], self.options["traces"])
        arguments = (survey, self.options["variable"], self.files["path"], style)
        if not export.is_current(*arguments):
            export.export_survey(*arguments, reporter)


class Plot(Product):
    """A picture of some variables on one plane."""

    parameters = pictures.PARAMETERS

    @property
    def variables(self) -> tuple[str, ...]:
        needs = {"overlay": "amplitude", "histogram": "coherence", "surfaces": FAULT_ID}
        implied = (name for key, name in needs.items() if self.options[key])
        return (*(self.options["variables"] or ()), *implied)

    def check(self, survey: Survey) -> None:
        self._plane(survey)

    def make(self, survey: Survey, reporter: Reporter) -> None:
        pictures.save(pictures.draw(survey, self.options), self.files["path"])


class Lineaments(Product):
    """A map's ridges as GeoJSON lines, and their rose diagram."""

    parameters = (
        Parameter("variable", "monogenic_pc", TEXT, "the variable to trace"),
        *pictures.POSITIONS[:2],
        *tracing.PARAMETERS,
    )
    file_keys = ("path", "rose")

    @staticmethod
    def check_format(path: Location, options: Mapping[str, Any]) -> None:
        if path.suffix not in (".geojson", ".json"):
            raise PcdaskError(f"Lineaments are written as GeoJSON. End {path} in .geojson.")

    def check(self, survey: Survey) -> None:
        if len(survey.dims) == 3 and self.options["time"] is None and self.options["depth"] is None:
            raise PcdaskError(
                f"Lineaments are traced on one slice of a cube. Give its {survey.dims[2]}."
            )
        self._plane(survey)

    def make(self, survey: Survey, reporter: Reporter) -> None:
        survey.warn_if_outdated(self.variables)
        data = self._plane(survey).read_placed(self.options["variable"])
        options = {p.name: self.options[p.name] for p in tracing.PARAMETERS}
        found = tracing.lineaments(data, **options)
        with self.files["path"].replacing() as partial:
            partial.write_bytes(json.dumps(found).encode())
        if "rose" in self.files:
            pictures.save(charts.rose_diagram(found), self.files["rose"])


class ResidualPhase(Product):
    """A histogram of the phase at the envelope's peaks."""

    parameters = (
        Parameter("variable", "amplitude", TEXT, "the variable to look at"),
        Parameter(
            "window", None, RANGE, "use peaks in this range of time or depth, such as 2000:3000"
        ),
        Parameter(
            "strength", 0.7, number(0, 1), "use peaks of this fraction of their trace's strongest"
        ),
    )

    def check(self, survey: Survey) -> None:
        survey.window({survey.dims[-1]: self.options["window"] or (None, None)})

    def make(self, survey: Survey, reporter: Reporter) -> None:
        survey.warn_if_outdated(self.variables)
        data = survey.to_dataset()[self.options["variable"]]
        estimate = residual_phase(
            data, window=self.options["window"], strength=self.options["strength"]
        )
        pictures.save(charts.phase_histogram(estimate.compute()), self.files["path"])


class Surfaces(Product):
    """Fault surfaces as a file. The pipeline finds them, so it has `write` instead of `make`."""

    parameters = (
        Parameter("variable", "fault_probability", TEXT, "a variable in which high means fault"),
        *finding.PARAMETERS,
        writing.SPACING,
    )
    file_keys = ("path", "rose")

    @staticmethod
    def check_format(path: Location, options: Mapping[str, Any]) -> None:
        writing.check_format(path)

    @property
    def search(self) -> FaultSearch:
        """Products with the same one hold the same faults."""
        return FaultSearch(*(self.options[name] for name in FaultSearch._fields))

    def check(self, survey: Survey) -> None:
        finding.refuse_unless_cube(survey.shape)

    def write(self, found: FoundFaults, reporter: Reporter) -> None:
        faults = found.faults
        reporter.say(f"Found {len(faults)} fault{'s' * (len(faults) != 1)}.")
        if not faults:
            advice = "No faults were found, so the files are empty. Try a lower threshold or size."
            warnings.warn(advice, PcdaskWarning, stacklevel=2)
        for note in found.world.notes:
            reporter.say(note)
        writing.write(faults, found.world, self.files["path"], self.options["spacing"])
        if "rose" in self.files:
            pictures.save(charts.rose_diagram(faults), self.files["rose"])


PRODUCTS: dict[str, type[Product]] = {
    "surfaces": Surfaces,
    "exports": Export,
    "pictures": Plot,
    "lineaments": Lineaments,
    "residual_phase": ResidualPhase,
}
