"""Find the faults of any survey. A store keeps them, if it can be written."""

from pcdask._cluster.base import Cluster
from pcdask._files.failures import with_retries
from pcdask._files.location import Location
from pcdask._formats.opening import open_whole
from pcdask._pipeline.claiming import ReadOnlyStore
from pcdask._pipeline.driver import Driver
from pcdask._pipeline.execute import execute
from pcdask._pipeline.job import Job
from pcdask._pipeline.planning.faults import fault_stage
from pcdask._pipeline.planning.plan import Origin, StageSource
from pcdask._pipeline.runner import Runner
from pcdask._regions import whole
from pcdask._report import Reporter
from pcdask._runs.journal import Journal
from pcdask._store.reading import StoreSurvey
from pcdask._store.snapshot import StoreSnapshot
from pcdask._store.store import Store
from pcdask._structure.faults.framework import Framework
from pcdask._structure.faults.options import FaultSearch, refuse_unless_searchable
from pcdask._structure.faults.reading import open_stored
from pcdask._structure.faults.stored import last_search
from pcdask._structure.faults.surfaces import FaultSurfaces
from pcdask._structure.faults.survey_array import SurveyArray
from pcdask._survey.survey import Survey


def find_faults(job: Job, cluster: Cluster, reporter: Reporter, journal: Journal) -> FaultSurfaces:
    """`job` has one search, and its output is its input."""
    (given,) = job.searches
    snapshot = with_retries(lambda: _snapshot_of(job.input), reporter.say)
    search = FaultSearch.of(given, with_retries(lambda: last_search(snapshot), reporter.say))
    survey = with_retries(lambda: open_whole(job.input, needed=(search.variable,)), reporter.say)
    refuse_unless_searchable(survey.geometry)
    if isinstance(survey, StoreSurvey) and survey.snapshot.manifest.format:
        try:
            ((search, stored),) = Driver(job, cluster, reporter, survey).run(journal).faults
            return open_stored(stored, survey.snapshot.store, **search._asdict())
        except ReadOnlyStore:
            reporter.say(f"{job.input} is read-only, so it does not keep these faults.")
    runner = Runner(cluster, reporter)
    framework = with_retries(lambda: _without_writing(survey, search, runner), reporter.say)
    array = survey.to_dataset()[search.variable]
    return FaultSurfaces(framework, lambda: SurveyArray(array), None, [job.input])


def _snapshot_of(place: Location) -> StoreSnapshot | None:
    return None if place.is_file() else StoreSnapshot.of(Store(place))


def _without_writing(survey: Survey, search: FaultSearch, runner: Runner) -> Framework:
    """The same stage, with no store to claim or to publish in."""
    names = [name for name in (search.variable, "amplitude") if name in survey.variables]
    survey.refuse_damage(names)
    survey.refuse_outdated(names)
    runner.require({f"the input, {survey.location},": survey.probe_files(names)})
    source = StageSource(Origin.INPUT, dict.fromkeys(names, ""), whole(survey.shape))
    stage = fault_stage(search, source, survey.dims)
    (found,) = execute([stage], survey, None, runner)
    return found
