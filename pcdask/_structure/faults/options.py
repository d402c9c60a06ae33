"""The options of a search for faults, and the levels that follow from them and from the cube."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pcdask._errors import PcdaskError, flag
from pcdask._parameters import NUMBER, TEXT, Kind, Parameter, choice, integer
from pcdask._regions import Region
from pcdask._structure.depth.reading import VELOCITY
from pcdask._survey.geometry import Geometry
from pcdask._survey.survey import FAULT_ID

ID_ATTRS = {"long_name": "fault number", "units": "1", "pcdask_attribute": FAULT_ID}
TILE = (256, 256, 128)  # whole cells; a task on one needs about 200 MB
NAME = TEXT.where(
    "a letter and then up to 40 letters, digits, - or _",
    lambda text: (
        text.isascii()
        and text[0].isalpha()
        and len(text) <= 41
        and text.replace("-", "").replace("_", "").isalnum()
    ),
)
POLARITY = Parameter(
    "polarity",
    "auto",
    choice("auto", "high", "low"),
    "whether high or low values mean fault; auto is low for coherence, and otherwise high",
)
_LEVEL = NUMBER | Kind("auto", choice("auto").convert)
PARAMETERS = (
    Parameter("threshold", None, _LEVEL, "the faintest value on a fault; auto is from the data"),
    Parameter("min_size", 400, integer(10, 10**9), "the smallest fault kept, in traces x samples"),
    POLARITY,
    VELOCITY,
    Parameter("prefix", "Fault_", NAME, "each fault's name is this and its number"),
)
SEARCHING = (
    Parameter("variable", "fault_probability", TEXT, "the variable that shows the faults"),
    *PARAMETERS,
)
_THRESHOLD = 0.3  # of the way from the background to a clear fault
_CLEAR_QUANTILE = 0.995  # about this share of a faulted cube is not on a crest
_MEAN_OVER_THRESHOLD = 1.5  # a fault as a whole must be surer than its fringe
_LOPSIDED = 2  # faults make one tail of the values at least this many times as long as the other
_NOISE_COHERENCE = 0.2  # even noise is more coherent than this
_INVERTED = 0.8  # the median of 1 less a probability is above this, even in a wide fault zone
_PROBE = (64, 64, 32)  # the shape of a box from which a cube's levels are estimated
_PROBES_ALONG = (3, 3, 4)  # such boxes along each axis


@dataclass(frozen=True)
class Levels:
    """The values that separate a fault from the rest of a fault cube."""

    background: float  # what no-data counts as
    threshold: float
    is_inverted: bool = False  # if so, these are of 1 less the cube
    clear: float = 1  # the value on a clear fault

    def strength(self, values: np.ndarray) -> np.ndarray:
        """On the scale of a probability."""
        values = 1 - values if self.is_inverted else values
        return np.asarray((values - self.background) / (self.clear - self.background)).clip(0, 1)

    @property
    def faintest(self) -> float:
        """The threshold's strength."""
        return min((self.threshold - self.background) / (self.clear - self.background), 1)


class FaultSearch(NamedTuple):
    """A variable to find fault surfaces in, and the options of `fault_surfaces`."""

    variable: str
    threshold: float | None
    min_size: int
    polarity: str
    velocity: Any  # as `Velocity.stored` gives it
    prefix: str

    @classmethod
    def of(cls, given: Mapping[str, Any], earlier: "FaultSearch | None" = None) -> "FaultSearch":
        """Options that are not `given` are those of an `earlier` search, or else the defaults."""
        defaults = {parameter.name: parameter.default for parameter in SEARCHING}
        kept = earlier._asdict() if earlier else {}
        if earlier and given.get("variable", earlier.variable) != earlier.variable:
            del kept["threshold"], kept["polarity"]  # they suit one variable only
        search = cls(**(defaults | kept | dict(given)))
        return search._replace(threshold=None) if given.get("threshold") == "auto" else search

    @property
    def linking(self) -> dict[str, Any]:
        """The options that decide which faults are found."""
        return {"threshold": self.threshold, "min_size": self.min_size, "polarity": self.polarity}


def refuse_unless_searchable(geometry: Geometry) -> None:
    lateral = sorted(geometry.shape[:2])
    if geometry.is_map or geometry.shape[2] < 3 or lateral[0] == 2 or lateral[1] < 3:
        shape = " x ".join(
            str(n) for axis, n in enumerate(geometry.shape) if axis != geometry.absent
        )
        raise PcdaskError(
            f"Faults are found in a cube or on one section, and these data are {shape}. On a map, "
            "use lineaments."
        )


def probes(kind: str, shape: Sequence[int]) -> list[Region]:
    """A few fixed boxes, from which `levels_of` finds a cube's scale. A probability's is known."""
    counts = (1, 1, 1) if kind == "fault_probability" else _PROBES_ALONG  # one shows its polarity
    sides = []
    for size, side, count in zip(shape, _PROBE, counts, strict=True):
        starts = np.unique(np.linspace(0, max(size - side, 0), 2 * count + 1)[1::2].astype(int))
        sides.append([slice(start, min(start + side, size)) for start in starts.tolist()])
    return list(itertools.product(*sides))


def levels_of(
    kind: str, samples: Sequence[np.ndarray], search: FaultSearch, share: float = _THRESHOLD
) -> Levels:
    """With no threshold given, it lies a `share` of the way from the background to a fault."""
    values = np.concatenate([np.empty(0), *(part[np.isfinite(part)] for part in samples)])
    is_inverted = search.polarity == "low"
    if search.polarity == "auto":
        is_inverted = _low_means_fault(kind, values, search.variable)
    background = 0.0
    clear = 1.0
    if values.size and kind != "fault_probability":
        shares = (0.5, _CLEAR_QUANTILE, 1)
        background, high, highest = np.quantile(1 - values if is_inverted else values, shares)
        # Where faults are few, even the high quantile is background.
        clear = max(high, (background + highest) / 2) if highest > background else background + 1
    if search.threshold is None:
        threshold = background + share * (clear - background)
    else:
        threshold = 1 - search.threshold if is_inverted else search.threshold
    return Levels(float(min(background, threshold)), float(threshold), is_inverted, float(clear))


def _low_means_fault(kind: str, values: np.ndarray, name: str) -> bool:
    """xarray hands a variable's attributes on to 1 less it, so the values must agree."""
    if not values.size:
        return kind == "coherence"
    low, median, high, highest = np.quantile(values, (1 - _CLEAR_QUANTILE, 0.5, _CLEAR_QUANTILE, 1))
    below = median - low
    above = max(high - median, (highest - median) / 2)
    if kind != "coherence":
        if below <= _LOPSIDED * above or (kind == "fault_probability" and median < _INVERTED):
            return False
        doubt = f"It is the low values of {name} that stand out"
    elif median >= 0.5 or low < 0:
        return True
    elif median < _NOISE_COHERENCE and above > _LOPSIDED * below:
        return False
    else:
        doubt = f"{name} is labelled as coherence, but most of its values are low"
    raise PcdaskError(
        f"{doubt}. Say which values are the faults: {flag('polarity', 'low')} or "
        f"{flag('polarity', 'high')}."
    )


def least_mean(levels: Levels, search: FaultSearch) -> float:
    """Of the values on a fault that is kept."""
    if search.threshold is not None:
        return levels.threshold
    return levels.background + _MEAN_OVER_THRESHOLD * (levels.threshold - levels.background)
