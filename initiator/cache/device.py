"""The byte cache as a Device.

For each page it knows which bytes are valid and which are dirty. A write stores its bytes and
returns: it fetches nothing, and bytes that already had the same value do not become dirty. That is
sound because a clean valid byte is always what the device below holds, or will hold again after it
has recovered from a fault; and that holds because we are its only writer.

Reads and writes that can be served from memory take no lock. Two locks order the rest:

- `_transfers` keeps an operation that changes the device below directly (zero, trim, copy, resize)
  apart from the fetches and write-backs of its range.
- `_order` keeps a write from overtaking such an operation, or an earlier write that had to wait.

`_order` is always taken first, and write-back never takes it.
"""

from collections.abc import Callable

from bassline.common.device import Device, Extent, Figures
from bassline.common.eager import Job
from bassline.common.layer import Layer
from bassline.common.limits import MAX_VOLUME_SIZE
from bassline.common.rangelock import RangeLock
from bassline.common.segments import Buffer, Segments
from bassline.initiator.cache.extents import fill_holes
from bassline.initiator.cache.fetch import Fetcher
from bassline.initiator.cache.memory import CacheMemory
from bassline.initiator.cache.pages import PAGE, Shelf
from bassline.initiator.cache.readahead import ReadAhead
from bassline.initiator.cache.writeback import MAX_AGE_SECONDS, WriteBack

# Unclean pages that one call for extents accounts for; it ends early where there are more.
_UNCLEAN_PER_MAP = 1024


class CachedDevice(Layer):
    whole_pages = False

    def __init__(
        self, lower: Device, memory: CacheMemory, *, max_age: float = MAX_AGE_SECONDS
    ) -> None:
        super().__init__(lower)
        self._memory = memory
        self._shelf = Shelf(memory.pages, lower.size, whole_pages=self.whole_pages)
        self._order, self._transfers = RangeLock(), RangeLock()
        self._fetcher = Fetcher(lower, self._shelf, memory, self._transfers)
        self.write_back = WriteBack(lower, self._shelf, memory, self._transfers, max_age)
        self._read_ahead = ReadAhead(max_window=2 * memory.piece)
        self._hits = self._misses = 0

    def figures(self) -> Figures:
        return {
            **self.lower.figures(),
            "cache_hits": self._hits,
            "cache_misses": self._misses,
            "dirty_bytes": self._shelf.count_dirty_bytes() + self.write_back.sending_bytes,
        }

    async def origin(self) -> Device:
        await self.write_back.drain()
        return await self.lower.origin()

    async def _read(self, offset: int, length: int) -> Buffer:
        if not self.lower.online:  # the volume may have gone to another writer
            await self.lower.wait_online()
        data = bytearray(length)
        if (ahead := self._read_ahead.advise(offset, length)) is not None:
            self._fetcher.read_ahead(ahead[0], min(ahead[1], self.size) - ahead[0])
        if self._shelf.read_into(offset, data):
            self._hits += 1
        else:
            self._misses += 1
            await self._fetcher.fetch(offset, length, data)
        return data

    async def _write(self, offset: int, data: Buffer) -> None:
        if (outage := self.lower.outage) is not None:
            raise outage.with_traceback(None)
        blocked = self._order.claims and self._order.touches(offset, offset + len(data))
        taken = 0 if blocked else self._shelf.write(offset, data)
        self.write_back.note_write()
        if taken < len(data):
            await self._write_when_possible(offset + taken, memoryview(data)[taken:])

    async def _write_when_possible(self, offset: int, data: memoryview) -> None:
        async with self._order.exclusive(offset, offset + len(data)):
            while True:
                self._check(offset, len(data))
                taken = self._shelf.write(offset, data)
                self.write_back.note_write()
                if taken == len(data):
                    return
                offset, data = offset + taken, data[taken:]
                await self._clear_obstacle(offset, len(data))

    async def _clear_obstacle(self, offset: int, length: int) -> None:
        """Waits until a write that stopped at `offset` may get further."""
        await self._memory.wait_for_room()

    async def _read_segments(self, segments: Segments) -> Buffer:
        return await Device._read_segments(self, segments)

    async def _write_segments(self, segments: Segments, data: Buffer) -> None:
        await Device._write_segments(self, segments, data)

    async def _zero(self, offset: int, length: int, allocate: bool, fast: bool) -> None:
        if length < PAGE and not allocate:  # too small to free anything
            await self._write(offset, bytes(length))
        else:
            await self._replace(
                offset,
                length,
                lambda: self.lower.zero(offset, length, allocate=allocate, fast=fast),
            )

    async def _trim(self, offset: int, length: int) -> None:
        await self._replace(offset, length, lambda: self.lower.trim(offset, length))

    async def _copy_from(
        self, source: Device, source_offset: int, offset: int, length: int
    ) -> None:
        await self._replace(
            offset, length, lambda: self.lower.copy_from(source, source_offset, offset, length)
        )

    async def _replace(self, offset: int, length: int, change: Callable[[], Job[None]]) -> None:
        """Changes a range on the device below, and forgets what the cache held of it."""
        end = offset + length
        async with self._order.exclusive(offset, end), self._transfers.exclusive(offset, end):
            failed = True
            try:
                await change()
                failed = False
            finally:
                self._shelf.discard(offset, length, keep_dirty=failed)
                self._memory.room.wake()
        self.write_back.note_write()

    async def _flush(self) -> None:
        await self.write_back.drain()
        await self.lower.flush()

    async def _extents(self, offset: int, length: int, limit: int) -> list[Extent]:
        # Listed first: a page that becomes clean during the call may be a hole in the answer.
        unclean = self._shelf.list_unclean(offset, length, _UNCLEAN_PER_MAP)
        if len(unclean) == _UNCLEAN_PER_MAP:
            length = min(length, (unclean[-1] + 1) * PAGE - offset)
        return fill_holes(await self.lower.extents(offset, length, limit), unclean)[:limit]

    async def _prefetch(self, offset: int, length: int) -> None:
        await self._fetcher.fetch(offset, min(length, self._memory.size // 2))

    async def _resize(self, size: int) -> None:
        everything = 0, MAX_VOLUME_SIZE
        async with self._order.exclusive(*everything), self._transfers.exclusive(*everything):
            try:
                await self._resize_lower(size)
            finally:
                self._shelf.resize(self.size)
                self._memory.room.wake()

    async def _release(self) -> None:
        await self.lower.abandon()  # which ends whatever is waiting for it
        async with self._transfers.exclusive(0, MAX_VOLUME_SIZE):
            self.write_back.stop()
            self._shelf.resize(0)
            self._memory.room.wake()
