"""What all the products of a workflow have in common."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from pcdask._errors import PcdaskError
from pcdask._files.location import Location
from pcdask._files.outputs import CommandFiles, OutputFile, check_picture_path
from pcdask._parameters import TEXT, Parameter, resolve
from pcdask._report import Reporter
from pcdask._survey.survey import Survey

_NEEDED = {
    "path": "a path to write to",
    "horizon": "a horizon to draw the faults on",
    "picks": "a file of picks",
}


@dataclass(frozen=True)
class Product:
    """`options` are checked against `parameters`; `files` are what it writes, by option name."""

    options: Mapping[str, Any]
    files: Mapping[str, OutputFile]
    command: CommandFiles
    inputs: Mapping[str, Location]  # the files that it reads, by option name

    parameters: ClassVar[tuple[Parameter, ...]] = ()
    file_keys: ClassVar[tuple[str, ...]] = ("path",)
    input_keys: ClassVar[tuple[str, ...]] = ()  # the options that name a file, if they are text
    required: ClassVar[tuple[str, ...]] = ("path",)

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
        for key in cls.required:
            if options[key] is None:
                raise PcdaskError(f"{label} needs {_NEEDED[key]}.")
        inputs = {
            key: place(options[key]) for key in cls.input_keys if isinstance(options[key], str)
        }
        for file in inputs.values():
            if not file.exists():
                raise PcdaskError(f"{file} is not a file that exists. Check the path.")
        files.also_reads(inputs.values())
        locations = {key: place(options[key]) for key in cls.file_keys if options[key]}
        if "path" in locations:
            cls.check_format(locations["path"], options)
        for key in locations.keys() & {"rose", "plot"}:
            check_picture_path(locations[key])
        outputs = {key: files.output(each) for key, each in locations.items()}
        return cls(options, outputs, files, inputs)

    @property
    def first_file(self) -> OutputFile:
        if not self.files:
            raise PcdaskError(f"Each product needs {_NEEDED['path']}.")
        return next(iter(self.files.values()))

    @staticmethod
    def check_format(path: Location, options: Mapping[str, Any]) -> None:
        check_picture_path(path)

    @property
    def variables(self) -> tuple[str, ...]:
        return (self.options["variable"],)

    def check(self, survey: Survey) -> None:
        """Refuse now what would fail after the run. `survey` has the axes that the store will."""

    def make(self, survey: Survey, reporter: Reporter) -> None:
        raise NotImplementedError
