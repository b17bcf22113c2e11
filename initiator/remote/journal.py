"""Changes that the target has acknowledged but not flushed, kept to be sent again.

A target that loses power forgets them. They are held here as they were sent, packed, rather than
in the cache's pages: 512 bytes then cost 524 and not a page, so flushes can be eight times rarer.

Changes are recorded as their replies arrive. For those that overlap, that is the order in which the
target applied them, so sending the journal again from its start rebuilds the same bytes.
"""

from collections import Counter, deque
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


class JournalSpace:
    """The memory that all journals share. Flushing is what frees it."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.used = 0
        self.holders: dict[Journal, None] = {}
        self.waiting: dict[Budget, None] = {}

    @property
    def pressed(self) -> bool:
        """At half, so that writers can fill the other half while the flush runs."""
        return self.used > self.limit // 2 or bool(self.waiting)

    def relieve(self) -> None:
        for journal in list(self.holders):
            journal.flush_soon()


class _Share(Budget):
    """What one journal holds of the space, and the changes that wait for more.

    One that holds nothing may take one change past the limit. So a volume that cannot flush, and
    has taken all the space, slows the others down but neither stops nor fails them.
    """

    def __init__(self, space: JournalSpace) -> None:
        super().__init__(space.limit)
        self._space = space

    def _count(self, share: int) -> None:
        self.used += share
        self._space.used += share

    def _fits(self, share: int) -> bool:
        return self._space.used + share <= self._space.limit or not self.used


class Journal:
    """One volume's entries. Their space is reserved before they are sent."""

    def __init__(self, space: JournalSpace, flush: Callable[[], Job[None]]) -> None:
        self.space = space
        self.unflushed_bytes = 0
        self.flush = flush
        self._entries: deque[Request] = deque()
        self.sources: Counter[Attachment] = Counter()
        """The volumes that its entries copy from, and how many do."""
        self._share = _Share(space)
        self._flushing = self._given_up = False

    def __len__(self) -> int:
        return len(self._entries)

    def __iter__(self) -> Iterator[Request]:
        return iter(list(self._entries))

    async def reserve(self, cost: int) -> None:
        if self._share.try_take(cost):
            return
        granted = self._share.queue_for(cost)
        self.space.waiting[self._share] = None
        self.space.relieve()
        try:
            await granted
        finally:
            if not self._share.contended:
                self.space.waiting.pop(self._share, None)

    def give_back(self, cost: int) -> None:
        self._share.give(cost)
        for share in self.space.waiting:
            share.give(0)

    def record(self, request: Request) -> None:
        self._entries.append(request)
        self.unflushed_bytes += request.extent
        if request.source is not None:
            self.sources[request.source[0]] += 1
        self.space.holders[self] = None
        if self._given_up:
            self.give_up()
        elif self.space.pressed:
            self.space.relieve()

    def forget(self, count: int) -> None:
        """Drops the oldest entries, which a flush has covered."""
        freed = 0
        for _ in range(min(count, len(self._entries))):
            request = self._entries.popleft()
            self.unflushed_bytes -= request.extent
            freed += request.cost
            if request.source is not None:
                self.sources[source := request.source[0]] -= 1
                if not self.sources[source]:
                    del self.sources[source]
        if not self._entries:
            self.space.holders.pop(self, None)
        self.give_back(freed)

    def give_up(self) -> None:
        """Frees entries that can never be sent. They still count as unflushed."""
        self._given_up, lost = True, self.unflushed_bytes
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
            self._share.refuse_queue(error)
        finally:
            self._flushing = False
