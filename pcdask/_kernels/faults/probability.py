"""The probability of a fault, from the network that suits the data's shape."""

import numpy as np

from pcdask._kernels.faults import balance, likelihood
from pcdask._kernels.faults.network import Network, shipped

_THINNEST_CUBE = 8  # lines; with fewer there is no strike to see
_PLANES = (16.0, 40.0)  # the likelihood's length and height


def _section_axis(shape: tuple[int, ...]) -> int | None:
    """The axis along which the data are taken as separate sections, if they are."""
    thinner = int(shape[1] <= shape[0])
    return thinner if shape[thinner] < _THINNEST_CUBE else None


def network_for(shape: tuple[int, ...]) -> Network:
    return shipped("cubes" if _section_axis(shape) is None else "sections")


def halo(shape: tuple[int, ...]) -> tuple[int, int]:
    """In traces and in samples, around whole cells of the network."""
    reach = network_for(shape).reach
    lateral, vertical = reach + balance.LATERAL_REACH, reach + balance.VERTICAL_REACH
    if _section_axis(shape) is None:
        return lateral, vertical
    around_planes = likelihood.halo(*_PLANES)
    return max(lateral, around_planes[0]), max(vertical, around_planes[1])


def both_ways(network: Network, balanced: np.ndarray, core: tuple[slice, ...]) -> np.ndarray:
    """The mean with the mirror image's result, which makes other mistakes."""
    found = network.probability(balanced, core)
    mirrored = np.pad(balanced[::-1], ((-len(balanced) % network.cell, 0), (0, 0), (0, 0)))
    rows = slice(len(mirrored) - core[0].stop, len(mirrored) - core[0].start)
    found += network.probability(mirrored, (rows, *core[1:]))[::-1]
    found /= 2
    return found


def _of_section(network: Network, line: np.ndarray, core: tuple[slice, ...]) -> np.ndarray:
    """No line beside it can confirm a break, so the fault likelihood has a third of the say."""
    confirmed = likelihood.fault_likelihood(line, core, *_PLANES).likelihood
    return both_ways(network, balance.balance(line), core) * (2 + confirmed) / 3


def fault_probability(
    cube: np.ndarray, core: tuple[slice, ...], survey: tuple[int, ...]
) -> np.ndarray:
    """Of `core`, in a block of a survey whose shape is `survey`."""
    axis, network = _section_axis(survey), network_for(survey)
    if axis is None:
        return both_ways(network, balance.balance(cube), core)
    lines, within = np.moveaxis(cube, axis, 0)[core[axis]], (core[1 - axis], slice(0, 1), core[2])
    found = [_of_section(network, line[:, None], within)[:, 0] for line in lines]
    return np.stack(found, axis)
