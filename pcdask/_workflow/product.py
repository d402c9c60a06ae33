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


@dataclass(frozen=True)
class Product:
    """`options` are checked against `parameters`; `files` are what it writes, by option name."""

    options: Mapping[str, Any]
    files: Mapping[str, OutputFile]
    command: CommandFiles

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
        for key in locations.keys() & {"rose", "plot"}:
            check_picture_path(locations[key])
        return cls(options, {key: files.output(each) for key, each in locations.items()}, files)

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
