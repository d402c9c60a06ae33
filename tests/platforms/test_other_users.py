"""A second user of this machine, whom the test makes, calls the servers that the test starts."""

import os
import shutil
import socket
import subprocess
import sys
import urllib.request
import uuid
from urllib.parse import urlsplit

import pytest
from distributed import Client, Security
from support import call

import pcdask
from pcdask._cluster.distributed import Local
from pcdask._files import own_user
from pcdask._report import Reporter

# Sends its input to a port on loopback, and prints how the answer starts.
ASK = 'exec 3<>"/dev/tcp/127.0.0.1/$0" && cat >&3 && timeout 5 head -c 12 <&3'


@pytest.fixture(scope="module")
def ask():
    if sys.platform != "linux" or os.geteuid() or not shutil.which("useradd"):
        pytest.skip("only root on Linux can make a user")
    name = f"pcdask-{uuid.uuid4().hex[:8]}"
    call("useradd", "--no-create-home", name)

    def answer(address, user=name):
        parts = urlsplit(address)
        request = f"GET {parts.path or '/'} HTTP/1.1\r\nHost: {parts.netloc}\r\n\r\n".encode()
        command = ["bash", "-c", ASK, str(parts.port)]
        return subprocess.run(
            command, input=request, user=user, cwd="/", capture_output=True
        ).stdout

    yield answer
    call("userdel", name)


@pytest.mark.slow
@pytest.mark.windows
def test_the_viewer(ask, store, monkeypatch):
    with pcdask.view(store) as viewer:
        assert ask(viewer.url) == b"HTTP/1.1 403"
        assert ask(viewer.url + "ws") == b"HTTP/1.1 403"
        assert ask(viewer.url, user=None) == b"HTTP/1.1 200"
    monkeypatch.setenv(own_user.SWITCH, "1")
    with pcdask.view(store) as viewer:
        assert ask(viewer.url) == b"HTTP/1.1 200"


@pytest.mark.slow
@pytest.mark.windows
def test_the_owner_needs_only_the_plain_address(store):
    with pcdask.view(store) as viewer:
        assert urllib.request.urlopen(viewer.url).status == 200


@pytest.mark.slow
def test_the_scheduler_and_the_workers(ask):
    with Local({"n_workers": 1, "dashboard_address": "127.0.0.1:0"}, Reporter(True), None) as local:
        client = local.client
        ((address, worker),) = client.scheduler_info()["workers"].items()
        pages = [
            client.dashboard_link,
            f"http://127.0.0.1:{worker['services']['dashboard']}/health",
        ]
        assert [ask(page) for page in pages] == [b"HTTP/1.1 403"] * 2
        assert [ask(page, user=None) for page in pages] == [b"HTTP/1.1 200"] * 2
        for each in (client.scheduler.address, address, worker["nanny"]):
            # Dask greets whoever it lets in. TLS says at most that the handshake failed.
            assert ask(each)[:1] in (b"", b"\x15")
        for scheme, keys in (("tcp", None), ("tls", Security.temporary())):
            with pytest.raises(OSError):
                Client(scheme + client.scheduler.address[3:], security=keys, timeout=1)


@pytest.mark.posix
def test_owners_are_found_without_linuxs_list(monkeypatch):
    monkeypatch.setattr(own_user, "_TABLES", ())
    with socket.create_server(("127.0.0.1", 0)) as server:
        with socket.create_connection(server.getsockname()):
            accepted, _ = server.accept()
            assert own_user.is_own(accepted)
        with accepted:
            assert not own_user.is_own(accepted)  # no one has the other end now
