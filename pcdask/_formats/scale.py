"""A variable's values for formats that lack no-data, as floats or as scaled whole numbers."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from pcdask._activity import Pass
from pcdask._errors import PcdaskError, flag
from pcdask._regions import Region, blocks
from pcdask._report import Reporter
from pcdask._store.reading import StoreSurvey
from pcdask._survey.survey import Survey

_DIGITS = 6  # of the scale, so that a header can state it exactly
_SAMPLED = 64  # cells along each side of the block that shows which way up a variable is


@dataclass(frozen=True)
class Scale:
    """A value is `step` times what is stored. So 0 stays 0, and nothing is clipped."""

    bits: int
    step: float

    @classmethod
    def of(
        cls,
        survey: Survey,
        name: str,
        bits: int,
        fill: float,
        tiles: Iterable[Region],
        reporter: Reporter,
    ) -> "Scale":
        """It reads every value. Whole numbers that fit are stored as they are."""
        tiles = list(tiles)
        largest = 0.0
        is_whole = True
        with reporter.progress(Pass("range", len(tiles))) as finish_one:
            for region in tiles:
                values = finite(survey.fetch([name], region)()[name], fill)
                largest = max(largest, float(values.max()), -float(values.min()))
                is_whole = is_whole and bool((values == np.rint(values)).all())
                finish_one()
        limit = 2 ** (bits - 1) - 1
        if is_whole and largest <= limit:
            return cls(bits, 1.0)
        if np.dtype(survey.fields[name].dtype).kind == "i":
            raise PcdaskError(
                f"{name} counts to {largest:.0f}, which {bits} bits cannot. Pass more "
                f"{flag('bits')}."
            )
        # Rounded up, so that the largest value still fits.
        return cls(bits, float(f"{largest / limit * (1 + 10.0 ** (1 - _DIGITS)):.{_DIGITS}g}"))

    def stored(self, values: np.ndarray) -> np.ndarray:
        return np.rint(values / np.float32(self.step)).astype(f"i{self.bits // 8}")


def finite(values: np.ndarray, fill: float) -> np.ndarray:
    """As float32, with `fill` for no-data."""
    return np.nan_to_num(np.asarray(values, np.float32), nan=fill, posinf=fill, neginf=fill)


def is_coherence(survey: Survey, name: str) -> bool:
    return bool(survey.variable(name).attrs.get("pcdask_attribute", name) == "coherence")


def fill_of(survey: Survey, name: str) -> float:
    """What stands for no-data. In coherence, 0 is the strongest fault, and the top is none."""
    if not is_coherence(survey, name):
        return 0.0
    if isinstance(survey, StoreSurvey) and "pcdask_revision" in survey.fields[name].attrs:
        return 1.0
    # xarray hands its name and attributes on to `1 - coherence`, so the values must decide.
    for region in blocks(survey.shape, (*[_SAMPLED] * (len(survey.dims) - 1), survey.shape[-1])):
        values = survey.fetch([name], region)()[name]
        if (live := values[np.isfinite(values)]).size:
            top = max(float(live.max()), 1.0)
            return top if np.median(live) > top / 2 else 0.0
    return 1.0
