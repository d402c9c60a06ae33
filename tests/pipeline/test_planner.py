"""What the planner decides, with nothing computed."""

import numpy as np
import pytest

from pcdask._cluster.base import Capacity, Threads
from pcdask._pipeline.identify import Identifier
from pcdask._pipeline.job import Job
from pcdask._pipeline.planning.plan import Origin
from pcdask._pipeline.planning.planner import Planner
from pcdask._pipeline.runner import Runner
from pcdask._report import Reporter

MAIN = "pc,monogenic_pc,coherence,fusion"
ROOMY = Capacity(workers=2, threads=1, memory=4 * 10**9)


def planned(source, output, attributes, capacity=ROOMY, **job):
    job = Job.of(source, output, attributes, **job)
    identifier = Identifier(job, Runner(Threads(), Reporter(quiet=True)))
    return Planner(job, identifier.survey, identifier.target()).plan(capacity)


def written(plan):
    return [set(stage.fields) for stage in plan.stages]


def test_the_main_job_is_an_ingest_and_three_passes(survey, tmp_path):
    ingest, *attributes = written(planned(survey, tmp_path / "out.zarr", MAIN))
    assert ingest == {"amplitude", "trace_mask", "trace_headers", "cdp_x", "cdp_y"}
    assert attributes == [{"coherence"}, {"pc", "monogenic_pc"}, {"fusion"}]
    assert not list(tmp_path.iterdir())


def test_what_is_finished_is_not_planned(store):
    assert written(planned(store, store, MAIN)) == []
    assert written(planned(store, store, "pc,pc_corner")) == [{"pc_corner"}]


def test_a_cheap_source_is_computed_in_the_task_and_a_costly_one_is_stored(survey, tmp_path):
    cheap = planned(
        survey, tmp_path / "out.zarr", "fusion", parameters={"coherence.steering": "no"}
    )
    assert written(cheap)[1:] == [{"fusion"}]
    assert cheap.stages[1].label == "coherence+fusion"
    costly = planned(survey, tmp_path / "out.zarr", "fusion")
    assert written(costly)[1:] == [{"coherence"}, {"fusion"}]
    assert "coherence is stored too" in costly.notes[0]


def test_a_time_selection_reads_whole_traces_where_they_matter(survey, tmp_path):
    plan = planned(survey, tmp_path / "out.zarr", "envelope,pc", selection={"time": "1020:1060"})
    assert {stage.shape for stage in plan.stages} == {(70, 90, 11)}
    read = {s.label: (s.source.origin, s.geometry.shape[2]) for s in plan.stages[1:]}
    assert read == {"envelope": (Origin.INPUT, 40), "pc": (Origin.STORE, 11)}


@pytest.mark.parametrize("megabytes", [700, 1500, 4000])
@pytest.mark.parametrize("attributes", [MAIN, "fault", "envelope,dip"])
def test_blocks_fit_the_workers_and_cover_the_survey(tmp_path, megabytes, attributes):
    shape = (900, 1100, 300)
    np.lib.format.open_memmap(tmp_path / "in.npy", "w+", "f4", shape)  # a sparse file
    capacity = Capacity(8, 1, megabytes * 10**6)
    for stage in planned(tmp_path / "in.npy", tmp_path / "out.zarr", attributes, capacity).stages:
        assert stage.cut.bytes <= capacity.task_bytes
        assert stage.cut.tasks == np.prod(-(-np.array(shape) // stage.cut.block))
