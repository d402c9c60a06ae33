"""What workers run. Each task reads its own samples and writes its own shards."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pcdask._engine import evaluate as ev
from pcdask._kernels.simd import scratch
from pcdask._store.drafts import Draft
from pcdask._store.fence import Fence
from pcdask._store.shards import Written
from pcdask._survey.geometry import Geometry
from pcdask._survey.regions import Region
from pcdask._survey.survey import Fetch


@dataclass(frozen=True)
class Destination:
    fence: Fence
    drafts: Mapping[str, Draft]
    region: Region
    durable: bool

    def write(self, results: dict[str, np.ndarray]) -> dict[str, Written]:
        return {
            name: draft.write(self.fence, self.region, results.pop(name), self.durable)
            for name, draft in self.drafts.items()
        }


def ingest(fetch: Fetch, destination: Destination) -> dict[str, Written]:
    return destination.write(fetch())


@dataclass(frozen=True)
class Work:
    """Steps on one block: `fetch` reads it with its halo, and `core` is the part to keep."""

    steps: Sequence[ev.Step]
    fetch: Fetch
    core: Region
    geometry: Geometry

    def _arguments(self) -> tuple[Sequence[ev.Step], np.ndarray, Region, Geometry]:
        (values,) = self.fetch().values()
        return (
            self.steps,
            self.geometry.as_cube(np.asarray(values, np.float32)),
            self.core,
            self.geometry,
        )

    def compute(
        self, destination: Destination, levels: ev.NoiseLevels | None
    ) -> dict[str, Written]:
        if not any(step.attribute.per_slice for step in ev.walk(self.steps)):
            scratch.release()  # an earlier stage's, which this one's plan does not count
        results = ev.evaluate(*self._arguments(), levels)
        return destination.write(
            {name: self.geometry.from_cube(values) for name, values in results.items()}
        )

    def survey_noise(self) -> ev.Tallies:
        return ev.survey_noise(*self._arguments())

    def summarise(self, step: ev.Step) -> np.ndarray:
        """What `step` needs to know of its source: the output of `steps`, or else what is read."""
        assert step.attribute.calibration
        steps, values, core, geometry = self._arguments()
        (source,) = ev.evaluate(steps, values, core, geometry).values() if steps else [values[core]]
        return step.attribute.calibration.summarise(source, step.options)
