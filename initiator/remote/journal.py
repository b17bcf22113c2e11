"""Changes that the target has acknowledged but not flushed, kept to be sent again.

A target that loses power forgets them. They are held here as they were sent, packed, rather than
in the cache's pages: 512 bytes then cost 524 and not a page, so flushes can be eight times rarer.

Changes are recorded as their replies arrive. For those that overlap, that is the order in which the
target applied them, so sending the journal again from its start rebuilds the same bytes.
"""

from collections import deque
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple

from bassline.common.budget import Budget
from bassline.common.eager import Job, launch
from bassline.common.errors import BasslineError
from bassline.common.segments import Buffer
from bassline.common.wire.frames import Op

if TYPE_CHECKING:
    from bassline.initiator.remote.attachment import Attachment

# What an entry costs beside its bytes: a tuple, its numbers, and a buffer's objects.
_OVERHEAD = 640


class Request(NamedTuple):
    """A frame but for its handles, which change with the connection."""

    op: Op
    offset: int = 0
    length: int = 0
    data: Buffer = b""
    table: bytes = b""
    flags: int = 0
    source: "tuple[Attachment, int] | None" = None

    @property
    def cost(self) -> int:
        return len(self.data) + len(self.table) + _OVERHEAD

    @property
    def extent(self) -> int:
        """How many of the volume's bytes it changes."""
        return self.length or len(self.data)


class JournalSpace(Budget):
    """The memory that all journals share. Flushing is what frees it."""

    def __init__(self, limit: int) -> None:
        super().__init__(limit)
        self.holders: dict[Journal, None] = {}

    @property
    def pressed(self) -> bool:
        """At half, so that writers can fill the other half while the flush runs."""
        return self.used > self.limit // 2 or self.contended

    async def reserve(self, cost: int) -> None:
        if not self.try_take(cost):
            granted = self.queue_for(cost)
            self.relieve()
            await granted

    def relieve(self) -> None:
        for journal in list(self.holders):
            journal.flush_soon()


class Journal:
    """One volume's entries. Their space is reserved before they are sent."""

    def __init__(self, space: JournalSpace, flush: Callable[[], Job[None]]) -> None:
        self.space = space
        self.unflushed_bytes = 0
        self.flush = flush
        self._entries: deque[Request] = deque()
        self._flushing = False

    def __len__(self) -> int:
        return len(self._entries)

    def __iter__(self) -> Iterator[Request]:
        return iter(list(self._entries))

    def record(self, request: Request) -> None:
        self._entries.append(request)
        self.unflushed_bytes += request.extent
        self.space.holders[self] = None
        if self.space.pressed:
            self.space.relieve()

    def forget(self, count: int) -> None:
        """Drops the oldest entries, which a flush has covered."""
        freed = 0
        for _ in range(min(count, len(self._entries))):
            request = self._entries.popleft()
            self.unflushed_bytes -= request.extent
            freed += request.cost
        if not self._entries:
            self.space.holders.pop(self, None)
        self.space.give(freed)

    def give_up(self) -> None:
        """Frees entries that can never be sent. They still count as unflushed."""
        lost = self.unflushed_bytes
        self.forget(len(self._entries))
        self.unflushed_bytes = lost

    def flush_soon(self) -> None:
        if not self._flushing:
            self._flushing = True
            launch(self._flush_while_pressed())

    async def _flush_while_pressed(self) -> None:
        try:
            while self._entries and self.space.pressed:
                await self.flush()
        except BasslineError as error:
            self.space.refuse_queue(error)
        finally:
            self._flushing = False
