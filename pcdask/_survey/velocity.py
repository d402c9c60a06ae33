"""What ties two-way time to depth."""

from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np


class Velocity(ABC):
    """A velocity model. `pcdask.velocity` makes one.

    Times are two-way, in ms. Depths are in metres below sea level. Both are NaN beyond the model's
    reach. Only a cube needs `xy`, which has a row of x and y for each row of the values.
    """

    text: str  # as a flag would give it
    uniform: float | None = None  # in m/s, if it is the same everywhere

    @abstractmethod
    def depth(self, time: Any, xy: Any = None) -> np.ndarray:
        """The depth of each time."""

    @abstractmethod
    def time(self, depth: Any, xy: Any = None) -> np.ndarray:
        """The time of each depth."""

    @property
    @abstractmethod
    def stored(self) -> float | dict[str, Any]:
        """As a store keeps it."""

    def refuse_elsewhere(self, xy_units: str, crs: str) -> None:
        """Raise if it cannot be placed on a survey with such X and Y."""
        return

    def __repr__(self) -> str:
        return f"<velocity {self.text}>"


@dataclass(frozen=True, repr=False)
class Gradient(Velocity):
    """The velocity is `v0` at the datum, and grows by `k` with each metre below it."""

    v0: float
    k: float = 0
    datum: float = 0  # the height of time zero above sea level

    @property
    def text(self) -> str:  # type: ignore[override]
        text = f"v0={self.v0:g},k={self.k:g}" if self.k else f"{self.v0:g}"
        return f"{text},datum={self.datum:g}" if self.datum else text

    @property
    def uniform(self) -> float | None:  # type: ignore[override]
        return None if self.k else self.v0

    @property
    def stored(self) -> float | dict[str, Any]:
        return asdict(self) | {"text": self.text} if self.k or self.datum else self.v0

    def depth(self, time: Any, xy: Any = None) -> np.ndarray:
        seconds = np.asarray(time, float) / 2000
        return self.v0 * (np.expm1(self.k * seconds) / self.k if self.k else seconds) - self.datum

    def time(self, depth: Any, xy: Any = None) -> np.ndarray:
        seconds = (np.asarray(depth, float) + self.datum) / self.v0
        if not self.k:
            return 2000 * seconds
        return 2000 * np.log1p(np.where(self.k * seconds > -1, self.k * seconds, np.nan)) / self.k
