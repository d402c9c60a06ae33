"""python -m benchmarks.large.terabyte FOLDER: planning 1 TB, which needs no samples."""

import math
import pickle
import struct
import sys
from pathlib import Path

import numpy as np
import zarr

import pcdask
from benchmarks.common import DIMS, MAIN, PCDASK, peak_memory, process, seconds, table
from pcdask._cluster.base import Capacity, Cluster
from pcdask._formats.opening import open_survey
from pcdask._formats.segy.index import Batch
from pcdask._formats.segy.reader import _SCAN_TRACES, SegySurvey
from pcdask._pipeline.identify import Target
from pcdask._pipeline.job import Job
from pcdask._pipeline.planning.plan import AttributeStage
from pcdask._pipeline.planning.planner import Planner
from pcdask._pipeline.publish import Publisher
from pcdask._pipeline.runner import Runner
from pcdask._pipeline.stages.attributes import AttributeWork
from pcdask._pipeline.stages.work import Destination, StageContext
from pcdask._regions import blocks
from pcdask._report import Reporter
from pcdask._store.claims import Claim, Scope
from pcdask._store.store import Store

SHAPE = (12_500, 10_000, 2000)
_WORKERS = Capacity(workers=256, threads=1, memory=4 * 10**9)


def sparse_segy(path: Path) -> None:
    """A file of the full length that is all holes, but for the headers that are sampled."""
    traces, size = SHAPE[0] * SHAPE[1], 240 + 4 * SHAPE[2]
    starts = np.linspace(4096, traces - 64, 64).astype(np.int64)
    with open(path, "wb") as file:
        file.write(b" " * 3200 + struct.pack(">16x5h", 4000, 0, SHAPE[2], 0, 5))
        file.truncate(3600 + traces * size)
        for trace in np.union1d(np.arange(4096), starts[:, None] + np.arange(64)).tolist():
            row, col = divmod(trace, SHAPE[1])
            file.seek(3600 + trace * size)
            fields = SHAPE[2], 4000, 500_000 + 25 * col, 6_000_000 + 25 * row, row + 1, col + 1
            file.write(struct.pack(">114x2h62x4i", *fields))


def _empty_store(path: Path) -> None:
    group = zarr.open_group(path, mode="w")
    group.create_array(
        "amplitude", shape=SHAPE, chunks=(128, 128, 16), dtype="f4", dimension_names=DIMS
    )


def _plan(source: Path, output: Path, with_tasks: bool) -> int:
    """The number of tasks. They are made and pickled as the driver does, and not run."""
    job = Job.of(source, output, MAIN)
    survey, store = open_survey(job.input), Store(job.output)
    plan = Planner(job, survey, Target(store)).plan(_WORKERS)
    if not with_tasks:
        print(
            f"\nThe four main attributes of 1 TB are planned in {plan.files:,} files and folders."
        )
    runner = Runner(Cluster(), Reporter(quiet=True))
    claim = Claim(store, Scope())
    with claim as fence:
        for stage in plan.stages if with_tasks else ():
            assert isinstance(stage, AttributeStage)
            work = AttributeWork(stage, StageContext(survey, runner, store, fence))
            drafts = Publisher(claim, store, survey.dims, runner).open_drafts(stage, {})
            task_for = work._block_tasks(stage.steps)
            for region in blocks(SHAPE, stage.block):
                pickle.dumps((task_for(region), Destination(fence, drafts, region, True)))
    return sum(stage.cut.tasks for stage in plan.stages)


def scanned(span: range) -> Batch:
    """What a scan of these headers would find. The holes have none, so that is made here."""
    width = SHAPE[1]
    row, col = divmod(span.start, width)
    steps = [(row + 1, col + 1, 0, 1)]
    for start in range(row * width, span.stop, width):
        steps += [(1, 1 - width, 0, 1)] * (start > span.start)
        steps.append((0, 1, 0, min(start + width, span.stop) - max(start, span.start) - 1))
    return Batch(span, np.array([step for step in steps if step[3]], np.int32), np.zeros(1))


def _index(source: Path) -> int:
    survey = open_survey(source)
    assert isinstance(survey, SegySurvey)
    traces = range(SHAPE[0] * SHAPE[1])
    batches = [scanned(traces[start : start + _SCAN_TRACES]) for start in traces[::_SCAN_TRACES]]
    survey.complete(batches)
    print(f"\nIts trace index has {len(survey.saved_index()) / 1e6:.2f} MB.")
    return len(batches)


def main(folder: Path) -> None:
    segy, store, rows = folder / "huge.sgy", folder / "huge.zarr", []
    sparse_segy(segy)
    _empty_store(store)

    def lazy_graph() -> int:
        fusion = pcdask.fusion(pcdask.coherence(pcdask.open(store).amplitude))
        return math.prod(fusion.data.numblocks)

    for label, work in {
        "Plan from SEG-Y": lambda: _plan(segy, folder / "a.zarr", with_tasks=False),
        "The trace index": lambda: _index(segy),
        "Plan and every task, from a store": lambda: _plan(store, folder / "b.zarr", True),
        "Lazy `fusion`, from a store": lazy_graph,
    }.items():
        counts: list[int] = []
        taken = seconds(lambda: counts.append(work()))  # noqa: B023 (called at once)
        peak = peak_memory()
        rows.append([label, f"{counts[0]:,}", f"{taken:.1f} s", f"{peak / 1e9:.2f} GB"])
    table(["1 TB, 12500 x 10000 x 2000", "Blocks", "Time", "Peak memory so far"], rows)
    taken = seconds(lambda: process(*PCDASK, "info", segy))
    print(f"\n`pcdask info` on that SEG-Y takes {taken:.1f} s.")
    segy.unlink()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
