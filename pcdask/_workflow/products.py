"""What is made from a finished store. The commands of the same names use these too."""

import json
from collections.abc import Mapping
from typing import Any

import xarray as xr

from pcdask._errors import PcdaskError
from pcdask._files.location import Location
from pcdask._formats import export
from pcdask._parameters import FLAG, RANGE, TEXT, Parameter, number
from pcdask._report import Reporter
from pcdask._structure import lineaments as tracing
from pcdask._structure.residual_phase import residual_phase, why_no_estimate
from pcdask._survey.roles import vertical_of
from pcdask._survey.survey import FAULT_ID, Survey
from pcdask._view import charts, pictures
from pcdask._view.planes import POSITIONS, Plane
from pcdask._workflow.fault_products import Polygons, Surfaces
from pcdask._workflow.page_products import Plot3D, Report
from pcdask._workflow.pick_products import Compare
from pcdask._workflow.product import Product


def _plane(survey: Survey, options: Mapping[str, Any]) -> Plane:
    return Plane.at(survey, {p.name: options.get(p.name) for p in POSITIONS})


def _cube_options(options: Mapping[str, Any]) -> export.CubeOptions:
    return export.CubeOptions(options["ibm"], options["traces"], options["bits"])


class Export(Product):
    """A variable as SEG-Y, ZGY, GeoTIFF or text."""

    parameters = (
        Parameter("variable", "amplitude", TEXT, ""),
        Parameter("ibm", False, FLAG, "write IBM floats"),
        export.TRACES,
        export.BITS,
    )

    @staticmethod
    def check_format(path: Location, options: Mapping[str, Any]) -> None:
        export.format_of(path, _cube_options(options))

    def check(self, survey: Survey) -> None:
        target = self.files["path"].location
        if (export.format_of(target) in ("segy", "zgy")) != bool(vertical_of(survey.dims)):
            raise PcdaskError(
                f"{target}: cubes are exported as .sgy or .zgy, sections as .sgy, "
                "and maps as .tif or .txt."
            )
        if export.format_of(target) == "zgy" and len(survey.dims) != 3:
            raise PcdaskError(f"{target}: ZGY holds cubes only. Export a section as .sgy.")

    def make(self, survey: Survey, reporter: Reporter) -> None:
        survey.refuse_outdated(self.variables)
        style = _cube_options(self.options)
        arguments = (survey, self.options["variable"], self.files["path"], style)
        if not export.is_current(*arguments):
            export.export_survey(*arguments, reporter)


class Plot(Product):
    """A picture of some variables on one plane."""

    parameters = pictures.PARAMETERS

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


class Lineaments(Product):
    """A map's ridges as GeoJSON lines, and their rose diagram."""

    parameters = (
        Parameter("variable", "monogenic_pc", TEXT, "the variable to trace"),
        *POSITIONS[:2],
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
        _plane(survey, self.options)

    def make(self, survey: Survey, reporter: Reporter) -> None:
        survey.refuse_outdated(self.variables)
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
        survey.refuse_outdated(self.variables)
        data = survey.to_dataset()[self.options["variable"]]
        estimate = residual_phase(
            data, window=self.options["window"], strength=self.options["strength"]
        )
        estimate = estimate.compute()
        if reason := why_no_estimate(estimate):
            reporter.say(f"The residual phase has no estimate. {reason}")
        pictures.save(charts.phase_histogram(estimate), self.files["path"])


PRODUCTS: dict[str, type[Product]] = {
    "surfaces": Surfaces,
    "polygons": Polygons,
    "compare": Compare,
    "exports": Export,
    "pictures": Plot,
    "lineaments": Lineaments,
    "residual_phase": ResidualPhase,
    "plot3d": Plot3D,
    "report": Report,
}
