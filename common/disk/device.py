"""A file or block device as a Device: one thread hop for each batch of disk work."""

import asyncio
import errno
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Self, TypeVar, TypeVarTuple

from bassline.common import copies
from bassline.common.buffers import scratch
from bassline.common.copies import Copies
from bassline.common.device import Device, Extent, Figures
from bassline.common.disk.file import File
from bassline.common.disk.lookups import look_up
from bassline.common.disk.paths import path_descriptor
from bassline.common.disk.salvage import write_what_fits
from bassline.common.disk.threads import blocking
from bassline.common.disk.watch import Watch
from bassline.common.eager import Job, Rounds, Waiters
from bassline.common.errors import (
    AlteredError,
    BasslineError,
    InvalidError,
    NoSpaceError,
    StorageError,
    from_os_error,
)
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

    def __init__(self, file: File, watch: Watch | None = None) -> None:
        """Without a watch, the file must be one that no other program has reason to touch."""
        super().__init__(file.name, file.size, read_only=not file.writable)
        self.file, self.stamp, self._watch = file, file.stamp, watch
        self._quick_fd = None if file.direct else file.fd
        """For read_now(), unless that can never work."""
        self._blocks = RangeLock()
        self._readers = asyncio.Semaphore(_THREADS)
        self._writers = asyncio.Semaphore(_THREADS if file.direct else 1)
        self._syncs = Rounds(self._sync)
        self._loss: BasslineError | None = None
        self._unflushed = 0
        self._users = 0
        self._released = self._synced = False
        self._idle = Waiters()

    @classmethod
    async def open(cls, path: Path, *, writable: bool, direct: bool = False) -> Self:
        """A writer starts from what the disk has: nothing tells how the last one ended."""

        def open_file() -> tuple[File, Watch | None]:
            with path_descriptor(path) as fd:
                file = File(fd, str(path), writable=writable, direct=direct)
            with file.closed_on_error():
                return file, Watch(file) if writable else None

        device = cls(*await look_up(f"open {path}", open_file))
        if writable:
            try:
                await device.recover(suspect=True)
            except BasslineError:
                await device.abandon()
                raise
        return device

    async def recover(self, *, suspect: bool) -> None:
        """Before any request: see File.recover()."""
        await self._call(self._writers, "flush", (self._watch or self.file).recover, suspect)

    def loss(self) -> BasslineError | None:
        """Why changes since the last flush may be gone, if the kernel has dropped any.

        Ask after a read: the kernel notes a failure before it can show older bytes.
        """
        if self._loss is None and (number := self.file.writeback_error()):
            self._note_loss(
                from_os_error(OSError(number, os.strerror(number)), f"flush {self.name}")
            )
        return self._loss

    @property
    def online(self) -> bool:
        return self._watch is None or self._watch.alteration is None

    @property
    def outage(self) -> BasslineError | None:
        return None if self._watch is None else self._watch.alteration

    async def wait_online(self) -> None:
        if (outage := self.outage) is not None:
            raise outage.with_traceback(None)

    def figures(self) -> Figures:
        return {"state": "local" if self.online else "fenced", "unflushed_bytes": self._unflushed}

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
            await self._change("write to", write_what_fits, self.file, segments, data)
        self._unflushed += len(data)

    async def _zero(self, offset: int, length: int, allocate: bool, fast: bool) -> None:
        async with self._hold(offset, offset + length):
            await self._change("zero", self.file.zero, offset, length, allocate, fast)
        self._unflushed += length

    async def _trim(self, offset: int, length: int) -> None:
        async with self._hold(offset, offset + length):
            await self._change("trim", self.file.trim, offset, length)

    async def _copy_ranges(self, source: Device, ranges: Copies) -> None:
        if not isinstance(source, FileDevice):
            await super()._copy_ranges(source, ranges)
            return
        singles, tables = copies.by_length(ranges)
        with source._in_use():
            async with self._blocks.scattered([copy[1:] for copy in ranges], self.file.block):
                if singles:
                    await self._change("copy to", self.file.copy, source.file, singles)
                # A source that is cold must not keep the one writing thread waiting.
                for places, destinations in tables:
                    data = await source._read_segments(places)
                    await self._change("copy to", self.file.write, destinations, data)
        self._unflushed += sum(length for _, _, length in ranges)

    async def _extents(self, offset: int, length: int, limit: int) -> list[Extent]:
        return await self._call(self._readers, "map", self.file.extents, offset, length, limit)

    async def _resize(self, size: int) -> None:
        try:
            self.size = min(self.size, size)
            async with self._hold(0, MAX_VOLUME_SIZE):
                await self._change("resize", self.file.truncate, size)
        finally:
            self.size = self.file.size
        await self._flush()

    async def _flush(self) -> None:
        await self._syncs.join()

    async def _sync(self) -> None:
        """After a failed sync the kernel has dropped the pages, so every later one fails too."""
        if self._loss is None:
            covered = self._unflushed
            try:
                with self._in_use():
                    await blocking(f"flush {self.name}", (self._watch or self.file).sync)
            except AlteredError:
                raise
            except BasslineError as error:
                self._note_loss(error)
            if self.loss() is None:  # a write-out may have taken the sync's error from it
                self._unflushed -= covered
                self._synced |= covered > 0
        if self._loss is not None:
            raise self._loss.with_traceback(None)

    def _note_loss(self, error: BasslineError) -> None:
        kind = NoSpaceError if isinstance(error, NoSpaceError) else StorageError
        self._loss = kind(str(error))
        self.on_doubt()

    async def _release(self) -> None:
        while self._users:
            await self._idle.wait()
        self._released = True
        with suppress(BasslineError):
            if self._loss is not None:  # for other programs, which will not be told
                await blocking(f"close {self.name}", self.file.recover, True)
            elif self._synced and not self._unflushed:
                await blocking(f"flush {self.name}", self.file.sync_times)
        await (look_up if self.read_only else blocking)(f"close {self.name}", self.file.close)

    def _change(self, verb: str, function: Callable[[*Args], None], *args: *Args) -> Job[None]:
        if self._watch is None:
            return self._call(self._writers, verb, function, *args)
        return self._call(self._writers, verb, partial(self._watch.change, function, *args))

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
