"""Fault surfaces as Charisma sticks, GOCAD triangles or a table."""

from collections.abc import Iterator, Sequence

from pcdask._errors import PcdaskError
from pcdask._faults.fault import COLUMNS, Fault
from pcdask._faults.index_to_world import IndexToWorld
from pcdask._files.location import Location
from pcdask._files.outputs import OutputFile
from pcdask._parameters import Parameter, number
from pcdask._survey.placement import is_angular

SPACING = Parameter("spacing", 8.0, number(1), "traces between the sticks of a .txt file")
_SUFFIXES = (".txt", ".ts", ".csv")


def check_format(target: Location) -> None:
    if target.suffix not in _SUFFIXES:
        raise PcdaskError(
            f"Cannot tell the format of {target}. End its name in .txt for fault sticks, .ts for "
            "GOCAD surfaces, or .csv for a table."
        )


def write(faults: Sequence[Fault], world: IndexToWorld, target: OutputFile, spacing: float) -> None:
    digits = 8 if is_angular(world.xy_units) or world.xy_units == "km" else 2
    z_digits = 5 if world.z_units in ("s", "km") else 2
    lines = {
        ".txt": _sticks(faults, digits, z_digits, spacing),
        ".ts": _gocad(faults, world, digits, z_digits),
        ".csv": _table(faults, world, digits, z_digits),
    }[target.location.suffix]
    target.write_lines(lines)


def _sticks(faults: Sequence[Fault], digits: int, z_digits: int, spacing: float) -> Iterator[str]:
    for fault in faults:
        for count, stick in enumerate(fault.sticks(spacing), 1):
            for inline, crossline, x, y, z in stick.tolist():
                yield (
                    f"INLINE- {round(inline):7d} {round(crossline):7d} {x:14.{digits}f} "
                    f"{y:14.{digits}f} {z:11.{z_digits}f} {fault.name} {count}"
                )


def _gocad(
    faults: Sequence[Fault], world: IndexToWorld, digits: int, z_digits: int
) -> Iterator[str]:
    xy, z = ("".join(filter(str.isalnum, units)) for units in (world.xy_units, world.z_units))
    for fault in faults:
        yield from ("GOCAD TSurf 1", "HEADER {", f"name: {fault.name}", "}")
        yield from ("GOCAD_ORIGINAL_COORDINATE_SYSTEM", "NAME Default", 'AXIS_NAME "X" "Y" "Z"')
        yield f'AXIS_UNIT "{xy}" "{xy}" "{z}"'
        yield from (
            "ZPOSITIVE Depth",
            "END_ORIGINAL_COORDINATE_SYSTEM",
            "TFACE",
        )
        for count, (east, north, down) in enumerate(fault.points.tolist(), 1):
            yield f"VRTX {count} {east:.{digits}f} {north:.{digits}f} {down:.{z_digits}f}"
        yield from (f"TRGL {a} {b} {c}" for a, b, c in (fault.triangles + 1).tolist())
        yield "END"


def _table(
    faults: Sequence[Fault], world: IndexToWorld, digits: int, z_digits: int
) -> Iterator[str]:
    places = dict.fromkeys(COLUMNS[2:], 1) | {"x": digits, "y": digits, "mean_probability": 3}
    places |= dict.fromkeys(("z", "height", "throw"), z_digits) | {"length": digits, "area": digits}
    units = ["".join(filter(str.isalnum, each)) for each in (world.length_units, world.z_units)]
    yield ",".join([*COLUMNS, "length_units", "z_units"])
    for fault in faults:
        row = fault._measures()
        cells = (f"{row[key]:.{count}f}".replace("nan", "") for key, count in places.items())
        yield ",".join([fault.name, str(fault.id), *cells, *units])
