"""What a search leaves: a row for each fault and each junction, and the meshes in parts."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pcdask._structure.faults.mesh import FaultMesh

# The columns of a junction: two ids, the indices of its line's middle, and of its top and base.
BRANCH, PARENT = 0, 1
MIDDLE = slice(2, 5)
TOP, BASE = 5, 6
NO_JUNCTIONS = np.empty((0, BASE + 1))
_GAP = 6  # samples; the vertices of one stick are closer


class Catalogue(NamedTuple):
    """A fault's `id` is its row's number, from 1."""

    size: np.ndarray
    measures: dict[str, np.ndarray]  # by name, so that a later release may have others
    place: np.ndarray  # the part that has its mesh, and its place in that part
    box: np.ndarray | None  # each mesh's; a search of revision 2 left none
    junctions: np.ndarray


def pack(meshes: Sequence[FaultMesh]) -> dict[str, np.ndarray]:
    counts = [(len(mesh.vertices), len(mesh.triangles)) for mesh in meshes]

    def joined(name: str, *width: int) -> np.ndarray:
        return np.concatenate([np.empty((0, *width)), *(getattr(mesh, name) for mesh in meshes)])

    return {
        "starts": np.cumsum([(0, 0), *counts], axis=0),
        "vertices": joined("vertices", 3).astype(np.float32),
        "triangles": joined("triangles", 3).astype(np.int32),
        "throw": joined("throw").astype(np.float32),
        "strength": joined("strength").astype(np.float16),
        "is_matched": np.array([mesh.is_matched for mesh in meshes], bool),
    }


def unpack(part: Mapping[str, np.ndarray], place: int) -> FaultMesh:
    """A mesh with no triangles is a fault on a 2D line."""
    points, faces = (slice(*ends) for ends in part["starts"][place : place + 2].T)
    vertices = part["vertices"][points].astype(float)
    triangles = part["triangles"][faces].astype(np.int64)
    sticks: tuple[np.ndarray, ...] = () if len(triangles) else (np.arange(len(vertices)),)
    if "strength" not in part:
        return FaultMesh(vertices, triangles, part["throw"][points], sticks)
    if sticks:
        sticks = tuple(np.split(sticks[0], np.flatnonzero(np.diff(vertices[:, 2]) > _GAP) + 1))
    evidence = (part["strength"][points].astype(np.float32), bool(part["is_matched"][place]))
    return FaultMesh(vertices, triangles, part["throw"][points], sticks, *evidence)
