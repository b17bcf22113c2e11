"""The socket end of both protocols: parse all that has come, then send all replies at once."""

import asyncio
from abc import ABC, abstractmethod
from typing import cast

from bassline.common.address import Address
from bassline.common.errors import LinkError, reason
from bassline.common.inbox import Inbox
from bassline.common.limits import KIB
from bassline.common.segments import Buffer

# Output is handed to the socket early once there is this much, so that a full socket is noticed
# before a long run of requests has been answered into memory.
_BATCH = 256 * KIB


class Stream(asyncio.BufferedProtocol, ABC):
    """A connection whose subclass parses `inbox` and calls `send`."""

    def __init__(self) -> None:
        self.loop = asyncio.get_running_loop()
        self.inbox = Inbox()
        self.peer = "a local client"
        self.failure: LinkError | None = None
        """Why the connection is over, once it is."""
        self.congested = False
        """The peer is not reading as fast as we send."""
        self.heard_at = self.loop.time()
        self.bytes_received = self.bytes_sent = 0
        self._outbox: list[Buffer] = []
        self._outbox_size = self._taken = 0
        self._send_due = False
        self._parsing = False
        self.reading = True

    @abstractmethod
    def parse(self) -> bool:
        """Handles what it can of `inbox`. False stops reading until `proceed()` is called."""

    @abstractmethod
    def ended(self, failure: LinkError) -> None:
        """Called once, when nothing more will be parsed or sent."""

    def send(self, *parts: Buffer) -> None:
        """Queues bytes, which must not change afterwards, for the end of this loop turn."""
        self._outbox += parts
        for part in parts:
            self._outbox_size += len(part)
        if self._outbox_size >= _BATCH:
            self.push()
        elif not (self._parsing or self._send_due):
            self._send_due = True
            self.loop.call_soon(self.push)

    def push(self) -> None:
        """Hands what is queued to the socket now."""
        parts, self._outbox = self._outbox, []
        size, self._outbox_size = self._outbox_size, 0
        self._send_due = False
        if parts and self.failure is None and not self.transport.is_closing():
            self.bytes_sent += size
            self.transport.writelines(parts)

    def proceed(self) -> None:
        """Parses what is waiting, and reads on if the parser can take more."""
        if self._parsing or self.failure is not None:
            return
        self._parsing = True
        try:
            hungry = self.parse()
            self.push()
        except LinkError as error:
            self.abort(error)
            return
        finally:
            self._parsing = False
        if hungry != self.reading and self.failure is None and not self.transport.is_closing():
            self.reading = hungry
            if hungry:
                self.transport.resume_reading()
            else:
                self.transport.pause_reading()

    def is_draining(self) -> bool:
        """Whether the socket has taken any of our output since this was last asked."""
        taken = self.bytes_sent - self.transport.get_write_buffer_size()
        before, self._taken = self._taken, taken
        return taken > before

    def finish(self, failure: LinkError) -> None:
        """Ends the connection after what is queued has been sent."""
        self.push()
        self.transport.close()
        self._end(failure)

    def abort(self, failure: LinkError) -> None:
        """Ends the connection now."""
        self.transport.abort()
        self._end(failure)

    def _end(self, failure: LinkError) -> None:
        if self.failure is None:
            self.failure = failure
            self.ended(failure)

    # asyncio's side.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        if isinstance(peer := transport.get_extra_info("peername"), tuple):
            self.peer = str(Address(*peer[:2]))

    def connection_lost(self, exc: Exception | None) -> None:
        why = reason(exc) if isinstance(exc, OSError) else str(exc or "the connection was closed")
        self._end(LinkError(why))

    def get_buffer(self, sizehint: int) -> memoryview:
        return self.inbox.space()

    def buffer_updated(self, nbytes: int) -> None:
        self.heard_at = self.loop.time()
        self.bytes_received += nbytes
        if self.failure is None:
            self.inbox.received(nbytes)
            self.proceed()

    def pause_writing(self) -> None:
        self.congested = True

    def resume_writing(self) -> None:
        self.congested = False
        self.loop.call_soon(self.proceed)
