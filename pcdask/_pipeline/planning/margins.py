"""The margin with which the values of a selection or a zone are those of the whole survey."""

from pcdask._engine.definition import Step
from pcdask._regions import Region, aligned, covering, grown, shape_of, shifted
from pcdask._survey.geometry import Geometry
from pcdask._survey.roles import with_axis, without_axis
from pcdask._survey.zone import Cover


def with_margin(window: Region, step: Step, survey: Geometry) -> Region:
    """What `step` must see of its source. It depends on nothing else that a run computes."""
    halo, alignment = step.surroundings(survey)
    shape, own_halo, cells, units = (
        without_axis(tuple(map(int, values)), survey.absent)
        for values in (survey.shape, halo, step.footprint(survey).alignment, alignment)
    )
    return aligned(grown(covering(window, cells, shape), own_halo, shape), units)


def source_cover(cover: Cover, step: Step, survey: Geometry, domain: Region) -> Cover:
    """The same for a zone. Slices are wanted whole, and so is all that sets an automatic option."""
    footprint = step.footprint(survey)
    axes = enumerate(zip(survey.shape, footprint.halo, footprint.alignment, strict=True))
    reach = [size if a in footprint.whole else halo + cell - 1 for a, (size, halo, cell) in axes]
    boxes = []
    calibration = step.attribute.calibration
    if calibration and calibration.needed(step.options, survey):
        seen = with_axis(domain, survey.absent, slice(0, 1))
        probes = calibration.probes(shape_of(seen)) if calibration.probes else []
        boxes = [without_axis(shifted(probe, seen), survey.absent) for probe in probes] or [domain]
    return cover.widened(without_axis(tuple(reach), survey.absent), boxes)
