"""Which header fields hold X and Y, and of what type: those that look like the ground."""

import numpy as np
from segyio import TraceField

from pcdask._errors import PcdaskError, flag
from pcdask._formats.options import ReadOptions
from pcdask._formats.segy.addressing import KIND_NAMES, Fields, Pair
from pcdask._formats.segy.traces import Headers
from pcdask._survey.placement import apply_affine, fit_affine

_STANDARD = ((181, 185), (73, 77))  # the bytes of the CDP's X and Y, and of the source's
# Bytes at which other programs put X and Y.
_OTHERS = ((81, 85), (189, 193), (193, 197), (201, 205), (197, 201), (205, 209))
_MAP_SIZED = 100_000  # outside the standard places, only numbers this large count
_LARGEST = 1e8  # no projection reaches this, in metres or feet
_FLOAT_WORDS = (0x41000000, 0x4F000000)  # as integers: floats from about 1 to 1e9, of either kind
_STEPS = (0.3, 1500.0)  # between neighbouring traces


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


def _usual_step(xy: np.ndarray) -> float:
    lengths = np.hypot(*np.diff(xy[xy.any(axis=1)], axis=0).T)
    return float(np.quantile(lengths[lengths > 0], 0.25)) if lengths.any() else 0.0


class Coordinates:
    """The fields that may hold X and Y, likeliest first."""

    def __init__(self, headers: Headers, options: ReadOptions, stated: list[Pair]) -> None:
        self._headers = headers
        self._options = options
        self._is_given = bool(options.x_byte and options.y_byte)
        self._is_angular = headers.field(TraceField.CoordinateUnits, "i2")[0] in (2, 3)
        self._trusted = [*stated, *_STANDARD]
        places = (
            [(options.x_byte, options.y_byte)]
            if self._is_given
            else [*stated, *_STANDARD, *_OTHERS]
        )
        self._readings = {
            place: found
            for place in dict.fromkeys(places)
            if (found := self._types(place))  # type: ignore[arg-type]
        }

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
            kinds = ["f4", "ibm", *["i4"] * bool(finest)]
        found = [self._scaled(Fields(place, kind, options.xy_scalar)) for kind in kinds or ["i4"]]
        if len(found) > 1:
            found = [each for each in found if self._is_ground(each.xy(headers))]
        return found if self._is_given else [each for each in found if self._may_be(each)]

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
        return best, merit(best)[0]

    def _is_square(self, lines: Fields | None, xy: np.ndarray) -> bool:
        """A wrong type stretches X and Y differently, which shears the grid."""
        if lines is None or self._is_angular:
            return True
        rows, cols = lines.numbers(self._headers).T
        if (matrix := fit_affine(rows, cols, xy)) is None:
            return True
        sides = np.hypot(*matrix[1:].T)
        return bool(abs(np.linalg.det(matrix[1:])) >= 0.99 * sides.prod())
