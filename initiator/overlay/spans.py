"""Sets of numbers, kept as the ascending bounds of their runs: start, end, start, end..."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence


def add(bounds: list[int], start: int, end: int) -> None:
    low, high = bisect_left(bounds, start), bisect_right(bounds, end)
    bounds[low:high] = [start][low & 1 :] + [end][high & 1 :]


def pairs(bounds: Sequence[int]) -> Iterator[tuple[int, int]]:
    return zip(bounds[::2], bounds[1::2], strict=True)


def split(bounds: Sequence[int], start: int, end: int) -> Iterator[tuple[int, int, bool]]:
    """Cuts a range into runs, and says of each whether it is in the set."""
    at = bisect_right(bounds, start)
    while start < end:
        stop = min(bounds[at], end) if at < len(bounds) else end
        yield start, stop, bool(at & 1)
        start, at = stop, at + 1
