"""`fault_id`: each fault's number on the samples that its mesh passes through."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np

from pcdask._regions import Region
from pcdask._structure.faults.fault import Fault
from pcdask._structure.faults.mesh import FaultMesh, samples_within, touch


class Painter:
    """Paints any region of a survey, and loads only the meshes that reach into it."""

    def __init__(self, faults: Iterable[Fault]) -> None:
        ordered = sorted(faults, key=lambda fault: -fault.id)  # the larger is painted over the rest
        self._meshes = [(fault.id, fault.load_mesh) for fault in ordered]
        self._boxes = np.reshape([fault.box for fault in ordered], (-1, 2, 3))

    def touching(self, region: Region) -> np.ndarray:
        return np.flatnonzero(touch(self._boxes, _box_of(region)))

    def task(self, region: Region) -> Callable[[], np.ndarray]:
        return partial(_painted, region, [self._meshes[n] for n in self.touching(region)])


def _box_of(region: Region) -> np.ndarray:
    return np.array([(part.start, part.stop - 1) for part in region]).T


def _painted(region: Region, meshes: Sequence[tuple[int, Callable[[], FaultMesh]]]) -> np.ndarray:
    box = _box_of(region)
    steps = np.array([part.step or 1 for part in region])
    values = np.zeros((box[1] - box[0]) // steps + 1, np.int32)
    for id, load in meshes:
        places = samples_within(load(), box) - box[0]
        if steps.max() > 1:
            places = places[~(places % steps).any(axis=1)] // steps
        values[tuple(places.T)] = id
    return values
