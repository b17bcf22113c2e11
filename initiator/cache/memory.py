"""One memory budget for any number of cached devices.

Three quarters of the slots may hold unclean pages and the last quarter may be pinned by fetches.
So a read never waits for write-back, even with the disk full, and a write never waits for a read.
"""

from typing import Protocol

from bassline.common.budget import Budget
from bassline.common.eager import Waiters
from bassline.common.limits import MIB
from bassline.initiator.cache.pages import PAGE, Pages

# Below this, the quarters would be too small to work in.
_MIN_SLOTS = 64
# Fetched bytes are held twice until they are in their pages. This much keeps a fast link busy.
_MAX_FETCHING = 8 * MIB
# One transfer. Larger ones gain nothing, and stay in the CPU's cache less well.
_MAX_PIECE = MIB


class Writer(Protocol):
    def hurry(self) -> None:
        """Starts writing back, unless that is under way."""


class CacheMemory:
    def __init__(self, size: int) -> None:
        slots = max(size // PAGE, _MIN_SLOTS)
        self.size = slots * PAGE
        self.pages = Pages(slots, unclean_limit=slots - slots // 4)
        self.pins = Budget(min(slots // 4, _MAX_FETCHING // PAGE))
        """Pages that fetches have pinned."""
        self.piece = min(_MAX_PIECE, self.pins.limit // 4 * PAGE)
        self.room = Waiters()
        """Writers that found no page to dirty."""
        self.writers: dict[Writer, None] = {}
        """Those that may have dirty pages."""
        self._pressure = slots // 4

    @property
    def pressed(self) -> bool:
        """At a third of what may be unclean, so that writers go on while write-back catches up."""
        return self.pages.count_dirty() >= self._pressure

    def relieve(self) -> None:
        for writer in list(self.writers):
            writer.hurry()

    async def wait_for_room(self) -> None:
        """Raises what write-back raises, if that makes no room."""
        news = self.room.wait()
        self.relieve()
        await news
