"""What is made from a finished store. The commands of the same names use these too."""

import json
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from pcdask._cluster.base import Cluster
from pcdask._errors import PcdaskError, PcdaskWarning
from pcdask._files.location import Location
from pcdask._files.retry import with_retries
from pcdask._formats import export
from pcdask._interpretation import lineaments as tracing
from pcdask._interpretation.residual_phase import residual_phase
from pcdask._parameters import FLAG, RANGE, TEXT, Parameter, number, resolve
from pcdask._report import Reporter
from pcdask._runs.journal import Journal
from pcdask._surfaces import files as surface_files
from pcdask._surfaces import finding
from pcdask._surfaces.run import SurfacesRun
from pcdask._survey.axes import vertical_of
from pcdask._survey.survey import Survey
from pcdask._view import charts, pictures
from pcdask._view.planes import Plane


@dataclass(frozen=True)
class Product:
    """`options` are checked against `parameters`; `files` are what it writes, by option name."""

    options: Mapping[str, Any]
    files: Mapping[str, Location]

    parameters: ClassVar[tuple[Parameter, ...]] = ()
    file_keys: ClassVar[tuple[str, ...]] = ("path",)

    @classmethod
    def of(cls, label: str, given: Mapping[str, Any], place: Any = Location.of) -> Self:
        paths = [Parameter(key, None, TEXT, "") for key in cls.file_keys]
        options = resolve(label, (*cls.parameters, *paths), given)
        if options["path"] is None:
            raise PcdaskError(f"{label} needs a path to write to.")
        return cls(options, {key: place(options[key]) for key in cls.file_keys if options[key]})

    @property
    def variables(self) -> tuple[str, ...]:
        return (self.options["variable"],)

    def check(self, survey: Survey, overwrite: bool) -> None:
        """Refuse now what would fail after the run. `survey` has the axes that the store will."""

    def make(self, survey: Survey, overwrite: bool, reporter: Reporter) -> None:
        raise NotImplementedError

    def _plane(self, survey: Survey) -> Plane:
        return Plane.at(survey, {p.name: self.options.get(p.name) for p in pictures.POSITIONS})


class Export(Product):
    parameters = (
        Parameter("variable", "amplitude", TEXT, ""),
        Parameter("ibm", False, FLAG, "write IBM floats"),
        export.TRACES,
    )

    def check(self, survey: Survey, overwrite: bool) -> None:
        target = self.files["path"]
        if (export.format_of(target, self.options["ibm"]) == "segy") != bool(
            vertical_of(survey.dims)
        ):
            raise PcdaskError(
                f"{target}: cubes and sections are exported as .sgy, and maps as .tif or .txt."
            )
        export.refuse_to_replace(target, overwrite, survey.location)

    def make(self, survey: Survey, overwrite: bool, reporter: Reporter) -> None:
        style = export.SegyOptions(self.options["ibm"], self.options["traces"])
        arguments = (survey, self.options["variable"], self.files["path"], style)
        if not export.is_current(*arguments):
            export.export_survey(*arguments, overwrite, reporter)


class Plot(Product):
    parameters = pictures.PARAMETERS

    @property
    def variables(self) -> tuple[str, ...]:
        implied = (
            name
            for key, name in (
                ("overlay", "amplitude"),
                ("histogram", "coherence"),
                ("surfaces", finding.FAULT_ID),
            )
            if self.options[key]
        )
        return (*(self.options["variables"] or ()), *implied)

    def check(self, survey: Survey, overwrite: bool) -> None:
        pictures.check_picture_path(self.files["path"])
        self._plane(survey)

    def make(self, survey: Survey, overwrite: bool, reporter: Reporter) -> None:
        pictures.save(pictures.draw(survey, self.options), self.files["path"])


