"""The steps from a fault cube to its surfaces, wherever the blocks are read and run."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pcdask._errors import PcdaskError
from pcdask._faults.fault import Fault
from pcdask._faults.index_to_world import IndexToWorld
from pcdask._faults.linking import link
from pcdask._faults.mesh import FaultMesh
from pcdask._faults.patches import Levels, Patches
from pcdask._parameters import NUMBER, TEXT, Parameter, integer, number
from pcdask._survey.regions import Region
from pcdask._survey.survey import FAULT_ID

ID_ATTRS = {"long_name": "fault number", "units": "1", "pcdask_attribute": FAULT_ID}
REVISION = 1  # raised whenever the same cube and options give another `fault_id`
BLOCK = (256, 256, 128)  # whole cells, and large beside the halo that the throw needs
SMALL_BLOCK = (128, 128, 128)  # for workers with little memory
_NAME = TEXT.where(
    "a letter and then up to 40 letters, digits, - or _",
    lambda text: (
        text.isascii()
        and text[0].isalpha()
        and len(text) <= 41
        and text.replace("-", "").replace("_", "").isalnum()
    ),
)
PARAMETERS = (
    Parameter("threshold", None, NUMBER, "the lowest value on a fault; by default from the data"),
    Parameter("min_size", 400, integer(10, 10**9), "the smallest fault kept, in traces x samples"),
    Parameter("velocity", None, number(100, 10_000), "in m/s, for the dip and area in a time cube"),
    Parameter("prefix", "Fault_", _NAME, "each fault's name is this and its number"),
)
_THRESHOLD = 0.3  # of the way from the background to a clear fault
_CLEAR_QUANTILE = 0.995  # about this share of a faulted cube is not on a crest
_MEAN_OVER_THRESHOLD = 1.5  # a fault as a whole must be surer than its fringe
_PROBE = (64, 64, 32)  # the shape of a box from which a cube's levels are estimated
_PROBES_ALONG = (3, 3, 4)  # such boxes along each axis


def refuse_unless_cube(shape: Sequence[int]) -> None:
    if len(shape) != 3 or min(shape) < 3:
        raise PcdaskError(
            "Fault surfaces are found in a cube, and these data are "
            f"{' x '.join(map(str, shape))}. "
            "On a map, use lineaments."
        )


def probes(kind: str, shape: Sequence[int]) -> list[Region]:
    """A few fixed boxes, from which `levels_of` finds a cube's scale. A probability needs none."""
    if kind == "fault_probability":
        return []
    sides = []
    for size, side, count in zip(shape, _PROBE, _PROBES_ALONG, strict=True):
        starts = np.linspace(0, max(size - side, 0), 2 * count + 1)[1::2].astype(int)
        sides.append(
            [slice(start, min(start + side, size)) for start in np.unique(starts).tolist()]
        )
    return list(itertools.product(*sides))


def levels_of(samples: Sequence[np.ndarray], threshold: float | None) -> Levels:
    background = 0.0
    clear = 1.0
    values = np.concatenate([np.empty(0), *(part[np.isfinite(part)] for part in samples)])
    if values.size:
        background, high, highest = np.quantile(values, (0.5, _CLEAR_QUANTILE, 1)).tolist()
        # Where faults are few, even the high quantile is background.
        clear = max(high, (background + highest) / 2) if highest > background else background + 1
    if threshold is None:
        threshold = background + _THRESHOLD * (clear - background)
    return Levels(min(background, threshold), threshold)


@dataclass(frozen=True)
class Found:
    """The faults of a cube, and which of them each patch belongs to."""

    faults: list[Fault]
    ids: list[np.ndarray]  # for each block, the fault of each of its patches, or 0


def assemble(
    parts: Sequence[Patches], levels: Levels, world: IndexToWorld, options: Mapping[str, Any]
) -> Found:
    patches, places = Patches.joined(parts)
    group = link(patches)
    sizes = np.bincount(group, patches.size)
    means = np.bincount(group, patches.size * patches.value.astype(float)) / np.maximum(sizes, 1)
    least = levels.background + _MEAN_OVER_THRESHOLD * (levels.threshold - levels.background)
    least = levels.threshold if options["threshold"] is not None else least
    is_kept = (sizes >= options["min_size"]) & (means >= least)
    members, nodes = (_by_group(each, len(sizes)) for each in (group, group[patches.node_patch]))
    ids = np.zeros(len(sizes), np.int32)
    meshes = []
    for each in np.flatnonzero(is_kept)[np.argsort(-sizes[is_kept], kind="stable")]:
        own = nodes(each)
        normals = patches.normal[patches.node_patch[own]].astype(float)
        mesh = FaultMesh.through(patches.node[own].astype(float), normals, world.geometry.shape)
        if len(mesh.triangulated()[1]):
            meshes.append((each, mesh))
            ids[each] = len(meshes)
    digits = max(3, len(str(len(meshes))))
    faults = [
        Fault(
            f"{options['prefix']}{ids[each]:0{digits}d}",
            int(ids[each]),
            int(sizes[each]),
            float(means[each]),
            _throw(patches, members(each)),
            mesh,
            world,
        )
        for each, mesh in meshes
    ]
    return Found(faults, [ids[group[place]] for place in places])


def _by_group(group: np.ndarray, count: int) -> Callable[[int], np.ndarray]:
    order = np.argsort(group, kind="stable")
    starts = np.searchsorted(group[order], np.arange(count + 1))
    return lambda each: order[starts[each] : starts[each + 1]]


def _throw(patches: Patches, members: np.ndarray) -> float:
    """The median in samples. Patches count for their size, and for how well the layers match."""
    normals = patches.normal[members]
    (throws, match) = patches.throw[members].T
    across = normals[:, 0] + 1j * normals[:, 1]
    sides = np.sign((across * np.exp(-0.5j * np.angle(np.sum(across**2)))).real)
    weights = patches.size[members] * match.astype(float) ** 4
    if not weights.any():
        return np.nan
    return abs(float(np.quantile(throws * sides, 0.5, weights=weights, method="inverted_cdf")))
