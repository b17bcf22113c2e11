"""The cache's variants."""

from typing import Literal, TypeVar

from bassline.common.eager import Job, run_all
from bassline.common.errors import StorageError
from bassline.common.layer import Layer
from bassline.common.segments import Buffer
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
        withdrawals = self._withdrawals()
        result = await request
        if changing:
            await self.lower.flush()
            if withdrawals != self._withdrawals():
                raise StorageError(f"a write to {self.name} has failed, and may have undone this")
        return result

    def _withdrawals(self) -> int:
        return self.lower.withdrawals if isinstance(self.lower, CachedDevice) else 0

    async def _write(self, offset: int, data: Buffer) -> None:
        """A shared flush may have failed for another write, so each is then tried by itself.

        One that fails is taken out of the cache, where it would fail every later flush.
        """
        try:
            await super()._write(offset, data)
        except StorageError:
            if not isinstance(cache := self.lower, CachedDevice):
                raise
            try:
                if not cache.online:
                    raise
                await cache.write_around(offset, data)
                await cache.lower.flush()
            except StorageError:
                await cache.withdraw(offset, len(data))
                raise
