"""A variable's values as whole numbers of 8 or 16 bits, with one scale for the whole file."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from pcdask._activity import Pass
from pcdask._errors import PcdaskError
from pcdask._regions import Region
from pcdask._report import Reporter
from pcdask._survey.survey import Survey

_DIGITS = 6  # of the scale, so that a header can state it exactly


@dataclass(frozen=True)
class Scale:
    """A value is `step` times what is stored. So 0 stays 0, and nothing is clipped."""

    bits: int
    step: float

    @classmethod
    def of(
        cls, survey: Survey, name: str, bits: int, tiles: Iterable[Region], reporter: Reporter
    ) -> "Scale":
        """It reads every value. Whole numbers that fit are stored as they are."""
        tiles = list(tiles)
        largest = 0.0
        is_whole = True
        with reporter.progress(Pass("range", len(tiles))) as finish_one:
            for region in tiles:
                values = finite(survey.fetch([name], region)()[name])
                largest = max(largest, float(values.max()), -float(values.min()))
                is_whole = is_whole and bool((values == np.rint(values)).all())
                finish_one()
        limit = 2 ** (bits - 1) - 1
        if is_whole and largest <= limit:
            return cls(bits, 1.0)
        if np.dtype(survey.fields[name].dtype).kind == "i":
            raise PcdaskError(
                f"{name} counts to {largest:.0f}, which {bits} bits cannot. Pass more --bits."
            )
        # Rounded up, so that the largest value still fits.
        return cls(bits, float(f"{largest / limit * (1 + 10.0 ** (1 - _DIGITS)):.{_DIGITS}g}"))

    def stored(self, values: np.ndarray) -> np.ndarray:
        return np.rint(finite(values) / np.float32(self.step)).astype(f"i{self.bits // 8}")


def finite(values: np.ndarray) -> np.ndarray:
    """As float32, with 0 for no-data."""
    return np.nan_to_num(np.asarray(values, np.float32), nan=0, posinf=0, neginf=0)
