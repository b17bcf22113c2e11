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

    def try_take(self, share: int, *, in_turn: bool = False) -> bool:
        """`in_turn` is for the head of the queue."""
        if (self._queue and not in_turn) or (self.used and self.used + share > self.limit):
            return False
        self.used += share
        return True

    async def take(self, share: int) -> None:
        if not self.try_take(share):
            await self.queue_for(share)

    def queue_for(self, share: int) -> asyncio.Future[None]:
        """Joins the queue after try_take() has failed."""
        self._queue.append((share, granted := asyncio.get_running_loop().create_future()))
        return granted

    def give(self, share: int) -> None:
        self.used -= share
        while self._queue and self.try_take(self._queue[0][0], in_turn=True):
            self._queue.popleft()[1].set_result(None)

    def refuse_queue(self, error: Exception) -> None:
        """Fails all who wait, when it is clear that nothing will be given back."""
        while self._queue:
            self._queue.popleft()[1].set_exception(error.with_traceback(None))
