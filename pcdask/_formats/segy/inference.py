"""Find the line numbers and coordinates in a sample of trace headers, by weighing the evidence.

A pair of fields is believed for where it stands (the textual header, the standard, habit), for
making a grid, and above all for that grid being regular on the ground.
"""

from dataclasses import replace

import numpy as np
from segyio import TraceField

from pcdask._errors import PcdaskError, flag
from pcdask._formats.options import ReadOptions
from pcdask._formats.segy import textual
from pcdask._formats.segy.coordinates import (
    KIND_NAMES,
    Addressing,
    Coordinates,
    Fields,
    Pair,
    is_track,
)
from pcdask._formats.segy.layout import Findings, Layout
from pcdask._formats.segy.traces import Headers
from pcdask._formats.segy.unnumbered import (
    NAME_THE_BYTES,
    Unnumbered,
    describe,
    has_gather_offsets,
    repeats,
    shape_of,
)

STANDARD_LINES = (189, 193)  # the bytes of the inline and the crossline, since revision 1
_USUAL_LINES = ((9, 21), (5, 21), (17, 13), (221, 21))  # where older files have them
# These also hold shot and channel numbers or coordinates, so the map has to confirm them.
_RARE_LINES = (
    (9, 13),
    (17, 21),
    (17, 25),
    (181, 185),
    (13, 17),
    (25, 21),
    (221, 225),
    (233, 237),
    (197, 201),
)
_LARGE_LINE = 100_000  # beyond this, a number is a coordinate unless it counts in small steps


def maybe_padding(headers: Headers, text: str, options: ReadOptions) -> np.ndarray:
    """The traces that have zeros where most others have a position."""
    given = [(options.inline_byte, options.crossline_byte)] if options.inline_byte else []
    places = [*given, *textual.stated_bytes(text, "lines"), STANDARD_LINES, *_USUAL_LINES]
    found = np.zeros(len(headers), bool)
    for place in (*places, *_RARE_LINES, (73, 77)):
        if max(place[0] or 0, place[1] or 0) <= 237:
            blank = ~Fields(place).numbers(headers).any(axis=1)  # type: ignore[arg-type]
            found |= blank & ~blank.all()
    return found


def infer_addressing(
    layout: Layout,
    headers: Headers,
    traces: np.ndarray,
    text: str,
    options: ReadOptions,
    findings: Findings,
) -> Addressing:
    """`headers` are those of the live `traces` in the sample."""
    ground = Coordinates(headers, layout.revision, text, options)
    search = _LineSearch(layout, headers, ground, options)
    lines = None
    why = ""
    if options.inline_byte and options.crossline_byte:
        lines = search.given((options.inline_byte, options.crossline_byte))
        why = "as given"
    elif not (options.as_2d or options.crossline_byte):
        lines, why = search.find(textual.stated_bytes(text, "lines"))
    lines = None if options.as_2d else lines
    xy, fits = ground.choose(lines)
    if lines and xy and not fits:
        xy = _off_grid(layout, headers, lines, xy, options, findings)
    if lines:
        kind = "" if lines.kind == "i4" else f", as {KIND_NAMES[lines.kind]}"
        inline, crossline = lines.place
        findings.notes.append(
            f"Inline at byte {inline}, crossline at byte {crossline}{kind}: {why}."
        )
        found = Addressing(lines)
    elif options.as_2d or why:
        findings.notes.append(f"Read as a 2D line, in file order: {why or flag('as_2d', True)}.")
        found = Addressing()
    else:
        found = Unnumbered(layout, headers, traces, ground, xy, findings).read(text, options)
    _say_xy(headers, xy, findings)
    return replace(found, xy=xy)


