"""A private SLURM of two nodes and a private Grid Engine, which listen on loopback alone."""

import contextlib
import getpass
import os
import re
import shutil
import socket
import subprocess
from pathlib import Path

import pytest
import yaml
from support import call, wait_for

HOST = socket.gethostname().split(".")[0]
ON_LOOPBACK = {
    "scheduler-options": {"host": "127.0.0.1"},
    "worker-extra-args": ["--host", "127.0.0.1"],
}


def ask(*arguments):
    return subprocess.run(arguments, capture_output=True, text=True).stdout


def write_cluster(path, kind, jobs=2, driver=None, least=0, **changes):
    job = {"cores": 1, "memory": "1GB", "walltime": "00:10:00"} | ON_LOOPBACK | changes
    driver = {"cores": 1, "memory": "2GB"} | (driver or {})
    adapt = {"minimum_jobs": least, "maximum_jobs": jobs}
    document = {"jobqueue": {kind: job}, "adapt": adapt, "driver": driver}
    path.write_text(yaml.safe_dump(document))


def _free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def _need(*programs):
    if not all(map(shutil.which, programs)) or os.geteuid():
        pytest.skip(f"needs root and {programs[0]}, which .ci/run installs")


@contextlib.contextmanager
def _daemons(folder):
    """Gives a function that starts one, and a MonkeyPatch for the environment."""
    with contextlib.ExitStack() as stack:
        log = stack.enter_context(open(folder / "log", "w"))

        def start(*command, stop="terminate"):
            process = stack.enter_context(subprocess.Popen(command, stdout=log, stderr=log))
            stack.callback(getattr(process, stop))
            return process

        yield start, stack.enter_context(pytest.MonkeyPatch.context())


@contextlib.contextmanager
def slurm(folder):
    _need("slurmctld", "slurmd", "sbatch", "munged")
    (folder / "key").write_bytes(os.urandom(64))
    (folder / "key").chmod(0o600)
    node = f"NodeHostname={HOST} NodeAddr=127.0.0.1 CPUs=2 RealMemory=6000"
    (folder / "slurm.conf").write_text(f"""
        ClusterName=test
        SlurmctldHost={HOST}(127.0.0.1)
        SlurmctldPort={_free_port()}
        CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
        SlurmUser={getpass.getuser()}
        AuthInfo=socket={folder}/munge
        ProctrackType=proctrack/linuxproc
        TaskPlugin=task/none
        MpiDefault=none
        SelectType=select/cons_tres
        SelectTypeParameters=CR_CPU_Memory
        SlurmdParameters=config_overrides
        SchedulerParameters=batch_sched_delay=0,sched_interval=1
        KillWait=10
        StateSaveLocation={folder}/state
        SlurmdSpoolDir={folder}/spool-%n
        SlurmctldPidFile={folder}/ctld.pid
        SlurmdPidFile={folder}/%n.pid
        NodeName=one Port={_free_port()} {node}
        NodeName=two Port={_free_port()} {node}
        PartitionName=main Nodes=one,two Default=YES State=UP
        PartitionName=late Nodes=one,two State=DOWN
        PartitionName=short Nodes=one,two MaxTime=1 State=UP
    """)
    names = {"socket": "munge", "key-file": "key", "pid-file": "m.pid", "seed-file": "seed"}
    with _daemons(folder) as (start, patch):
        patch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
        start("munged", "-F", "--force", *(f"--{k}={folder}/{v}" for k, v in names.items()))
        wait_for((folder / "munge").exists, 20)
        start("slurmctld", "-D")
        for name in ("one", "two"):
            start("slurmd", "-D", "-N", name)
        wait_for(lambda: ask("sinfo", "-h", "-p", "main", "-o", "%D %T") == "2 idle\n", 60, 0.5)
        yield
        ask("scancel", "--me")
        wait_for(lambda: not ask("squeue", "-h"), 60, 0.5)


# As SLURM's own commands take --clusters, which they do only with an accounting database.
_REDIRECT = """#!/bin/bash
script=$([ {name} = sbatch ] && cat)
words=()
for word; do [ "$word" = --clusters=b ] || words+=("$word"); done
set -o pipefail
if [[ "$* $script" = *--clusters=b* ]]; then
    export SLURM_CONF={settings}
    grep -v '^#SBATCH --clusters' <<< "$script" | {real} "${{words[@]}}" |
        sed 's/^Submitted.*/& on cluster b/'
    exit ${{PIPESTATUS[1]}}
fi
exec {real} "$@" <<< "$script"
"""


