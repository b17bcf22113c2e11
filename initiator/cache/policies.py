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

    async def _clear_obstacle(self, offset: int, length: int) -> None:
        # Both ends of the write at once, so that it waits for one round trip and not two.
        edges = {edge // PAGE * PAGE for edge in (offset, offset + length) if edge % PAGE}
        pages = [(start, min(PAGE, self.size - start)) for start in sorted(edges)]
        missing = [page for page in pages if not self._shelf.holds(*page)]
        if missing and missing[0][0] <= offset:
            await run_all((self._fetcher.fetch(*page) for page in missing), len(missing))
        else:
            await super()._clear_obstacle(offset, length)


class WriteThrough(Layer):
    """Every change is durable before it returns. Changes that wait together share a flush."""

    async def _pass(self, request: Job[T], *, changing: bool = False) -> T:
        result = await request
        if changing:
            await self.lower.flush()
        return result
