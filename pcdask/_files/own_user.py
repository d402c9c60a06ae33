"""Keep a page on loopback from the machine's other users.

The system knows who owns the other end of a local connection, so the address needs no password.
The far end of an SSH tunnel belongs to the user who logged in.
"""

import contextlib
import ipaddress
import os
import sys
from collections.abc import Iterator
from typing import Any

import psutil

SWITCH = "PCDASK_ALL_USERS"
_TABLES = ("/proc/net/tcp", "/proc/net/tcp6")
_ROOT = 0  # can read everything anyway, and relays Windows' browsers into WSL
_REFUSAL = (
    "HTTP/1.1 403 Forbidden\r\nContent-Type: text/plain\r\nConnection: close\r\n\r\n"
    f"This page is only for the user who started it. They can share it by setting {SWITCH}=1.\n"
).encode()
_MOST_HEADER_BYTES = 1 << 16

End = tuple[ipaddress.IPv4Address | ipaddress.IPv6Address, int]


def _end(host: str | bytes, port: int) -> End:
    address = ipaddress.ip_address(host)
    return getattr(address, "ipv4_mapped", None) or address, port


def _listed_end(text: str) -> End:
    """Linux lists an address as hexadecimal words, in the processor's byte order."""
    host, port = text.split(":")
    words = (int(host[start : start + 8], 16) for start in range(0, len(host), 8))
    return _end(b"".join(word.to_bytes(4, sys.byteorder) for word in words), int(port, 16))


def _owners_on_linux(caller: End, server: End) -> Iterator[int]:
    port = f":{caller[1]:04X} "
    for table in filter(os.path.exists, _TABLES):
        with open(table, encoding="ascii") as file:
            rows = [line.split() for line in file if port in line]
        for _, own, other, _, _, _, _, user, _, inode, *_ in rows:
            # A socket that has been closed has no inode, and is listed as root's.
            if (_listed_end(own), _listed_end(other)) == (caller, server) and inode != "0":
                yield int(user)


def _is_of_own_process(caller: End, server: End) -> bool:
    def joins(link: Any) -> bool:
        return bool(link.raddr) and (_end(*link.laddr), _end(*link.raddr)) == (caller, server)

    me = psutil.Process().username()
    with contextlib.suppress(psutil.Error):  # macOS gives the whole list only to root
        pids = (link.pid for link in psutil.net_connections("tcp") if link.pid and joins(link))
        return any(psutil.Process(pid).username() == me for pid in pids)
    for process in psutil.process_iter(["username"]):
        with contextlib.suppress(psutil.Error):
            if process.info["username"] == me and any(map(joins, process.net_connections("tcp"))):
                return True
    return False


def is_own(connection: Any) -> bool:
    """Whether the caller on an accepted socket is this user. If that is not known, it is not."""
    try:
        caller = _end(*connection.getpeername()[:2])
        server = _end(*connection.getsockname()[:2])
    except OSError:
        return False
    if sys.platform == "linux":
        # The list may skip a row while it changes, so a caller that is missing is looked for again.
        owners = list(_owners_on_linux(caller, server)) or list(_owners_on_linux(caller, server))
        if owners:
            return owners[0] in (os.getuid(), _ROOT)
    return _is_of_own_process(caller, server)


def refuse_other_users(server: Any) -> None:
    """`server` is Tornado's. What it serves beyond loopback, the user has asked to share."""
    if os.environ.get(SWITCH) == "1":
        return
    serve = server.handle_stream

    async def refuse(stream: Any) -> None:
        with contextlib.suppress(OSError, ValueError), contextlib.closing(stream):
            await stream.read_until(b"\r\n\r\n", _MOST_HEADER_BYTES)
            await stream.write(_REFUSAL)

    def handle_stream(stream: Any, address: Any) -> Any:
        host, _ = _end(*stream.socket.getsockname()[:2])
        if host.is_loopback and not is_own(stream.socket):
            return refuse(stream)
        return serve(stream, address)

    server.handle_stream = handle_stream