class Lineaments(Product):
    parameters = (
        Parameter("variable", "monogenic_pc", TEXT, "the variable to trace"),
        *pictures.POSITIONS[:2],
        *tracing.PARAMETERS,
    )
    file_keys = ("path", "rose")

    def check(self, survey: Survey, overwrite: bool) -> None:
        if self.files["path"].suffix not in (".geojson", ".json"):
            raise PcdaskError(
                f"Lineaments are written as GeoJSON. End {self.files['path']} in .geojson."
            )
        if "rose" in self.files:
            pictures.check_picture_path(self.files["rose"])
        if len(survey.dims) == 3 and self.options["time"] is None and self.options["depth"] is None:
            raise PcdaskError(
                f"Lineaments are traced on one slice of a cube. Give its {survey.dims[2]}."
            )
        self._plane(survey)

    def make(self, survey: Survey, overwrite: bool, reporter: Reporter) -> None:
        data = self._plane(survey).read_placed(self.options["variable"])
        found = tracing.lineaments(
            data, **{p.name: self.options[p.name] for p in tracing.PARAMETERS}
        )
        self.files["path"].write(json.dumps(found).encode())
        if "rose" in self.files:
            pictures.save(charts.rose_diagram(found), self.files["rose"])


class ResidualPhase(Product):
    parameters = (
        Parameter("variable", "amplitude", TEXT, "the variable to look at"),
        Parameter(
            "window", None, RANGE, "use peaks in this range of time or depth, such as 2000:3000"
        ),
        Parameter(
            "strength", 0.7, number(0, 1), "use peaks of this fraction of their trace's strongest"
        ),
    )

    def check(self, survey: Survey, overwrite: bool) -> None:
        pictures.check_picture_path(self.files["path"])
        survey.window({survey.dims[-1]: self.options["window"] or (None, None)})

    def make(self, survey: Survey, overwrite: bool, reporter: Reporter) -> None:
        data = survey.to_dataset()[self.options["variable"]]
        estimate = residual_phase(
            data, window=self.options["window"], strength=self.options["strength"]
        )
        pictures.save(charts.phase_histogram(estimate.compute()), self.files["path"])


class Surfaces(Product):
    """It needs workers, so `make_surfaces` makes it, before the other products."""

    parameters = (
        Parameter("variable", "fault_probability", TEXT, "a variable in which high means fault"),
        *finding.PARAMETERS,
        surface_files.SPACING,
    )
    file_keys = ("path", "rose")

    @property
    def search(self) -> tuple[tuple[str, Any], ...]:
        """Products with the same one hold the same faults."""
        return tuple((p.name, self.options[p.name]) for p in self.parameters[:-1])

    def check_files(self, overwrite: bool) -> None:
        surface_files.check(self.files["path"], overwrite)
        if "rose" in self.files:
            pictures.check_picture_path(self.files["rose"])

    def check(self, survey: Survey, overwrite: bool) -> None:
        finding.refuse_unless_cube(survey.shape)
        self.check_files(overwrite)


def make_surfaces(
    products: Sequence[Surfaces],
    store: Location,
    cluster: Cluster,
    reporter: Reporter,
    journal: Journal,
) -> None:
    """The store keeps the `fault_id` of the last search."""
    for search in dict.fromkeys(product.search for product in products):
        options = dict(search)

        def find(options: dict[str, Any] = options) -> tuple[Any, Any]:
            run = SurfacesRun(store, options["variable"], options, cluster, reporter)
            return run(journal), run.world

        faults, world = with_retries(find, reporter.say)
        reporter.say(f"Found {len(faults)} fault{'s' * (len(faults) != 1)}.")
        if not faults:
            advice = "No faults were found, so the files are empty. Try a lower threshold or size."
            warnings.warn(advice, PcdaskWarning, stacklevel=2)
        for note in world.notes:
            reporter.say(note)
        for product in (each for each in products if each.search == search):
            surface_files.write(faults, world, product.files["path"], product.options["spacing"])
            if "rose" in product.files:
                pictures.save(charts.rose_diagram(faults), product.files["rose"])
            journal.made([str(file) for file in product.files.values()])


PRODUCTS: dict[str, type[Product]] = {
    "surfaces": Surfaces,
    "exports": Export,
    "pictures": Plot,
    "lineaments": Lineaments,
    "residual_phase": ResidualPhase,
}
