"""Filling holes: the misses of one turn of the event loop go out as one request.

A fetch pins its pages from before it asks until its readers have their bytes. Writes go on in the
meantime, and win: a pinned page is not evicted, so it keeps every byte written to it, and fetched
bytes go only where no valid byte is.
"""

import asyncio
from collections.abc import Awaitable, Callable
from functools import partial
from itertools import starmap
from typing import TypeVar

from bassline.common.device import Device
from bassline.common.eager import Waiters, detach, launch, run_all
from bassline.common.errors import BasslineError
from bassline.common.rangelock import RangeLock
from bassline.common.segments import Segments, chunks
from bassline.initiator.cache.bursts import Found, Ranges
from bassline.initiator.cache.memory import CacheMemory
from bassline.initiator.cache.pages import PAGE, PageMap, page_count

T = TypeVar("T")

# Of one read that is larger than a piece.
_PIECES_AT_ONCE = 4


# A range, where to copy it, and who waits for it: nobody, for read-ahead. It is a plain tuple
# because making a named one would be a twentieth of the cost of a miss.
_Want = tuple[int, int, bytearray | memoryview | None, asyncio.Future[None] | None]


class Fetcher:
    def __init__(
        self, lower: Device, page_map: PageMap, memory: CacheMemory, transfers: RangeLock
    ) -> None:
        self._lower, self._map, self._memory, self._transfers = lower, page_map, memory, transfers
        self._loop = asyncio.get_running_loop()
        self._most_pages = memory.piece // PAGE + 1  # a piece at any alignment
        self._unanswered = 0
        self._misses: list[_Want] = []
        self._arrivals: dict[Segments, Waiters] = {}

    @property
    def awaited(self) -> bool:
        """Whether anyone is waiting for a fetch."""
        return self._unanswered > 0

    def fetch(self, offset: int, length: int, into: bytearray | None = None) -> Awaitable[None]:
        """Makes a range valid, and copies it out if there is somewhere to put it."""
        if length <= self._memory.piece:
            return self._want(offset, length, into)
        return self._fetch_in_pieces(offset, length, into)

    async def _fetch_in_pieces(self, offset: int, length: int, into: bytearray | None) -> None:
        view = None if into is None else memoryview(into)
        wants = (
            self._want(offset + at, size, view and view[at : at + size])
            for at, size in chunks(0, length, self._memory.piece)
        )
        await run_all(wants, _PIECES_AT_ONCE)

    async def fetch_each(self, ranges: Ranges) -> Found:
        """A burst is a batch already, so it does not wait for the end of the turn."""
        pages = sum(starmap(page_count, ranges))
        if pages > self._most_pages and (half := len(ranges) // 2):
            first, second = (detach(self.fetch_each(r)) for r in (ranges[:half], ranges[half:]))
            return await first + await second
        try:
            read = partial(self._map.read_each, ranges)
            return await self._fill(Segments.of(ranges), pages, read)
        except BasslineError:
            return [None] * len(ranges)

    def read_ahead(self, offset: int, length: int) -> None:
        """Fetches in the background, behind the misses of this turn and in requests of its own."""
        for at, size in chunks(offset, length, self._memory.piece):
            self._loop.call_soon(self._begin_read_ahead, (at, size, None, None))

    def _begin_read_ahead(self, want: _Want) -> None:
        if not self._memory.pins.contended:
            self._fetch_alone(want)

    def _want(
        self, offset: int, length: int, into: bytearray | memoryview | None
    ) -> asyncio.Future[None]:
        if not self._misses:
            self._loop.call_soon(self._dispatch)
        self._misses.append((offset, length, into, done := self._loop.create_future()))
        self._unanswered += 1
        return done

    def _dispatch(self) -> None:
        misses, self._misses = self._misses, []
        batch: list[_Want] = []
        pages = 0
        for want in misses:
            count = page_count(want[0], want[1])
            if pages + count > self._most_pages:
                launch(self._fetch_batch(batch, pages))
                batch, pages = [], 0
            batch.append(want)
            pages += count
        launch(self._fetch_batch(batch, pages))

    def _fetch_alone(self, want: _Want) -> None:
        launch(self._fetch_batch([want], page_count(want[0], want[1])))

    async def _fetch_batch(self, batch: list[_Want], pages: int) -> None:
        wanted = Segments.of([want[:2] for want in batch])
        try:
            unserved = await self._fill(wanted, pages, partial(self._serve, batch))
        except BasslineError as error:
            unserved = batch
            if len(batch) == 1:
                if (done := batch[0][3]) is not None:
                    self._unanswered -= 1
                    done.set_exception(error)
                return
        # Alone, so that one bad sector fails only the read that is on it.
        for want in unserved:
            self._fetch_alone(want)

    def _serve(self, batch: list[_Want]) -> list[_Want]:
        """Gives the wants that relied on another fetch which then failed."""
        page_map, unserved = self._map, []
        for want in batch:
            offset, length, into, done = want
            if done is None:
                continue
            if page_map.holds(offset, length) if into is None else page_map.read_into(offset, into):
                self._unanswered -= 1
                done.set_result(None)
            else:
                unserved.append(want)
        return unserved

    async def _fill(self, wanted: Segments, pages: int, use: Callable[[], T]) -> T:
        """Calls `use` once the missing bytes have come, while their pages are still pinned."""
        start, end = wanted.start // PAGE * PAGE, wanted.end + -wanted.end % PAGE
        async with self._transfers.shared(start, end, wanted):
            await self._memory.pins.take(pages)
            try:
                missing, shared = self._map.begin_fetch(wanted, pages)
                try:
                    earlier = self._overlapping(wanted) if shared else []
                    if missing.total:
                        await self._bring(missing)
                    for arrival in earlier:
                        await arrival
                    return use()
                finally:
                    self._map.unpin(wanted)
            finally:
                self._memory.pins.give(pages)

    def _overlapping(self, wanted: Segments) -> list[asyncio.Future[None]]:
        return [
            arrival.wait()
            for other, arrival in self._arrivals.items()
            if other.start < wanted.end + PAGE and wanted.start < other.end + PAGE
        ]

    async def _bring(self, missing: Segments) -> None:
        self._arrivals[missing] = Waiters()
        data = None
        try:
            data = await self._lower.read_segments(missing)
        finally:
            self._arrivals.pop(missing).wake()
            self._map.end_fetch(missing, data, tentative=self._lower.may_drop_changes)
