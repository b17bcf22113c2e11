"""The socket end of both protocols: parse all that has come, then send all replies at once."""

import asyncio
import socket
import ssl
from abc import ABC, abstractmethod
from contextlib import suppress
from typing import cast

from bassline.common.address import Address
from bassline.common.encryption import TlsSession
from bassline.common.errors import LinkError, reason
from bassline.common.inbox import Inbox
from bassline.common.limits import KIB, LINGER_SECONDS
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
        self._batch = _BATCH
        self._tls: TlsSession | None = None
        self._linger: asyncio.TimerHandle | None = None
        self._send_due = self._said_goodbye = False
        self._parsing = False
        self.reading = True

    @abstractmethod
    def parse(self) -> bool:
        """Handles what it can of `inbox`. False stops reading until `proceed()` is called."""

    @abstractmethod
    def ended(self, failure: LinkError) -> None:
        """Called once, when nothing more will be parsed or sent."""

    def secured(self, peer_name: str | None) -> None:
        """Called when the handshake of start_tls() is over, with the name that it has certified."""

    def economise(self, size: int) -> None:
        """Trades some speed for buffers of about `size` bytes. Call it before anything is read."""
        self.inbox, self._batch = Inbox(size), size
        self.transport.set_write_buffer_limits(size)

    def send(self, *parts: Buffer) -> None:
        """Queues bytes, which must not change afterwards, for the end of this loop turn."""
        self._outbox += parts
        for part in parts:
            self._outbox_size += len(part)
        if self._outbox_size >= self._batch:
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
            if self._tls is None:
                self.transport.writelines(parts)
            else:
                self._tls.queue(parts, size)
                self._encrypt(self._tls)

    def start_tls(self, context: ssl.SSLContext) -> None:
        """Goes on as a TLS server. What was sent so far goes out in the clear."""
        self.push()
        self._tls = TlsSession(context)

    def _encrypt(self, tls: TlsSession) -> None:
        """Feeds the socket while it has room, and ends the session once close() wants that."""
        transport = self.transport
        if self._said_goodbye or transport.is_closing():
            return
        try:
            while not self.congested and not transport.is_closing() and (piece := tls.encrypt()):
                transport.write(piece)
        except LinkError as error:
            self.abort(error)
        if self._linger is not None and not tls.unsent and not transport.is_closing():
            # To close with the peer's own goodbye unread would reset the connection, and lose
            # the replies that the kernel still holds. So read on, until the peer closes.
            self._said_goodbye = self.reading = True
            transport.write(tls.goodbye())
            transport.write_eof()
            transport.resume_reading()

    def _parse_decrypted(self, tls: TlsSession) -> bool:
        """As parse(). It decrypts only for a hungry parser, so the peer's goodbye comes last."""
        if not tls.established and tls.shake_hands():
            self.secured(tls.peer_name)
        hungry = not tls.established or self.parse()
        while hungry and tls.established and (count := tls.decrypt(self.inbox.space())):
            self.bytes_received += count
            if self.inbox.received(count):
                hungry = self.parse()
        self._encrypt(tls)
        return hungry

    def proceed(self) -> None:
        """Parses what is waiting, and reads on if the parser can take more."""
        if self._parsing or self.failure is not None or self._said_goodbye:
            return
        self._parsing = True
        try:
            hungry = self.parse() if self._tls is None else self._parse_decrypted(self._tls)
            self.push()
        except LinkError as error:
            self.abort(error)
            return
        finally:
            self._parsing = False
        if hungry != self.reading and self.failure is None and not self.transport.is_closing():
            self.reading = hungry or self._said_goodbye
            if self.reading:
                self.transport.resume_reading()
            else:
                self.transport.pause_reading()

    @property
    def bytes_taken(self) -> int:
        """How much of our output the socket has taken."""
        held = 0 if self._tls is None else self._tls.unsent
        return self.bytes_sent - held - self.transport.get_write_buffer_size()

    def is_draining(self) -> bool:
        """Whether the socket has taken any of our output since this was last asked."""
        before, self._taken = self._taken, self.bytes_taken
        return self._taken > before

    def close(self) -> None:
        """Lets the peer take what is queued, for a while. `ended()` comes after that."""
        self.push()
        if self.failure is None and self._linger is None:
            overdue = LinkError("the peer did not take its last replies")
            self._linger = self.loop.call_later(LINGER_SECONDS, self.abort, overdue)
            if self._tls is None or not self._tls.established:
                self.transport.close()
            else:
                self._encrypt(self._tls)

    def finish(self, failure: LinkError) -> None:
        """Ends the connection after what is queued has been sent."""
        self.close()
        self._end(failure)

    def abort(self, failure: LinkError) -> None:
        """Ends the connection now."""
        if self.transport.is_closing():
            # uvloop ignores abort() once it is closing, and would wait for the peer for ever.
            if (handle := self.transport.get_extra_info("socket")) is not None:
                with suppress(OSError), handle.dup() as duplicate:
                    duplicate.shutdown(socket.SHUT_RDWR)
        else:
            self.transport.abort()
        self._end(failure)

    def _end(self, failure: LinkError) -> None:
        if self.failure is None:
            self.failure = failure
            self.inbox.clear()
            self.ended(failure)

    # asyncio's side.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        if isinstance(peer := transport.get_extra_info("peername"), tuple):
            self.peer = str(Address(*peer[:2]))

    def connection_lost(self, exc: Exception | None) -> None:
        if self._linger is not None:
            self._linger.cancel()
        self._tls = None
        why = reason(exc) if isinstance(exc, OSError) else str(exc or "the connection was closed")
        self._end(LinkError(why))

    def get_buffer(self, sizehint: int) -> memoryview:
        return self.inbox.space() if self._tls is None else self._tls.space

    def buffer_updated(self, nbytes: int) -> None:
        self.heard_at = self.loop.time()
        if self._tls is None:
            self.bytes_received += nbytes
            if self.failure is None and self.inbox.received(nbytes):
                self.proceed()
        elif self.failure is None and self._linger is None:
            self._tls.received(nbytes)
            self.proceed()

    def pause_writing(self) -> None:
        self.congested = True

    def resume_writing(self) -> None:
        self.congested = False
        if self._tls is not None:
            self._encrypt(self._tls)
        self.loop.call_soon(self.proceed)
