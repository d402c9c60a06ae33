"""The options that override what is inferred about an input file."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from pcdask._errors import PcdaskError, flag
from pcdask._files import limits
from pcdask._parameters import (
    FACTOR,
    FLAG,
    NUMBER,
    SAMPLE_VALUE,
    TEXT,
    Kind,
    Parameter,
    choice,
    integer,
    number,
    resolve,
)

FORMAT_NAMES = {
    1: "ibm",
    2: "int32",
    3: "int16",
    5: "ieee",
    6: "float64",
    7: "int24",
    8: "int8",
    9: "int64",
    10: "uint32",
    11: "uint16",
    12: "uint64",
    15: "uint24",
    16: "uint8",
}


def _format_code(value: Any) -> int:
    for code, name in FORMAT_NAMES.items():
        if str(value).lower() in (name, str(code)):
            return code
    raise ValueError(value)


_FORMAT = Kind(f"one of {', '.join(FORMAT_NAMES.values())}, or its SEG-Y code", _format_code)
INTERVAL = NUMBER.where(
    f"a number above 0 and up to {limits.FACTOR:g}", lambda value: 1e-9 <= value <= limits.FACTOR
)
_START = number(-limits.COORDINATE, limits.COORDINATE)
_BYTE = integer(1, 239)
_TYPE = choice("int32", "ieee", "ibm")
_XY_UNITS = choice("m", "ft", "km", "degrees", "arcseconds")
READ_PARAMETERS = (
    Parameter("inline_byte", None, _BYTE, "trace header byte of the inline number"),
    Parameter(
        "crossline_byte",
        None,
        _BYTE,
        "trace header byte of the crossline number; by itself, an inline begins where it restarts",
    ),
    Parameter(
        "line_size",
        None,
        integer(2, 4).where("2 or 4", lambda v: v != 3),
        "bytes in a line number: 2 or 4",
    ),
    Parameter("line_type", None, _TYPE, "type of the line numbers: int32, ieee or ibm"),
    Parameter("x_byte", None, integer(1, 237), "trace header byte of X"),
    Parameter("y_byte", None, integer(1, 237), "trace header byte of Y"),
    Parameter("xy_scalar", None, FACTOR, "coordinate scalar; a negative one divides"),
    Parameter("xy_type", None, _TYPE, "type of X and Y: int32, ieee or ibm"),
    Parameter("xy_units", None, _XY_UNITS, "units of X and Y: m, ft, km, degrees or arcseconds"),
    Parameter("crs", None, TEXT, "the coordinate system of X and Y, such as EPSG:23031"),
    Parameter("as_2d", False, FLAG, "read the traces in file order, as a 2D line"),
    Parameter("endian", None, choice("big", "little"), "byte order: big or little"),
    Parameter("sample_format", None, _FORMAT, "ibm, ieee, int16 and so on, or a SEG-Y code"),
    Parameter("samples", None, integer(1, 2**31 - 1), "samples per trace"),
    Parameter("null_value", None, SAMPLE_VALUE, "a sample value that means no-data"),
    Parameter("zero_level", None, SAMPLE_VALUE, "the stored value of zero amplitude, such as 128"),
    Parameter(
        "weighting", None, choice("apply", "ignore"), "apply or ignore the trace weighting factor"
    ),
    Parameter("interval", None, INTERVAL, "sample interval, in ms or depth units"),
    Parameter("start", None, _START, "time or depth of every trace's first sample"),
    Parameter("domain", None, choice("time", "depth"), "time or depth"),
    Parameter("units", None, choice("m", "ft"), "depth units: m or ft"),
    Parameter(
        "duplicates",
        None,
        choice("first", "last", "mean"),
        "of traces at one position, take the first, last or mean",
    ),
    Parameter("allow_truncated", False, FLAG, "take the whole traces of a truncated file"),
    Parameter("variable", None, TEXT, "which variable of a netCDF file or Zarr store to read"),
)


@dataclass(frozen=True)
class ReadOptions:
    """What the user says about an input file. The rest is inferred."""

    inline_byte: int | None = None
    crossline_byte: int | None = None
    line_size: int | None = None
    x_byte: int | None = None
    y_byte: int | None = None
    xy_scalar: float | None = None
    as_2d: bool = False
    endian: str | None = None
    sample_format: int | None = None
    samples: int | None = None
    interval: float | None = None
    start: float | None = None
    domain: str | None = None
    units: str | None = None
    duplicates: str | None = None
    allow_truncated: bool = False
    variable: str | None = None
    line_type: str | None = None
    xy_type: str | None = None
    crs: str | None = None
    null_value: float | None = None
    weighting: str | None = None
    xy_units: str | None = None
    zero_level: float | None = None

    @classmethod
    def of(cls, given: Mapping[str, Any] | None) -> "ReadOptions":
        values = resolve("read", READ_PARAMETERS, given or {})
        for first, second in (("inline_byte", "crossline_byte"), ("x_byte", "y_byte")):
            is_alone = first == "inline_byte" and values[first] is None
            if (values[first] is None) != (values[second] is None) and not is_alone:
                raise PcdaskError(f"Give {flag(first)} and {flag(second)} together.")
            if values[first] is not None and values[first] == values[second]:
                raise PcdaskError(f"{flag(first)} and {flag(second)} must name different bytes.")
        if values["units"] and values["domain"] == "time":
            raise PcdaskError(
                f"{flag('units')} is for depth. Leave it out, or pass {flag('domain', 'depth')}."
            )
        if values["units"]:
            values["domain"] = "depth"
        if values["line_size"] and not values["inline_byte"]:
            raise PcdaskError(
                f"{flag('line_size')} goes with {flag('inline_byte')} and {flag('crossline_byte')}."
            )
        if values["line_size"] == 2 and values["line_type"]:
            raise PcdaskError(
                f"{flag('line_type')} is for 4-byte numbers. Leave it out, or "
                f"{flag('line_size', 2)}."
            )
        if (values["crossline_byte"] or 0) > 237 and not values["inline_byte"]:
            raise PcdaskError(
                f"A 4-byte number there runs past the header. Check {flag('crossline_byte')}."
            )
        return cls(**values)

    @property
    def line_kind(self) -> str | None:
        if self.line_type:
            return {"int32": "i4", "ieee": "f4", "ibm": "ibm"}[self.line_type]
        return f"i{self.line_size}" if self.line_size else None

    def given(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in asdict(self).items()
            if value is not None and value is not False
        }

    def allow_only(self, kind: str, *names: str) -> None:
        for name in self.given():
            if name not in names:
                raise PcdaskError(f"{flag(name)} does not apply to {kind}. Leave it out.")
