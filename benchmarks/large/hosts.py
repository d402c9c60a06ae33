"""Sixteen real workers on four hosts, of which some are killed and one is cut off for a while.

The hosts are network namespaces on a bridge that leads nowhere else, so this needs root.
"""

import contextlib
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import psutil
import yaml
from distributed import Client
from distributed.security import Security

from benchmarks.common import F3_SHAPE, MAIN, PCDASK, Bench, process, table

_HOSTS = range(1, 5)
_WORKERS = 4  # on each
_SCHEDULER = "10.9.0.100"
_ADDRESS = f"tls://{_SCHEDULER}:8786"
_SILENCE_SECONDS = 45  # after which the scheduler gives a worker up
_DASK = (sys.executable, "-m", "dask")


def _ip(words: str, *before: str) -> None:
    process(*before, "ip", *words.split())


@contextlib.contextmanager
def _started(*command: object) -> Iterator[psutil.Popen]:
    quiet = subprocess.DEVNULL
    started = psutil.Popen(list(map(str, command)), stdout=quiet, stderr=quiet)
    try:
        yield started
    finally:
        with contextlib.suppress(psutil.NoSuchProcess):
            for each in (started, *started.children(recursive=True)):
                each.kill()


def _new_host(stack: contextlib.ExitStack, number: int) -> tuple[str, ...]:
    """Gives the words that run a command on it."""
    holder = stack.enter_context(_started("unshare", "--net", "sleep", "infinity"))
    while holder.name() != "sleep":
        time.sleep(0.01)
    there = ("nsenter", f"--net=/proc/{holder.pid}/ns/net")
    _ip(f"link add host{number} type veth peer name eth0 netns {holder.pid}")
    _ip(f"link set host{number} master bridge0 up")
    for words in (f"addr add 10.9.0.{number}/24 dev eth0", "link set eth0 up", "link set lo up"):
        _ip(words, *there)
    return there


def _keys(folder: Path) -> dict[str, str]:
    made = Security.temporary()
    files = {"ca_file": made.tls_ca_file, "cert": made.tls_client_cert, "key": made.tls_client_key}
    for name, text in files.items():
        (folder / name).touch(0o600)
        (folder / name).write_text(text)
    return {name: str(folder / name) for name in files}


def _shards(store: Path) -> dict[Path, bytes]:
    files = (file for file in store.glob("[!_]*/c/**/*") if file.is_file())
    return {file.relative_to(store): file.read_bytes() for file in files}


def _disturb(client: Client, run: psutil.Popen) -> list[list[str]]:
    """Gives what was done, and the workers that there were afterwards."""

    def until(condition: Callable[[], object]) -> None:
        while not condition():
            assert run.poll() is None, "the run ended too soon"
            time.sleep(0.5)

    def busy(host: int) -> list[str]:
        held = client.processing().items()
        return [worker for worker, tasks in held if tasks and f"10.9.0.{host}:" in worker]

    def count() -> int:
        return len(client.nthreads())

    until(lambda: any("coherence" in str(tasks) for tasks in client.processing().values()))
    until(lambda: busy(1) and busy(2) and busy(4))
    for pid in client.run(os.getpid, workers=[*busy(1)[:2], busy(2)[0]]).values():
        psutil.Process(pid).kill()
    _ip("link set host4 down")
    until(lambda: not any("10.9.0.4:" in worker for worker in client.nthreads()))
    rows = [["Workers once three were killed, and a host was given up", str(count())]]
    _ip("link set host4 up")
    until(lambda: busy(4))
    return [*rows, ["Workers when that host was at work again", str(count())]]


def _inside(source: Path, folder: Path) -> None:
    """In a namespace of its own, which is the scheduler's and the driver's host."""
    _ip("link add bridge0 type bridge")
    for words in (f"addr add {_SCHEDULER}/24 dev bridge0", "link set bridge0 up", "link set lo up"):
        _ip(words)
    os.environ["DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL"] = f"{_SILENCE_SECONDS}s"
    os.environ["DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES"] = "10"
    keys = _keys(folder)
    flags = [f"--tls-{name.replace('_', '-')}={path}" for name, path in keys.items()]
    tls = {"tls_ca_file": keys["ca_file"], "tls_client_cert": keys["cert"]}
    tls["tls_client_key"] = keys["key"]
    (file := folder / "c.yaml").write_text(
        yaml.safe_dump({"scheduler": {"address": _ADDRESS} | tls})
    )
    job = ("-a", MAIN, "--cluster", file, "-q")
    # A node's own service would start its workers again, as this loop does.
    again = ("sh", "-c", 'while :; do "$@"; sleep 1; done', "sh")
    worker = (*_DASK, "worker", _ADDRESS, *flags, "--nthreads=1", "--memory-limit=1GB")
    with contextlib.ExitStack() as stack:
        stack.enter_context(_started(*_DASK, "scheduler", f"--host={_ADDRESS}", *flags))
        for number in _HOSTS:
            there = _new_host(stack, number)
            for _ in range(_WORKERS):
                stack.enter_context(_started(*there, *again, *worker, "--interface=eth0"))
        security = Security(require_encryption=True, **tls)
        client = stack.enter_context(Client(_ADDRESS, security=security, timeout=200))
        client.wait_for_workers(_WORKERS * len(_HOSTS))
        process(*PCDASK, "run", source, calm := folder / "calm.zarr", *job)
        run = stack.enter_context(
            _started(*PCDASK, "run", source, rough := folder / "b.zarr", *job)
        )
        rows = _disturb(client, run)
        rows.append(["The run's exit status", str(run.wait())])
    process(*PCDASK, "verify", rough)
    found = _shards(rough)
    same = sum(found.get(name) == data for name, data in _shards(calm).items())
    rows.append(["Shards with the bytes of an undisturbed run", f"{same} of {len(found)}"])
    table(["Sixteen workers on four hosts, with TLS", ""], rows)


def measure(bench: Bench) -> None:
    if sys.platform != "linux" or os.geteuid():
        print("The hosts benchmark needs root on Linux.")
        return
    source = bench.segy((2 * F3_SHAPE[0], *F3_SHAPE[1:]))
    print(process("unshare", "--net", sys.executable, "-m", __name__, source, bench.folder))


if __name__ == "__main__":
    _inside(*map(Path, sys.argv[1:]))
