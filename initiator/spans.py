"""Sets of numbers, kept as the ascending bounds of their runs: start, end, start, end..."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, MutableSequence, Sequence


def add(bounds: MutableSequence[int], start: int, end: int) -> bool:
    """Whether that added anything."""
    low, high = bisect_left(bounds, start), bisect_right(bounds, end)
    if (at := bisect_right(bounds, start, low)) & 1 and end <= bounds[at]:
        return False
    del bounds[low:high]
    if not high & 1:
        bounds.insert(low, end)
    if not low & 1:
        bounds.insert(low, start)
    return True


def pairs(bounds: Sequence[int]) -> Iterator[tuple[int, int]]:
    return zip(bounds[::2], bounds[1::2], strict=True)


def split(bounds: Sequence[int], start: int, end: int) -> Iterator[tuple[int, int, bool]]:
    """Cuts a range into runs, and says of each whether it is in the set."""
    at = bisect_right(bounds, start)
    while start < end:
        stop = min(bounds[at], end) if at < len(bounds) else end
        yield start, stop, bool(at & 1)
        start, at = stop, at + 1
