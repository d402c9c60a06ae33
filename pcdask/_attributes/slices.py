"""The option of every attribute that works slice by slice."""

from pcdask._parameters import Parameter, choice

SLICES = Parameter(
    "slices",
    "auto",
    choice("auto", "time", "depth", "inline", "crossline"),
    "the slices to work on; auto is time slices of a cube, or the section of a 2D line",
)
