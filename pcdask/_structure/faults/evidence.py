"""How far a fault can be trusted."""

import json
from functools import cache
from pathlib import Path

import numpy as np

from pcdask._structure.faults.mesh import FaultMesh

EVIDENCE = ("confidence", "support", "throw_coverage")
WEIGHTS = Path(__file__).with_name("confidence.json")  # `python -m training.confidence`
_HIGH = 0.5  # a probability
_CLEAR_THROW = 0.5  # samples; a smaller one has no sure sense
_NO_THROW = 0.3  # samples
_SMOOTH = 0.5  # samples by which the throw changes between neighbours


def kind_of(mesh: FaultMesh) -> str:
    """Each kind has weights of its own, since each has other evidence."""
    return ("cube" if len(mesh.triangles) else "line") + (
        " with amplitude" if mesh.is_matched else ""
    )


def features(mesh: FaultMesh, throw: np.ndarray) -> dict[str, float]:
    """`throw` has one sign for each side of the fault."""
    assert mesh.strength is not None
    steps = np.abs(np.subtract(*throw[mesh.edges.T]))
    is_clear = np.abs(throw) > _CLEAR_THROW
    return {
        "constant": 1,
        "support": float(np.mean(mesh.strength > _HIGH)),
        "throw_coverage": float(np.isfinite(throw).mean()),
        "smoothness": float(np.mean(steps < _SMOOTH)) if len(steps) else 0,
        "consistency": abs(float(np.sign(throw[is_clear]).sum())) / len(throw),
        "broken": 1 - float(np.mean(np.abs(throw) < _NO_THROW)),  # unless the layers run through
        "size": float(np.log(len(throw))),
    }


@cache
def weights() -> dict[str, dict[str, float]]:
    return dict(json.loads(WEIGHTS.read_text("utf-8")))


def evidence_of(mesh: FaultMesh, throw: np.ndarray) -> dict[str, float]:
    """The values of `EVIDENCE`. A fault that was not found in a cube has none."""
    if mesh.strength is None:
        return {}
    found = features(mesh, throw)
    logit = sum(weight * found[name] for name, weight in weights()[kind_of(mesh)].items())
    found["confidence"] = 1 / (1 + np.exp(-logit))
    return {name: found[name] for name in EVIDENCE}
