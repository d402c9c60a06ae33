"""Dask's adaptive scaling, counted in batch jobs instead of workers.

Left to itself, it never replaces a job of several workers, waits for ever for a job that ended
before it connected, and submits again at once whatever the queue refuses.
"""

import asyncio
import math
import time
from dataclasses import dataclass
from typing import Any

from distributed.deploy import Adaptive

from pcdask._cluster.logs import Logs
from pcdask._cluster.queues import JobState, Queue, Refusal

_RESTART_SECONDS = 60  # a nanny brings a killed worker back well within this
_FIRST_ASK_SECONDS, _LAST_ASK_SECONDS = 2, 120  # sites object to their queue being polled
_FIRST_PAUSE_SECONDS, _LAST_PAUSE_SECONDS = 3, 300  # after a refusal
_FAILURES, _SILENCES = 3, 20  # in a row, before giving up; the second takes over an hour
_IDLE_SECONDS = 60  # before an idle job is given back; a new one would have to queue


@dataclass
class _Watch:
    """What is known of one worker job, and when to ask the queue about it again."""

    connected: bool = False
    silent_since: float = 0
    next_ask: float = 0
    answer: JobState | None = None

    def heard(self) -> "_Watch":
        self.silent_since = time.monotonic()
        self.next_ask = self.silent_since + _FIRST_ASK_SECONDS
        return self


class WholeJobs(Adaptive):
    """Scales a batch cluster by whole jobs, and notices when no worker will come."""

    def __init__(
        self, cluster: Any, queue: Queue, logs: Logs, processes: int, **limits: Any
    ) -> None:
        self._jobs = cluster
        self._queue = queue
        self._logs = logs
        self._processes = processes
        self._watches: dict[str, _Watch] = {}
        self._failed_starts: list[str] = []  # why, since a job last connected
        self.refusals: list[Refusal] = []  # since a job was last taken
        self._pause_until = 0.0
        self.keeps_idle = False  # more work is coming, and a place in the queue is dear
        super().__init__(
            cluster, interval="1s", wait_count=_IDLE_SECONDS, target_duration="5s", **limits
        )

    @property
    def hopeless(self) -> str:
        """Why no worker will come, if none will."""
        if self._jobs.scheduler.workers:
            return ""
        if len(self._failed_starts) >= _FAILURES:
            return self._failed_starts[-1]
        if self.refusals and all(job.refusal for job in list(self._jobs.workers.values())):
            last = self.refusals[-1]
            if len(self.refusals) >= (_SILENCES if last.is_transient else _FAILURES):
                return f"{self._queue.submit_command} keeps refusing worker jobs: {last}."
        return ""

    @property
    def waiting_for(self) -> str:
        for name, watch in list(self._watches.items()):
            if watch.answer and (job := self._jobs.workers.get(name)):
                state = {"running": "starting", "unknown": "queued"}.get(watch.answer.state)
                quote = f"; {watch.answer.quote}" if watch.answer.quote else ""
                return f"job {job.job_id} is {state or watch.answer.state}{quote}"
        if self.refusals:
            return f"{self._queue.submit_command} refused a job: {self.refusals[-1]}"
        return "a job is queued"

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
        jobs = dict(self._jobs.workers)
        if refused := [job.refusal for job in jobs.values() if job.refusal]:
            pause = _FIRST_PAUSE_SECONDS * 3 ** len(self.refusals)
            self._pause_until = time.monotonic() + min(pause, _LAST_PAUSE_SECONDS)
            self.refusals.append(refused[-1])
        elif set(jobs) - set(self._watches):
            self.refusals.clear()
        if ended := [n for n, job in jobs.items() if job.refusal or await self._has_ended(n)]:
            await self.scale_down(ended)
        wanted = math.ceil(await super().target() / self._processes)
        return max(wanted, len(self.plan)) if self.keeps_idle else wanted

    async def workers_to_close(self, target: int) -> list[str]:
        workers = self._jobs.scheduler.workers.values()
        idle = self.observed - {self._job_of(worker) for worker in workers if worker.processing}
        return sorted(idle)[: max(len(self.observed) - target, 0)]

    async def scale_up(self, n: Any) -> None:
        if time.monotonic() >= self._pause_until:  # one at a time, while the queue refuses
            self._jobs.scale(jobs=min(n, len(self.plan) + 1) if self.refusals else n)

    async def scale_down(self, workers: Any) -> None:
        for name in workers:
            self._watches.pop(name, None)
        await self._jobs.scale_down(workers)

    async def _has_ended(self, name: str) -> bool:
        watch = self._watches.setdefault(name, _Watch().heard())
        if name in self.observed:
            if not watch.connected:
                self._failed_starts.clear()
            watch.heard().connected = True
            watch.answer = None
            return False
        now = time.monotonic()
        job_id = self._jobs.workers[name].job_id
        silence = now - watch.silent_since
        if silence > _RESTART_SECONDS and watch.connected:
            return True  # its node died
        if now < watch.next_ask:
            return False
        watch.next_ask = now + min(silence / 2, _LAST_ASK_SECONDS)
        watch.answer = answer = await asyncio.to_thread(self._queue.look, job_id, self._logs.run_id)
        if answer.state == "stuck":
            self._failed_starts.append(f"Worker job {job_id} cannot start; {answer.quote}.")
        elif answer.state == "ended" and not watch.connected:
            self._failed_starts.append(
                "Worker jobs keep ending before they reach the scheduler. "
                f"{self._logs.last_words('worker', job_id)}\n"
                "Look at python, job-script-prologue and interface."
            )
        return answer.state in ("stuck", "ended")
