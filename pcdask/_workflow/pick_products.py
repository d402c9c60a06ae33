"""The comparison of a store with an interpreter's picks."""

from collections.abc import Mapping
from typing import Any

from pcdask._errors import PcdaskError
from pcdask._files.location import Location
from pcdask._parameters import TEXT, Parameter
from pcdask._picks import comparison as comparing
from pcdask._picks.comparison import Comparison
from pcdask._report import Reporter
from pcdask._survey.survey import Survey
from pcdask._workflow.product import Product

_EACH = "{line}"  # in a picture's path, it gives each line a file of its own


class Compare(Product):
    """The comparison as JSON, and pictures of the picked lines."""

    parameters = (Parameter("picks", None, TEXT, ""), *comparing.PARAMETERS)
    file_keys = ("path", "plot")
    input_keys = ("picks",)
    required = ("picks",)

    @staticmethod
    def check_format(path: Location, options: Mapping[str, Any]) -> None:
        if path.suffix != ".json":
            raise PcdaskError(f"A comparison is written as JSON. End {path} in .json.")

    def compared(self, survey: Survey) -> Comparison:
        return comparing.compare_survey(survey, self.inputs["picks"], self.options)

    def write(self, comparison: Comparison) -> None:
        if "path" in self.files:
            self.files["path"].write_lines([comparison.to_json()])
        if "plot" not in self.files:
            return
        from pcdask._view import pictures  # Matplotlib is slow to import
        from pcdask._view.comparison import draw_comparison

        plot = self.files["plot"]
        if _EACH not in plot.location.address:
            pictures.save(draw_comparison(comparison), plot)
            return
        for place, line in enumerate(comparison.lines.line):
            path = Location(plot.location.address.replace(_EACH, line.replace(" ", "_")))
            pictures.save(draw_comparison(comparison, [place]), self.command.output(path))

    def make(self, survey: Survey, reporter: Reporter) -> None:
        comparison = self.compared(survey)
        self.write(comparison)
        reporter.say(repr(comparison))
