"""Choose where to run, from flags or a cluster file."""

import inspect
import os
import shutil
import sys
from typing import TYPE_CHECKING, Any

from pcdask._cluster.base import MEMORY, Cluster, Threads
from pcdask._cluster.queues import QUEUES, queue_class
from pcdask._errors import PcdaskError, flag
from pcdask._files.location import Location, PathLike
from pcdask._files.outputs import CommandFiles, OutputFile
from pcdask._files.yamlfile import mapping, read_yaml
from pcdask._parameters import FLAG, POSITIVE, TEXT, Kind, integer
from pcdask._report import Reporter

if TYPE_CHECKING:
    from pcdask._cluster.jobqueue import BatchQueue

_COUNT = integer(1, 100_000)
_LOCAL = {
    "n_workers": _COUNT,
    "threads_per_worker": _COUNT,
    "memory_limit": MEMORY,
    "dashboard_address": TEXT,
    "local_directory": TEXT,
}
_EXISTING = dict.fromkeys(
    ("address", "scheduler_file", "tls_ca_file", "tls_client_cert", "tls_client_key"), TEXT
) | {"timeout": POSITIVE}
_GATEWAY = dict.fromkeys(("address", "proxy_address", "public_address", "auth", "name"), TEXT) | {
    "workers": _COUNT,
    "options": Kind("the server's own options, by name", dict),
}
_KINDS = ("local", "jobqueue", "scheduler", "gateway")
_GPUS = {"count": _COUNT, "memory": MEMORY}
_ADAPT = {"minimum_jobs": integer(0, 100_000), "maximum_jobs": _COUNT}
_LISTS = ("job_extra_directives", "job_script_prologue", "job_directives_skip", "worker_extra_args")
# Of a site's jobqueue.yaml, pcdask reads these, and dask-jobqueue the rest.
_FROM_SITE = (
    *_LISTS,
    *("cores", "memory", "processes", "resource_spec", "interface", "python"),
    *("local_directory", "log_directory", "shared_temp_directory", "scheduler_options"),
)
_FORMER_KEYS = {
    "env_extra": "job_script_prologue",
    "job_extra": "job_extra_directives",
    "header_skip": "job_directives_skip",
    "extra": "worker_extra_args",
}
_NOT_FOR_USERS = {
    "self",
    "scheduler",
    "name",
    "config_name",
    "extra",
    "job_extra",
    "env_extra",
    "header_skip",
    "base_class_kwargs",
}


def choose_cluster(
    reporter: Reporter,
    files: CommandFiles,
    workers: int | None = None,
    memory_limit: str | int | None = None,
    cluster: PathLike | None = None,
    scheduler: str | None = None,
    report: PathLike | None = None,
    threads_will_do: bool = False,
) -> Cluster:
    """What was asked for; else the caller's Client; else threads or a local cluster."""
    sizes = {"n_workers": (workers, "workers"), "memory_limit": (memory_limit, "memory_limit")}
    local = {
        key: _LOCAL[key].read(flag(name), value)
        for key, (value, name) in sizes.items()
        if value is not None
    }
    if sum(map(bool, (local, cluster, scheduler))) > 1:
        raise PcdaskError(
            f"Give only one of {flag('cluster')}, {flag('scheduler')}, or {flag('workers')} and "
            f"{flag('memory_limit')}."
        )
    files.reads_settings([scheduler] if scheduler and os.path.isfile(scheduler) else [])
    client = None if local or cluster or scheduler else _current_client()
    if threads_will_do and not (local or cluster or scheduler or report or client):
        return Threads()

    from pcdask._cluster import distributed

    files.reads_settings([cluster] if cluster else [])
    saved = files.output(report) if report else None
    if cluster:
        place = read_cluster_file(cluster, reporter, saved)
        files.reads_settings(place.files)
        return place
    if scheduler:
        key = (
            "scheduler_file"
            if scheduler.endswith(".json") or os.path.isfile(scheduler)
            else "address"
        )
        return distributed.Existing({key: scheduler}, reporter, saved)
    if client:
        return distributed.CallersClient(client, reporter, saved)
    if not local and _has_other_nodes():
        from pcdask._cluster.allocation import Allocation, job_here

        return Allocation(_site_job("slurm") | job_here(), 1, {}, reporter, saved)
    return distributed.Local(local, reporter, saved)


