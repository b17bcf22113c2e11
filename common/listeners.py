"""Sockets for servers. They are bound here and listen only once a server takes them."""

import errno
import os
import socket
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bassline.common.address import Address
from bassline.common.errors import BusyError, DeniedError, ExistsError, InvalidError, trying_to

# sun_path, less its terminator.
MAX_SOCKET_PATH = 107


def require_loopback(address: Address, cure: str) -> None:
    if not address.is_loopback():
        raise DeniedError(f"anyone who can reach {address} could use it; {cure}, or add --insecure")


@contextmanager
def bound_tcp(address: Address) -> Iterator[socket.socket]:
    with trying_to(f"listen on {address}"):
        family, *_, where = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)[0]
        listener = socket.socket(family, socket.SOCK_STREAM, socket.IPPROTO_TCP)
    with listener:
        with trying_to(f"listen on {address}"):
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            listener.bind(where)
        yield listener


@contextmanager
def bound_unix(path: Path) -> Iterator[socket.socket]:
    """A socket that only its owner can use. It replaces a dead one, and is removed at the end."""
    if len(bytes(path)) > MAX_SOCKET_PATH:
        raise InvalidError(f"{path} is too long for a socket; use at most {MAX_SOCKET_PATH} bytes")
    with socket.socket(socket.AF_UNIX) as listener:
        with trying_to(f"listen on {path}"):
            _remove_if_dead(path)
            os.fchmod(listener.fileno(), 0o600)  # before it has a name, so there is no gap
            listener.bind(bytes(path))
            ours = path.lstat()
        try:
            yield listener
        finally:
            with suppress(OSError):
                if os.path.samestat(path.lstat(), ours):
                    path.unlink()


def _remove_if_dead(path: Path) -> None:
    try:
        mode = path.lstat().st_mode
    except FileNotFoundError:
        return
    if not stat.S_ISSOCK(mode):
        raise ExistsError(f"{path} exists and is not a socket; choose another path")
    # A probe of the wrong type also finds a server that is bound but does not listen yet.
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as probe:
        error = probe.connect_ex(bytes(path))
    if error == errno.ECONNREFUSED:
        path.unlink()
        return
    if error not in (0, errno.EPROTOTYPE):
        raise OSError(error, os.strerror(error))
    raise BusyError(f"another server is listening on {path}; stop it or choose another path")
