"""A file or block device as a Device: one thread hop for each batch of disk work."""

import asyncio
import errno
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Self, TypeVar, TypeVarTuple

from bassline.common import copies
from bassline.common.buffers import scratch
from bassline.common.copies import Copies
from bassline.common.device import Device, Extent, Figures
from bassline.common.disk.file import File
from bassline.common.disk.lookups import look_up
from bassline.common.disk.paths import path_descriptor
from bassline.common.disk.threads import blocking
from bassline.common.eager import Rounds, Waiters
from bassline.common.errors import BasslineError, InvalidError, NoSpaceError, StorageError
from bassline.common.limits import MAX_FRAME_DATA, MAX_VOLUME_SIZE
from bassline.common.rangelock import Claim, RangeLock
from bassline.common.segments import Buffer, Segments

T = TypeVar("T")
Args = TypeVarTuple("Args")

# Threads that one file may occupy with reads, and with direct writes. Buffered writes get one:
# the kernel serialises them on the inode, and a second thread would only spin there.
_THREADS = 4
# How a kernel or a file system says that it has no RWF_NOWAIT.
_NEVER_NOW = (errno.ENOTSUP, errno.ENOSYS, errno.EINVAL)


class FileDevice(Device):
    """Changes that overlap reach the file in the order they were made."""

    def __init__(self, file: File) -> None:
        super().__init__(file.name, file.size, read_only=not file.writable)
        self.file, self.stamp = file, file.stamp
        self._quick_fd = None if file.direct else file.fd
        """For read_now(), unless that can never work."""
        self._blocks = RangeLock()
        self._readers = asyncio.Semaphore(_THREADS)
        self._writers = asyncio.Semaphore(_THREADS if file.direct else 1)
        self._syncs = Rounds(self._sync)
        self._sync_failure: BasslineError | None = None
        self._unflushed = 0
        self._users = 0
        self._released = self._synced = False
        self._idle = Waiters()

    @classmethod
    async def open(cls, path: Path, *, writable: bool, direct: bool = False) -> Self:
        def open_file() -> File:
            with path_descriptor(path) as fd:
                return File(fd, str(path), writable=writable, direct=direct)

        return cls(await look_up(f"open {path}", open_file))

    def figures(self) -> Figures:
        return {"state": "local", "unflushed_bytes": self._unflushed}

    def read_now(self, offset: int, into: bytearray | memoryview) -> bool:
        length = len(into)
        if self.closed or self._quick_fd is None or length > MAX_FRAME_DATA:
            return False
        if not 0 <= offset <= self.size - length:
            return False
        try:
            return os.preadv(self._quick_fd, (into,), offset, os.RWF_NOWAIT) == length
        except OSError as error:
            if error.errno in _NEVER_NOW:
                self._quick_fd = None
            return False

    async def _read(self, offset: int, length: int) -> Buffer:
        return await self._read_segments(Segments.spanning(offset, length))

    async def _read_segments(self, segments: Segments) -> Buffer:
        data = scratch(segments.total)
        if len(data) > MAX_FRAME_DATA or not self.file.read_cached(segments, data):
            await self._call(self._readers, "read", self.file.read, segments, data)
        return data

    async def _write(self, offset: int, data: Buffer) -> None:
        await self._write_segments(Segments.spanning(offset, len(data)), data)

    async def _write_segments(self, segments: Segments, data: Buffer) -> None:
        async with self._hold(segments.start, segments.end):
            await self._call(self._writers, "write to", self.file.write, segments, data)
        self._unflushed += len(data)

    async def _zero(self, offset: int, length: int, allocate: bool, fast: bool) -> None:
        async with self._hold(offset, offset + length):
            await self._call(self._writers, "zero", self.file.zero, offset, length, allocate, fast)
        self._unflushed += length

    async def _trim(self, offset: int, length: int) -> None:
        async with self._hold(offset, offset + length):
            await self._call(self._writers, "trim", self.file.trim, offset, length)

    async def _copy_ranges(self, source: Device, ranges: Copies) -> None:
        if not isinstance(source, FileDevice):
            await super()._copy_ranges(source, ranges)
            return
        singles, tables = copies.by_length(ranges)
        with source._in_use():
            async with self._blocks.scattered([copy[1:] for copy in ranges], self.file.block):
                if singles:
                    await self._call(self._writers, "copy to", self.file.copy, source.file, singles)
                # A source that is cold must not keep the one writing thread waiting.
                for places, destinations in tables:
                    data = await source._read_segments(places)
                    await self._call(self._writers, "copy to", self.file.write, destinations, data)
        self._unflushed += sum(length for _, _, length in ranges)

    async def _extents(self, offset: int, length: int, limit: int) -> list[Extent]:
        return await self._call(self._readers, "map", self.file.extents, offset, length, limit)

    async def _resize(self, size: int) -> None:
        try:
            self.size = min(self.size, size)
            async with self._hold(0, MAX_VOLUME_SIZE):
                await self._call(self._writers, "resize", self.file.truncate, size)
        finally:
            self.size = self.file.size
        await self._flush()

    async def _flush(self) -> None:
        await self._syncs.join()

    async def _sync(self) -> None:
        """After a failed sync the kernel has dropped the pages, so every later one fails too."""
        if self._sync_failure is None:
            covered = self._unflushed
            try:
                with self._in_use():
                    await blocking(f"flush {self.name}", self.file.sync)
                self._unflushed -= covered
                self._synced |= covered > 0
                return
            except BasslineError as error:
                kind = NoSpaceError if isinstance(error, NoSpaceError) else StorageError
                self._sync_failure = kind(str(error))
        raise self._sync_failure.with_traceback(None)

    async def _release(self) -> None:
        while self._users:
            await self._idle.wait()
        self._released = True
        if self._synced and not self._unflushed:
            with suppress(BasslineError):
                await blocking(f"flush {self.name}", self.file.sync_times)
        await (look_up if self.read_only else blocking)(f"close {self.name}", self.file.close)

    async def _call(
        self, threads: asyncio.Semaphore, verb: str, function: Callable[[*Args], T], *args: *Args
    ) -> T:
        with self._in_use():
            async with threads:
                return await blocking(f"{verb} {self.name}", function, *args)

    @contextmanager
    def _in_use(self) -> Iterator[None]:
        """Keeps the descriptor open: closed under a thread, it could become another file's."""
        if self._released:
            raise InvalidError(f"{self.name} is closed")
        self._users += 1
        try:
            yield
        finally:
            self._users -= 1
            if not self._users:
                self._idle.wake()

    def _hold(self, start: int, end: int) -> Claim:
        """The block lock."""
        block = self.file.block
        return self._blocks.exclusive(start - start % block, end + -end % block)
