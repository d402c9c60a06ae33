"""What is made from a finished store. A product's parameters are its keys and its flags too."""

import math
import os
import pkgutil
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import xarray as xr

from pcdask._errors import PcdaskError, flag
from pcdask._files.location import Location
from pcdask._files.outputs import CommandFiles, OutputFile, check_picture_path
from pcdask._formats import export
from pcdask._formats.scale import exported_axis
from pcdask._parameters import FLAG, TEXT, Kind, Parameter, repeated, resolve
from pcdask._report import Reporter
from pcdask._store.derived import Derived, Wanted
from pcdask._store.reading import StoreSurvey
from pcdask._structure.depth.cubes import DepthSurvey
from pcdask._structure.depth.reading import VELOCITY, model_of
from pcdask._structure.horizons.horizon import HorizonName, Place, horizon_of
from pcdask._structure.maps import gis
from pcdask._structure.maps.density import RADIUS
from pcdask._survey.roles import vertical_of
from pcdask._survey.survey import Survey
from pcdask._survey.velocity import Velocity

if TYPE_CHECKING:
    from pcdask._structure.horizons.extraction import Extraction

# By their keys, in the order in which they are made. Only those that are asked for are imported.
PRODUCTS = {
    "surfaces": "fault_products:Surfaces",
    "horizons": "horizon_products:Track",
    "polygons": "fault_products:Polygons",
    "wells": "well_products:Wells",
    "compare": "fault_products:Compare",
    "exports": "products:Export",
    "lineaments": "map_products:Lineaments",
    "outlines": "map_products:Outlines",
    "pictures": "picture_products:Plot",
    "residual_phase": "picture_products:ResidualPhase",
    "plot3d": "picture_products:Plot3D",
    "report": "picture_products:Report",
}
_CUBE_KEYS = ("ibm", "traces", "bits", "interval")
EACH_NAME = "{name}"  # in a path, it gives each of several things a file of its own


@dataclass(frozen=True)
class File(Parameter):
    """An option that names a file. It is written if it has `check_format`, and else it is read."""

    needed_as: str = ""  # what a message calls it, if it cannot be left out
    check_format: Callable[[Location], object] | None = None
    is_horizon: bool = False  # if so, it may also be the name of one that the store keeps


def reads(name: str, help: str, needed_as: str = "", kind: Kind = TEXT) -> File:
    return File(name, None, kind, help, needed_as)


def horizon_file(name: str, help: str, needed_as: str = "", kind: Kind = TEXT) -> File:
    return File(name, None, kind, help, needed_as, is_horizon=True)


def writes(name: str, help: str, check: Callable[[Location], object] = check_picture_path) -> File:
    return File(name, None, TEXT, help, check_format=check)


def main_file(help: str, check: Callable[[Location], object] = check_picture_path) -> File:
    return File("path", None, TEXT, help, "a path to write to", check)


def check_map_path(path: Location) -> None:
    if export.format_of(path) in ("segy", "zgy"):
        raise PcdaskError(f"{path}: maps are written as .tif or .txt, or as a grid such as .zmap.")


FILES = repeated(TEXT)
IN_DEPTH = Parameter("in_depth", False, FLAG, "write it in metres below sea level, by the velocity")
WELLS = reads("wells", "a well to draw; may be repeated", kind=FILES)
ROSE = writes("rose", "also draw a rose diagram")
DENSITY = (
    writes(
        "density", "a map of their length in each unit of area, as .tif or .txt", check_map_path
    ),
    writes("distance", "a map of the distance to the nearest", check_map_path),
    RADIUS,
)


class Finding(NamedTuple):
    """What a product has to tell besides its files, for a person and for a program."""

    text: str
    json: str


