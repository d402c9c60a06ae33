"""Find the faults of any survey. A store gains `fault_id`, if it can be written."""

from dataclasses import replace

from pcdask._cluster.base import Cluster
from pcdask._faults import finding
from pcdask._files.location import Location
from pcdask._files.retry import with_retries
from pcdask._formats.opening import open_whole
from pcdask._pipeline.claiming import ReadOnlyStore
from pcdask._pipeline.driver import Driver
from pcdask._pipeline.execute import execute
from pcdask._pipeline.job import FaultSearch, Job
from pcdask._pipeline.planning.faults import fault_stage
from pcdask._pipeline.planning.plan import Origin, StageSource
from pcdask._pipeline.runner import Runner
from pcdask._pipeline.stages.faults import FoundFaults
from pcdask._report import Reporter
from pcdask._runs.journal import Journal
from pcdask._store.reading import StoreSurvey
from pcdask._survey.regions import whole
from pcdask._survey.survey import FAULT_ID, Survey


def find_faults(
    location: Location, search: FaultSearch, cluster: Cluster, reporter: Reporter, journal: Journal
) -> FoundFaults:
    survey = with_retries(lambda: open_whole(location, needed=(search.variable,)), reporter.say)
    finding.refuse_unless_cube(survey.shape)
    if isinstance(survey, StoreSurvey) and survey.snapshot.manifest.format:
        job = replace(Job.of(location, location), searches=(search,))
        try:
            return Driver(job, cluster, reporter, survey).run(journal).faults[search]
        except ReadOnlyStore:
            reporter.say(f"{location} is read-only, so it does not gain {FAULT_ID}.")
    runner = Runner(cluster, reporter)
    return with_retries(lambda: _without_writing(survey, search, runner), reporter.say)


def _without_writing(survey: Survey, search: FaultSearch, runner: Runner) -> FoundFaults:
    """The same stage, with no store to claim or to publish in."""
    names = [name for name in (search.variable, "amplitude") if name in survey.variables]
    survey.refuse_damage(names)
    runner.require({f"the input, {survey.location},": survey.probe_files(names)})
    source = StageSource(Origin.INPUT, dict.fromkeys(names, ""), whole(survey.shape))
    stage = fault_stage(search, source, runner.cluster.capacity())
    (found,) = execute([stage], survey, None, runner)
    return found
