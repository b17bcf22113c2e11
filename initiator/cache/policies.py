"""The cache's variants."""

from typing import Literal, TypeVar

from bassline.common.eager import Job, run_all
from bassline.common.layer import Layer
from bassline.initiator.cache.device import CachedDevice
from bassline.initiator.cache.pages import PAGE

T = TypeVar("T")

Policy = Literal["writeback", "writethrough", "none"]


class LegacyCachedDevice(CachedDevice):
    """The baseline to compare with: a page cache as block storage has always had it.

    A write to part of an uncached page waits for that page, and pages are sent whole.
    """

    whole_pages = True

    async def _store_in_turn(self, offset: int, data: memoryview) -> None:
        while data:
            self._check(offset, len(data))
            # Both ends of the write at once, so that it waits for one round trip and not two.
            edges = {edge // PAGE * PAGE for edge in (offset, offset + len(data)) if edge % PAGE}
            pages = [(start, min(PAGE, self.size - start)) for start in sorted(edges)]
            missing = [page for page in pages if not self._shelf.holds(*page)]
            if len(missing) == 1:
                await self._fetcher.fetch(*missing[0])
            elif missing:
                await run_all((self._fetcher.fetch(*page) for page in missing), len(missing))
            taken = await self._backlog.store(offset, data)
            offset, data = offset + taken, data[taken:]


class WriteThrough(Layer):
    """Every change is durable before it returns. Changes that wait together share a flush."""

    async def _pass(self, request: Job[T], *, changing: bool = False) -> T:
        result = await request
        if changing:
            await self.lower.flush()
        return result
