"""Received bytes that wait to be parsed. There is no I/O here."""

import struct
from typing import Any

from bassline.common.buffers import scratch
from bassline.common.limits import KIB
from bassline.common.segments import Buffer

# A queue's worth of small requests arrives in one system call, and still fits the CPU's cache.
_CAPACITY = 160 * KIB
# A payload that lacks more than this is received straight into a buffer of its own.
_DIRECT = 16 * KIB


class Inbox:
    """The socket fills `space()`, and a parser takes headers and payloads off the front."""

    def __init__(self, capacity: int = _CAPACITY) -> None:
        self._view = memoryview(bytearray(capacity))
        self._start = self._end = 0
        self._payload: memoryview | None = None
        self._filled = 0

    def __len__(self) -> int:
        return self._end - self._start + self._filled

    @property
    def lacking(self) -> int:
        """How much more of a large payload must come before a parser has anything to do."""
        return 0 if self._payload is None else len(self._payload) - self._filled

    def space(self) -> memoryview:
        """Where the next bytes go. It is never empty."""
        if self._payload is not None and self._filled < len(self._payload):
            return self._payload[self._filled :]
        if self._start == self._end:
            self._start = self._end = 0
        elif len(self._view) - self._end < _DIRECT:
            self._make_room()
        return self._view[self._end :]

    def received(self, count: int) -> bool:
        """Says how much of the last `space()` was filled. False if a parser need not look yet."""
        if self._payload is not None and self._filled < len(self._payload):
            self._filled += count
            return self._filled == len(self._payload)
        self._end += count
        return True

    def unpack(self, layout: struct.Struct) -> tuple[Any, ...] | None:
        """Takes one fixed-size header, if it is all there."""
        start = self._start
        if start + layout.size > self._end:
            return None
        self._start = start + layout.size
        return layout.unpack_from(self._view, start)

    def take(self, size: int) -> Buffer | None:
        """Takes a payload, which is the caller's to keep. After None, ask for the same again."""
        if self._payload is not None:
            if self._filled < size:
                return None
            payload, self._payload, self._filled = self._payload, None, 0
            return payload
        start = self._start
        if start + size <= self._end:
            self._start = start + size
            return self._view[start : start + size].tobytes()
        if start + size - self._end > _DIRECT or size > len(self._view) - _DIRECT:
            self._payload = memoryview(scratch(size))
            self._filled = self._end - start
            self._payload[: self._filled] = self._view[start : self._end]
            self._start = self._end
        return None

    def peek(self) -> memoryview:
        """What is waiting, lent until the next `space()`. Not while a payload is half taken."""
        return self._view[self._start : self._end]

    def skip(self, size: int) -> int:
        """Drops up to `size` bytes, and says how many."""
        size = min(size, self._end - self._start)
        self._start += size
        return size

    def clear(self) -> None:
        """Drops what is waiting, and frees a payload that will never be complete."""
        self._start, self._payload, self._filled = self._end, None, 0

    def _make_room(self) -> None:
        waiting = self._view[self._start : self._end]
        if len(self._view) - len(waiting) < _DIRECT:
            self._view = memoryview(bytearray(len(waiting) + 2 * _DIRECT))
        self._view[: len(waiting)] = waiting
        self._start, self._end = 0, len(waiting)
