"""The cores and memory that a job asks for, where dask-jobqueue leaves that to the user."""

import math
import re
from functools import cache
from typing import Any

from pcdask._cluster.base import MEMORY
from pcdask._cluster.queues import call

Options = dict[str, Any]
# A limit on virtual memory comes last, since Python reserves far more of it than it uses.
_SGE_MEMORY = ("m_mem_free", "mem_free", "virtual_free", "h_rss", "h_vmem")
_CORES = re.compile(r"\b(ppn|ncpus|mpiprocs|ompthreads)=\d+")
_AMOUNT = re.compile(
    r"\b(\w*mem\w*|virtual_free|[hs]_rss|[hs]_data|vf|mf)=([\d.]+)([kmgt]?)b?", re.I
)
_PARALLEL = re.compile(r"(-pe\s+\S+\s+)\S+")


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
