"""The web pages that are made from a store: its 3D view and its report."""

from collections.abc import Mapping
from typing import Any, ClassVar

from pcdask._files.location import Location
from pcdask._parameters import FLAG, TEXT, Parameter, resolve
from pcdask._picks import comparison as comparing
from pcdask._report import Reporter
from pcdask._structure.faults.reading import kept_faults
from pcdask._structure.faults.surfaces import FaultSurfaces
from pcdask._survey.survey import FAULT_ID, Survey
from pcdask._view import scene
from pcdask._view.planes import Plane
from pcdask._view.report import report_page
from pcdask._view.style import usual_overlay
from pcdask._workflow.fault_products import CHOOSING, ChoosingProduct

HORIZON = Parameter("horizon", None, TEXT, "a horizon to draw in 3D")


class Plot3D(ChoosingProduct):
    """The store's faults in 3D."""

    parameters: ClassVar[tuple[Parameter, ...]] = (*scene.PARAMETERS, HORIZON, *CHOOSING)
    input_keys = ("horizon", *ChoosingProduct.input_keys)

    @staticmethod
    def check_format(path: Location, options: Mapping[str, Any]) -> None:
        scene.check_page_path(path)

    @property
    def variables(self) -> tuple[str, ...]:
        return ()

    def check(self, survey: Survey) -> None:
        for position in scene.POSITIONS:
            if self.options[position.name] is not None:
                Plane.at(survey, {position.name: self.options[position.name]})

    def _faults(self, survey: Survey, reporter: Reporter) -> FaultSurfaces | None:
        survey.refuse_outdated([FAULT_ID])
        faults = kept_faults(survey)
        if faults is None:
            reporter.say(f"{survey.location} keeps no faults. Find them with `pcdask surfaces`.")
        return None if faults is None else faults._chosen_by(self.choice)

    @property
    def _horizons(self) -> list[Location]:
        return [self.inputs["horizon"]] if "horizon" in self.inputs else []

    def make(self, survey: Survey, reporter: Reporter) -> None:
        page = scene.scene_of(survey, self._faults(survey, reporter), self._horizons, self.options)
        self.files["path"].write_lines([page])


class Report(Plot3D):
    """All that a colleague needs to know of a store."""

    parameters = (
        *Plot3D.parameters,
        Parameter("picks", None, TEXT, "an interpreter's faults, to compare with"),
        Parameter("textual_header", False, FLAG, "include the textual header of the SEG-Y"),
    )
    input_keys = ("picks", *Plot3D.input_keys)

    def make(self, survey: Survey, reporter: Reporter) -> None:
        faults = self._faults(survey, reporter)
        comparison = None
        if "picks" in self.inputs:
            usual = resolve("compare", comparing.PARAMETERS, {"variable": _shows_faults(survey)})
            comparison = comparing.compare_survey(survey, self.inputs["picks"], usual, faults)
        page = report_page(survey, faults, comparison, self._horizons, self.options)
        self.files["path"].write_lines([page])


def _shows_faults(survey: Survey) -> str | None:
    """The variable that the store's faults were found in."""
    source = survey.fields[FAULT_ID].attrs.get("source") if FAULT_ID in survey.fields else None
    return source if source in survey.variables else usual_overlay(survey.variables)
