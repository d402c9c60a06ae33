"""What differs between batch queues: how a job asks for cores and memory, starts and stops."""

import math
import os
import re
import subprocess
import tempfile
from dataclasses import dataclass
from functools import cache
from typing import Any

from pcdask._cluster.base import MEMORY
from pcdask._errors import PcdaskError, import_extra

_ANSWER_SECONDS = 120  # a busy queue may take this long to answer a command
# A queue that is restarting refuses too, but not for good.
_NO_ANSWER = re.compile(
    r"unable to contact|timed out|temporar|cannot connect|commlib error|not responding", re.I
)
# So does one in which the user has as many jobs as are allowed: PBS, Torque, SLURM, LSF and SGE.
_FULL = re.compile(
    r"would exceed .*limit|Maximum number of jobs|MaxSubmitJob|job threshold reached"
    r"|jobs are allowed per",
    re.I,
)
# A trial fails on what changes: nodes that are down, and Grid Engine's measured free memory.
_NOT_NOW = re.compile(r"not available now|not available \(down|job requests unknown resource")

Options = dict[str, Any]
# A limit on virtual memory comes last, since Python reserves far more of it than it uses.
_SGE_MEMORY = ("m_mem_free", "mem_free", "virtual_free", "h_rss", "h_vmem")
_CORES = re.compile(r"\b(ppn|ncpus|mpiprocs|ompthreads)=\d+")
_AMOUNT = re.compile(
    r"\b(\w*mem\w*|virtual_free|[hs]_rss|[hs]_data|vf|mf)=([\d.]+)([kmgt]?)b?", re.I
)
_PARALLEL = re.compile(r"(-pe\s+\S+\s+)\S+")


class Refusal(Exception):
    """What the queue said instead of taking a job."""

    @property
    def is_transient(self) -> bool:
        return bool(_NO_ANSWER.search(str(self)) or _FULL.search(str(self)))


@dataclass(frozen=True)
class JobState:
    """A job's state, with the queue's own words for it."""

    state: str  # pending, running, stuck, ended, or unknown if the queue did not say
    quote: str = ""


def call(*command: str, **options: Any) -> tuple[bool, str]:
    """Whether a queue's command succeeded, and all that it printed."""
    try:
        done = subprocess.run(
            command,
            capture_output=True,
            text=True,
            errors="replace",
            check=False,
            timeout=_ANSWER_SECONDS,
            **options,
        )
    except FileNotFoundError:
        return False, f"{command[0]} was not found"
    except (OSError, subprocess.TimeoutExpired) as error:
        return False, str(error)
    return done.returncode == 0, done.stdout + done.stderr


def _unfiltered() -> dict[str, str]:
    """The environment, less a user's defaults for squeue and scancel, which would hide jobs."""
    hiding = ("SQUEUE_", "SCANCEL_")
    return {name: value for name, value in os.environ.items() if not name.startswith(hiding)}


def one_line(text: str) -> str:
    return " ".join(text.split()).rstrip(".")


def number_of(job_id: str) -> str:
    """As the job itself knows it. A job that went to another cluster has the id `7@name`."""
    return job_id.partition("@")[0]


