"""The products that Matplotlib draws: pictures, the phase's histogram and web pages."""

import json
from typing import Any, ClassVar

import numpy as np

from pcdask._errors import PcdaskError
from pcdask._files.location import Location
from pcdask._parameters import FLAG, RANGE, TEXT, Parameter, number, resolve
from pcdask._picks import comparison as comparing
from pcdask._report import Reporter
from pcdask._structure.depth.reading import VELOCITY
from pcdask._structure.faults.reading import kept_faults
from pcdask._structure.faults.surfaces import FaultSurfaces
from pcdask._structure.residual_phase import residual_phase, why_no_estimate
from pcdask._survey.survey import FAULT_ID, HORIZON, Survey
from pcdask._view import charts, pictures, scene
from pcdask._view.planes import Plane
from pcdask._view.report import report_page
from pcdask._view.style import usual_overlay
from pcdask._view.wells import well_options
from pcdask._workflow.fault_products import CHOOSING, ChoosingProduct
from pcdask._workflow.products import (
    FILES,
    WELLS,
    Finding,
    Product,
    horizon_file,
    main_file,
    reads,
    writes,
)


class Plot(Product):
    """A picture of some variables on one plane."""

    parameters = (
        main_file("a .png, .jpg, .pdf or .svg; or, of a blend, a GeoTIFF", pictures.check_path),
        *pictures.PARAMETERS,
        reads("features", "lineaments or outlines to draw; may be repeated", kind=FILES),
        WELLS,
        VELOCITY,
    )
    takes_horizon = True

    @property
    def variables(self) -> tuple[str, ...]:
        needs = {
            "overlay": "amplitude",
            "histogram": "coherence",
            "surfaces": FAULT_ID,
            "labels": FAULT_ID,
        }
        implied = (name for key, name in needs.items() if self.options[key])
        own = self.options["variables"] or ()
        return (*(name for name in own if name != HORIZON), *implied)  # an extraction has its z

    def check(self, survey: Survey) -> None:
        pictures.check(survey, self.options, self.files["path"].location)

    def make(self, survey: Survey, reporter: Reporter) -> None:
        options = self.options | {"velocity": self.velocity}
        pictures.write(survey, options, self.files["path"])


def _plain(values: np.ndarray) -> Any:
    """JSON has no NaN."""
    return np.ma.masked_invalid(values).tolist()


class ResidualPhase(Product):
    """The residual phase, and a histogram of the phase at the envelope's peaks."""

    parameters = (
        writes("path", "draw the histogram"),
        Parameter("variable", "amplitude", TEXT, "the variable to look at"),
        Parameter("inline", None, RANGE, "use only these inlines, such as 300:400"),
        Parameter("crossline", None, RANGE, "and only these crosslines"),
        Parameter(
            "window", None, RANGE, "use peaks in this range of time or depth, such as 2000:3000"
        ),
        Parameter(
            "strength", 0.7, number(0, 1), "use peaks of this fraction of their trace's strongest"
        ),
        Parameter("trends", False, FLAG, "also show it against time, and along the survey"),
    )
    has_finding = True

    def prepare(self) -> None:
        self._lines = {dim: self.options[dim] for dim in self.stated & {"inline", "crossline"}}

    def check(self, survey: Survey) -> None:
        survey.window(self._lines | {survey.dims[-1]: self.options["window"] or (None, None)})

    def make(self, survey: Survey, reporter: Reporter) -> Finding:
        options = self.options
        data = survey.to_dataset()[options["variable"]][survey.window(self._lines)]
        estimate = residual_phase(
            data, **{key: options[key] for key in ("window", "strength", "trends")}
        )
        estimate = estimate.compute()
        reason = why_no_estimate(estimate)
        if not (peaks := int(estimate.histogram.sum())):
            raise PcdaskError(reason)
        if "path" in self.files:
            pictures.save(charts.phase_histogram(estimate), self.files["path"])
        found = {str(key): _plain(estimate[key].values) for key in estimate.variables}
        if reason:
            found |= {"reason": reason}
            text = f"The residual phase has no estimate. {reason}"
        else:
            text = (
                f"Residual phase: {found['residual_phase']:.1f} degrees, from {peaks} peaks "
                f"(concentration {found['concentration']:.2f} of 1)."
            )
        return Finding(text, json.dumps(found | {"peaks": peaks}))


class Plot3D(ChoosingProduct):
    """The store's faults in 3D."""

    parameters: ClassVar[tuple[Parameter, ...]] = (
        main_file("ends in .html", scene.check_page_path),
        *scene.PARAMETERS,
        horizon_file("horizon", "a horizon to draw in 3D"),
        WELLS,
        VELOCITY,
        *CHOOSING,
    )

    def prepare(self) -> None:
        super().prepare()
        self.options |= well_options(self.options["wells"] or (), self.velocity)

    def check(self, survey: Survey) -> None:
        for position in scene.POSITIONS:
            if self.options[position.name] is not None:
                Plane.at(survey, {position.name: self.options[position.name]})

    def _faults(self, survey: Survey, reporter: Reporter) -> FaultSurfaces | None:
        survey.refuse_outdated([FAULT_ID])
        faults = kept_faults(survey, self.velocity)
        if faults is None:
            reporter.say(f"{survey.location} keeps no faults. Find them with `pcdask surfaces`.")
            return None
        return faults.chosen_by(self.choice)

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
        reads("picks", "an interpreter's faults, to compare with"),
        *(each for each in comparing.PARAMETERS if each.name == "coverage"),
        Parameter("textual_header", False, FLAG, "include the textual header of the SEG-Y"),
    )

    def make(self, survey: Survey, reporter: Reporter) -> None:
        faults = self._faults(survey, reporter)
        comparison = None
        if "picks" in self.inputs:
            given = {"variable": _shows_faults(survey), "coverage": self.options["coverage"]}
            usual = resolve("compare", comparing.PARAMETERS, given)
            comparison = comparing.compare_survey(survey, self.inputs["picks"], usual, faults)
        page = report_page(
            survey, faults, comparison, self._horizons, self.options, self.conditions
        )
        self.files["path"].write_lines([page])


def _shows_faults(survey: Survey) -> str | None:
    """The variable that the store's faults were found in."""
    source = survey.fields[FAULT_ID].attrs.get("source") if FAULT_ID in survey.fields else None
    return source if source in survey.variables else usual_overlay(survey.variables)
