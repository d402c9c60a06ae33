"""Found faults as plain arrays: a catalogue of them all, and their meshes in parts."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pcdask._structure.faults.mesh import FaultMesh


class Catalogue(NamedTuple):
    """A row for each fault that a search found. Its `id` is its row's number, from 1."""

    size: np.ndarray
    measures: dict[str, np.ndarray]  # by name, so that a later release may have others
    place: np.ndarray  # the part that has its mesh, and its place in that part


def pack(meshes: Sequence[FaultMesh]) -> dict[str, np.ndarray]:
    counts = [(len(mesh.vertices), len(mesh.triangles)) for mesh in meshes]

    def joined(name: str, *width: int) -> np.ndarray:
        return np.concatenate([np.empty((0, *width)), *(getattr(mesh, name) for mesh in meshes)])

    return {
        "starts": np.cumsum([(0, 0), *counts], axis=0),
        "vertices": joined("vertices", 3).astype(np.float32),
        "triangles": joined("triangles", 3).astype(np.int32),
        "throw": joined("throw").astype(np.float32),
    }


def unpack(part: Mapping[str, np.ndarray], place: int) -> FaultMesh:
    """A mesh with no triangles is the one stick of a fault on a 2D line."""
    points, faces = (slice(*ends) for ends in part["starts"][place : place + 2].T)
    vertices = part["vertices"][points].astype(float)
    triangles = part["triangles"][faces].astype(np.int64)
    sticks = () if len(triangles) else (np.arange(len(vertices)),)
    return FaultMesh(vertices, triangles, part["throw"][points], sticks)
