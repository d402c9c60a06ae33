"""The steps from a fault cube to its surfaces, wherever the blocks are read and run."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pcdask._errors import PcdaskError
from pcdask._parameters import NUMBER, TEXT, Parameter, integer, number
from pcdask._surfaces.fault import Fault
from pcdask._surfaces.index_to_world import IndexToWorld
from pcdask._surfaces.linking import link
from pcdask._surfaces.mesh import FaultMesh
from pcdask._surfaces.patches import Levels, Patches
from pcdask._survey.regions import Region

FAULT_ID = "fault_id"
BLOCK = (256, 256, 128)
SMALL_BLOCK = (128, 128, 128)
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
_MEAN_OVER_THRESHOLD = 1.5  # a fault as a whole must be surer than its fringe
_PROBE = (64, 64, 32)
_PROBES_ALONG = (3, 3, 4)


def refuse_unless_cube(shape: Sequence[int]) -> None:
    if len(shape) != 3 or min(shape) < 3:
        raise PcdaskError(
            "Fault surfaces are found in a cube, and these data are "
            f"{' x '.join(map(str, shape))}. "
            "On a map, use lineaments."
        )


def levels_of(
    kind: str,
    shape: Sequence[int],
    threshold: float | None,
    read: Callable[[list[Region]], list[np.ndarray]],
) -> Levels:
    """A probability has a scale of its own. Another variable's comes from a few fixed boxes."""
    background = 0.0
    clear = 1.0
    if kind != "fault_probability":
        starts = [
            np.unique(np.linspace(0, max(size - side, 0), 2 * count + 1)[1::2].astype(int))
            for size, side, count in zip(shape, _PROBE, _PROBES_ALONG, strict=True)
        ]
        corners = np.stack(np.meshgrid(*starts), -1).reshape(-1, 3).tolist()
        boxes = [
            tuple(
                slice(c, min(c + side, n)) for c, side, n in zip(corner, _PROBE, shape, strict=True)
            )
            for corner in corners
        ]
        values = np.concatenate([part[np.isfinite(part)] for part in read(boxes)]).astype(float)
        if values.size:
            background, high, highest = np.quantile(values, (0.5, 0.995, 1)).tolist()
            # Where faults are few, even the high quantile is background.
            clear = (
                max(high, (background + highest) / 2) if highest > background else background + 1
            )
    if threshold is None:
        threshold = background + _THRESHOLD * (clear - background)
    return Levels(min(background, threshold), threshold)


@dataclass(frozen=True)
class Found:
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
