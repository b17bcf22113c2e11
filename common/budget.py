"""A semaphore for bytes."""

import asyncio
from collections import deque


class Budget:
    """Hands out shares of a limit, first come first served.

    A share larger than the limit is granted when nothing else is out, so nobody waits for ever.
    """

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.used = 0
        self._queue: deque[tuple[int, asyncio.Future[None]]] = deque()

    @property
    def contended(self) -> bool:
        return bool(self._queue)

    def try_take(self, share: int) -> bool:
        if self._queue or not self._fits(share):
            return False
        self._count(share)
        return True

    async def take(self, share: int) -> None:
        if not self.try_take(share):
            await self.queue_for(share)

    def queue_for(self, share: int) -> asyncio.Future[None]:
        """Joins the queue after try_take() has failed."""
        self._queue.append((share, granted := asyncio.get_running_loop().create_future()))
        return granted

    def give(self, share: int) -> None:
        self._count(-share)
        while self._queue and self._fits(self._queue[0][0]):
            share, granted = self._queue.popleft()
            self._count(share)
            granted.set_result(None)

    def refuse_queue(self, error: Exception) -> None:
        """Fails all who wait, when it is clear that nothing will be given back."""
        while self._queue:
            self._queue.popleft()[1].set_exception(error.with_traceback(None))

    def _count(self, share: int) -> None:
        self.used += share

    def _fits(self, share: int) -> bool:
        return self.used + share <= self.limit or not self.used
