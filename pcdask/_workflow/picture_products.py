"""The products that Matplotlib draws: pictures, lineaments, the phase's histogram and web pages."""

import json
from collections.abc import Mapping
from typing import Any, ClassVar

import xarray as xr

from pcdask._errors import PcdaskError
from pcdask._files.location import Location
from pcdask._parameters import FLAG, RANGE, TEXT, Parameter, number, resolve
from pcdask._picks import comparison as comparing
from pcdask._report import Reporter
from pcdask._structure import lineaments as tracing
from pcdask._structure.faults.reading import kept_faults
from pcdask._structure.faults.surfaces import FaultSurfaces
from pcdask._structure.residual_phase import residual_phase, why_no_estimate
from pcdask._survey.survey import FAULT_ID, Survey
from pcdask._view import charts, pictures, scene
from pcdask._view.planes import POSITIONS, Plane
from pcdask._view.report import report_page
from pcdask._view.style import usual_overlay
from pcdask._workflow.fault_products import CHOOSING, ChoosingProduct
from pcdask._workflow.products import ROSE, Finding, Product, main_file, reads, writes


def _plane(survey: Survey, options: Mapping[str, Any]) -> Plane:
    return Plane.at(survey, {p.name: options.get(p.name) for p in POSITIONS})


class Plot(Product):
    """A picture of some variables on one plane."""

    parameters = (main_file("a .png, .jpg, .pdf or .svg"), *pictures.PARAMETERS)

    @property
    def variables(self) -> tuple[str, ...]:
        needs = {
            "overlay": "amplitude",
            "histogram": "coherence",
            "surfaces": FAULT_ID,
            "labels": FAULT_ID,
        }
        implied = (name for key, name in needs.items() if self.options[key])
        return (*(self.options["variables"] or ()), *implied)

    def check(self, survey: Survey) -> None:
        _plane(survey, self.options)

    def make(self, survey: Survey, reporter: Reporter) -> None:
        pictures.save(pictures.draw(survey, self.options), self.files["path"])


def _check_geojson_path(path: Location) -> None:
    if path.suffix not in (".geojson", ".json"):
        raise PcdaskError(f"Lineaments are written as GeoJSON. End {path} in .geojson.")


class Lineaments(Product):
    """A map's ridges as GeoJSON lines, and their rose diagram."""

    parameters = (
        main_file("ends in .geojson", _check_geojson_path),
        ROSE,
        Parameter("variable", "monogenic_pc", TEXT, "the variable to trace"),
        *POSITIONS[:2],
        *tracing.PARAMETERS,
    )

    def check(self, survey: Survey) -> None:
        if len(survey.dims) == 3 and self.options["time"] is None and self.options["depth"] is None:
            raise PcdaskError(
                f"Lineaments are traced on one slice of a cube. Give its {survey.dims[2]}."
            )
        _plane(survey, self.options)

    def make(self, survey: Survey, reporter: Reporter) -> None:
        plane = _plane(survey, self.options)
        data = plane.read_placed(self.options["variable"])
        options = {p.name: self.options[p.name] for p in tracing.PARAMETERS}
        found = tracing.lineaments(
            data, **options, phase=_phase_under(plane, self.options["variable"])
        )
        file = self.files["path"]
        if not found["features"]:
            file = file.lacking("No lineament was found")
        with file.replacing() as partial:
            partial.write_bytes(json.dumps(found).encode())
        if "rose" in self.files:
            pictures.save(charts.rose_diagram(found), self.files["rose"])


def _phase_under(plane: Plane, name: str) -> xr.DataArray | None:
    """The monogenic phase of what `monogenic_pc` was made from, with the same filters."""
    survey = plane.survey
    attrs = survey.fields[name].attrs
    if attrs.get("pcdask_attribute") != "monogenic_pc":
        return None
    if attrs.get("source") not in survey.variables:
        has_phase = "monogenic_phase" in survey.variables
        return plane.read_placed("monogenic_phase") if has_phase else None
    from pcdask._attributes.monogenic import monogenic_phase_congruency  # it loads Numba

    # A variable of revision 1 records no `field`, and was computed as an image.
    options = {"field": "image"} | json.loads(attrs["parameters"])
    options |= {"slices": "auto", "outputs": ["monogenic_phase"]}
    return monogenic_phase_congruency(plane.read_placed(attrs["source"]), **options).monogenic_phase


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
    )
    has_finding = True

    def prepare(self) -> None:
        self._lines = {dim: self.options[dim] for dim in self.stated & {"inline", "crossline"}}

    def check(self, survey: Survey) -> None:
        survey.window(self._lines | {survey.dims[-1]: self.options["window"] or (None, None)})

    def make(self, survey: Survey, reporter: Reporter) -> Finding:
        options = self.options
        data = survey.to_dataset()[options["variable"]][survey.window(self._lines)]
        estimate = residual_phase(data, window=options["window"], strength=options["strength"])
        estimate = estimate.compute()
        reason = why_no_estimate(estimate)
        if not (peaks := int(estimate.histogram.sum())):
            raise PcdaskError(reason)
        if "path" in self.files:
            pictures.save(charts.phase_histogram(estimate), self.files["path"])
        found = {key: estimate[key].values.tolist() for key in estimate.variables}
        if reason:
            found |= {"residual_phase": None, "reason": reason}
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
        reads("horizon", "a horizon to draw in 3D"),
        *CHOOSING,
    )

    def check(self, survey: Survey) -> None:
        for position in scene.POSITIONS:
            if self.options[position.name] is not None:
                Plane.at(survey, {position.name: self.options[position.name]})

    def _faults(self, survey: Survey, reporter: Reporter) -> FaultSurfaces | None:
        survey.refuse_outdated([FAULT_ID])
        faults = kept_faults(survey)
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
        Parameter("textual_header", False, FLAG, "include the textual header of the SEG-Y"),
    )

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
