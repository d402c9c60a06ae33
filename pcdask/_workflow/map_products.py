"""What is traced on a map or on one slice: lineaments and closed features."""

import json
from typing import Any

import numpy as np
import xarray as xr

from pcdask._errors import PcdaskError, counted
from pcdask._formats.opening import survey_of
from pcdask._parameters import TEXT, Parameter
from pcdask._report import Reporter
from pcdask._structure.maps import closed, gis, lineaments
from pcdask._structure.maps.density import density_maps
from pcdask._structure.maps.tracing import TracedMap
from pcdask._survey.grid import Grid
from pcdask._survey.placement import indices_on
from pcdask._survey.survey import Survey
from pcdask._view import charts, pictures
from pcdask._view.planes import POSITIONS, Plane
from pcdask._workflow.products import DENSITY, ROSE, Product, main_file

_FILE = main_file(".gpkg, .shp or .geojson", gis.check_format)


class _Traced(Product):
    """Features of one variable."""

    takes_horizon = True

    def _plane(self, survey: Survey) -> Plane:
        return Plane.at(survey, {p.name: self.options[p.name] for p in POSITIONS[:2]})

    def _own(self, parameters: tuple[Parameter, ...]) -> dict[str, Any]:
        return {p.name: self.options[p.name] for p in parameters}

    def check(self, survey: Survey) -> None:
        if len(survey.dims) == 3 and self.options["time"] is None and self.options["depth"] is None:
            raise PcdaskError(
                f"{self.label.capitalize()} are traced on one slice of a cube. Give its "
                f"{survey.dims[2]}."
            )
        self._plane(survey)


class Lineaments(_Traced):
    """A map's ridges as lines, their rose diagram, and maps of their density and distance."""

    parameters = (
        _FILE,
        ROSE,
        Parameter("variable", "monogenic_pc", TEXT, "the variable to trace"),
        *POSITIONS[:2],
        *lineaments.PARAMETERS,
        *DENSITY,
    )

    def make(self, survey: Survey, reporter: Reporter) -> None:
        plane = self._plane(survey)
        traced = TracedMap.of(plane.read_placed(self.options["variable"]), "Lineaments")
        phase = _phase_under(plane, self.options["variable"])
        found = lineaments.lineaments(traced.data, **self._own(lineaments.PARAMETERS), phase=phase)
        gis.write(self.main_files, found, lineaments.LAYER, traced.crs)
        if "rose" in self.files:
            pictures.save(charts.rose_diagram(found), self.files["rose"])
        if self.files.keys() & {"density", "distance"}:
            points = (np.array(each["geometry"]["coordinates"]) for each in found["features"])
            lines = (indices_on(traced.matrix, each) for each in points)
            world = Grid.of(survey_of(traced.data))
            maps = density_maps(lines, np.isfinite(traced.values), world, self.options["radius"])
            named = {f"lineament_{key}": (traced.data.dims, *each) for key, each in maps.items()}
            self.write_maps(xr.Dataset(named, traced.data.coords), "lineament_", reporter)


class Outlines(_Traced):
    """A map's closed features as polygons, each with its centre and diameter."""

    parameters = (
        _FILE,
        Parameter("variable", "fusion", TEXT, "the variable whose high values are the rims"),
        *POSITIONS[:2],
        *closed.PARAMETERS,
    )

    def make(self, survey: Survey, reporter: Reporter) -> None:
        traced = TracedMap.of(self._plane(survey).read_placed(self.options["variable"]), "Outlines")
        found = closed.outlines(traced.data, **self._own(closed.PARAMETERS))
        reporter.say(f"Outlined {counted(len(found['features']), 'closed feature')}.")
        gis.write(self.main_files, found, closed.LAYER, traced.crs)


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
    options.pop("keep_bits", None)
    options |= {"slices": "auto", "outputs": ["monogenic_phase"]}
    return monogenic_phase_congruency(plane.read_placed(attrs["source"]), **options).monogenic_phase