@contextlib.contextmanager
def second_slurm(folder):
    """Another real one beside the default, which `--clusters=b` reaches."""
    default = os.environ["SLURM_CONF"]
    with slurm(folder), pytest.MonkeyPatch.context() as patch:
        (folder / "commands").mkdir()
        for name in ("sbatch", "squeue", "scancel"):
            text = _REDIRECT.format(
                name=name, real=shutil.which(name), settings=folder / "slurm.conf"
            )
            (folder / "commands" / name).write_text(text)
            (folder / "commands" / name).chmod(0o755)
        patch.setenv("PATH", f"{folder}/commands:{os.environ['PATH']}")
        patch.setenv("SLURM_CONF", default)
        yield


def _edited(text, **values):
    for key, value in values.items():
        text, count = re.subn(rf"(?m)^{key}\s.*$", f"{key} {value}", text)
        assert count == 1, key
    return text


@contextlib.contextmanager
def grid_engine(folder):
    """As Debian installs it, with one queue. It cannot be told which address to listen on, so it
    runs in a network namespace that has only loopback, and its commands are sent in after it."""
    _need("sge_qmaster", "sge_execd", "qsub", "unshare", "nsenter", "ip")
    if subprocess.run(["unshare", "--net", "true"], capture_output=True).returncode:
        pytest.skip("needs a network namespace")
    share, tools = Path("/usr/share/gridengine"), Path("/usr/lib/gridengine")
    for name in ("default/common", "spooldb", "qmaster", "execd", "commands"):
        (folder / name).mkdir(parents=True)
    for name in ("bin", "lib", "util", "utilbin"):
        (folder / name).symlink_to(f"/var/lib/gridengine/{name}")
    common = folder / "default/common"
    bootstrap = _edited(
        (share / "default-bootstrap").read_text(),
        admin_user="none", ignore_fqdn="true",
        spooling_params=folder / "spooldb", qmaster_spool_dir=folder / "qmaster",
    )  # fmt: skip
    (common / "bootstrap").write_text(bootstrap)
    (common / "act_qmaster").write_text(f"{HOST}\n")
    (common / "host_aliases").write_text(f"{HOST} localhost\n")
    settings = _edited(
        (share / "default-configuration").read_text(),
        execd_spool_dir=folder / "execd", min_uid=0, min_gid=0, load_report_time="00:00:02",
        administrator_mail="none", mailer="/bin/true", login_shells="none",
    )  # fmt: skip
    (folder / "settings").write_text(settings)

    def configure(flag, text):
        (folder / "object").write_text(text)
        call("qconf", flag, folder / "object")

    with _daemons(folder) as (start, patch):
        for name, value in {"ROOT": folder, "CELL": "default", "ND": 1}.items():
            patch.setenv(f"SGE_{name}", str(value))
        patch.setenv("SGE_QMASTER_PORT", "6444")
        patch.setenv("SGE_EXECD_PORT", "6445")
        call(tools / "spoolinit", "berkeleydb", "libspoolb", folder / "spooldb", "init")
        call(tools / "spooldefaults", "configuration", folder / "settings")
        call(tools / "spooldefaults", "complexes", share / "util/resources/centry")
        call(tools / "spooldefaults", "usersets", share / "util/resources/usersets")
        call(tools / "spooldefaults", "managers", "root")
        inside = ["sh", "-c", "ip link set lo up && exec sge_qmaster"]
        master = start("unshare", "--net", *inside, stop="kill")
        own = os.readlink("/proc/self/ns/net")
        wait_for(lambda: os.readlink(f"/proc/{master.pid}/ns/net") != own)
        enter = f"{shutil.which('nsenter')} --net=/proc/{master.pid}/ns/net"
        for name in ("qsub", "qstat", "qdel", "qconf"):
            script = folder / "commands" / name
            script.write_text(f'#!/bin/sh\nexec {enter} {shutil.which(name)} "$@"\n')
            script.chmod(0o755)
        patch.setenv("PATH", f"{folder}/commands:{os.environ['PATH']}")
        wait_for(lambda: HOST in ask("qconf", "-sh"), 60, 0.5)
        call("qconf", "-as", HOST)
        configure("-Msconf", _edited(ask("qconf", "-ssconf"), schedule_interval="0:0:1"))
        start(*enter.split(), "sge_execd", stop="kill")
        wait_for(lambda: HOST in ask("qconf", "-sel"), 60, 0.5)
        queue = {"qname": "all.q", "hostlist": HOST, "slots": 4, "load_thresholds": "NONE"}
        configure("-Aq", _edited(ask("qconf", "-sq"), pe_list="NONE", **queue))
        wait_for(lambda: re.search(r"(?m)^all\.q.*-\w+\s*$", ask("qstat", "-f")), 60, 0.5)
        yield
        ask("qdel", "-u", "root")
        wait_for(lambda: not ask("qstat"), 90, 0.5)