def _off_grid(
    layout: Layout,
    headers: Headers,
    lines: Fields,
    xy: Fields,
    options: ReadOptions,
    findings: Findings,
) -> Fields | None:
    """The XY to keep, if any, where they do not lie on the grid of the line numbers."""
    positions = xy.xy(headers)
    inlines = lines.numbers(headers)[:, 0]
    is_shared = len(np.unique(positions, axis=0)) <= np.count_nonzero(inlines == inlines[0])
    if options.inline_byte and is_shared and positions.any(axis=0).all():
        return xy  # the inlines are the channels of one 2D line
    doubt = f"XY at bytes {xy} lie on no regular grid of the line numbers at bytes {lines}"
    if options.x_byte or (is_track(positions) and not options.inline_byte):
        raise PcdaskError(
            f"{layout.location}: the {doubt}. If these are 2D lines, pass {flag('as_2d', True)} "
            f"and select one with {flag('trace')}. If it is a cube, correct {flag('x_byte')}, "
            f"{flag('y_byte')} or {flag('xy_type')}, or pass only {NAME_THE_BYTES} to leave "
            "the XY out."
        )
    findings.notes.append(f"The {doubt}, so they are left out.")
    return None


def _say_xy(headers: Headers, xy: Fields | None, findings: Findings) -> None:
    if not xy:
        findings.notes.append(
            f"No XY found, so bins are taken as square; {flag('x_byte')} and {flag('y_byte')} "
            "name them."
        )
        return
    own = np.unique(headers.field(TraceField.SourceGroupScalar, "i2"))
    scalars = own if xy.scalar is None else [xy.scalar]
    scalar = f"scalar {scalars[0]:g}" if len(scalars) == 1 else "each trace's own scalar"
    kind = "" if xy.kind == "i4" else f"as {KIND_NAMES[xy.kind]} floats, "
    findings.notes.append(f"X at byte {xy.place[0]}, Y at byte {xy.place[1]}, {kind}with {scalar}.")


