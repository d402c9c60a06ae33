"""Dask's adaptive scaling, counted in batch jobs instead of workers.

Left to itself, it never replaces a job of several workers, and waits for ever for a job that
ended before it connected.
"""

import asyncio
import contextlib
import math
import re
import subprocess
import time
from dataclasses import dataclass
from typing import Any

from distributed.deploy import Adaptive

from pcdask._cluster.queues import Queue

_RESTART_SECONDS = 60  # a nanny brings a killed worker back well within this
_FIRST_ASK_SECONDS, _LAST_ASK_SECONDS = 2, 120  # sites object to their queue being polled
_FAILED_STARTS = 3


@dataclass
class _Watch:
    connected: bool = False
    silent_since: float = 0
    next_ask: float = 0

    def heard(self) -> "_Watch":
        self.silent_since = time.monotonic()
        self.next_ask = self.silent_since + _FIRST_ASK_SECONDS
        return self


class WholeJobs(Adaptive):
    def __init__(self, cluster: Any, queue: Queue, processes: int, **limits: Any) -> None:
        self._jobs, self._queue, self._processes = cluster, queue, processes
        self._watches: dict[str, _Watch] = {}
        self.failed_starts: list[str] = []  # job ids, since a job last connected
        super().__init__(cluster, interval="1s", wait_count=60, target_duration="5s", **limits)

    @property
    def hopeless(self) -> bool:
        return len(self.failed_starts) >= _FAILED_STARTS and not self._jobs.scheduler.workers

    def _job_of(self, worker: Any) -> str:
        return str(worker.name).rpartition("-")[0] if self._processes > 1 else str(worker.name)

    @property
    def plan(self) -> set[Any]:
        return set(self._jobs.worker_spec)

    @property
    def requested(self) -> set[Any]:
        return set(self._jobs.workers)

    @property
    def observed(self) -> set[Any]:
        return {self._job_of(worker) for worker in self._jobs.scheduler.workers.values()}

    async def target(self) -> int:
        if ended := [name for name in self.requested if await self._has_ended(name)]:
            await self.scale_down(ended)
        return math.ceil(await super().target() / self._processes)

    async def workers_to_close(self, target: int) -> list[str]:
        workers = self._jobs.scheduler.workers.values()
        idle = self.observed - {self._job_of(worker) for worker in workers if worker.processing}
        return sorted(idle)[: max(len(self.observed) - target, 0)]

    async def scale_up(self, n: Any) -> None:
        self._jobs.scale(jobs=n)

    async def scale_down(self, workers: Any) -> None:
        for name in workers:
            self._watches.pop(name, None)
        await self._jobs.scale_down(workers)

    async def _has_ended(self, name: str) -> bool:
        watch = self._watches.setdefault(name, _Watch().heard())
        if name in self.observed:
            if not watch.connected:
                self.failed_starts.clear()
            watch.heard().connected = True
            return False
        now, job_id = time.monotonic(), self._jobs.workers[name].job_id
        silence = now - watch.silent_since
        if silence > _RESTART_SECONDS and (watch.connected or not job_id):
            return True  # its node died, or the queue had no room for one more job
        if now < watch.next_ask or not job_id:
            return False
        watch.next_ask = now + min(silence / 2, _LAST_ASK_SECONDS)
        ended = await asyncio.to_thread(self._queue_says_ended, job_id)
        if ended and not watch.connected:
            self.failed_starts.append(job_id)
        return ended

    def _queue_says_ended(self, job_id: str) -> bool:
        with contextlib.suppress(OSError, subprocess.TimeoutExpired):
            command = [*self._queue.ask.split(), job_id]
            answer = subprocess.run(command, capture_output=True, text=True, timeout=30)
            return bool(re.search(self._queue.ended, answer.stdout + answer.stderr))
        return False
