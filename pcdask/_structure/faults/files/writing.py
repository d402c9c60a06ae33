"""Fault surfaces as Charisma sticks, GOCAD triangles or a table."""

import csv
import io
import re
import textwrap
import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from pcdask._errors import PcdaskError, PcdaskWarning
from pcdask._files.location import Location
from pcdask._files.outputs import CommandFiles, OutputFile
from pcdask._structure.faults.cuts import Cuts
from pcdask._structure.faults.fault import COLUMNS, Fault
from pcdask._structure.faults.measures import SHARES
from pcdask._survey.grid import Grid
from pcdask._survey.placement import is_angular
from pcdask._survey.units import UNKNOWN

_SUFFIXES = (".txt", ".ts", ".csv")
EACH = "{name}"  # in a path, it gives each fault a file of its own
NO_LINE = 2**31 - 1  # what Petrel writes for a line number that it does not know
_LISTED = 70  # characters of names, in a message
FaultFiles = list[tuple[OutputFile, Sequence[Fault]]]


def check_format(target: Location) -> None:
    if target.suffix not in _SUFFIXES:
        raise PcdaskError(
            f"Cannot tell the format of {target}. End its name in .txt for fault sticks, .ts for "
            "GOCAD surfaces, or .csv for a table."
        )


def one_word(name: str) -> str:
    """A picked fault's name may hold spaces, which would shift the columns after it."""
    return re.sub(r"[\s{}]+", "_", name)


def _refuse_one_word(faults: Sequence[Fault], words: Sequence[str]) -> None:
    named: dict[str, str] = {}
    for fault, word in zip(faults, words, strict=True):
        if (other := named.setdefault(word, fault.name)) != fault.name:
            raise PcdaskError(
                f"{other!r} and {fault.name!r} would both be written as {word}. Rename one with "
                "faults.rename."
            )


def outputs(path: Location, faults: Sequence[Fault], files: CommandFiles) -> FaultFiles:
    """Each file with its faults. All pass the rule before any is written."""
    if EACH not in path.address:
        return [(files.output(path), faults)]
    names = [re.sub(r"[^\w-]+", "_", fault.name) for fault in faults]
    _refuse_one_word(faults, names)
    path.refuse_case_twins(names)
    paths = (Location(path.address.replace(EACH, name)) for name in names)
    return [(files.output(each), [fault]) for each, fault in zip(paths, faults, strict=True)]


def digits_of(world: Grid) -> tuple[int, int]:
    """The decimals that give x and y, and z, to about a centimetre."""
    is_coarse = is_angular(world.xy_units) or world.xy_units == "km"
    is_fine = world.z_units in ("s", "km") or abs(world.geometry.interval) < 0.01
    return 8 if is_coarse else 2, 5 if is_fine else 2


def write(files: FaultFiles, cuts: Cuts, spacing: float, direction: str) -> None:
    world = cuts.grid
    elsewhere: list[str] = []
    for file, faults in files:
        if file.location.suffix != ".csv":
            _refuse_one_word(faults, [one_word(fault.name) for fault in faults])
        lines = {
            ".txt": _sticks(faults, world, spacing, direction, elsewhere),
            ".ts": _gocad(faults, world),
            ".csv": _table(faults, cuts),
        }
        target = file if faults else file.lacking("There are no faults to write")
        target.write_lines(lines[file.location.suffix])
    if elsewhere:
        names = textwrap.shorten(", ".join(elsewhere), _LISTED, placeholder=" ...")
        warnings.warn(
            f"{len(elsewhere)} of the faults run along the {direction}s, so their sticks lie on "
            f"the other lines: {names}",
            PcdaskWarning,
            stacklevel=3,
        )


def _sticks(
    faults: Sequence[Fault],
    world: Grid,
    spacing: float,
    direction: str,
    elsewhere: list[str],
) -> Iterator[str]:
    digits, z_digits = digits_of(world)
    axis = {"inline": 0, "crossline": 1}.get(direction) if world.line_axis is None else None
    yield from world.remarks
    for fault in faults:
        sticks = fault.sticks(spacing, direction)
        if axis is not None and any(np.ptp(stick[:, axis]) for stick in sticks):
            elsewhere.append(fault.name)
        for count, stick in enumerate(sticks, 1):
            for inline, crossline, x, y, z in np.nan_to_num(stick, nan=NO_LINE).tolist():
                yield (
                    f"INLINE- {round(inline):7d} {round(crossline):7d} {x:14.{digits}f} "
                    f"{y:14.{digits}f} {z:11.{z_digits}f} {one_word(fault.name)} {count}"
                )


def _gocad(faults: Sequence[Fault], world: Grid) -> Iterator[str]:
    digits, z_digits = digits_of(world)
    xy, z = ("".join(filter(str.isalnum, units)) for units in (world.xy_units, world.z_units))
    axis = "Depth" if world.z.units == UNKNOWN else "Z"  # where the units cannot say so
    for fault in faults:
        if not len(fault.triangles):
            raise PcdaskError(f"{fault.name} has no surface, only sticks. Write it as .txt.")
        yield from ("GOCAD TSurf 1", "HEADER {", f"name: {one_word(fault.name)}", "}")
        yield from (
            "GOCAD_ORIGINAL_COORDINATE_SYSTEM",
            "NAME Default",
            f'AXIS_NAME "X" "Y" "{axis}"',
        )
        yield f'AXIS_UNIT "{xy}" "{xy}" "{z}"'
        yield from ("ZPOSITIVE Depth", "END_ORIGINAL_COORDINATE_SYSTEM", "TFACE")
        for count, (east, north, down) in enumerate(fault.points.tolist(), 1):
            yield f"VRTX {count} {east:.{digits}f} {north:.{digits}f} {down:.{z_digits}f}"
        yield from (f"TRGL {a} {b} {c}" for a, b, c in (fault.triangles + 1).tolist())
        yield "END"


def _table(faults: Sequence[Fault], cuts: Cuts) -> Iterator[str]:
    world = cuts.grid
    digits, z_digits = digits_of(world)
    places = dict.fromkeys(COLUMNS[2:], 1) | dict.fromkeys(("x", "y", "length", "area"), digits)
    places |= dict.fromkeys(("z", "height", "throw", "max_throw", "top", "base"), z_digits)
    places |= dict.fromkeys(cuts.columns, z_digits) | dict.fromkeys(SHARES, 3) | {"accepted": 0}
    units = {"length_units": world.length_units, "z_units": world.z_units}
    units = {key: "".join(filter(str.isalnum, text)) for key, text in units.items()}
    columns = [*COLUMNS, *cuts.columns, *units]
    yield ",".join(columns)
    for fault in faults:
        row = cuts.row(fault) | units | {"name": as_text(fault.name)}
        for key, count in places.items():
            if not isinstance(row[key], str):
                row[key] = f"{row[key]:.{count}f}".replace("nan", "")
        line = io.StringIO()
        csv.writer(line, lineterminator="").writerow([row[key] for key in columns])
        yield line.getvalue()


def as_text(name: str) -> str:
    """A spreadsheet would run a name that starts like a formula."""
    return f"'{name}" if name.startswith(tuple("=+-@")) else name
