"""How a trace's header says where the trace lies, and which of its fields hold X and Y."""

from dataclasses import dataclass, replace

import numpy as np
from segyio import TraceField

from pcdask._errors import PcdaskError, flag
from pcdask._formats.options import ReadOptions
from pcdask._formats.segy import textual
from pcdask._formats.segy.traces import Headers, seconds_of_arc
from pcdask._survey.placement import apply_affine, fit_affine, indices_on

Pair = tuple[int, int]
KIND_NAMES = {"i2": "int16", "i4": "int32", "f4": "ieee", "ibm": "ibm"}

_STANDARD = ((181, 185), (73, 77))  # the bytes of the CDP's X and Y, and of the source's
# Bytes at which other programs put X and Y.
_OTHERS = ((81, 85), (189, 193), (193, 197), (201, 205), (197, 201), (205, 209))
_MAP_SIZED = 100_000  # outside the standard places, only numbers this large count
_LARGEST = 1e8  # no projection reaches this, in metres or feet
_FLOAT_WORDS = (0x41000000, 0x4F000000)  # as integers: floats from about 1 to 1e9, of either kind
_STEPS = (0.3, 1500.0)  # between neighbouring traces
_ARCSECONDS, _DEGREES, PACKED = 2, 3, 4  # the codes of the coordinates' units


@dataclass(frozen=True)
class Fields:
    """Two header fields of one type: line numbers, or X and Y."""

    place: Pair
    kind: str = "i4"
    scalar: float | None = None  # for coordinates, in place of each trace's own
    is_packed: bool = False  # whether they are degrees, minutes and seconds

    def numbers(self, headers: Headers) -> np.ndarray:
        values = np.column_stack([headers.field(byte, self.kind) for byte in self.place])
        return np.rint(np.clip(values, -(2**31), 2**31 - 1)).astype(np.int64)

    def xy(self, headers: Headers) -> np.ndarray:
        xy = headers.xy(self.place, self.scalar, self.kind)
        return np.nan_to_num(seconds_of_arc(xy)) if self.is_packed else xy

    def __str__(self) -> str:
        kind = "" if self.kind == "i4" else f" as {KIND_NAMES[self.kind]}"
        return f"{self.place[0]}/{self.place[1]}{kind}"


