"""The cache's pages, which live in C: see pages.h for what each call does."""

import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

from bassline.common.buffers import scratch
from bassline.common.errors import InvalidError
from bassline.common.kernels import ffi, lib
from bassline.common.limits import MAX_SEGMENTS
from bassline.common.segments import ENTRY, Buffer, Segments
from bassline.common.sizes import format_size
from bassline.initiator.cache.bursts import Found, Ranges, Writes

PAGE = 4096

_HOLES_PER_PAGE = 4
_uninitialised = ffi.new_allocator(should_clear_after_alloc=False)


def page_count(offset: int, length: int) -> int:
    return (offset + length - 1) // PAGE - offset // PAGE + 1


def _owned(pointer: Any, free: Callable[[Any], None]) -> Any:
    """Frees it with its last reference.

    ffi.gc() would do so as soon as it is part of a dead cycle, before the `finally` blocks of the
    coroutines in that cycle have run. A plain pointer is not the cycle collector's business.
    """
    weakref.finalize(pointer, free, ffi.cast(ffi.typeof(pointer), pointer)).atexit = False
    return pointer


class Pages:
    """A fixed number of page slots."""

    def __init__(self, slots: int, unclean_limit: int) -> None:
        if not (pointer := lib.pages_new(slots, unclean_limit)):
            raise InvalidError(
                f"cannot reserve {format_size(slots * PAGE)} of memory; lower --cache-size"
            )
        self.pointer = _owned(pointer, lib.pages_free)
        self.slots = slots
        self.count_dirty: Callable[[], int] = partial(lib.pages_dirty, self.pointer)

    @property
    def full(self) -> bool:
        """No more pages may become dirty."""
        return bool(lib.pages_full(self.pointer))


class SendList:
    """Numbers of dirty pages in ascending order, and how far write-back has got through them."""

    def __init__(self, numbers: Any, count: int) -> None:
        self.numbers, self.left = numbers, count
        self.next = 0

    @property
    def span(self) -> tuple[int, int]:
        """The start and end of the pages that are left."""
        first, last = self.numbers[self.next], self.numbers[self.next + self.left - 1]
        return first * PAGE, (last + 1) * PAGE


class PageMap:
    """One device's pages."""

    def __init__(self, pages: Pages, size: int, *, whole_pages: bool = False) -> None:
        if not (pointer := lib.page_map_new(pages.pointer, size, whole_pages)):
            raise MemoryError
        self._map, self._pages = _owned(pointer, lib.page_map_free), pages

    def resize(self, size: int) -> None:
        lib.page_map_resize(self._map, size)

    @property
    def dirty_pages(self) -> int:
        return int(lib.page_map_dirty_pages(self._map))

    def count_dirty_bytes(self) -> int:
        return int(lib.page_map_dirty_bytes(self._map))

    def begin_flush(self) -> int:
        return int(lib.page_map_begin_flush(self._map))

    def end_flush(self, flush: int, *, drained: bool) -> None:
        lib.page_map_end_flush(self._map, flush, drained)

    def set_comparing(self, comparing: bool) -> None:
        lib.page_map_set_comparing(self._map, comparing)

    def widen(self, offset: int, length: int) -> bool:
        return bool(lib.page_map_widen(self._map, offset, length))

    def write(self, offset: int, data: Buffer) -> int:
        taken: int = lib.page_map_write(self._map, offset, ffi.from_buffer(data), len(data))
        return taken

    def write_each(self, writes: Writes) -> int:
        """How many it took whole."""
        page_map, write, pointer = self._map, lib.page_map_write, ffi.from_buffer
        for count, (offset, data) in enumerate(writes):
            if write(page_map, offset, pointer(data), size := len(data)) < size:
                return count
        return len(writes)

    def read_each(self, ranges: Ranges) -> Found:
        page_map, read, pointer = self._map, lib.page_map_read, ffi.from_buffer
        found: Found = []
        spare = bytearray()
        for offset, length in ranges:
            if len(spare) != length:
                into = pointer(spare := bytearray(length))
            if read(page_map, offset, into, length):
                found.append(spare)
                spare = bytearray()
            else:
                found.append(None)
        return found

    def read_into(self, offset: int, data: bytearray | memoryview) -> bool:
        hit: bool = lib.page_map_read(self._map, offset, ffi.from_buffer(data), len(data))
        return hit

    def holds(self, offset: int, length: int) -> bool:
        return bool(lib.page_map_read(self._map, offset, ffi.NULL, length))

    def discard(self, offset: int, length: int, *, keep_dirty: bool = False) -> None:
        lib.page_map_discard(self._map, offset, length, keep_dirty)

    def begin_fetch(self, wanted: Segments, pages: int) -> tuple[Segments, bool]:
        """What is missing, and whether another fetch is bringing some of the rest."""
        table, room = wanted.table, pages * _HOLES_PER_PAGE * ENTRY.size
        missing, shared = _uninitialised("char[]", room), ffi.new("bool *")
        size = lib.page_map_begin_fetch(self._map, table, len(table), missing, room, shared)
        if size < 0:
            raise InvalidError("a read lies outside the device")
        return Segments(ffi.unpack(missing, size)), shared[0]

    def end_fetch(self, missing: Segments, data: Buffer | None, *, tentative: bool) -> None:
        pointer, size = (ffi.NULL, 0) if data is None else (ffi.from_buffer(data), len(data))
        table = missing.table
        if not lib.page_map_end_fetch(self._map, table, len(table), pointer, size, tentative):
            raise InvalidError("a fetch does not fit the device")

    def unpin(self, wanted: Segments) -> None:
        lib.page_map_unpin(self._map, wanted.table, len(wanted.table))

    def list_unclean(self, offset: int, length: int, limit: int) -> list[int]:
        """The lowest page numbers in a range whose bytes the device below may not have yet."""
        room = min(self._pages.slots, page_count(offset, length))
        numbers = _uninitialised("uint64_t[]", room)
        count = lib.page_map_list_unclean(self._map, offset, length, numbers, room)
        return list(ffi.unpack(numbers, min(count, limit)))

    def list_dirty(self) -> SendList:
        numbers = _uninitialised("uint64_t[]", room := self.dirty_pages)
        return SendList(numbers, lib.page_map_list_dirty(self._map, numbers, room))

    def begin_send(self, pages: SendList, max_data: int) -> tuple[Segments, bytearray]:
        """Packs the next pages of the list, which count as clean unless end_send() says no."""
        room = MAX_SEGMENTS * ENTRY.size
        table, size = _uninitialised("char[]", room), ffi.new("size_t *")
        taken = lib.page_map_begin_send(
            self._map, pages.numbers + pages.next, pages.left, table, room, max_data, size
        )
        pages.next += taken
        pages.left -= taken
        segments = Segments(ffi.unpack(table, size[0]))
        data = scratch(segments.total)
        if not lib.page_map_gather(self._map, table, size[0], ffi.from_buffer(data), len(data)):
            raise AssertionError("a dirty byte is not valid")
        return segments, data

    def end_send(self, segments: Segments, *, failed: bool) -> None:
        lib.page_map_end_send(self._map, segments.table, len(segments.table), failed)
