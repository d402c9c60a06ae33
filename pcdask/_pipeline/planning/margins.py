"""The margin with which a selection's values are those of the whole survey."""

from pcdask._engine.steps import Step
from pcdask._regions import Region, aligned, covering, grown
from pcdask._survey.axes import without_axis
from pcdask._survey.geometry import Geometry


def with_margin(window: Region, step: Step, survey: Geometry) -> Region:
    """What `step` must see of its source. It depends on nothing else that a run computes."""
    halo, alignment = step.surroundings(survey)
    shape, own_halo, cells, units = (
        without_axis(tuple(map(int, values)), survey.absent)
        for values in (survey.shape, halo, step.footprint(survey).alignment, alignment)
    )
    return aligned(grown(covering(window, cells, shape), own_halo, shape), units)
