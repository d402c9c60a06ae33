"""What differs between batch queues."""

import re
from dataclasses import dataclass
from typing import Any

from pcdask._errors import PcdaskError, import_extra


@dataclass(frozen=True)
class Queue:
    class_prefix: str
    submit: str
    after_failure: str  # flags that hold a job until job {} has ended without success
    no_output: str  # the directive that discards the queue's own log
    ask: str  # followed by a job's id
    ended: str  # matches the answer if that job is over
    job_id: str = r"(\d+)"


QUEUES = {
    "slurm": Queue(
        class_prefix="SLURM",
        submit="sbatch",
        after_failure="--dependency=afternotok:{} --kill-on-invalid-dep=yes",
        no_output="-o /dev/null",
        ask="squeue -h -t all -o %T -j",
        ended=r"(?m)^(COMPLETED|CANCELLED|TIMEOUT|DEADLINE|OUT_OF_MEMORY|\w*FAIL)|Invalid job id",
        job_id=r"job (\d+)",
    ),
    "pbs": Queue(
        class_prefix="PBS",
        submit="qsub",
        after_failure="-W depend=afternotok:{}",
        no_output="-j oe -o /dev/null",
        ask="qstat",
        ended="Unknown Job Id|Job has finished",
        job_id=r"(\d+\S*)",
    ),
    "lsf": Queue(
        class_prefix="LSF",
        submit="bsub",
        after_failure="-w exit({}) -ti",
        no_output="-o /dev/null",
        ask="bjobs",
        ended=r"is not found|\s(DONE|EXIT)\s",
    ),
    "sge": Queue(
        class_prefix="SGE",
        submit="qsub",
        # SGE cannot ask how a job ended, but a finished run repeated does nothing.
        after_failure="-hold_jid {}",
        no_output="-o /dev/null",
        ask="qstat -j",
        ended="do not exist",
    ),
}


def queue_class(kind: str, suffix: str) -> Any:
    module = import_extra(f"dask_jobqueue.{kind}", "cluster", "A batch queue")
    return getattr(module, QUEUES[kind].class_prefix + suffix)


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
