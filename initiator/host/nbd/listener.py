"""A socket on which NBD clients arrive, and the exports that they can choose from there."""

import asyncio
import socket
import ssl

from bassline.common.errors import NotFoundError, ProtocolError, trying_to
from bassline.common.limits import NBD_MAX_HANDSHAKES
from bassline.common.rotation import Rotating
from bassline.initiator.host.nbd.connection import Connection
from bassline.initiator.host.nbd.server import NbdServer


class Listener:
    """With `only`, the socket is that export's own, and the empty name means it too.

    Otherwise a connection has a place among the `undecided` until it names an export. So one that
    waits for a disk, or hangs with it, uses up only that disk's places.
    """

    def __init__(
        self, tls: Rotating[ssl.SSLContext] | None = None, only: NbdServer | None = None
    ) -> None:
        self.tls, self._only = tls, only
        self.exports: dict[bytes, NbdServer] = {}
        """Those of a shared socket. Whoever owns it adds and removes them."""
        self.undecided: set[Connection] = set()
        self._accepting: asyncio.AbstractServer | None = None

    async def listen(self, bound: socket.socket) -> None:
        with trying_to("listen for NBD clients"):
            self._accepting = await asyncio.get_running_loop().create_server(
                lambda: Connection(self), sock=bound, backlog=socket.SOMAXCONN
            )

    def close(self) -> None:
        """Takes no more clients. Those that have an export are that export's to end."""
        if self._accepting is not None:
            self._accepting.close()
        for connection in list(self.undecided):
            connection.hang_up()

    def admit(self, connection: Connection) -> None:
        """Gives a new connection a place, or ends it."""
        if self._only is not None:
            connection.join(self._only)
        elif len(self.undecided) < NBD_MAX_HANDSHAKES:
            self.undecided.add(connection)
        else:
            connection.abort(ProtocolError(f"there are {NBD_MAX_HANDSHAKES} handshakes already"))

    def names(self) -> list[bytes]:
        """It leaves out those that are still opening, since a client asks about each in turn."""
        servers = self.exports.values() if self._only is None else [self._only]
        return sorted(server.name for server in servers if server.is_open)

    def find(self, name: bytes) -> NbdServer:
        if (only := self._only) is not None:
            if name not in (b"", only.name):
                raise NotFoundError(f"the only export here is {only.name.decode(errors='replace')}")
            return only
        if name not in self.exports:
            raise NotFoundError(
                "no disk has that name on this socket; see `bassline disk list --control SOCKET`"
            )
        return self.exports[name]