@dataclass(frozen=True, eq=False)
class Addressing:
    """A cube has `lines`, a `lattice` for its XY or a `restarting` byte. A 2D line has none."""

    lines: Fields | None = None
    xy: Fields | None = None
    lattice: np.ndarray | None = None
    restarting: int | None = None  # a crossline number, which starts again on each inline
    line_length: float = 1  # about how many traces then make an inline
    first_inline: int | None = None  # as the textual header gives it

    @property
    def is_cube(self) -> bool:
        return bool(self.lines or self.restarting or self.lattice is not None)

    @property
    def counted(self) -> tuple[str, ...]:
        """The axes whose numbers the file does not give."""
        if self.lattice is not None:
            return "inline", "crossline"
        return ("inline",) if self.restarting and self.first_inline is None else ()

    def line_numbers(self, headers: Headers, traces: np.ndarray) -> np.ndarray:
        """With `restarting`, the inlines are estimates, and the index counts them."""
        if self.lines:
            return self.lines.numbers(headers)
        if self.restarting:
            rows = (traces // self.line_length).astype(np.int64)
            return np.column_stack([rows, headers.field(self.restarting)])
        if self.lattice is not None:
            return np.rint(self.on_lattice(headers)).astype(np.int64)
        return np.column_stack([traces + 1, np.zeros(len(headers), int)])

    def on_lattice(self, headers: Headers) -> np.ndarray:
        assert self.xy and self.lattice is not None
        return indices_on(self.lattice, self.xy.xy(headers))

    def is_unnumbered(self, headers: Headers) -> np.ndarray:
        """The traces whose fields were never set, unless 0/0 is a real position."""
        if self.lines:
            return np.count_nonzero(self.lines.numbers(headers), axis=1) == 0
        if self.restarting:
            return headers.field(self.restarting) == 0
        if self.xy and self.lattice is not None:
            return np.count_nonzero(self.xy.xy(headers), axis=1) == 0
        return np.zeros(len(headers), bool)

    def labels(self, axes: tuple[range, range]) -> list[np.ndarray]:
        """The line numbers that users see. Those that the file does not give count from 1."""
        values = [np.arange(axis.start, axis.stop, axis.step) for axis in axes]
        if self.lattice is not None:
            return [each - each[0] + 1 for each in values]
        if self.restarting:
            values[0] += (self.first_inline or 1) - values[0][0]
        return values

    def __str__(self) -> str:
        if self.lines:
            return f"bytes {self.lines}"
        return f"byte {self.restarting} and its restarts" if self.restarting else "the XY"


def misfit(numbers: np.ndarray, xy: np.ndarray) -> float:
    """How far traces typically lie from the best regular grid, in bins."""
    matrix = fit_affine(numbers[:, 0], numbers[:, 1], xy)
    if matrix is None:
        return np.inf
    steps = np.array([np.gcd.reduce(column - column.min()) for column in numbers.T])
    sides = (np.hypot(*matrix[1:].T) * steps)[steps > 0]
    if not sides.size:
        return 0.0
    area = abs(np.linalg.det(matrix[1:])) * steps.prod()
    if sides.min() == 0 or (
        sides.size == 2 and (area < 0.5 * sides.prod() or sides.min() < sides.max() / 50)
    ):
        return np.inf
    placed = xy.any(axis=1) if xy.any(axis=1).sum() >= 4 else slice(None)
    distances = np.hypot(*(apply_affine(matrix, *numbers.T) - xy)[placed].T)
    return float(np.median(distances) / sides.min())


def inliers(numbers: np.ndarray, xy: np.ndarray) -> np.ndarray:
    """The traces to fit a grid to: all, unless a few with stray headers spoil the fit."""
    kept = np.ones(len(xy), bool)
    if len(xy) < 20 or misfit(numbers, xy) < 1:
        return kept
    values = np.column_stack([numbers, xy])
    low, high = np.quantile(values, [0.05, 0.95], axis=0)
    kept = ((values >= 2 * low - high) & (values <= 2 * high - low)).all(axis=1)
    return kept if kept.mean() > 0.9 else np.ones(len(xy), bool)


def _usual_step(xy: np.ndarray) -> float:
    lengths = np.hypot(*np.diff(xy[xy.any(axis=1)], axis=0).T)
    return float(np.quantile(lengths[lengths > 0], 0.25)) if lengths.any() else 0.0


def _are_counters(raw: np.ndarray) -> bool:
    """Whether two fields only ever rise, as a shot counter and a clock do, and not as a track."""
    steps = np.diff(raw, axis=0)
    if len(steps) < 8 or (np.count_nonzero(steps < 0, axis=0) > 1).any():
        return False
    is_small = (np.abs(raw).max(axis=0) < _MAP_SIZED) & steps.any(axis=0)
    counts = is_small & (np.quantile(steps, 0.9, axis=0) <= 1)
    counts_traces = is_small & (steps == 1).all(axis=0)
    return bool(counts_traces.any() or (counts.any() and np.median(steps, axis=0).max() <= 2))


def is_track(xy: np.ndarray) -> bool:
    """Whether most positions follow on from the last, as those along a line do."""
    steps = np.diff(xy, axis=0)
    if len(steps) < 2 or not xy.any(axis=0).all():
        return False
    return bool(np.median(np.hypot(*np.diff(steps, axis=0).T)) < np.median(np.hypot(*steps.T)) / 2)


def angular_units(fields: Fields, headers: Headers) -> str:
    """Degrees or arcseconds, as the headers' code says or as the values show; otherwise empty."""
    code = headers.field(TraceField.CoordinateUnits, "i2")[0]
    xy = fields.xy(headers)
    reach = (np.abs(xy).max(axis=0) / (360, 90)).max()
    if fields.is_packed or (code == _ARCSECONDS and reach <= 3600):
        return "arcseconds"
    # No traces lie within 2 mm of each other.
    return "degrees" if reach <= 1 and (code == _DEGREES or 0 < _usual_step(xy) < 0.002) else ""


class Coordinates:
    """The fields that may hold X and Y, likeliest first."""

    def __init__(self, headers: Headers, revision: int, text: str, options: ReadOptions) -> None:
        self._headers = headers
        self._revision = revision
        self._options = options
        self._is_given = bool(options.x_byte and options.y_byte)
        self._code = headers.field(TraceField.CoordinateUnits, "i2")[0]
        self._is_angular = self._code in (_ARCSECONDS, _DEGREES, PACKED)
        self._stated = textual.stated_bytes(text, "xy")
        self._trusted = [*self._stated, *_STANDARD]
        taken = textual.bytes_of_other_things(text)
        places = [*self._stated, *(p for p in (*_STANDARD, *_OTHERS) if not taken & set(p))]
        if options.x_byte and options.y_byte:
            places = [(options.x_byte, options.y_byte)]
        self._readings = {place: self._types(place) for place in places}

    def _types(self, place: Pair) -> list[Fields]:
        """The types under which the fields could be coordinates."""
        headers = self._headers
        options = self._options
        kinds = [kind for kind, name in KIND_NAMES.items() if name == options.xy_type]
        words = np.column_stack([headers.field(byte, "u4") for byte in place]) & 0x7FFFFFFF
        words = words[words.any(axis=1)]
        are_floats = ((words >= _FLOAT_WORDS[0]) & (words < _FLOAT_WORDS[1]) | (words == 0)).all()
        plain = Fields(place, "i4", options.xy_scalar)
        if not kinds and len(words) and are_floats and words.any(axis=0).all():
            finest = np.abs(plain.xy(headers)).max() < 5e6  # as integers, with a scalar of -1000
            kinds = ["f4", "ibm", "i4"] if finest else ["f4", "ibm"]
        found = [self._scaled(Fields(place, kind, options.xy_scalar)) for kind in kinds or ["i4"]]
        found = [replace(each, is_packed=self._is_packed(each)) for each in found]
        if len(found) > 1:
            found = [each for each in found if self._is_ground(each.xy(headers))]
        return found if self._is_given else [each for each in found if self._may_be(each)]

    def _is_packed(self, fields: Fields) -> bool:
        if self._code != PACKED or self._options.xy_units not in (None, "arcseconds"):
            return False
        return bool(np.isfinite(seconds_of_arc(fields.xy(self._headers))).mean() > 0.99)

    def _scaled(self, fields: Fields) -> Fields:
        """Writers of floats often leave in a scalar that they did not use."""
        if fields.kind == "i4" or fields.scalar is not None or self._is_angular:
            return fields
        unscaled = Fields(fields.place, fields.kind, 1.0)
        usable = [self._is_ground(each.xy(self._headers), 1) for each in (fields, unscaled)]
        return unscaled if usable == [False, True] else fields

    def _is_ground(self, xy: np.ndarray, least: float = _STEPS[0]) -> bool:
        step = _usual_step(xy) * (1 if not self._is_angular else 30)
        is_spaced = least <= step <= _STEPS[1] or len(xy) == 1 or (self._is_angular and step < 1e3)
        return bool(np.abs(xy).max() < _LARGEST and is_spaced)

    def _may_be(self, fields: Fields) -> bool:
        xy = fields.xy(self._headers)
        raw = Fields(fields.place, fields.kind, 1.0).xy(self._headers)
        if fields.place in self._trusted:
            is_set = xy.any()
        else:
            is_set = raw.any() and np.abs(raw[raw.any(axis=1)]).min() > _MAP_SIZED
        return bool(is_set and (len(xy) == 1 or np.ptp(xy, axis=0).any()))

    def candidates(self, lines: Fields | None = None) -> list[Fields]:
        found = [each for readings in self._readings.values() for each in readings]
        if self._is_given or not lines:
            return found
        numbers = np.sort(lines.numbers(self._headers), axis=1)
        return [
            each
            for each in found
            if not set(each.place) & set(lines.place)
            # Some writers put the line numbers there again.
            and not np.array_equal(np.sort(each.numbers(self._headers), axis=1), numbers)
        ]

    def confirm(self, lines: Fields) -> bool | None:
        """Whether the lines make a regular grid on the ground; None if there are no XY to say."""
        numbers = lines.numbers(self._headers)
        candidates = self._maplike(self.candidates(lines))
        if not candidates:
            return None
        return any(misfit(numbers, each.xy(self._headers)) < 1 for each in candidates)

    def _maplike(self, candidates: list[Fields]) -> list[Fields]:
        """Without those that hold noise, or a vendor's word beside an empty field."""

        def is_maplike(xy: np.ndarray) -> bool:
            is_half_empty = not xy.any(axis=0).all() and np.abs(xy).max() > 1000
            moves = np.diff(xy, axis=0).any(axis=1).mean() > 0.5 if len(xy) > 1 else True
            return (moves or not is_half_empty) and _usual_step(xy) < 1e5

        return [each for each in candidates if self._is_given or is_maplike(each.xy(self._headers))]

    def choose(self, lines: Fields | None) -> tuple[Fields | None, bool]:
        """The likeliest fields, and whether they fit the lines."""
        headers = self._headers
        candidates = self._maplike(self.candidates(lines))
        is_line = lines is None or not np.ptp(lines.numbers(headers), axis=0).all()
        if is_line:  # no grid can confirm them
            candidates = [each for each in candidates if not self._only_count(each)]
        if not candidates:
            return None, True

        def merit(fields: Fields) -> tuple[bool, ...]:
            xy = fields.xy(headers)
            fits = lines is None or misfit(lines.numbers(headers), xy) < 1
            raw = Fields(fields.place, fields.kind, 1.0).xy(headers)
            is_counter = np.abs(raw).max() < _MAP_SIZED and _usual_step(raw) <= 2
            return fits, bool(xy.any(axis=0).all()), not is_counter, self._is_square(lines, xy)

        best = max(candidates, key=merit)
        rivals = [c for c in candidates if c.place == best.place and merit(c) == merit(best)]
        if len(rivals) > 1:
            firsts = (
                "{} gives {:.10g}, {:.10g}".format(KIND_NAMES[c.kind], *c.xy(headers)[0])
                for c in rivals
            )
            raise PcdaskError(
                f"The type of X and Y at bytes {best.place[0]}/{best.place[1]} is ambiguous: "
                f"{'; '.join(firsts)}. Choose with {flag('xy_type')}."
            )
        if lines is None or is_line:  # a line may be crooked
            return best, True
        # Longitude and latitude bend a large grid by more than a bin.
        numbers, xy = lines.numbers(headers), best.xy(headers)
        width = max(len(np.unique(column)) for column in numbers.T)
        kept = inliers(numbers, xy)
        return best, misfit(numbers[kept], xy[kept]) < max(1, width / 100)

    def _only_count(self, fields: Fields) -> bool:
        """Revision 0 left bytes 181-240 free. A writer that means coordinates sets their scalar."""
        has_scalar = self._headers.field(TraceField.SourceGroupScalar, "i2").any()
        is_assigned = fields.place == _STANDARD[1] or self._revision > 0
        if self._is_given or fields.place in self._stated or (has_scalar and is_assigned):
            return False
        return _are_counters(fields.numbers(self._headers))

    def _is_square(self, lines: Fields | None, xy: np.ndarray) -> bool:
        """A wrong type stretches X and Y differently, which shears the grid."""
        if lines is None or self._is_angular:
            return True
        rows, cols = lines.numbers(self._headers).T
        if (matrix := fit_affine(rows, cols, xy)) is None:
            return True
        sides = np.hypot(*matrix[1:].T)
        return bool(abs(np.linalg.det(matrix[1:])) >= 0.99 * sides.prod())