class Product:
    """One result of a workflow. Making one checks all that can be checked without the data."""

    parameters: ClassVar[tuple[Parameter, ...]] = ()
    derived_kind: ClassVar[type[Derived] | None] = None  # it is made from these, and not the survey
    search: Mapping[str, Any] | None = None  # the options that it states for a search of its own
    takes_horizon = False  # if so, its entry in a workflow may put it on a `horizon`
    extraction: "Extraction | None" = None  # that horizon
    has_finding = False  # if so, `make` returns one

    def __init__(
        self, label: str, given: Mapping[str, Any], command: CommandFiles, place: Place
    ) -> None:
        self.label = label
        self.command = command
        self.options = resolve(label, self.parameters, given)
        self.stated = {name for name, value in given.items() if value is not None}
        self.inputs: dict[str, Location] = {}  # the files that it reads, by option
        self.files: dict[str, OutputFile] = {}  # and those that it writes
        self.kept_horizons: list[str] = []  # those that it reads from the store
        files = [each for each in self.parameters if isinstance(each, File)]
        for file in sorted(files, key=lambda each: each.check_format is not None):  # inputs first
            value = self.options[file.name]
            if value is None and file.needed_as:
                raise PcdaskError(f"{label} needs {file.needed_as}.")
            find: Any = partial(horizon_of, place=place) if file.is_horizon else place
            if isinstance(value, str):  # a top or a base may be a number
                self._take(file, find(value))
            elif isinstance(value, tuple):
                each = (self._read(find(v)) if isinstance(v, str) else v for v in value)
                self.options[file.name] = tuple(each)
        self.velocity: Velocity | None = None
        if self.options.get("velocity") is not None:
            self.velocity = model_of(self.options["velocity"], place=partial(self._input, place))
        self.prepare()

    def _input(self, place: Place, text: str) -> Location:
        """A file that lies within an option's value."""
        if (location := place(text)).exists():
            self.command.also_reads([location])
        return location

    def velocity_of(self, survey: Survey) -> Velocity | None:
        """The one that it was given, or else the one that the store remembers."""
        from pcdask._structure.faults.reading import kept_faults  # slow to import

        faults = None if self.velocity else kept_faults(getattr(survey, "cube", survey))
        return self.velocity if faults is None else faults.grid.velocity

    def _take(self, file: File, location: Location) -> None:
        if file.check_format:
            file.check_format(location)
            self.files[file.name] = self.command.output(location)
            for part in gis.beside(location):
                self.files[os.path.splitext(part.name)[1]] = self.command.output(part)
        else:
            self.inputs[file.name] = self._read(location)

    def _read(self, location: Location) -> Location:
        if isinstance(location, HorizonName):
            self.kept_horizons.append(location.name)
            return location
        if self.command.writes(location):  # an earlier product makes it
            return location
        if not location.exists():
            raise PcdaskError(f"{location} is not a file that exists. Check the path.")
        self.command.also_reads([location])
        return location

    @property
    def main_files(self) -> list[OutputFile]:
        """The file of `path`, with any that belong beside it."""
        return [file for key, file in self.files.items() if key == "path" or key.startswith(".")]

    def written_files(self) -> list[OutputFile]:
        """Once it is made. A Shapefile with no CRS has no .prj."""
        return [f for key, f in self.files.items() if key != ".prj" or f.location.is_file()]

    def name_files(self, key: str, names: Sequence[str]) -> None:
        """Put a file for each name in the place of one whose path has `EACH_NAME`."""
        if key in self.files and EACH_NAME in (path := self.files[key].location.address):
            del self.files[key]
            for name in names:
                self.files[f"{key} {name}"] = self.command.output(
                    Location(path.replace(EACH_NAME, name))
                )
        elif key in self.files and len(names) > 1:
            raise PcdaskError(
                f"{', '.join(names)} need a file each. Put {EACH_NAME} in {self.files[key]}."
            )

    def file_for(self, key: str, name: str) -> OutputFile | None:
        return self.files.get(f"{key} {name}") or self.files.get(key)

    def wanted(self, products: Sequence["Product"]) -> list[Wanted]:
        """The derived objects that it is made from.

        With no search of its own, it takes the last of the others', or else the store's.
        """
        if not self.derived_kind:
            return []
        kin = [each for each in products if each.derived_kind is self.derived_kind]
        searches = [each.search for each in (*kin, self) if each.search is not None]
        return [Wanted(self.derived_kind, searches[-1] if searches else {})]

    def write_maps(self, maps: xr.Dataset, prefix: str, reporter: Reporter) -> None:
        """Those of `DENSITY` that are asked for."""
        for key in sorted(self.files.keys() & {"density", "distance"}):
            export.export_map(maps[prefix + key], self.files[key], reporter)

    def prepare(self) -> None:
        """Check the options against each other, and keep what follows from them."""

    @property
    def variables(self) -> tuple[str, ...]:
        """Those that it reads. They must be finished and up to date."""
        return (self.options["variable"],) if "variable" in self.options else ()

    def check(self, survey: Survey) -> None:
        """Refuse now what would fail after the run. `survey` has the axes that the store will."""

    def disk_bytes(self, shape: tuple[int, ...]) -> int:
        """The room that it still needs on this machine's disk, if that is worth a check."""
        return 0

    def make(self, source: Any, reporter: Reporter) -> Finding | None:
        """`source` is the survey, or its derived objects. A failed try must be safe to repeat."""
        raise NotImplementedError


