"""One wild sample changes nothing beyond an attribute's own reach."""

import numpy as np
import pytest
from support import layers, noise

from pcdask._attributes import potential_fields
from pcdask._attributes.registry import ATTRIBUTES
from pcdask._engine.definition import Step
from pcdask._engine.evaluate import evaluate
from pcdask._parameters import resolve
from pcdask._regions import grown, whole
from pcdask._survey.geometry import Geometry

WILD = np.s_[2:3, 3:4, 4:5]
OPTIONS = {
    "destripe": {"stripes": "4@0,2-9@90"},
    "band_pass": {"low": 0.05, "high": 0.2},
    "spectral_magnitude": {"frequency": 0.1},
}
CASES = [
    *(
        (name, OPTIONS.get(name, {}))
        for name, a in ATTRIBUTES.items()
        # The filters of a potential field reach across all of it.
        if a.is_built_in
        and a.source == "amplitude"
        and a.footprint is not potential_fields._footprint
    ),
    ("coherence", {"method": "semblance"}),
    ("coherence", {"steering": True}),
]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "given"), CASES)
def test_it_changes_nothing_beyond_the_reach(name, given):
    attribute = ATTRIBUTES[name]
    options = resolve(name, attribute.parameters, given)
    if "vertical_step" in options:
        options["vertical_step"] = 1
    step = Step(name, attribute, options, {output: output for output in attribute.outputs})
    footprint = step.footprint(Geometry((12, 400, 32)))
    shape = (12, footprint.halo[1] + 40, 32)
    _, x, z = np.indices(shape)
    values = layers(z + 3 * (x % 30 > 15)) + noise(shape)
    reach = [n if axis in footprint.whole else footprint.halo[axis] for axis, n in enumerate(shape)]
    is_beyond = np.ones(shape, bool)
    is_beyond[grown(WILD, reach, shape)] = False
    assert is_beyond.any()
    right = evaluate([step], values, whole(shape), Geometry(shape))
    for wild in (1.70141e38, -3e25):
        values[WILD] = wild
        for output, found in evaluate([step], values, whole(shape), Geometry(shape)).items():
            np.testing.assert_allclose(
                found[is_beyond], right[output][is_beyond], atol=1e-3, err_msg=output
            )