@dataclass(frozen=True)
class Queue:
    """The fields from `job_id` to `moved` are patterns of what its commands print."""

    name: str
    submit_command: str
    cancel_command: str
    after_failure: str  # flags that hold a job until job {} has ended without success
    trial: str  # flags with which a job is judged and not queued
    directives: tuple[str, ...]  # for the shell, and for one log in the folder of submission
    ask: tuple[str, ...]  # followed by a job's id
    job_id: str  # a second group names the cluster that took the job
    ended: str
    stuck: str  # it will never start; the first group says why
    running: str
    why: str  # it is pending, for the reason in the first group
    moved: str = ""  # it is at another server, which the first group names
    cluster: str = ""  # the flag that sends a command to cluster {}
    stay: str = ""  # flags that keep a job in the folder of submission, whatever its script says

    def _address(self, job_id: str) -> tuple[list[str], str]:
        """The flags that reach a job's cluster, and its id there."""
        number, _, cluster = job_id.partition("@")
        if self.cluster and cluster:
            return [self.cluster.format(cluster)], number
        return [], job_id

    def flags_to_follow(self, job_id: str) -> str:
        """Those of a job that starts only if this one fails."""
        flags, number = self._address(job_id)
        return " ".join([*flags, self.after_failure.format(number)])

    def submit(self, script: str, folder: str, flags: str = "", as_file: bool = False) -> str:
        """The job starts in `folder`, by whose name it is known to be ours."""
        command = [self.submit_command, *self.stay.split(), *flags.split()]
        # Grid Engine takes the folder from this variable, if it is set.
        options: dict[str, Any] = {"cwd": folder, "env": os.environ | {"PWD": folder}}
        if as_file:
            with tempfile.NamedTemporaryFile(suffix=".sh", dir=folder, delete=False) as file:
                file.write(script.encode())
            os.chmod(file.name, 0o700)
            taken, said = call(*command, file.name, **options)
        else:
            taken, said = call(*command, input=script, **options)
        match = re.search(self.job_id, said)
        if not (taken and match):
            raise Refusal(one_line(said))
        return "@".join(filter(None, match.groups()))

    def try_out(self, script: str) -> None:
        """Raise if the queue can tell, without queueing it, that it would refuse this job."""
        if self.trial:
            taken, said = call(self.submit_command, *self.trial.split(), input=script)
            if not taken and not _NOT_NOW.search(said):
                raise Refusal(one_line(said))

    def look(self, job_id: str, run_id: str) -> JobState:
        """Numbers are used again, so a job of another run counts as ended."""
        if not re.fullmatch(r"\d[\w.@\-]*", job_id):
            return JobState("ended")
        flags, number = self._address(job_id)
        answered, said = call(*self.ask, number, *flags, env=_unfiltered())
        said = re.sub(r"\n(\t| {21})", "", said)  # PBS and LSF fold long lines
        if re.search(self.ended, said) or (answered and run_id not in said):
            return JobState("ended")
        if self.moved and "@" not in job_id and (match := re.search(self.moved, said)):
            return self.look(f"{job_id}@{match[1]}", run_id)
        if not answered:
            return JobState("unknown", one_line(said))
        if match := re.search(self.stuck, said):
            return JobState("stuck", f"{self.ask[0]} says: {one_line(match[1])}")
        if re.search(self.running, said):
            return JobState("running")
        match = re.search(self.why, said)
        return JobState("pending", f"{self.ask[0]} says: {one_line(match[1])}" if match else "")

    def cancel(self, job_id: str, run_id: str) -> JobState:
        """Cancel a job only if the queue shows it to be this run's.

        Its state is then "cancelled", "ended" if there was no such job, or "unknown" with the
        cause if it may still be there.
        """
        if (found := self.look(job_id, run_id)).state in ("ended", "unknown"):
            return found
        flags, number = self._address(job_id)
        done, said = call(self.cancel_command, *flags, number, env=_unfiltered())
        if done or self.look(job_id, run_id).state == "ended":
            return JobState("cancelled")
        return JobState("unknown", one_line(said))


QUEUES = {
    "slurm": Queue(
        name="SLURM",
        submit_command="sbatch",
        cancel_command="scancel",
        after_failure="--dependency=afternotok:{} --kill-on-invalid-dep=yes",
        trial="--test-only",
        directives=(),
        ask=("squeue", "-h", "-a", "-t", "all", "-o", "%T|%r|%Z", "-j"),
        job_id=r"(?m)^(?:Submitted batch job )?(\d+)(?:(?: on cluster |;)([\w.\-]+))?$",
        ended=r"(?m)^(COMPLETED|CANCELLED|TIMEOUT|DEADLINE|OUT_OF_MEMORY|PREEMPTED|\w*FAIL)"
        r"|Invalid job id",
        # InvalidAccount is not among these, since an outage of the accounts' database gives it too.
        stuck=r"(?m)^PENDING\|(Partition(?:Time|Node)Limit|PartitionConfig|BadConstraints"
        r"|InvalidQOS|\w+NotAllowed|\w+PerJob(?:Limit)?|DependencyNeverSatisfied"
        r"|launch.failed.requeued.held|JobHoldMaxRequeue)\|",
        running=r"(?m)^(RUNNING|COMPLETING|CONFIGURING|SUSPENDED)",
        why=r"(?m)^\w+\|([^|]+)\|",
        cluster="--clusters={}",
        stay="--chdir=.",
    ),
    "pbs": Queue(
        name="PBS",
        submit_command="qsub",
        cancel_command="qdel",
        after_failure="-W depend=afternotok:{}",
        trial="",
        directives=("-S /bin/bash", "-j oe"),
        ask=("qstat", "-f"),
        job_id=r"(?m)^(\d+\S*)\s*$",
        ended=r"Unknown Job Id|Job has finished|job_state = [CF]|substate = 9[123]\b",
        stuck=r"comment = (.*(?:Can Never Run|too many failed attempts).*)",
        running=r"job_state = [RESU]",
        why=r"comment = (.+)",
        moved=r"(?s)job_state = M\b.*?\bqueue = \S*@([\w.\-]+)",
    ),
    "lsf": Queue(
        name="LSF",
        submit_command="bsub",
        cancel_command="bkill",
        after_failure="-w exit({}) -ti",
        trial="",
        directives=("-o queue-%J.out",),  # with none, LSF mails the output
        ask=("bjobs", "-l"),
        job_id=r"Job <(\d+)>",
        ended=r"is not found|Status <(DONE|EXIT|ZOMBI)>",
        stuck=r"(Dependency condition invalid or never satisfied)",
        running=r"Status <(RUN|USUSP|SSUSP|PROV)>",
        why=r"PENDING REASONS:\s*\n(.+)",
    ),
    "sge": Queue(
        name="SGE",
        submit_command="qsub",
        cancel_command="qdel",
        after_failure="-hold_jid {}",  # it cannot ask how a job ended; the spare itself does
        trial="-w v",
        directives=("-S /bin/bash",),
        ask=("qstat", "-j"),
        job_id=r"job (\d+)",
        ended="do not exist",
        stuck=r"error reason\s+\d+:\s+(?:\S+ \S+ \[[\d:]+\]: )?(.+)",
        running=r"(?m)^usage\s+\d+:",
        why=r"scheduling info:\s+(?!\(Collecting)(.+)",
    ),
}


