"""A stage's attributes are compiled side by side, once, before the workers all want them."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pcdask._activity import Pass
from pcdask._engine.definition import Step, walk
from pcdask._engine.evaluate import evaluate
from pcdask._errors import PcdaskError
from pcdask._kernels import cache
from pcdask._pipeline.runner import Runner
from pcdask._regions import whole
from pcdask._survey.geometry import Geometry

_SIDE = 24  # of the cube on which each attribute is tried, which compiles its loops


def _uncompiled(names: Sequence[str]) -> list[str]:
    return [name for name in names if not cache.is_compiled(name)]


def _compile(step: Step, geometry: Geometry) -> None:
    sample = np.random.default_rng(0).random([min(n, _SIDE) for n in geometry.shape], np.float32)
    sample.flat[0] = np.nan  # no-data has loops of its own
    with contextlib.suppress(PcdaskError):  # these are no real values
        evaluate([replace(step, consumers=())], sample, whole(sample.shape), geometry)
    cache.note_compiled(step.attribute.name)


def compile_once(steps: Sequence[Step], geometry: Geometry, runner: Runner) -> None:
    """The workers are asked, since their processors and their cache may not be the driver's."""
    # Attributes of slices share their transforms, and side by side one would wait for the other.
    ordered = sorted(walk(steps), key=lambda step: step.attribute.per_slice is not None)
    by_name = {step.attribute.name: step for step in ordered if step.attribute.is_built_in}
    if not by_name:
        return
    ((_, names),) = runner.cluster.run(
        "compiled", [partial(_uncompiled, list(by_name))], runner.check
    )
    if names:
        runner.reporter.say(
            f"Compiling {', '.join(names)} for this processor. It is done once, and workers that "
            "share a disk share the result."
        )
        tasks = (partial(_compile, by_name[name], geometry) for name in names)
        list(runner.gather(Pass("compile", len(names)), tasks))
