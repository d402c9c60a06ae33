"""The options of horizons. It imports nothing heavy, since the command line lists them."""

from pcdask._parameters import FACTOR, NUMBER, TEXT, Parameter, choice, several

FILE_PARAMETERS = (
    Parameter(
        "columns",
        None,
        several(
            choice("inline", "crossline", "x", "y", "z", "skip"),
            "names from inline, crossline, x, y, z and skip",
        ),
        "what the file's columns of numbers hold, such as x,y,z",
    ),
    Parameter("decimal", None, choice("point", "comma"), "the decimal mark: point or comma"),
    Parameter("null", None, NUMBER, "a z that means no pick, besides the usual ones"),
    Parameter("z_scale", None, FACTOR, "multiply z by this: 1000 for seconds, -1 for elevations"),
    Parameter("name", None, TEXT, "the horizon to take from a file that has several"),
)
LEVEL_PARAMETERS = (
    Parameter("top_shift", 0.0, NUMBER, "shift the top down by this much, in ms or depth units"),
    Parameter("base_shift", 0.0, NUMBER, "shift the base down by this much"),
    Parameter("base_name", None, TEXT, "the base's name in its file, if --name is only the top's"),
)
