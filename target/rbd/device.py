"""An RBD image as a Device. Ceph answers a change only once it is durable, so a flush is empty."""

import asyncio
from collections.abc import Awaitable, Callable, Iterator
from itertools import chain

from bassline.common.batch import Answer, Tags, write_singly
from bassline.common.buffers import scratch
from bassline.common.copies import Copies
from bassline.common.device import Device, Extent
from bassline.common.eager import run_all
from bassline.common.errors import NoSpaceError, UnsupportedError
from bassline.common.layer import Layer
from bassline.common.limits import KIB, MAX_VOLUME_SIZE, MIB
from bassline.common.rangelock import RangeLock
from bassline.common.segments import Buffer, Segments, chunks
from bassline.target.rbd.image import Image
from bassline.target.rbd.transfers import DEPTH, Parts, Transfers

# The objects that one request for extents looks at: a fraction of a second's work, with an object
# map and without.
_MAPPED_WINDOW, _WINDOW = 1 << 18, 1 << 9
# librbd sends a request to each object of a range at once.
_OBJECTS_ZEROED = 16
_ZEROS_AT_ONCE = 4
# An OSD takes about as long for one byte as for many kilobytes, so segments that lie less than a
# block apart go as one request. The bytes between them are in blocks that it rewrites anyway.
_BLOCK, _MAX_SPAN = 4 * KIB, 64 * KIB
_SPANS_AT_ONCE = 256
# Lone segments are started so many at a time, since a coroutine each costs as much as librbd does.
_BATCH = 64

_Group = list[tuple[int, memoryview]]


