"""A variable's values for formats that lack no-data, as floats or as scaled whole numbers."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from pcdask._activity import Pass
from pcdask._errors import PcdaskError, flag
from pcdask._regions import Region, blocks
from pcdask._report import Reporter
from pcdask._store.reading import StoreSurvey
from pcdask._survey.survey import Survey
from pcdask._survey.units import UNKNOWN, domain_of, in_usual_units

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


def exported_axis(survey: Survey, interval: float | None) -> xr.DataArray:
    """The vertical axis in ms or in depth, under that name. One that counts needs an `interval`."""
    axis = survey.frame[survey.dims[-1]]
    units, factor = in_usual_units(axis.attrs.get("units", "samples"))
    if domain_of(units) and interval:
        raise PcdaskError(
            f"These data have a sample interval of their own. Leave {flag('interval')} out."
        )
    if not domain_of(units):
        if not interval:
            raise PcdaskError(
                f"The vertical axis only counts samples or slices, and other programs would "
                f"take it for steps of 1 ms. Give the step to write with {flag('interval')}."
            )
        units, factor = UNKNOWN if axis.name == "depth" else "ms", interval
    digits = 4 if axis.dtype.itemsize == 4 else 9  # float32 leaves dust in the interval
    values = (axis.values.astype(float) * factor).round(digits)
    return xr.DataArray(values, name=domain_of(units), attrs={"units": units})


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