def product_class(key: str) -> type[Product]:
    return pkgutil.resolve_name(f"pcdask._workflow.{PRODUCTS[key]}")


class Export(Product):
    """A variable as SEG-Y, ZGY, GeoTIFF or text."""

    parameters = (
        Parameter("variable", "amplitude", TEXT, "the variable to write"),
        main_file(
            "ends in .sgy or .zgy; or, for a map, in .tif, .txt or a grid's ending",
            export.format_of,
        ),
        Parameter("ibm", False, FLAG, "write IBM floats instead of IEEE"),
        export.TRACES,
        export.BITS,
        export.STEP,
        reads("text_header", export.TEXT_HEADER_HELP),
        IN_DEPTH,
        VELOCITY,
    )

    takes_horizon = True

    def _take(self, file: File, location: Location) -> None:
        if self.options[file.name] != export.SOURCE_TEXT or file.check_format:
            super()._take(file, location)

    def prepare(self) -> None:
        options = self.options
        self._target = self.files["path"].location
        self._style = export.CubeOptions(*(options[key] for key in _CUBE_KEYS))
        self._text_header = self.inputs.get("text_header", options["text_header"])
        if options["in_depth"]:  # the step is then that of the conversion
            self._style = replace(self._style, interval=None)
        elif self.velocity:
            raise PcdaskError(
                f"An export uses {flag('velocity')} only with {flag('in_depth')}. Add that."
            )
        self._format = export.format_of(self._target, self._style, self._text_header)
        self._holds_traces = self._format in ("segy", "zgy")

    def check(self, survey: Survey) -> None:
        name = self.options["variable"]
        is_map = not vertical_of(survey.dims) or name in survey.horizons
        if self._holds_traces == is_map:
            raise PcdaskError(
                f"{name} is {'a map' if is_map else 'not a map'}. Cubes are exported as .sgy or "
                f".zgy, sections as .sgy, and maps as .tif or .txt. Rename {self._target}."
            )
        if self._format == "zgy" and len(survey.dims) != 3:
            raise PcdaskError(f"ZGY holds cubes, and {name} is a section. Export it as .sgy.")
        if is_map and self.options["in_depth"] and self.extraction:
            raise PcdaskError(f"The values of {name} are no times. Leave {flag('in_depth')} out.")
        if self._holds_traces:
            exported_axis(survey, self._style.interval)
        export.carried_text(self._text_header, survey.frame)

    def _needed_velocity(self, survey: Survey) -> Velocity:
        if (velocity := self.velocity_of(survey)) is None:
            raise PcdaskError(f"{flag('in_depth')} needs a velocity. Give {flag('velocity')}.")
        return velocity

    def disk_bytes(self, shape: tuple[int, ...]) -> int:
        if not (self._holds_traces and self._target.local) or self._target.exists():
            return 0
        return math.prod(shape[:-1]) * (240 + 4 * shape[-1])

    def make(self, survey: Survey, reporter: Reporter) -> None:
        file = self.files["path"]
        if self.options["in_depth"] and not self._holds_traces:
            from pcdask._structure.conversion import to_depth  # slow to import

            horizon = survey.to_dataset()[self.options["variable"]]
            export.export_map(to_depth(horizon, self._needed_velocity(survey)), file, reporter)
            return
        if self.options["in_depth"]:
            survey = DepthSurvey(survey, self._needed_velocity(survey), self.options["interval"])
        style = replace(self._style, text=export.carried_text(self._text_header, survey.frame))
        arguments = (survey, self.options["variable"], file, style)
        # Only a store knows for sure that its values are still those that were exported.
        if isinstance(survey, StoreSurvey) and self._holds_traces and export.is_current(*arguments):
            reporter.say(f"{file} is up to date.")
            file.access.limit(self._target.address)
        else:
            export.export_survey(*arguments, reporter)