class ImageDevice(Device):
    def __init__(
        self, image: Image, release: Callable[[], Awaitable[None]], *, read_only: bool
    ) -> None:
        super().__init__(image.title, image.size, read_only=read_only)
        self._image, self._transfers, self._let_go = image, Transfers(image), release
        self._spans_read = asyncio.Semaphore(_SPANS_AT_ONCE)
        self._spans_written = asyncio.Semaphore(_SPANS_AT_ONCE)

    async def read_batch(self, table: bytes, tags: Tags, answer: Answer) -> None:
        data = scratch((segments := self._check_batch(table)).total)
        if len(tags) == 1:
            await self._transfers.read([(segments.start, data)])
        else:
            await _transfer(segments, data, self._transfers.read, self._read_group)
        answer(tags, data)

    async def _read_group(self, group: _Group) -> None:
        async with self._spans_read:
            start, span = await self._read_span(group)
        for offset, part in group:
            part[:] = span[offset - start : offset - start + len(part)]

    async def _read_span(self, group: _Group) -> tuple[int, memoryview]:
        start, (last, part) = group[0][0], group[-1]
        span = memoryview(scratch(last + len(part) - start))
        await self._transfers.read([(start, span)])
        return start, span

    async def write_batch(
        self, table: bytes, data: Buffer, tags: Tags, answer: Answer, last: bool = False
    ) -> None:
        if not (segments := self._check_batch(table, changing=True)).ascending:
            await write_singly(self.write, table, data, tags, answer)
            return
        try:
            if len(tags) == 1:
                await self._transfers.write([(segments.start, data)])
            else:
                await _transfer(segments, data, self._transfers.write, self._write_group)
        except NoSpaceError:
            await self._write_what_fits(segments, data)
        answer(tags, b"")

    async def _write_what_fits(self, segments: Segments, data: Buffer) -> None:
        """Writes every block that needs no room. Its error lists the others.

        A full pool refuses what would make an object longer. So within a stripe unit, the blocks
        after one that is refused need not be tried.
        """

        async def write_until_refused(blocks: _Group) -> None:
            for number, block in enumerate(blocks):
                try:
                    await self._transfers.write([block])
                except NoSpaceError as error:
                    refusals.append(error)
                    failed.extend((offset, len(part)) for offset, part in blocks[number:])
                    return

        refusals: list[NoSpaceError] = []
        failed: list[tuple[int, int]] = []
        units: dict[int, _Group] = {}
        for offset, part in _blocks(segments, data):
            units.setdefault(offset // self._image.stripe_unit, []).append((offset, part))
        await run_all(map(write_until_refused, units.values()), min(len(units), _SPANS_AT_ONCE))
        if refusals:
            refusals[0].failed = Segments.of(sorted(failed)).table
            raise refusals[0]

    async def _write_group(self, group: _Group) -> None:
        """It writes the bytes between the segments back, so nothing else may be changing them."""
        async with self._spans_written:
            start, span = await self._read_span(group)
            for offset, part in group:
                span[offset - start : offset - start + len(part)] = part
            await self._transfers.write([(start, span)])

    async def _zero(self, offset: int, length: int, allocate: bool, fast: bool) -> None:
        if allocate and fast:
            raise UnsupportedError(f"{self.name} can keep space allocated only by writing to it")
        step = self._image.object_size * (1 if allocate else _OBJECTS_ZEROED)
        if allocate or length <= step or not self._image.mapped:
            await self._zero_in_steps(offset, offset + length, step, allocate)
            return
        async for extent in self.all_extents(offset, length):
            if not extent.hole:
                await self._zero_in_steps(extent.offset, extent.offset + extent.length, step, False)

    async def _zero_in_steps(self, start: int, end: int, step: int, allocate: bool) -> None:
        """They meet between objects, since only an object that is zeroed whole is removed."""
        first = start - start % step
        zeros = (
            self._zero_step(begin := max(at, start), at + size - begin, allocate)
            for at, size in chunks(first, end - first, step)
        )
        await run_all(zeros, _ZEROS_AT_ONCE)

    async def _zero_step(self, offset: int, length: int, allocate: bool) -> None:
        """librbd zeroes an object's end by truncating it, which lengthens one that is shorter.

        A full pool refuses that, although there was nothing to zero.
        """
        try:
            await self._transfers.zero(offset, length, allocate)
        except NoSpaceError:
            if allocate or not await self._is_zero(offset, length):
                raise

    async def _is_zero(self, offset: int, length: int) -> bool:
        for at, size in chunks(offset, length, MIB):
            if bytes(await self.read(at, size)) != bytes(size):
                return False
        return True

    async def _trim(self, offset: int, length: int) -> None:
        await self._zero(offset, length, False, False)

    async def _extents(self, offset: int, length: int, limit: int) -> list[Extent]:
        image = self._image
        length = min(length, image.object_size * (_MAPPED_WINDOW if image.mapped else _WINDOW))
        end, extents = offset + length, []
        for start, stop in [*await image.data_runs(offset, length), [end, end]]:
            for edge, hole in (min(start, end), True), (min(stop, end), False):
                if edge > offset:
                    extents.append(Extent(offset, edge - offset, hole))
                    offset = edge
        return extents[:limit]

    async def _resize(self, size: int) -> None:
        try:
            self.size = min(self.size, size)
            await self._image.resize(size)
        finally:
            self.size = self._image.size

    async def _flush(self) -> None:
        return

    async def _release(self) -> None:
        await self._let_go()


async def _transfer(
    segments: Segments,
    data: Buffer,
    for_lone: Callable[[Parts], Awaitable[None]],
    for_group: Callable[[_Group], Awaitable[None]],
) -> None:
    lone: _Group = []
    groups: list[_Group] = []
    for group in _groups(segments, data):
        if len(group) == 1:
            lone += group
        else:
            groups.append(group)
    starts = range(0, len(lone), _BATCH)
    jobs = chain((for_lone(lone[at : at + _BATCH]) for at in starts), map(for_group, groups))
    await run_all(jobs, min(len(starts) + len(groups), DEPTH))


def _blocks(segments: Segments, data: Buffer) -> Iterator[tuple[int, memoryview]]:
    for offset, part in segments.with_data(data):
        while part:
            length = min(len(part), _BLOCK - offset % _BLOCK)
            yield offset, part[:length]
            offset, part = offset + length, part[length:]


def _groups(segments: Segments, data: Buffer) -> Iterator[_Group]:
    group: _Group = []
    end = 0
    for offset, part in segments.with_data(data):
        if group and not (
            0 <= offset - end < _BLOCK and offset + len(part) - group[0][0] <= _MAX_SPAN
        ):
            yield group
            group = []
        group.append((offset, part))
        end = offset + len(part)
    yield group


class OrderedDevice(Layer):
    """Changes that overlap go down one after the other, and each waits for `before_change`."""

    def __init__(self, lower: Device, before_change: Callable[[], Awaitable[None]]) -> None:
        super().__init__(lower)
        self._ranges, self._before_change = RangeLock(), before_change

    async def write_batch(
        self, table: bytes, data: Buffer, tags: Tags, answer: Answer, last: bool = False
    ) -> None:
        if not (segments := self._check_batch(table, changing=True)).ascending:
            await write_singly(self.write, table, data, tags, answer)
            return
        # Several segments rewrite the bytes between them, and a lone one does not.
        async with self._ranges.scattered(segments, _BLOCK if len(tags) > 1 else 1):
            await self._before_change()
            await self.lower.write_batch(table, data, tags, answer)

    async def _zero(self, offset: int, length: int, allocate: bool, fast: bool) -> None:
        async with self._ranges.exclusive(offset, offset + length):
            await self._before_change()
            await self.lower.zero(offset, length, allocate=allocate, fast=fast)

    async def _trim(self, offset: int, length: int) -> None:
        await self._zero(offset, length, False, False)

    async def _copy_ranges(self, source: Device, ranges: Copies) -> None:
        async with self._ranges.scattered([copy[1:] for copy in ranges], _BLOCK):
            await self._before_change()
            await self.lower.copy_ranges(source, ranges)

    async def _resize(self, size: int) -> None:
        try:
            self.size = min(self.size, size)
            async with self._ranges.exclusive(0, MAX_VOLUME_SIZE):
                await self._before_change()
                await self.lower.resize(size)
        finally:
            self.size = self.lower.size
