"""Bursts: many small requests handed to a Device in one call.

A small request's bytes cost less than the coroutine that each layer spends on it. A Device that can
do better with many at once says so by being a TakesBursts. None of its methods raises, or has to
succeed: whatever one leaves undone is then made as an ordinary request, which says what is wrong.

Each range of a burst lies inside the device, and has from 1 to MAX_BURST_RANGE bytes.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TypeVar

from bassline.common.limits import KIB
from bassline.common.segments import Buffer

Tag = TypeVar("Tag")

# The most that the smallest cache fetches at once. Past it, the bytes are most of the cost anyway.
MAX_BURST_RANGE = 16 * KIB

Ranges = Sequence[tuple[int, int]]
"""Offsets and lengths."""
Writes = Sequence[tuple[int, Buffer]]
"""Offsets and data."""
Found = list[Buffer | None]
"""The bytes of each range, or None."""
Answer = Callable[[Sequence[Tag], Found], None]


class TakesBursts(ABC):
    @abstractmethod
    def write_burst(self, writes: Writes) -> int:
        """Makes writes in order until one would have to wait, and says how many it has made.

        Part of the next may have landed. The data is only lent.
        """

    @abstractmethod
    async def read_burst(self, ranges: Ranges, tags: Sequence[Tag], answer: Answer[Tag]) -> None:
        """Gives `answer` each range's tag once, in as many calls as it takes.

        So what is at hand waits for nothing else.
        """


def decline(tags: Sequence[Tag], answer: Answer[Tag]) -> None:
    if tags:
        answer(tags, [None] * len(tags))