def _has_other_nodes() -> bool:
    """Whether this is the one command of a SLURM job, which has more than this machine."""
    environment = os.environ
    is_one_of_many = environment.get("SLURM_STEP_NUM_TASKS", "1") != "1"
    if "SLURM_JOB_CPUS_PER_NODE" not in environment or is_one_of_many or not shutil.which("srun"):
        return False
    is_on_login_node = "SLURMD_NODENAME" not in environment  # in the shell of salloc
    return is_on_login_node or environment.get("SLURM_JOB_NUM_NODES", "1") != "1"


def _current_client() -> Any:
    try:
        return sys.modules["distributed"].default_client()
    except (KeyError, ValueError):
        return None


def _section(label: str, value: Any, keys: Any) -> dict[str, Any]:
    """A section's set values. dask-jobqueue writes its keys with hyphens or underscores."""
    given = {
        key.replace("-", "_"): item
        for key, item in mapping(label, {} if value is None else value).items()
    }
    given = {key: item for key, item in mapping(label, given, keys).items() if item is not None}
    if isinstance(keys, dict):
        return {key: keys[key].read(f"{label}.{key}", item) for key, item in given.items()}
    return given


def read_cluster_file(
    path: PathLike, reporter: Reporter, report: OutputFile | None = None
) -> Cluster:
    location = Location.of(path)
    return cluster_from(read_yaml(location), location, reporter, report)


def cluster_from(
    document: dict[str, Any],
    location: Location,
    reporter: Reporter,
    report: OutputFile | None = None,
) -> Cluster:
    from pcdask._cluster import distributed

    mapping(str(location), document, (*_KINDS, "adapt", "allocation", "driver", "gpus"))
    kinds = [key for key in _KINDS if key in document]
    if len(kinds) != 1 or (kinds != ["jobqueue"] and len(document) > 1):
        raise PcdaskError(
            f"{location} must have one of local, scheduler, gateway or jobqueue; adapt, "
            "allocation, driver and gpus go with jobqueue."
        )
    if kinds == ["local"]:
        return distributed.Local(_section("local", document["local"], _LOCAL), reporter, report)
    if kinds == ["jobqueue"]:
        gpus = _section("gpus", document.get("gpus"), _GPUS)
        if gpus and gpus.keys() != _GPUS.keys():
            raise PcdaskError("gpus needs count and memory: how many a job has, and how large.")
        queue = _batch_queue(document, gpus.get("count"), reporter, report)
        queue.gpu_memory = gpus.get("memory", 0)
        return queue
    if kinds == ["gateway"]:
        from pcdask._cluster.gateway import Gateway

        return Gateway(_section("gateway", document["gateway"], _GATEWAY), reporter, report)
    options = _section("scheduler", document["scheduler"], _EXISTING)
    if ("address" in options) == ("scheduler_file" in options):
        raise PcdaskError(f"{location}: scheduler needs either address or scheduler_file.")
    paths = {
        key: os.path.expanduser(value)
        for key, value in options.items()
        if key not in ("address", "timeout")
    }
    return distributed.Existing(options | paths, reporter, report)


