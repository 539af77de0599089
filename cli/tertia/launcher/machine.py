"""What a system needs from the machine that it runs on."""

import os
import resource
import socket
from contextlib import suppress
from urllib.parse import urlsplit

from tertia.exits import RunError
from tertia_shared.core.errors import InputError
from tertia_shared.protocol.subjects import Role
from tertia_shared.transport.loopback import LOOPBACK

NATS_PORT = 4222


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def require_broker(urls: list[str]) -> None:
    """The services would wait for ever for a broker whose address is mistyped."""
    addresses = [(parts.hostname, parts.port or NATS_PORT) for parts in map(urlsplit, urls)]
    for address in addresses:
        with suppress(OSError), socket.create_connection(address, timeout=5):
            return
    where = ", ".join(f"{host}:{port}" for host, port in addresses)
    raise RunError(f"TERTIA_NATS_URL: no broker answers at {where}; unset it to have one started")


def listen(role: Role, port: int) -> socket.socket:
    """The launcher holds the socket, so that no other process can take the port, even during a restart."""
    try:
        return socket.create_server((LOOPBACK, port), backlog=512)
    except OSError as error:
        raise InputError(f"--{role}-port: cannot use port {port}: {os.strerror(error.errno or 0)}") from None


def allow_open_files(wanted: int) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted += 1024
    if soft != resource.RLIM_INFINITY and soft < wanted:
        limit = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
        resource.setrlimit(resource.RLIMIT_NOFILE, (limit, hard))
