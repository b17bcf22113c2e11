"""An export: one Device, and the NBD connections that share it."""

import asyncio
import os
import socket
import ssl

from bassline.common.device import Device
from bassline.common.eager import detach
from bassline.common.errors import ProtocolError, trying_to
from bassline.common.limits import NBD_MAX_CONNECTIONS, NBD_STALL_SECONDS
from bassline.initiator.host.nbd.commands import Activity
from bassline.initiator.host.nbd.connection import Connection
from bassline.initiator.host.nbd.memory import SharedMemory
from bassline.initiator.host.nbd.ordering import Ordering


class NbdServer:
    def __init__(self, device: Device, name: str, tls: ssl.SSLContext | None = None) -> None:
        self.device, self.name, self.tls = device, os.fsencode(name), tls
        self.activity = Activity()
        self.connections: set[Connection] = set()
        self.memory = SharedMemory()
        self.ordering = Ordering()
        self._loop = asyncio.get_running_loop()
        self._listener: asyncio.AbstractServer | None = None
        self._watchdog: asyncio.TimerHandle | None = None

    async def listen(self, listener: socket.socket) -> None:
        with trying_to("listen for NBD clients"):
            self._listener = await self._loop.create_server(lambda: Connection(self), sock=listener)

    async def stop(self) -> None:
        """Answers the requests that have been read, then hangs up.

        Later ones get no error. A client that reconnects, as the kernel can, sends them again.
        """
        if self._listener is not None:
            self._listener.close()
        if self._watchdog is not None:
            self._watchdog.cancel()
        connections = list(self.connections)
        for draining in [detach(connection.drain()) for connection in connections]:
            await draining
        for connection in connections:
            connection.hang_up()

    def admit(self, connection: Connection) -> bool:
        for other in list(self.connections):  # its place may be needed
            other.drop_if_gone()
        if len(self.connections) >= NBD_MAX_CONNECTIONS:
            connection.abort(ProtocolError(f"there are {NBD_MAX_CONNECTIONS} connections already"))
            return False
        self.connections.add(connection)
        return True

    async def wait_for_memory(self, share: int) -> None:
        if self._watchdog is None:
            self._watchdog = self._loop.call_later(NBD_STALL_SECONDS / 2, self._drop_the_stalled)
        await self.memory.take(share)

    def _drop_the_stalled(self) -> None:
        """The first look sees where each client is, and the next whether it has moved."""
        self._watchdog = None
        for connection in list(self.connections):
            if connection.failure is None and connection.is_sitting_on_memory():
                others = self.connections - {connection}
                if any(other.is_waiting_for_memory for other in others):
                    connection.abort(ProtocolError("it stalled while others needed its memory"))
        if self.memory.contended:
            self._watchdog = self._loop.call_later(NBD_STALL_SECONDS / 2, self._drop_the_stalled)
