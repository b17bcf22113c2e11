"""Places the devices or files of a trace on one volume.

- No two overlap, or share a page.
- Every offset keeps its place within its page, so a partial write stays one.
- Of each zone, only the pages from the first to the last in use are placed, so a thousand disks of
  a terabyte fit a modest volume. Zones stay in order, so a request that crosses two stays whole.
"""

from collections.abc import Hashable

from bassline.common.limits import MIB
from bassline.initiator.cache.pages import PAGE

_ZONE = 64 * MIB


class Layout:
    def __init__(self) -> None:
        self.spaces: dict[Hashable, int] = {}
        self.size = 0
        self._used: dict[tuple[int, int], tuple[int, int]] = {}
        self._shifts: dict[tuple[int, int], int] = {}

    def add(self, space: Hashable, offset: int, length: int) -> int:
        """Reserves a range, and gives the number of its device or file."""
        number, end = self.spaces.setdefault(space, len(self.spaces)), offset + length
        while offset < end:
            zone = offset // _ZONE
            stop = min(end, (zone + 1) * _ZONE)
            low, high = self._used.get((number, zone), (offset, stop))
            self._used[number, zone] = min(low, offset), max(high, stop)
            offset = stop
        return number

    def settle(self) -> None:
        """Call it after the last add() and before the first place()."""
        for key in sorted(self._used):
            low, high = self._used.pop(key)
            low, high = low - low % PAGE, high + -high % PAGE
            self._shifts[key] = self.size - low
            self.size += high - low

    def place(self, number: int, offset: int) -> int:
        return offset + self._shifts[number, offset // _ZONE]
