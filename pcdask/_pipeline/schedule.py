"""Runs a plan's stages so that workers do not idle while one ends or is published."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait

from pcdask._pipeline.planning.plan import Stage
from pcdask._pipeline.runner import Runner

Start = Callable[[Stage, Callable[[], None]], None]


def run_stages(stages: Sequence[Stage], start: Start, runner: Runner) -> None:
    """`start(stage, on_tail)` does a stage, and calls `on_tail` once no task of it is waiting.

    The next stage begins then, if what it reads is published.
    """
    begun: list[tuple[Stage, Future[None], threading.Event]] = []

    def until(condition: Callable[[], bool]) -> None:
        while not condition():
            runner.check()
            wait([future for _, future, _ in begun if not future.done()][:1], 0.02)

    def may_begin(stage: Stage) -> bool:
        return all(
            future.done() or (tail.is_set() and not stage.must_follow(earlier))
            for earlier, future, tail in begun
        )

    runner.start()
    with ThreadPoolExecutor(len(stages), "stage") as pool, runner.halting():
        for stage in stages:
            until(lambda stage=stage: may_begin(stage))  # type: ignore[misc]
            if any(future.done() and future.exception() for _, future, _ in begun):
                break
            runner.cluster.keep_workers(stage is not stages[-1])
            tail = threading.Event()
            begun.append((stage, pool.submit(start, stage, tail.set), tail))
        for _, future, _ in begun:  # in order, so that a later failure loses no earlier stage
            until(future.done)
            future.result()