def _batch_queue(
    document: dict[str, Any], gpus: int | None, reporter: Reporter, report: OutputFile | None
) -> "BatchQueue":
    from pcdask._cluster.jobqueue import CLUSTER_KEYS, BatchQueue

    queues = mapping("jobqueue", document["jobqueue"], QUEUES)
    if len(queues) != 1:
        raise PcdaskError(f"jobqueue must have one of {', '.join(QUEUES)}.")
    ((kind, section),) = queues.items()
    classes = queue_class(kind, "Job").__mro__[:2]
    keys = sorted(
        {name for cls in classes for name in inspect.signature(cls.__init__).parameters}
        - _NOT_FOR_USERS
    )
    label = f"jobqueue.{kind}"
    job = _checked_job(label, _section(label, section, {*keys, *CLUSTER_KEYS, "name"}))
    job = _site_job(kind) | job | ({"processes": gpus} if gpus else {})
    if missing := [key for key in ("cores", "memory", "walltime") if key not in job]:
        raise PcdaskError(f"{label} needs {' and '.join(missing)}, for one worker job.")
    if job.get("processes", 1) > job["cores"]:
        raise PcdaskError(f"{label}.processes must not exceed cores.")
    adapt = _section("adapt", document.get("adapt"), _ADAPT)
    if adapt.get("minimum_jobs", 0) > adapt.get("maximum_jobs", 4):
        raise PcdaskError("adapt.minimum_jobs must not exceed maximum_jobs, which is 4 unless set.")
    driver = _checked_job(
        "driver", _section("driver", document.get("driver"), {*keys, "attempts", "name"})
    )
    if "allocation" not in document:
        return BatchQueue(kind, job, adapt, driver, reporter, report)
    from pcdask._cluster.allocation import Allocation

    nodes = _section("allocation", document["allocation"], {"nodes": _COUNT}).get("nodes")
    if kind != "slurm" or not nodes or adapt or driver.keys() - {"attempts", "job_name"}:
        raise PcdaskError(
            "allocation needs nodes, and is for SLURM. The slurm section then describes each node, "
            "so leave out adapt, and all of driver but attempts and name."
        )
    return Allocation(job, nodes, driver, reporter, report)


def _site_job(kind: str) -> dict[str, Any]:
    """What Dask's own settings say of a worker job. A cluster file's keys take their place."""
    import dask

    queue_class(kind, "Job")  # which loads those settings
    job = {}
    for name, value in dask.config.get(f"jobqueue.{kind}").items():
        key = name.replace("-", "_")
        if value and (key := _FORMER_KEYS.get(key, key)) in _FROM_SITE:
            is_lines = key in _LISTS and isinstance(value, list)
            job[key] = "\n".join(map(str, value)).splitlines() if is_lines else value
    job = _checked_job(f"In Dask's settings, jobqueue.{kind}", job)
    job.get("scheduler_options", {}).pop("dashboard_address", None)  # only a user may open it
    return job


def _checked_job(label: str, job: dict[str, Any]) -> dict[str, Any]:
    """Values end up in a job script, where a line break would start a command."""
    one_line = Kind("one line of text", str).where(
        "one line of text", lambda text: text.isprintable()
    )
    word = one_line.where(
        "one word of letters, digits and . , : @ / + = - _",
        lambda text: all(c.isalnum() or c in ".,:@/+=-_" for c in text),
    )
    if "name" in job:  # the YAML spelling of job_name
        job["job_name"] = job.pop("name")
    for key, value in job.items():
        name = f"{label}.{key}"
        if key in ("cores", "processes", "attempts", "job_cpu", "ncpus"):
            job[key] = _COUNT.read(name, value)
        elif key == "memory":
            job[key] = f"{MEMORY.read(name, value)}B"
        elif key in ("security", "nanny", "use_stdin"):
            job[key] = FLAG.read(name, value)
        elif key == "scheduler_options":
            job[key] = _section(name, value, None)
        elif key in _LISTS:
            job[key] = [
                one_line.read(name, item)
                for item in (value if isinstance(value, list) else [value])
            ]
        elif key in ("log_directory", "shared_temp_directory", "python"):
            job[key] = os.path.expanduser(one_line.read(name, value))
        elif key in ("local_directory", "shebang", "resource_spec"):
            job[key] = one_line.read(name, value)
        elif not isinstance(value, int):
            job[key] = word.read(name, value)
    return job