def queue_class(kind: str, suffix: str) -> Any:
    module = import_extra(f"dask_jobqueue.{kind}", "cluster", "A batch queue")
    return getattr(module, QUEUES[kind].name + suffix)


def walltime_seconds(kind: str, walltime: Any) -> int:
    """Each queue reads a bare number, and a pair of numbers, in its own way."""
    match = re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", str(walltime))
    if not match or (match[1] and kind != "slurm") or (kind == "lsf" and match[2].count(":") == 2):
        example = "04:00" if kind == "lsf" else "04:00:00"
        raise PcdaskError(
            f'walltime must be written as {kind.upper()} takes it, such as "{example}", '
            f"not {walltime!r}."
        )
    parts = [int(part) for part in match[2].split(":")]
    if match[1]:
        units = [3600, 60, 1][: len(parts)]
    elif kind == "lsf":
        units = [3600, 60][-len(parts) :]
    else:
        units = [60] if kind == "slurm" and len(parts) == 1 else [3600, 60, 1][-len(parts) :]
    return 86400 * int(match[1] or 0) + sum(
        part * unit for part, unit in zip(parts, units, strict=True)
    )


def _megabytes(job: Options) -> float:
    return float(MEMORY.read("memory", job["memory"]) / 2**20)


@cache
def _sge_environment() -> str | None:
    """A parallel environment that keeps a job on one host. A stock install has none."""
    answered, names = call("qconf", "-spl")
    if not answered:
        return None if "no parallel environment" in names else "smp"
    single = [name for name in names.split() if "$pe_slots" in call("qconf", "-sp", name)[1]]
    return "smp" if "smp" in single else next(iter(single), None)


@cache
def _sge_memory() -> tuple[str, bool]:
    """The resource by which the site counts memory, and whether it does so for each slot."""
    rows = (line.split() for line in call("qconf", "-sc")[1].splitlines())
    counted = {row[0]: row[5] for row in rows if len(row) > 5 and row[5] in ("YES", "JOB")}
    name = next((name for name in _SGE_MEMORY if name in counted), "mem_free")
    return name, counted.get(name) == "YES"


def _has(job: Options, pattern: str | re.Pattern[str]) -> bool:
    return any(re.search(pattern, line) for line in job.get("job_extra_directives", []))


def has_only_single_cores(kind: str, job: Options) -> bool:
    return kind == "sge" and not _has(job, _PARALLEL) and _sge_environment() is None


def on_one_core(job: Options) -> Options:
    memory = f"{MEMORY.read('memory', job['memory']) // job['cores']}B"
    return job | {"cores": 1, "processes": 1, "memory": memory}


def with_requests(kind: str, job: Options) -> Options:
    directives = list(job.get("job_extra_directives", []))
    job = dict(job)
    if kind == "sge":
        if job["cores"] > 1 and not _has(job, _PARALLEL):
            directives.append(f"-pe {_sge_environment()} {job['cores']}")
        if "resource_spec" not in job and not _has(job, _AMOUNT):
            name, is_per_slot = _sge_memory()
            amount = _megabytes(job) / (job["cores"] if is_per_slot else 1)
            job["resource_spec"] = f"{name}={math.ceil(amount)}M"
    if kind == "lsf" and not _has(job, r"rusage\[.*mem"):  # -M only limits; this reserves
        directives.append(f'-R "rusage[mem={math.ceil(_megabytes(job))}MB]"')
    return job | {"job_extra_directives": directives}


def resized(kind: str, request: str, worker: Options, driver: Options) -> str:
    """A request that the user wrote for a worker job, with the driver's cores and memory."""
    in_all = _megabytes(driver) / _megabytes(worker)
    each = in_all * worker["cores"] / driver["cores"]

    def scaled(match: re.Match[str]) -> str:
        name, number, unit = match.groups()
        is_per_core = kind == "sge" or name in ("pmem", "pvmem")
        size = float(number) * 1024 ** " kmgt".index(unit.lower() or " ")
        size *= each if is_per_core else in_all
        return f"{name}={math.ceil(size / 2**20)}{'M' if kind == 'sge' else 'mb'}"

    if kind not in ("sge", "pbs"):
        return request
    request = _PARALLEL.sub(rf"\g<1>{driver['cores']}", request)
    return _AMOUNT.sub(scaled, _CORES.sub(rf"\1={driver['cores']}", request))
