"""The sockets that a daemon listens on: those it binds, and those that systemd keeps for it."""

import os
import socket
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.parse import quote

from bassline.common.address import Address
from bassline.common.errors import BusyError, DeniedError, trying_to
from bassline.common.listeners import UnixListener, bound_tcp, bound_unix

NBD_PORT = 10809
# See sd_listen_fds(3).
_FIRST_INHERITED = 3


def nbd_uri(endpoint: Path | Address, name: str = "", *, tls: bool = False) -> str:
    scheme, export = "nbds" if tls else "nbd", quote(os.fsencode(name), safe="")
    if isinstance(endpoint, Path):
        return f"{scheme}+unix:///{export}?socket={quote(os.fsencode(endpoint.absolute()))}"
    return f"{scheme}://{endpoint}/{export}".removesuffix("/")


class Sockets:
    """An inherited socket takes the place of the one that would be bound to its path.

    It outlives the daemon, so clients that come during a restart wait instead of being refused.
    """

    def __init__(self) -> None:
        self._inherited = {_place(handle.getsockname()): handle for handle in _inherit()}
        self._in_use: set[Path] = set()

    def close(self) -> None:
        for handle in self._inherited.values():
            handle.close()

    @contextmanager
    def bound(self, endpoint: Path | Address) -> Iterator[socket.socket]:
        if isinstance(endpoint, Address):
            with bound_tcp(endpoint) as handle:
                yield handle
            return
        if (place := _place(endpoint)) in self._in_use:
            raise BusyError(f"this daemon already listens on {endpoint}; choose another path")
        inherited = self._inherited.get(place)
        with bound_unix(endpoint) if inherited is None else inherited.dup() as handle:
            self._in_use.add(place)
            try:
                yield handle
            finally:
                self._in_use.remove(place)


def publish(bound: socket.socket) -> None:
    """Lets clients find a socket that now listens. Only our own Unix sockets were hidden."""
    if isinstance(bound, UnixListener):
        bound.publish()


def hand_over(bound: socket.socket, owner: int | None, group: int | None) -> bool:
    """Lets only this user and this group use a socket. Without an owner it is ours.

    An inherited one may still be an earlier disk's. A user may be able to write to the folder, so
    nothing but a socket is touched, and no link is followed. True if it is taken from somebody.
    """
    path = bound.path if isinstance(bound, UnixListener) else Path(bound.getsockname())
    owner, mode = os.geteuid() if owner is None else owner, 0o600 if group is None else 0o660
    with trying_to(f"change the owner of {path}"):
        fd = os.open(path, os.O_PATH | os.O_NOFOLLOW)
        try:
            if not stat.S_ISSOCK((now := os.fstat(fd)).st_mode):
                raise DeniedError(f"something has replaced the socket {path}")
            group = now.st_gid if group is None else group
            if (now.st_uid, now.st_gid, stat.S_IMODE(now.st_mode)) != (owner, group, mode):
                itself = f"/proc/self/fd/{fd}"
                os.chown(itself, os.geteuid(), group)  # only its owner can set the mode
                os.chmod(itself, mode)
                os.chown(itself, owner, -1)
            return bool(
                now.st_uid not in (owner, os.geteuid())
                or (now.st_mode & stat.S_IWGRP and (now.st_gid != group or not mode & stat.S_IWGRP))
                or now.st_mode & stat.S_IWOTH
            )
        except PermissionError:
            raise DeniedError(
                "the daemon may not give a socket away; run it as root, or with CAP_CHOWN"
            ) from None
        finally:
            os.close(fd)


def turn_away(bound: socket.socket) -> None:
    """Hangs up on all who wait at an inherited socket. Rights are checked only on connecting."""
    if bound.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN):
        bound.setblocking(False)
        with trying_to("turn away a socket's earlier clients"), suppress(BlockingIOError):
            while True:
                bound.accept()[0].close()


def _place(path: Path | str) -> Path:
    return Path(os.path.realpath(path))


def _inherit() -> Iterator[socket.socket]:
    """The Unix sockets with a path, among those that were passed to this very process."""
    pid, count = (os.environ.pop(key, "") for key in ("LISTEN_PID", "LISTEN_FDS"))
    if pid != str(os.getpid()) or not count.isdecimal():
        return
    for fd in range(_FIRST_INHERITED, _FIRST_INHERITED + int(count)):
        with suppress(OSError):  # it is not a socket
            handle = socket.socket(fileno=fd)
            handle.set_inheritable(False)
            if handle.type == socket.SOCK_STREAM and isinstance(handle.getsockname(), str):
                yield handle
            else:
                handle.close()
