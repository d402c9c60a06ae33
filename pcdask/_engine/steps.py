"""An attribute with its options, as it is planned and sent to the workers."""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pcdask._engine.definition import Attribute, Footprint, Options
from pcdask._errors import PcdaskError
from pcdask._survey.geometry import Geometry
from pcdask._survey.placement import is_angular
from pcdask._version import __version__

# Of a part of a large slice.
_TILE_HALO = 128
_TILE_ALIGNMENT = 64


@dataclass(frozen=True)
class Step:
    """An attribute with its options. `consumers` take its first output without it being stored."""

    label: str
    attribute: Attribute
    options: Options
    outputs: Mapping[str, str]  # variable name: the attribute's output
    consumers: tuple["Step", ...] = field(default=())

    def footprint(self, geometry: Geometry) -> Footprint:
        if self.attribute.vertical and geometry.is_map:
            raise PcdaskError(
                f"{self.attribute.name} needs a time or depth axis, and this is a map. "
                "Compute it on the cube, then extract the map."
            )
        return self.attribute.footprint(self.options, geometry)

    def surroundings(self, geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
        """The halo and the alignment with which a part of a survey gives what all of it would."""
        footprint = self.footprint(geometry)
        halo = np.array(footprint.halo)
        alignment = np.array(footprint.alignment)
        for axis in footprint.whole:
            halo[axis] = max(halo[axis], _TILE_HALO) if footprint.tileable else geometry.shape[axis]
            alignment[axis] = max(alignment[axis], _TILE_ALIGNMENT)
        return halo, alignment

    def calibrated(self, geometry: Geometry, *summaries: np.ndarray) -> "Step":
        """With the options that come from the data."""
        assert self.attribute.calibration
        total = np.sum(summaries, axis=0)
        found = self.attribute.calibration.conclude(total, self.options, geometry)
        return replace(self, options={**self.options, **found})

    def check(self, geometry: Geometry, placed: Callable[[], Geometry] | None = None) -> None:
        """`placed` gives the geometry with its X and Y, if those are still to be computed."""
        if self.attribute.vertical and not geometry.is_map and geometry.shape[2] == 1:
            raise PcdaskError(
                f"{self.attribute.name} needs the samples above and below, and this is one slice. "
                "Compute it on the cube, then select the slice."
            )
        if self.attribute.check:
            self.attribute.check(self.options, placed or (lambda: geometry))

    def attrs(
        self, output: str, source: str, source_units: str, geometry: Geometry
    ) -> dict[str, Any]:
        described = self.attribute.outputs[output]
        length_units = geometry.length_units
        frequency = (
            "Hz" if geometry.vertical_units in ("ms", "s") else f"1/{geometry.vertical_units}"
        )
        return {
            "long_name": described.long_name,
            "units": described.units.format(
                input=source_units or "1",
                length="m" if is_angular(length_units) else length_units or "bin",
                frequency=frequency,
            ),
            "parameters": json.dumps(dict(self.options)),
            "source": source,
            "pcdask_attribute": output,
            "pcdask_revision": self.attribute.full_revision,
            "pcdask_version": __version__,
        }


def walk(steps: Iterable[Step]) -> list[Step]:
    return [each for step in steps for each in (step, *walk(step.consumers))]


def total_halo(steps: Sequence[Step], geometry: Geometry) -> tuple[int, ...]:
    halos = [np.add(s.footprint(geometry).halo, total_halo(s.consumers, geometry)) for s in steps]
    return tuple(np.max([np.zeros(3, int), *halos], axis=0).tolist())
