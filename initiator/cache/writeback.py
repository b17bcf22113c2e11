"""Write-back: when dirty bytes leave the cache, and in what shape.

It works in rounds, one at a time. A round sorts the pages that are dirty as it begins and sends
them in batches, so no two writes in flight overlap, and a flush cannot be starved by new writes.
A page stays in the cache until its batch is answered; if that fails, the bytes are dirty again.
"""

import asyncio
import logging
from collections.abc import Iterator

from bassline.common.device import Device
from bassline.common.eager import Job, Rounds, launch, run_all
from bassline.common.errors import BasslineError
from bassline.common.rangelock import RangeLock
from bassline.initiator.cache.memory import CacheMemory
from bassline.initiator.cache.pages import PAGE, SendList, Shelf

log = logging.getLogger(__name__)

MAX_AGE_SECONDS = 5.0
# One being packed, one on the wire, one on the disk, and one to cover the round trip.
_BATCHES_AT_ONCE = 4


class WriteBack:
    def __init__(
        self, lower: Device, shelf: Shelf, memory: CacheMemory, transfers: RangeLock, max_age: float
    ) -> None:
        self.batch_size = memory.piece
        self.sending_bytes = 0
        self._lower, self._shelf, self._memory, self._transfers = lower, shelf, memory, transfers
        self._max_age = max_age
        self._rounds = Rounds(self._round)
        self._timer: asyncio.TimerHandle | None = None
        self._hurrying = self._failing = self._to_flush = False

    def note_write(self) -> None:
        if self._timer is None:
            self._start_timer()
        # After a failure only the timer, a flush or a writer with no room tries again.
        if not (self._hurrying or self._failing) and self._memory.pressed:
            self._memory.relieve()

    async def drain(self, *, to_flush: bool = False) -> None:
        """Returns when the device below has every byte that is dirty now."""
        if self._rounds.running or self._shelf.dirty_pages:
            self._to_flush |= to_flush
            await self._rounds.join()

    def hurry(self) -> None:
        if not self._hurrying:
            self._hurrying = True
            launch(self._drain_while_pressed())

    def stop(self) -> None:
        self._memory.writers.pop(self, None)
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None

    def _start_timer(self) -> None:
        self._memory.writers[self] = None
        self._timer = asyncio.get_running_loop().call_later(
            self._max_age, lambda: launch(self._expire())
        )

    async def _expire(self) -> None:
        """It flushes as well, which bounds what a crash of both machines can cost."""
        self._timer = None
        try:
            await self.drain()
            if self._timer is None and not self._shelf.dirty_pages:
                self.stop()
            await self._lower.flush()
        except BasslineError:
            pass  # the bytes are kept, and the next flush reports it
        if self._timer is None and self._shelf.dirty_pages:
            self._start_timer()

    async def _drain_while_pressed(self) -> None:
        memory = self._memory
        try:
            while (memory.room or memory.pressed) and (
                self._shelf.dirty_pages or self.sending_bytes
            ):
                await self.drain()
        except BasslineError as error:
            memory.room.wake(error)
        finally:
            self._hurrying = False

    async def _round(self) -> None:
        pages, to_flush, self._to_flush = self._shelf.list_dirty(), self._to_flush, False
        try:
            if 0 < pages.left * PAGE <= self.batch_size:  # as for most flushes
                await self._send_batch(pages, to_flush)
            if pages.left:
                await run_all(self._batches(pages), _BATCHES_AT_ONCE)
        except BasslineError as error:
            if not self._failing:
                log.error("%s; the dirty data stays in the cache", error)
            self._failing = True
            raise
        self._failing = False

    def _batches(self, pages: SendList) -> Iterator[Job[None]]:
        while pages.left:
            yield self._send_batch(pages)

    async def _send_batch(self, pages: SendList, to_flush: bool = False) -> None:
        # Which bytes it holds is known only once it is packed, and it must not be packed while
        # a zero or a copy is on its way to replace them.
        async with self._transfers.shared(*pages.span):
            segments, data = self._shelf.begin_send(pages, self.batch_size)
            self.sending_bytes += len(data)
            failed = True
            try:
                await self._lower.write_segments(segments, data, last=to_flush and not pages.left)
                failed = False
            finally:
                self.sending_bytes -= len(data)
                self._shelf.end_send(segments, failed=failed)
        self._memory.room.wake()