class _LineSearch:
    """Looks for the header fields that hold inline and crossline numbers."""

    def __init__(
        self, layout: Layout, headers: Headers, ground: Coordinates, options: ReadOptions
    ) -> None:
        self._layout = layout
        self._headers = headers
        self._ground = ground
        self._options = options

    def given(self, place: Pair) -> Fields:
        if max(place) > 237 and self._options.line_kind != "i2":
            raise PcdaskError(
                f"A 4-byte number at byte {max(place)} runs past the header. Pass "
                f"{flag('line_size', 2)}."
            )
        return self._typed(place, is_chosen=True)

    def _typed(self, place: Pair, is_chosen: bool = False) -> Fields:
        """The fields under the type that makes them line numbers."""
        if kind := self._options.line_kind:
            return Fields(place, kind)
        words = Fields(place).numbers(self._headers)
        if not words.any() or np.abs(words[words != 0]).min() < 2**16:
            return Fields(place)
        whole = [Fields(place, kind) for kind in ("f4", "ibm") if self._are_whole(place, kind)]
        if len(whole) == 2:  # a float of one kind is often a whole number as the other too
            whole = [each for each in whole if self._steps(each).max() == 1] or whole
        if len(whole) == 2 and (is_chosen or self._is_grid(whole[0])):
            raise PcdaskError(
                f"{self._layout.location}: the line numbers are floats of an ambiguous kind: "
                f"{' or '.join(describe(each, self._headers) for each in whole)}. Choose with "
                f"{flag('line_type')}."
            )
        if whole:
            return whole[0]
        return Fields(place, "i4" if (words % 2**16).any() else "i2")

    def _are_whole(self, place: Pair, kind: str) -> bool:
        values = np.column_stack([self._headers.field(byte, kind) for byte in place])
        is_zero = Fields(place).numbers(self._headers) == 0
        return bool(
            (
                (values == np.rint(values)) & (np.abs(values) < 2**24) & (is_zero | (values != 0))
            ).all()
        )

    def _steps(self, fields: Fields) -> np.ndarray:
        columns = fields.numbers(self._headers).T
        return np.array([max(np.gcd.reduce(column - column.min()), 1) for column in columns])

    def _are_lines(self, fields: Fields) -> bool:
        """Coordinates make a grid too, but one of large numbers that is mostly empty."""
        numbers = fields.numbers(self._headers)
        steps = self._steps(fields)
        if np.abs(numbers).min(axis=0).max() <= _LARGE_LINE:
            return True
        gaps = [
            np.median(np.diff(np.unique(column)) if np.ptp(column) else 1) for column in numbers.T
        ]
        cells = np.prod(np.ptp(numbers, axis=0) / steps + 1)
        return bool(max(gaps) <= 4 and cells <= 20 * self._layout.traces)

    def _is_grid(self, fields: Fields, may_repeat: bool = False) -> bool:
        numbers = fields.numbers(self._headers)
        is_single = may_repeat or repeats(numbers) <= len(numbers) // 10
        return shape_of(numbers) == "grid" and is_single and self._are_lines(fields)

    def _evidence(self, fields: Fields) -> str:
        counts = " by ".join(str(len(np.unique(c))) for c in fields.numbers(self._headers).T)
        agree = ", and the XY agree" if self._ground.confirm(fields) else ""
        return f"the {len(self._headers)} headers examined lie on {counts} lines{agree}"

    def _only(self, found: list[Fields]) -> Fields | None:
        """The first, unless another numbers the traces differently."""
        for other in found[1:]:
            if not np.array_equal(found[0].numbers(self._headers), other.numbers(self._headers)):
                raise PcdaskError(
                    f"{self._layout.location}: the line numbers are ambiguous. Bytes "
                    f"{describe(found[0], self._headers)} and {describe(other, self._headers)} "
                    f"both make a grid. Choose with {NAME_THE_BYTES}."
                )
        return found[0] if found else None

    def _elsewhere(self, need_map: bool) -> Fields | None:
        confirm = self._ground.confirm
        headers = self._headers
        usual, rare = ([self._typed(p) for p in places] for places in (_USUAL_LINES, _RARE_LINES))
        for candidates, may_be_unconfirmed in ((usual, not need_map), (rare, False)):
            grids = [(each, confirm(each)) for each in candidates if self._is_grid(each)]
            believed = [
                each
                for each, on_map in grids
                if on_map
                or (on_map is None and may_be_unconfirmed and not has_gather_offsets(each, headers))
            ]
            if found := self._only(believed):
                return found
        # With several traces in each bin; the index then refuses them, or follows --duplicates.
        crowded = [each for each in usual if self._is_grid(each, True) and confirm(each)]
        return None if need_map or not crowded else crowded[0]

    def find(self, stated: list[Pair]) -> tuple[Fields | None, str]:
        """The fields and why. With no fields, a reason means that the file is a 2D line."""
        headers = self._headers
        confirm = self._ground.confirm
        standard = self._typed(STANDARD_LINES)
        numbers = standard.numbers(headers)
        told = [each for each in map(self._typed, stated) if self._is_grid(each)]
        if found := self._only([each for each in told if confirm(each) is not False]):
            return found, f"the textual header says so; {self._evidence(found)}"
        if _is_path(numbers, self._layout.traces) and self._are_lines(standard):
            return None, "the line numbers at bytes 189/193 trace a path through a 3D survey"
        is_standard = self._is_grid(standard, may_repeat=True)
        if not (is_standard and confirm(standard)):
            if found := self._elsewhere(need_map=is_standard or bool(told)):
                return found, f"189/193 hold no grid that fits; {self._evidence(found)}"
            if told and not is_standard:
                return told[0], f"the textual header says so; {self._evidence(told[0])}"
        is_line = shape_of(numbers) == "line" and repeats(numbers) <= len(headers) // 10
        if is_standard or (is_line and self._are_lines(standard)):
            return standard, f"the standard place; {self._evidence(standard)}"
        if self._layout.traces == 1 and numbers.all():
            return standard, "the standard place"
        return None, ""


def _is_path(numbers: np.ndarray, traces: int) -> bool:
    """Whether the traces step across the grid without covering it, as an arbitrary line does."""
    spans = np.ptp(numbers, axis=0) + 1
    if len(numbers) < 12 or traces > 2 * spans.sum() or spans.min() == 1:
        return False
    cells = np.prod([len(np.unique(column)) for column in numbers.T])
    return bool(traces < cells / 4 and np.quantile(np.abs(np.diff(numbers, axis=0)), 0.95) <= 8)
