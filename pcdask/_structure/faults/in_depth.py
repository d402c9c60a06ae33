"""Faults' meshes on their survey's grid in depth."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from pcdask._errors import PcdaskError, either
from pcdask._structure.depth.cubes import Conversion
from pcdask._structure.faults.mesh import FaultMesh
from pcdask._survey.grid import Grid
from pcdask._survey.velocity import Velocity


@lru_cache(4)
def conversion_of(grid: Grid, model: Velocity | None = None) -> Conversion:
    """By default with the velocity that the faults were found or read with."""
    if (model := model or grid.velocity) is None:
        fix = either(
            "Give --velocity", "Find or read them with a velocity, or pass one to to_depth"
        )
        raise PcdaskError(f"The faults are in time, and this needs their depth. {fix}.")
    return Conversion(grid, model)


def mesh_in_depth(mesh: FaultMesh, conversion: Conversion) -> FaultMesh:
    """A vertex that the model does not reach is NaN."""
    half = np.nan_to_num(mesh.throw)[:, None] * (0, 0, 0.5)
    points = np.concatenate([mesh.vertices, mesh.vertices + half, mesh.vertices - half])
    vertices, lower, upper = np.split(conversion.indices(points), 3)
    throw = np.where(np.isnan(mesh.throw), np.nan, lower[:, 2] - upper[:, 2])
    return replace(mesh, vertices=vertices, throw=throw)
