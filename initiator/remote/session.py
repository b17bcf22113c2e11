"""All that an initiator has open on one target, over one connection at a time."""

import asyncio
import logging
import random
from collections.abc import Callable
from contextlib import suppress

from bassline.common.address import Address
from bassline.common.eager import Job, run_all
from bassline.common.errors import BasslineError, LinkError
from bassline.common.wire.frames import Frame, Op
from bassline.common.wire.messages import Message
from bassline.initiator.remote.attachment import Attachment
from bassline.initiator.remote.connection import Connection

log = logging.getLogger(__name__)

# The pause after a failed attempt doubles between these. The longest is short, because it adds
# to what clients wait once the target is back.
_FIRST_PAUSE, _LONGEST_PAUSE = 0.02, 1.0
_RESUMED_AT_ONCE = 32
_LOGOUT_SECONDS = 2.0


class Session:
    def __init__(self, address: Address, dial: Callable[[], Job[Connection]]) -> None:
        self.address = address
        self.attachments: dict[Attachment, None] = {}
        self.reconnects = 0
        self.closings = 0
        """How many volumes have given their handles back."""
        self._dial = dial
        self._connection: Connection | None = None
        self._dialling: asyncio.Task[Connection] | None = None
        self._recovery: asyncio.Task[None] | None = None
        self._pause, self._resumed_at = 0.0, 0.0
        self._sent = self._received = 0

    @property
    def wire_bytes(self) -> tuple[int, int]:
        """Sent and received, headers included, over all connections so far."""
        if (connection := self._connection) is None:
            return self._sent, self._received
        return self._sent + connection.bytes_sent, self._received + connection.bytes_received

    async def connect(self) -> Connection:
        """The live connection, or one attempt at a new one, which all callers share."""
        if self._connection is not None and self._connection.alive:
            return self._connection
        if self._dialling is None or self._dialling.done():
            self._dialling = asyncio.create_task(self._establish())
        return await asyncio.shield(self._dialling)

    async def ask(self, op: Op, **fields: object) -> Message:
        """A request about the pool. It is not sent again, since it may have taken effect."""
        return await (await self.connect()).ask(op, **fields)

    async def close(self) -> None:
        """Its volumes should be closed first; any that is not loses what it has not flushed."""
        for attachment in self.attachments:
            attachment.end(LinkError(f"the session with {self.address} is closed"))
        self.attachments.clear()
        for task in (self._recovery, self._dialling):
            if task is not None:
                task.cancel()
        if (connection := self._connection) is not None:
            goodbye = LinkError("logged out")
            impatience = connection.loop.call_later(_LOGOUT_SECONDS, connection.abort, goodbye)
            with suppress(BasslineError):
                await connection.call(Frame(Op.LOGOUT))
            impatience.cancel()
            connection.abort(goodbye)

    async def _establish(self) -> Connection:
        connection = await self._dial()
        if connection.failure is not None:
            raise connection.failure
        connection.on_end = self._lost
        self._connection = connection
        return connection

    def _lost(self, failure: LinkError) -> None:
        self._sent, self._received = self.wire_bytes
        self._connection = None
        if any(attachment.connection for attachment in self.attachments):
            log.warning("lost the target at %s: %s; reconnecting", self.address, failure)
        for attachment in self.attachments:
            attachment.detach(failure)
        if self._detached() and (self._recovery is None or self._recovery.done()):
            self._recovery = asyncio.create_task(self._recover())

    def _detached(self) -> list[Attachment]:
        return [a for a in self.attachments if a.connection is None and not a.ended]

    async def _recover(self) -> None:
        loop = asyncio.get_running_loop()
        if loop.time() - self._resumed_at > _LONGEST_PAUSE:
            self._pause = 0  # otherwise the link is flapping, and the pauses go on growing
        while self._detached():
            # The spread keeps initiators that lost one target from all returning together.
            await asyncio.sleep(self._pause * random.uniform(0.5, 1))
            self._pause = min(max(2 * self._pause, _FIRST_PAUSE), _LONGEST_PAUSE)
            try:
                connection = await self.connect()
            except BasslineError as error:
                for attachment in self._detached():
                    attachment.detach(error)
                continue
            for writers in (False, True):  # a journalled copy needs its read-only source first
                group = [a for a in self._detached() if a.writable == writers]
                await run_all((a.resume(connection) for a in group), _RESUMED_AT_ONCE)
        self.reconnects += 1
        self._resumed_at = loop.time()
