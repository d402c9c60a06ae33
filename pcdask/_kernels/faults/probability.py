"""The probability of a fault, from the network that suits the data's shape."""

import numpy as np

from pcdask._kernels.faults import balance
from pcdask._kernels.faults.network import Network, shipped

_THINNEST_CUBE = 8  # lines; with fewer there is no strike to see


def _section_axis(shape: tuple[int, ...]) -> int | None:
    """The axis along which the data are taken as separate sections, if they are."""
    thinner = int(shape[1] <= shape[0])
    return thinner if shape[thinner] < _THINNEST_CUBE else None


def network_for(shape: tuple[int, ...]) -> Network:
    return shipped("cubes" if _section_axis(shape) is None else "sections")


def halo(shape: tuple[int, ...]) -> tuple[int, int]:
    """In traces and in samples, around whole cells of the network."""
    reach = network_for(shape).reach
    return reach + balance.LATERAL_REACH, reach + balance.VERTICAL_REACH


def fault_probability(
    cube: np.ndarray, core: tuple[slice, ...], survey: tuple[int, ...]
) -> np.ndarray:
    """Of `core`, in a block of a survey whose shape is `survey`."""
    axis, network = _section_axis(survey), network_for(survey)
    if axis is None:
        return network.probability(balance.balance(cube), core)
    lines, within = np.moveaxis(cube, axis, 0)[core[axis]], (core[1 - axis], slice(0, 1), core[2])
    found = [network.probability(balance.balance(line[:, None]), within)[:, 0] for line in lines]
    return np.stack(found, axis)
